"""ARFF, the format of Weka and OpenML: declared attributes, then rows that are dense or sparse."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpiopt.arrays import Ints
from mpiopt.data import cells
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.lines import Lines, from_line
from mpiopt.data.readers.streams import text_blocks
from mpiopt.data.readers.table.conversion import Converter, Excerpt
from mpiopt.data.readers.table.dialect import subsample
from mpiopt.data.readers.table.layout import Layout, column_names
from mpiopt.data.readers.table.parser import RowParser
from mpiopt.data.readers.table.quoting import table_rows, with_double_quotes
from mpiopt.data.rows import Batch, Rows
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError

_QUOTED = rb"""'(?:[^'\\\n]++|\\.)*+'|"(?:[^"\\\n]++|\\.)*+\""""
_QUOTED_OR_COMMENT = re.compile(rb"(?<![^\s,{])(?:(%s)|%%.*)" % _QUOTED)
_ATTRIBUTE = re.compile(rb'@attribute\s+("(?:[^"]|"")*+"|[^\s{]++)\s*(\S.*)', re.IGNORECASE)
_VALUE = re.compile(rb'(?:"(?:[^"]|"")*+"|[^,"])++')
_ENTRY = re.compile(rb"(\d{1,9})\s+(\S.*)")
_ESCAPES = {b"n": b" ", b"r": b" ", b"t": b"\t"}
_NUMERIC = (b"numeric", b"real", b"integer")
_HEAD_ROWS = 5000


@dataclass(frozen=True)
class _Attribute:
    """A declared column. A sparse row that omits it has the cell `default`."""

    name: str
    levels: tuple[str, ...] = ()
    default: bytes = b"?"


