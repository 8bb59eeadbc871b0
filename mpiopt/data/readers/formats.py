"""Telling a file's format from its content, and reading each agent's rows."""

import re
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from mpiopt.data.limits import MAX_HEAD_LINE_BYTES
from mpiopt.data.options import BLOCK_BYTES, ReadOptions
from mpiopt.data.readers.libsvm import LibsvmFile, looks_like_libsvm
from mpiopt.data.readers.lines import Lines
from mpiopt.data.readers.streams import opened, text_blocks
from mpiopt.data.rows import Batch, RowBuffer, Rows, compact
from mpiopt.data.sample import ColumnSample
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError

_TABLE_SUFFIX = re.compile(r"\.[ct]sv(\.(gz|bz2|xz))?$", re.IGNORECASE)
_PARQUET = re.compile(rb"PAR1[\0-\x08\x15-\x1f]")
_ARFF = re.compile(rb"(?:\s*+%.*+)*+\s*+@(?:relation|attribute)\s", re.IGNORECASE)
# An object, an array of objects or arrays, or an array of numbers.
_JSON = re.compile(rb'\s*+(?:[\[\s]*+\{\s*+["}]|\[\s*+[\[\]]|\[[-+\d.eE\s]++,[-+\d.eE\s,]++\]\n)')
# Lines that begin with a hash sign are rows, not comments, if several have a number as a cell.
_NUMERIC_CELL = re.compile(rb"(?m)[,;\t|]-?\d[\d.]*+(?:$|[,;\t|].*)")
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"ARROW1\0": "a Feather file; save it as Parquet",
    b"\x93NUMPY": "a single NumPy array; save features and labels with numpy.savez(X=..., y=...)",
    b"MATLAB ": "a MATLAB file; save it as CSV, NPZ or HDF5",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; use gz, bz2 or xz",
    **dict.fromkeys([b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"], "a pickle, never loaded"),
}


class Source(Protocol):
    """An open data file."""

    @property
    def sample(self) -> ColumnSample:
        """What the start of the file shows."""

    def batches(self, schema: Schema) -> Iterator[Batch]:
        """Go through the file once."""


class EmptyFile(NamedTuple):
    """A `Source` without rows."""

    sample: ColumnSample

    def batches(self, schema: Schema) -> Iterator[Batch]:
        return iter(())


def open_source(path: str, options: ReadOptions) -> Source:
    """Look at the start of a file, and return its reader."""
    with opened(path) as file:
        start = file.read(8)
    for magic, what in _FOREIGN.items():
        if start.startswith(magic) and options.format is None:
            raise InputError(f"{path} is {what}")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x89HDF")):
        from mpiopt.data.readers.arrays import ArrayFile

        return ArrayFile(path, options)
    if _PARQUET.match(start):
        from mpiopt.data.readers.parquet import ParquetFile

        return ParquetFile(path, options)
    head = _head(path, options)
    has_only_hashes = not re.search(rb"^[^\S\n]*+[^#\s]", head, re.MULTILINE)
    if has_only_hashes and (options.format == "libsvm" or len(_NUMERIC_CELL.findall(head)) < 3):
        return EmptyFile(ColumnSample(path, None))
    if len(head[:4096].translate(None, bytes(range(9)))) < 0.98 * len(head[:4096]) - 8:
        raise InputError(f"{path} is neither text nor Parquet, NPZ or HDF5")
    if _ARFF.match(head):
        from mpiopt.data.readers.arff import ArffFile

        return ArffFile(path, options)
    if _JSON.match(head):
        from mpiopt.data.readers.json_records import JsonFile

        # An array may hold all its records in one line, but an object is a single record.
        if head[:4096].lstrip().startswith(b"{"):
            _check_first_lines(path, head)
        return JsonFile(path, options, head)
    is_table = options.delimiter or options.header or has_only_hashes or _is_table(path, head)
    if options.format == "libsvm" or not (options.format or is_table):
        return LibsvmFile(path, options, head)
    from mpiopt.data.readers.table.reader import TableFile

    _check_first_lines(path, head)
    return TableFile(path, options, head)


def _check_first_lines(path: str, head: bytes) -> None:
    """Refuse a table whose layout would take minutes to find, and gigabytes."""
    if len(head) <= MAX_HEAD_LINE_BYTES:
        return
    lines = Lines.of(head, 1)
    for number in lines.numbers[lines.ends - lines.starts > MAX_HEAD_LINE_BYTES]:
        raise InputError(
            f"{path}, line {number}: the line is longer than {MAX_HEAD_LINE_BYTES >> 20} MiB, the "
            "limit at the start of a table; save so many columns as NPZ or HDF5"
        )


def _is_table(path: str, head: bytes) -> bool:
    """A name in .csv decides where the rows could be LIBSVM too, as with one clock time a row."""
    if not looks_like_libsvm(head):
        return True
    start = head[:BLOCK_BYTES]
    return bool(_TABLE_SUFFIX.search(path)) and not re.search(rb":[^\s,;]+[ \t]+\d+:", start)


def _head(path: str, options: ReadOptions) -> bytes:
    """The first block of lines, or as many as hold a few rows."""
    head = b""
    for block in text_blocks(path, options.encoding, options.block_bytes):
        head += block
        is_enough = len(head) > MAX_HEAD_LINE_BYTES or head.count(b"\n") >= 30
        if is_enough and re.search(rb"^[ \t]*+[^#\s]", block, re.MULTILINE):
            break
    return head


def all_rows(source: Source, schema: Schema) -> RowBuffer:
    """Parse a whole file."""
    buffer = RowBuffer()
    for batch in source.batches(schema):
        if batch.count:
            buffer.add(batch.parse_all())
    return buffer


def assemble(buffer: RowBuffer, schema: Schema) -> Rows:
    """One agent's rows from their buffer, of which there may be none."""
    if buffer:
        return buffer.rows()
    offsets = np.empty(0) if schema.offset else None
    if schema.format != "table":
        numbers = compact(np.empty(0), np.empty(0), np.zeros(1), len(schema.columns))
        return Rows.of(numbers, np.empty(0), offsets=offsets)
    numbers = np.empty((0, len(schema.numeric_features)))
    texts = np.empty((0, len(schema.text_features)), object)
    return Rows(numbers, texts, np.empty(0), np.empty(0), offsets)
