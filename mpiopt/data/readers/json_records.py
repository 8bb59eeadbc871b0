"""JSON records: one object a line, or an array of objects."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import json as arrow_json

from mpiopt.arrays import Ints
from mpiopt.data import cells
from mpiopt.data.limits import MAX_LINE_BYTES
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.lines import Lines
from mpiopt.data.readers.streams import text_blocks
from mpiopt.data.readers.table.conversion import Converter, Excerpt, Locate, TextColumn, named_in
from mpiopt.data.readers.table.dialect import subsample
from mpiopt.data.readers.table.layout import column_names
from mpiopt.data.readers.table.typed import NESTED, summary_notes, typed_rows
from mpiopt.data.rows import Batch, Rows
from mpiopt.data.sample import ColumnSample
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError

_HEAD_RECORDS = 5000
_DEEPEST = 500
_ONE_A_LINE = re.compile(rb"\s*\{.*\}[ \t]*\n")
_BETWEEN_RECORDS = re.compile(r"[\s,\[\]\ufeff]*")
_SHAPE_HINT = 'save one object for each row, as pandas does with orient="records"'

Record = dict[str, Any]


class _Number(str):
    """A JSON number, as it is spelt."""


_DECODER = json.JSONDecoder(
    parse_float=_Number, parse_int=_Number, parse_constant=_Number, strict=False
)


class JsonFile:
    """A source of rows in a JSON file that begins with the text `head`.

    Its columns are the keys of the first records. A key that a record lacks is a missing value.
    """

    def __init__(self, path: str, options: ReadOptions, head: bytes) -> None:
        self.path = path
        self.options = options
        self._is_one_a_line = _ONE_A_LINE.match(head) is not None
        first = next((lines for lines in self._lines(len(head)) if len(lines)), None)
        self.sample = ColumnSample(path, None)
        if first is None:
            return
        first = first[:_HEAD_RECORDS]
        records = self._records(first)
        self._keys = _merged_keys(records)
        if not self._keys:
            return
        if all(isinstance(value, dict | list) for row in records for value in row.values()):
            raise InputError(f"{path} holds JSON whose objects are no rows; {_SHAPE_HINT}")
        chosen = subsample(list(range(len(records))), len(self._keys))
        values = [[records[index].get(key) for index in chosen] for key in self._keys]
        self._types = [_arrow_type(column) for column in values]
        self._excerpt = Excerpt(
            path,
            column_names(self._keys),
            True,
            [[_text(value) for value in column] for column in values],
            first[np.array(chosen)].place,
            frozenset(index for index, kind in enumerate(self._types) if kind == pa.float64()),
        )
        notes = self._notes(records) + summary_notes(self._excerpt, options)
        self.sample = self._excerpt.sample(options, notes)

    def batches(self, schema: Schema) -> Iterator[Batch]:
        """Go through the file once."""
        if self.sample.format is None:
            return
        converter = Converter(self._excerpt, schema, self.options, self.sample.decimals)
        for lines in self._lines(self.options.block_bytes):
            yield Batch(len(lines), partial(self._parse, converter, lines), lines.place)

    def _notes(self, records: list[Record]) -> list[str]:
        """Say which column is the label, if the records disagree on the last."""
        last = self._keys[-1]
        ends_alike = all(next(reversed(row)) == last for row in records if last in row)
        if self.options.label or (ends_alike and last in records[0]):
            return []
        return [
            f"the records of {self.path} end in different keys, and {last!r} counts as the last "
            "column; `label` names the label"
        ]

    def _lines(self, block_bytes: int) -> Iterator[Lines]:
        """Yield the text of the records, block by block."""
        size = max(block_bytes, self.options.block_bytes)
        blocks = text_blocks(self.path, self.options.encoding, size)
        if not self._is_one_a_line:
            yield from _split_records(self.path, blocks, size)
            return
        number = 1
        for block in blocks:
            lines = Lines.of(block, number)
            number += len(lines)
            yield lines.without(b" \t\n", bytes.isspace)

    def _parse(self, converter: Converter, lines: Lines, chosen: Ints) -> Rows:
        lines = lines[chosen]
        locate = lines.place
        table = self._in_bulk(converter, lines)
        if table is None:
            return self._one_by_one(converter, lines, locate)
        position = converter.position
        arrays = {name: table[self._keys[index]].chunk(0) for name, index in position.items()}
        return typed_rows(converter, len(lines), arrays, locate)

    def _in_bulk(self, converter: Converter, lines: Lines) -> Any:
        """Return pyarrow's table, or None if a key is new or a value has an unexpected type."""
        types = {self._keys[index]: self._types[index] for index in converter.position.values()}
        for name in converter.text:
            # A number that is a category keeps its spelling, which pyarrow would lose.
            if types[self._keys[converter.position[name]]] == pa.float64():
                return None
        # pyarrow overflows its stack on values that are nested very deeply.
        for line in lines[lines.ends - lines.starts > _DEEPEST].each():
            if line.count(b"[") + line.count(b"{") > _DEEPEST:
                return None
        text = lines.joined()
        with suppress(pa.ArrowException, UnicodeError):
            read = arrow_json.ReadOptions(use_threads=False, block_size=len(text) + 1)
            parse = arrow_json.ParseOptions(explicit_schema=pa.schema(types))
            table = arrow_json.read_json(pa.BufferReader(text), read, parse)
            if len(table) == len(lines) and set(table.column_names) <= set(self._keys):
                return table.combine_chunks()
        return None

    def _one_by_one(self, converter: Converter, lines: Lines, locate: Locate) -> Rows:
        records = self._records(lines)
        self._check_keys(records, locate)
        columns = {}
        for name, index in converter.position.items():
            values = [record.get(self._keys[index]) for record in records]
            texts = [_text(value) for value in values]
            if NESTED in texts:
                raise InputError(
                    f"{self.path}, {locate(texts.index(NESTED))}: column {name!r} holds a list or "
                    "a record; save its entries as columns, or leave it out with `ignore`"
                )
            if converter.decimal == "comma" and name in converter.numeric:
                # The decimal mark is that of numbers in strings. JSON's own have a point.
                for row, value in enumerate(values):
                    if isinstance(value, _Number):
                        texts[row] = value.replace(".", ",")
            columns[name] = TextColumn.of(texts)
        return converter.rows(np.empty((len(lines), 0)), columns, locate)

    def _check_keys(self, records: list[Record], locate: Locate) -> None:
        """Refuse a key that the first records lack, as it would be a feature that is lost."""
        if self.options.features:
            return
        known = set(self._keys)
        asked = named_in(self.options)
        for row, record in enumerate(records):
            for key in sorted(record.keys() - known):
                if record[key] is not None and cells.key(key) not in asked:
                    raise InputError(
                        f"{self.path}, {locate(row)}: the key {cells.shown(key)} is not in the "
                        "first records; add it to the first, or list the others in `features`"
                    )

    def _records(self, lines: Lines) -> list[Record]:
        records = []
        for number, line in zip(lines.numbers, lines.each(), strict=True):
            try:
                record = _DECODER.decode(cells.as_unicode(line).lstrip("\ufeff"))
            except (json.JSONDecodeError, RecursionError) as error:
                raise _invalid(self.path, number, error) from None
            if not isinstance(record, dict):
                raise InputError(f"{self.path}, line {number} holds no JSON object; {_SHAPE_HINT}")
            records.append(record)
        return records