class ArffFile:
    """A source of rows in an ARFF file."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        attributes, first_line, delimiter = self._header()
        self._defaults = [attribute.default for attribute in attributes]
        columns = column_names([attribute.name for attribute in attributes])
        self._layout = Layout(delimiter, False, columns, True, len(columns), first_line)

        head = next((lines for lines in self._lines() if len(lines)), Lines.numbered([], []))
        chosen = subsample(list(range(min(len(head), _HEAD_ROWS))), len(columns))
        head = self._dense(head[np.array(chosen, int)])
        rows = [self._layout.cells_of(line, range(len(columns))) for line in head.each()]
        texts = [[row[index] for row in rows] for index in range(len(columns))]
        self._excerpt = Excerpt(
            path, columns, True, texts, lambda row: f"line {head.numbers[row]}", missing_text="?"
        )
        # A nominal attribute whose values are plain words is checked as any text column is.
        categories = [
            cells.key(name)
            for name, attribute, column in zip(columns, attributes, texts, strict=True)
            if attribute.levels
            and (set(map(cells.kind, attribute.levels)) != {"word"} or set(column) <= {"?"})
        ]
        self.sample = replace(self._excerpt.sample(options), categories=frozenset(categories))

    def batches(self, schema: Schema) -> Iterator[Batch]:
        """Go through the file once."""
        # The format fixes the decimal mark, whatever other agents' files have.
        converter = Converter(self._excerpt, schema, self.options, frozenset(["point"]))
        parser = RowParser(self.path, self._layout, converter)

        def parse(lines: Lines, chosen: Ints) -> Rows:
            return parser.parse(self._dense(lines[chosen]), slice(None))

        # Sparse rows grow as they are filled in, so a block of them makes several batches.
        size = max(1, 4 * self.options.block_bytes // len(self._defaults))
        for block in self._lines():
            for start in range(0, len(block), size):
                lines = block[start : start + size]
                yield Batch(len(lines), partial(parse, lines), lines.place)

    def _blocks(self) -> Iterator[bytes]:
        blocks = text_blocks(self.path, self.options.encoding, self.options.block_bytes)
        return map(_as_csv, blocks)

    def _header(self) -> tuple[list[_Attribute], int, str]:
        """Return the attributes, the line at which the rows begin, and their delimiter."""
        attributes: list[_Attribute] = []
        lines = (line.strip() for block in self._blocks() for line in block.split(b"\n")[:-1])
        for number, line in enumerate(lines, 1):
            if line.lower() == b"@data" and attributes:
                row = next(filter(None, lines), b",")
                is_spaced = b"," not in row and not row.startswith(b"{") and len(attributes) > 1
                return attributes, number + 1, " " if is_spaced else ","
            if line and not line.lower().startswith(b"@relation"):
                attributes.append(_attribute(f"{self.path}, line {number}", line))
        raise InputError(f"{self.path} is an ARFF file without a line @data")

    def _lines(self) -> Iterator[Lines]:
        first = self._layout.first_line
        delimiter = self._layout.delimiter.encode()
        for lines in table_rows(
            self.path, from_line(self._blocks(), first), delimiter, False, first
        ):
            yield lines.without(b" \t\n", bytes.isspace)

    def _dense(self, lines: Lines) -> Lines:
        """Fill in the sparse rows among `lines`."""
        if b"{" not in lines.text:
            return lines
        pairs = zip(lines.numbers.tolist(), lines.each(), strict=True)
        return Lines.numbered([self._filled(*pair) for pair in pairs], lines.numbers)

    def _filled(self, number: int, line: bytes) -> bytes:
        text = line.strip()
        if re.search(rb",\s*\{[\d.eE+\- ]+\}$", text):
            raise InputError(
                f"{self.path}, line {number} ends in an instance weight; make the weights an "
                "attribute, and name it in `sample_weight`"
            )
        if not text.startswith(b"{"):
            return line
        if not text.endswith(b"}"):
            raise InputError(f"{self.path}, line {number}: the sparse row lacks its closing brace")
        row = list(self._defaults)
        seen = set()
        for entry in _values(text[1:-1]):
            match = _ENTRY.fullmatch(entry)
            if match is None or int(match[1]) >= len(row) or int(match[1]) in seen:
                raise InputError(
                    f"{self.path}, line {number}: {cells.shown(cells.decode(entry))} is not a new "
                    f"index below {len(row)} with its value"
                )
            seen.add(int(match[1]))
            row[int(match[1])] = match[2]
        return self._layout.delimiter.encode().join(row) + b"\n"


def _attribute(place: str, line: bytes) -> _Attribute:
    match = _ATTRIBUTE.fullmatch(line)
    if match is None:
        shown = cells.shown(cells.decode(line))
        raise InputError(f"{place}: {shown} is no @attribute with a name and a type")
    name = _unquoted(match[1])
    kind = match[2]
    if kind.startswith(b"{") and kind.endswith(b"}"):
        values = _values(kind[1:-1]) or [b"?"]
        return _Attribute(name, levels=tuple(map(_unquoted, values)), default=values[0])
    if kind.lower().startswith(_NUMERIC):
        return _Attribute(name, default=b"0")
    if kind.lower().startswith((b"string", b"date")):
        return _Attribute(name)
    raise InputError(
        f"{place}: attribute {name!r} has the type {cells.shown(cells.decode(kind))}; only "
        "numeric, nominal, string and date attributes are read"
    )


def _values(text: bytes) -> list[bytes]:
    """Split `text` at the commas outside quotes."""
    return [value.strip() for value in _VALUE.findall(text) if value.strip()]


def _unquoted(value: bytes) -> str:
    if value.startswith(b'"'):
        value = value[1:-1].replace(b'""', b'"')
    return cells.decode(value)


def _as_csv(block: bytes) -> bytes:
    """Take out the comments, and quote values as CSV does. Every line keeps its number."""
    if not any(sign in block for sign in (b"%", b'"', b"\\", b"{", b" '", b"\t'", b"''")):
        return with_double_quotes(block, b",")

    def rewritten(match: re.Match[bytes]) -> bytes:
        if match[1] is None:
            return b""
        value = re.sub(rb"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), match[1][1:-1])
        return b'"' + value.replace(b'"', b'""') + b'"'

    return _QUOTED_OR_COMMENT.sub(rewritten, block).replace(b',\t"', b',"')
