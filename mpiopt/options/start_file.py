"""Vectors from files: the start of a run, for all agents or for each, and bounds."""

import os
import re
import unicodedata

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.data.readers.streams import opened, read_text
from mpiopt.errors import InputError
from mpiopt.options.table import is_number
from mpiopt.solver.request import checked_start

# A spreadsheet's error, such as #DIV/0!, is no comment. Excel's first line "sep=;" is taken as one,
# and so is a code fence.
_COMMENT = re.compile(r"#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!).*|^sep=.$|^```.*")
_FULL_WIDTH = re.compile("[\uff01-\uff5e]+")


def read_start(path: str, dimension: int | None) -> Floats:
    """Read an ``.npy`` array, the x of a result file, or numbers in text, as (d,) or (N, d).

    A single row or column is one vector. Only with a `dimension` of 1 is a column a start for
    each agent.
    """
    name = f"`x0` {path}"
    return checked_start(_read(path, name, dimension), name)


def read_bound(keyword: str, given: str | list[str]) -> float | Floats:
    """Return the value of `lower` or `upper`: a number, a list of them, or a file like a start."""
    if isinstance(given, list):
        return np.array(given, float)
    if is_number(given):
        return float(given)
    if not os.path.exists(given):
        raise InputError(f"`{keyword}` takes a number or a file, and there is no file {given}")
    return _read(given, f"`{keyword}` {given}", None)


def _read(path: str, name: str, dimension: int | None) -> Floats:
    """Read the file at `path`, which messages call `name`."""
    with opened(path) as file:
        magic = file.read(6)
    if magic.startswith(b"\x89HDF"):
        from mpiopt.solver.storage.result_file import load

        found = load(path).x
    elif magic == b"\x93NUMPY":
        found = _read_array(path, name)
    else:
        found = _read_numbers(path, name, dimension)
    is_column = found.shape[1:] == (1,)
    if not (is_column and dimension == 1 and len(found) > 1):
        found = np.atleast_1d(found.squeeze())
    return found


def _read_array(path: str, name: str) -> Floats:
    try:
        return np.load(path, allow_pickle=False)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{name}: {error}") from None


def _read_numbers(path: str, name: str, dimension: int | None) -> Floats:
    """Read lines of equal length as the rows of a table, and any other numbers as one vector."""
    text = _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), read_text(path))
    lines = [_COMMENT.sub("", line).strip() for line in text.split("\n")]
    rows = _rows_of_numbers(name, lines)
    vector = np.array([value for row in rows for value in row])
    # A long vector may be wrapped over several lines, as NumPy prints it within one pair of
    # brackets.
    is_wrapped = "".join(lines).count("[") == 1 or len(vector) == dimension
    if is_wrapped or len({len(row) for row in rows}) != 1:
        return vector
    return np.array(rows)


def _rows_of_numbers(name: str, lines: list[str]) -> list[list[float]]:
    """Return the numbers on each line that has any. Brackets around a line are passed over."""
    lines = [line.replace("],", "]").strip("[] \t") for line in lines]
    # A spreadsheet writes an empty row as separators alone.
    filled = {number: line for number, line in enumerate(lines, 1) if line.strip(",;")}
    if not filled:
        raise InputError(f"{name} holds no numbers")
    text = " ".join(filled.values())
    word_pattern = r'"[^"]*"|[^,;\s]+'
    if _has_decimal_commas(text):
        word_pattern = r'"[^"]*"|[^;\s]+'
    grouped_pattern = _grouped_pattern(text)
    has_points = "." in text
    is_first_column_empty = len(filled) > 1 and all(line[0] in ",;" for line in filled.values())

    rows = []
    for number, line in filled.items():
        place = f"{name}, line {number}"
        if grouped := re.search(grouped_pattern, line):
            raise InputError(
                f"{place}: {grouped.group()!r} may be one number or several; write it without "
                "a mark between the thousands, or put a comma and a blank between the numbers"
            )
        cells = line.rstrip(",; \t")
        if is_first_column_empty:
            cells = cells.lstrip(",; \t")
        if re.search(r"(^|[,;])\s*[,;]", cells):
            raise InputError(f"{place}: a number is missing")
        words = re.findall(word_pattern, cells)
        rows.append([_number(place, word, has_points) for word in words])
    return rows


def _number(place: str, word: str, has_points: bool) -> float:
    """Read one word. A comma in it is a decimal mark, unless the file `has_points`."""
    plain = word.strip('"').replace("\N{MINUS SIGN}", "-")
    if not has_points:
        plain = plain.replace(",", ".")
    try:
        return float(plain)
    except ValueError:
        raise InputError(
            f"{place}: {word!r} is not a number; write plain numbers such as -1.5, with no names "
            "for rows or columns, and start a title with #"
        ) from None


def _has_decimal_commas(text: str) -> bool:
    """Whether the commas are decimal marks: something else separates, and nothing rules it out."""
    if "." in text or ", " in text or '","' in text:
        return False
    words = re.split(r"[;\s]", text)
    return len(words) > 1 and all(word.count(",") <= 1 for word in words)


def _grouped_pattern(text: str) -> str:
    """Return a pattern for the numbers of `text` that seem to have marks between thousands."""
    forms = [r"([\u00a0\u2009\u202f]\d{3})+([.,]\d+)?"]
    # Where all lines have as many commas, as in a table, 1,030.5 is two numbers.
    if ";" in text or len({word.count(",") for word in text.split()}) > 1:
        forms += [r"(,\d{3})+\.\d+", r"(\.\d{3})+,\d+"]
    if ";" in text:
        forms.append(r"( \d{3})+,\d+")
    return rf"(?<![\d.,])\d{{1,3}}({'|'.join(forms)})(?![\d.,])"