def _split_records(path: str, blocks: Iterator[bytes], size: int) -> Iterator[Lines]:
    """Yield the objects of an array, or those that span lines, in batches of about `size` bytes."""
    found: list[bytes] = []
    numbers: list[int] = []
    total = 0
    for number, text in _values(path, blocks):
        found.append(text.replace("\n", " ").encode() + b"\n")
        numbers.append(number)
        total += len(text)
        if total >= size:
            yield Lines.numbered(found, numbers)
            found = []
            numbers = []
            total = 0
    yield Lines.numbered(found, numbers)


def _values(path: str, blocks: Iterator[bytes]) -> Iterator[tuple[int, str]]:
    """Yield the first line and the text of each value at the top, or in an array at the top."""
    text = ""
    start = 0
    number = 1
    depth = 0
    while True:
        gap = _BETWEEN_RECORDS.match(text, start)
        assert gap is not None
        start = gap.end()
        number += gap[0].count("\n")
        depth += gap[0].count("[") - gap[0].count("]")
        try:
            stop = _DECODER.raw_decode(text, start)[1]
        except RecursionError as error:
            raise _invalid(path, number, error) from None
        except json.JSONDecodeError as error:
            # The value may go on in the next blocks. Doubling the text keeps the work linear.
            is_cut = not text[error.pos :].strip() and len(text) - start < MAX_LINE_BYTES >> 4
            more = b"".join(islice(blocks, 1 + (len(text) - start >> 20))) if is_cut else b""
            if more:
                text = text[start:] + cells.as_unicode(more)
                start = 0
                continue
            if start < len(text):
                raise _invalid(path, number + text.count("\n", start, error.pos), error) from None
            if depth:
                raise InputError(f"{path} is cut short: its JSON array is not closed") from None
            return
        yield number, text[start:stop]
        number += text.count("\n", start, stop)
        start = stop


def _invalid(path: str, number: int, error: Exception) -> InputError:
    reason = getattr(error, "msg", "nested too deeply")
    return InputError(f"{path}, line {number} is not valid JSON ({reason}); {_SHAPE_HINT}")


def _merged_keys(records: Sequence[Record]) -> list[str]:
    """Return all keys. One that the first record lacks goes before its successor in a later one."""
    keys: list[str] = []
    known: set[str] = set()
    for record in records:
        if known.issuperset(record):
            continue
        place = len(keys)
        for key in reversed(record):
            if key in known:
                place = keys.index(key)
            else:
                keys.insert(place, key)
        known.update(record)
    return keys


def _arrow_type(values: list[Any]) -> Any:
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {_Number}:
        return pa.float64()
    return pa.bool_() if kinds == {bool} else pa.string()


def _text(value: Any) -> str:
    if isinstance(value, dict | list):
        return NESTED
    return "" if value is None else cells.decode(str(value).encode(errors="replace"))
