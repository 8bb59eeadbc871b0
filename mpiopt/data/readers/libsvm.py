"""The LIBSVM format: a label, then ``index:value`` for each feature that is not zero."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mpiopt.arrays import Floats, Ints
from mpiopt.data import cells
from mpiopt.data.limits import MAX_UNKNOWNS, MEMORY_HINT
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.lines import NEWLINE, Lines, as_bytes, replaced
from mpiopt.data.readers.numbers import parse_numbers
from mpiopt.data.readers.streams import text_blocks
from mpiopt.data.rows import Batch, Matrix, Rows, compact, row_of
from mpiopt.data.sample import ColumnSample
from mpiopt.data.schema import MISSING_HINT, Schema
from mpiopt.errors import InputError

_COMMENT = re.compile(rb"#[^\n]*")
_QUERY = re.compile(rb"qid:(?<![^ \t\n]qid:)\d+(?=\s)")
_LABEL = re.compile(rb"^[ \t]*+([^\s#:]++)(?!:)", re.MULTILINE)
_WORD = re.compile(r"[^\s:]++(?!:)")
# Editors hide a no-break space, a space of no width and a byte-order mark.
_BLANK = re.compile(rb"(?:\s++|\xc2\xa0|\xe2\x80\x8b|\xef\xbb\xbf)*+(#|$)")
_ROW = re.compile(rb"\s*+(?:[^\s:;]++\s++)?(?:qid|[+-]?\d+):[^\s,;:]*+(?:,\d+)?(?:\s+\w+:|\s*$)")
# These rows are meant to be LIBSVM, and get its refusal. Clock times make a table.
_MISSPELT_ROW = re.compile(
    rb"[-+\d.]+(?:[ ,;|\t]++\d+(?:\.0|:\d+)?: ?(?!\d\d(?![\d.]))[-+\d.eE]++){3}"
)
_SEVERAL_CELLS = re.compile(rb"\S\s++\S|[:,;|]")
_PAIR = re.compile(r"([+-]?[0-9]+):(.+)")
_SPACE = re.compile(rb"[ \t\n]")
_ONE_A_LINE = dict.fromkeys(b" \t:", NEWLINE)
_NO_BREAK_SPACE = "\N{NO-BREAK SPACE}".encode()

# The start of a file shows its format and the kind of its labels.
_HEAD_LINES = 1000
_ROW_START = re.compile(rb"^[^\S\n]*+([^\s#][^\n#]{0,1000})", re.MULTILINE)
# Parsing takes many times a text's size, so a longer line is parsed in pieces of this size.
_PIECE_BYTES = 1 << 20


class _Entries(NamedTuple):
    """The labels of some rows, all their indices and values, and how many each row has."""

    labels: Floats
    indices: Floats
    values: Floats
    counts: Ints


def looks_like_libsvm(head: bytes) -> bool:
    """Return whether a text that begins with `head` is in this format."""
    wide = filter(_SEVERAL_CELLS.search, _first_rows(head))
    first = next(wide, None)
    if first is None:
        return all(cells.kind(cells.decode(line)) == "number" for line in _first_rows(head))
    if _MISSPELT_ROW.match(first) or _ROW.match(first):
        return True
    # A first line that is no row is a fault of a LIBSVM file if all the others are rows.
    return all(map(_ROW.match, list(wide) or [first]))


def _first_rows(head: bytes, count: int = _HEAD_LINES) -> Iterator[bytes]:
    """Yield the start of each of the first `count` lines that are neither blank nor comments."""
    start = 0
    while count and (row := _ROW_START.search(head, start)):
        text = row[1].replace(_NO_BREAK_SPACE, b" ")
        if text.strip():
            count -= 1
            yield text
        # This passes over a long line many times as fast as the pattern would.
        start = head.find(b"\n", row.end()) + 1 or len(head)


@dataclass(frozen=True)
class LibsvmFile:
    """A source of rows in LIBSVM format, in a file that begins with the text `head`."""

    path: str
    options: ReadOptions
    head: bytes

    @cached_property
    def sample(self) -> ColumnSample:
        """The kinds of the first labels. Nothing is known of the features until all are read."""
        kinds: Counter[str] = Counter()
        for label in _LABEL.findall(b"\n".join(_first_rows(self.head, 300))):
            # Several labels in a row are a fault, not a word.
            kinds["number" if b"," in label else cells.kind(cells.decode(label))] += 1
        return ColumnSample(
            self.path,
            "libsvm",
            numbers=Counter({"": kinds["number"]}),
            words=Counter({"": kinds["word"]}),
        )

    def batches(self, schema: Schema) -> Iterator[Batch]:
        """Go through the file once."""
        parser = _Parser(self.path, self.options, bool(schema.text), schema.label_may_lack)
        number = 1
        for block in text_blocks(self.path, self.options.encoding, self.options.block_bytes):
            lines = Lines.of(block, number)
            number += len(lines)
            lines = lines.without(b"# \t\n\v\f\xc2\xe2\xef", _BLANK.match)
            yield Batch(len(lines), partial(parser.parse, lines), lines.place)


class _Parser(NamedTuple):
    """Reads rows whose labels are numbers, or else words. In prediction they may lack labels."""

    path: str
    options: ReadOptions
    has_words: bool
    label_may_lack: bool

    def parse(self, lines: Lines, chosen: Ints) -> Rows:
        """Read the `chosen` of `lines`."""
        lines = lines[chosen]
        words = None
        if self.has_words or (self.label_may_lack and not self._begins_with_number(lines)):
            words, lines = self._set_labels_aside(lines)
        if (lines.ends - lines.starts).max(initial=0) > _PIECE_BYTES:
            entries = self._in_pieces(lines)
        else:
            entries = self._entries(lines)
        matrix = self._matrix(entries, lines)
        if words is None:
            return Rows.of(matrix, entries.labels)
        if self.has_words:
            return Rows.of(matrix, np.array(words, object))
        labels = map(self._label, words, map(self._place, lines.numbers))
        return Rows.of(matrix, np.fromiter(labels, float))

    @staticmethod
    def _begins_with_number(lines: Lines) -> bool:
        """Return whether the first line has a numeric label, so that the others probably do."""
        label = _LABEL.match(lines[:1].joined())
        return label is not None and cells.kind(cells.decode(label[1])) == "number"

    def _set_labels_aside(self, lines: Lines) -> tuple[list[str], Lines]:
        """Return each line's label, or an empty text, and the lines with the label 0 instead."""
        labels = []
        rows = []
        for number, line in zip(lines.numbers, lines.each(), strict=True):
            text = cells.decode(_plain(line).strip())
            word = _WORD.match(text)
            if word is None and not self.label_may_lack:
                raise InputError(f"{self._place(number)} has no label")
            label = word[0] if word else ""
            rows.append(f"0 {text[len(label) :]}\n")
            is_absent = self.label_may_lack and label == "?"
            labels.append("" if is_absent else label)
        return labels, replace(Lines.of("".join(rows).encode(), 1), numbers=lines.numbers)

    def _in_pieces(self, lines: Lines) -> _Entries:
        """Read lines of which some are long, and stop at the first piece that has a fault."""
        parts = []
        for number, line in zip(lines.numbers.tolist(), lines.each(), strict=True):
            pieces = []
            count = 0
            highest = 0.0
            for text in _pieces(_plain(line)):
                piece = self._entries(Lines.of(text, number))
                pieces.append(piece)
                count += len(piece.indices)
                highest = piece.indices.max(initial=highest)
                # With more entries than indices one is given twice, which `_matrix` will report.
                if count > highest + 1:
                    break
            row = _joined(pieces)
            parts.append(row._replace(labels=row.labels[:1], counts=np.array([count])))
        return _joined(parts)

    def _entries(self, lines: Lines) -> _Entries:
        """Read `lines`, and refuse an index that no feature can have."""
        entries = _in_bulk(lines) or self._one_by_one(lines)
        indices = entries.indices
        lowest = self.options.index_base or 0
        highest = min(self.options.max_features, MAX_UNKNOWNS)
        wrong = (indices < lowest) | (indices > highest) | (indices != np.floor(indices))
        if wrong.any():
            entry = np.argmax(wrong)
            row = np.searchsorted(np.cumsum(entries.counts), entry, side="right")
            fault = _index_fault(indices[entry], highest)
            raise InputError(f"{self._place(lines.numbers[row])}: {fault}")
        return entries

    def _matrix(self, entries: _Entries, lines: Lines) -> Matrix:
        """Return the CSR matrix of `entries`, and refuse an index that a row gives twice."""
        starts = np.concatenate([[0], np.cumsum(entries.counts)])
        width = int(entries.indices.max(initial=-1)) + 1
        matrix = compact(np.ascontiguousarray(entries.values), entries.indices, starts, width)
        if matrix.has_canonical_format:
            return matrix
        matrix.sort_indices()
        repeats = np.flatnonzero(np.diff(matrix.indices) == 0)
        repeats = repeats[row_of(matrix, repeats) == row_of(matrix, repeats + 1)]
        if len(repeats):
            place = self._place(lines.numbers[row_of(matrix, repeats[0])])
            raise InputError(f"{place}: feature {matrix.indices[repeats[0]]} is given twice")
        return matrix

    def _one_by_one(self, lines: Lines) -> _Entries:
        """Read rows with gaps or unusual spellings, and name the first fault."""
        labels = []
        indices = []
        values = []
        counts = []
        for number, line in zip(lines.numbers, lines.each(), strict=True):
            place = self._place(number)
            tokens = cells.decode(_plain(line)).split() or ["?"]
            if self.label_may_lack and _PAIR.fullmatch(tokens[0]):
                tokens.insert(0, "?")
            labels.append(self._label(tokens[0], place))
            counts.append(len(tokens) - 1)
            for token in tokens[1:]:
                pair = _PAIR.fullmatch(token)
                if pair is None:
                    raise InputError(f"{place}: expected index:value, not {cells.shown(token)}")
                indices.append(float(pair[1]))
                values.append(self._number(pair[2], f"{place}, feature {pair[1][:20]}"))
        return _Entries(np.array(labels), np.array(indices), np.array(values), np.array(counts))

    def _label(self, text: str, place: str) -> float:
        if self.label_may_lack and cells.kind(text) == "missing":
            return math.nan
        if re.search(r"[,;]\d+:", text):
            raise InputError(f"{place}: spaces must separate the pairs of {cells.shown(text)}")
        if ":" in text:
            raise InputError(f"{place}: the row begins with {cells.shown(text)}, not a label")
        if "," in text.strip(",") and self.options.decimal != "comma":
            raise InputError(
                f"{place}: {cells.shown(text)} gives several labels to one row, and a model "
                'takes one (if it is one number, pass `decimal="comma"`)'
            )
        return self._number(text, f"{place}, label")

    def _number(self, text: str, place: str) -> float:
        decimal = self.options.decimal or "point"
        # No program writes thousands separators in this format.
        is_ambiguous = "," in text and decimal == "point"
        value = None if is_ambiguous else cells.number(text, decimal)
        if value is None or math.isinf(value):
            hint = '; for decimal commas pass `decimal="comma"`' if is_ambiguous else ""
            raise InputError(f"{place}: {cells.shown(text)} is not a finite number{hint}")
        if math.isnan(value) and self.options.missing == "refuse":
            raise InputError(f"{place}: the value is missing; {MISSING_HINT}")
        return value

    def _place(self, number: object) -> str:
        return f"{self.path}, line {number}"


def _plain(text: bytes) -> bytes:
    """Return `text` without comments and query ids."""
    if b"#" in text:
        text = _COMMENT.sub(b"", text)
    if b"q" in text:
        text = _QUERY.sub(b"", text)
    return text


def _pieces(line: bytes) -> Iterator[bytes]:
    """Cut a `line` at spaces into shorter lines, of which all but the first get the label 0."""
    line = line.lstrip() or b"\n"
    label = b""
    start = 0
    while start < len(line):
        space = _SPACE.search(line, start + _PIECE_BYTES, start + 2 * _PIECE_BYTES)
        stop = space.end() if space else len(line)
        piece = line[start : min(stop, start + 2 * _PIECE_BYTES)]
        if start + len(piece) < stop:
            # No number is this long. The mark keeps its start from passing for one.
            piece += b"..."
        yield label + piece.removesuffix(b"\n") + b"\n"
        label = b"0 "
        start = stop


def _joined(parts: list[_Entries]) -> _Entries:
    if len(parts) == 1:
        return parts[0]
    return _Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _in_bulk(lines: Lines) -> _Entries | None:
    """Read well-formed rows by array operations, or return None."""
    text = _plain(lines.joined())
    tokens = replaced(text, _ONE_A_LINE)
    chars = as_bytes(text)
    in_token = as_bytes(tokens) != NEWLINE
    colons = chars == ord(":")
    token_ends = np.flatnonzero(in_token[:-1] > in_token[1:]) + 1
    row_ends = np.searchsorted(token_ends, np.flatnonzero(chars == NEWLINE), side="right")
    lengths = np.diff(row_ends, prepend=0)
    # A row is a label and pairs, and a value follows every colon.
    if (lengths % 2 == 0).any() or (colons[:-1] > in_token[1:]).any():
        return None
    row_starts = row_ends - lengths
    in_pair = np.ones(len(token_ends), bool)
    in_pair[row_starts] = False
    # Once the labels are set aside, a colon must follow every other token, and no other.
    index_ends = token_ends[in_pair][0::2]
    if np.count_nonzero(colons) != len(index_ends) or not colons[index_ends].all():
        return None
    numbers = parse_numbers(tokens, len(token_ends))
    if numbers is None:
        return None
    pairs = numbers[in_pair]
    return _Entries(numbers[row_starts], pairs[0::2], pairs[1::2], lengths // 2)


def _index_fault(index: float, highest: int) -> str:
    if index > MAX_UNKNOWNS:
        return f"feature index {index:.15g} is above the limit of {MAX_UNKNOWNS:,} features"
    if index > highest:
        return (
            f"feature index {index:.15g} needs a model of as many coefficients, and the memory "
            f"holds about {highest:,}; number the features without gaps, {MEMORY_HINT}"
        )
    if index == 0:
        return "feature index 0, where indices count from 1; if they do not, pass `index_base=0`"
    return f"{index:.15g} is not a feature index"
