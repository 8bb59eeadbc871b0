"""Parquet files, read in batches of rows."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from mpiopt.arrays import Ints
from mpiopt.data import cells
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.streams import opened
from mpiopt.data.readers.table.conversion import Converter, Excerpt, named_in
from mpiopt.data.readers.table.dialect import subsample
from mpiopt.data.readers.table.layout import column_names
from mpiopt.data.readers.table.typed import is_number, summary_notes, take, text_column, typed_rows
from mpiopt.data.rows import Batch, Rows
from mpiopt.data.sample import ROW_INDEX, ColumnSample
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError

_HEAD_ROWS = 5000
_HEAD_CELLS = 1_000_000
# Each column costs a few calls a batch, so a wider table gets no fewer rows than this one.
_WIDE = 128
_UNNAMED_INDEX = "__index_level_"


class ParquetFile:
    """A source of rows in a Parquet file."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        self.sample = ColumnSample(path, None)
        with self._opened() as file:
            self._types = file.schema_arrow
            if len(set(self._types.names)) < len(self._types):
                twice = max(self._types.names, key=self._types.names.count)
                raise InputError(f"{path} has several columns called {twice!r}; rename them")
            if not len(self._types):
                return
            # `_stored` has the file's own name for each of the columns.
            self._stored, columns, notes = self._columns()
            size = max(100, min(_HEAD_ROWS, _HEAD_CELLS // len(columns)))
            head = next(file.iter_batches(size, use_threads=False), None)
            chosen = subsample(list(range(0 if head is None else len(head))), len(columns))
            texts: list[list[str]] = [[] for _ in columns]
            if chosen:
                head = take(head, np.array(chosen))
                texts = [text_column(head[name]).cells() for name in self._stored]
        kinds = [self._types.field(name).type for name in self._stored]
        typed = frozenset(index for index, kind in enumerate(kinds) if is_number(kind))
        self._excerpt = Excerpt(path, columns, True, texts, partial(_row, 0, chosen), typed)
        sample = self._excerpt.sample(options, notes + summary_notes(self._excerpt, options))
        factors = _factors(self._types)
        # A factor of words is checked as any text column is.
        categories = frozenset(
            cells.key(name)
            for name, stored in zip(columns, self._stored, strict=True)
            if stored in factors and not sample.is_text(name) and name != ROW_INDEX
        )
        self.sample = replace(sample, categories=categories)

    def batches(self, schema: Schema) -> Iterator[Batch]:
        """Go through the file once. Only the schema's columns are read."""
        if self.sample.format is None:
            return
        converter = Converter(self._excerpt, schema, self.options, self.sample.decimals)
        stored = {name: self._stored[index] for name, index in converter.position.items()}
        for name, own_name in stored.items():
            kind = self._types.field(own_name).type
            if pa.types.is_nested(getattr(kind, "storage_type", kind)):
                raise InputError(
                    f"{self.path}: column {name!r} holds lists or records; save their entries as "
                    "columns, or leave it out with `ignore`"
                )

        def parse(batch: Any, start: int, chosen: Ints) -> Rows:
            with self._errors():
                own = take(batch, chosen)
                arrays = {name: own[own_name] for name, own_name in stored.items()}
                return typed_rows(converter, len(chosen), arrays, partial(_row, start, chosen))

        size = max(1, self.options.block_bytes // (8 * min(len(self._stored), _WIDE)))
        start = 0
        with self._opened() as file:
            for batch in file.iter_batches(size, columns=list(stored.values()), use_threads=False):
                locate = partial(_row, start, range(len(batch)))
                yield Batch(len(batch), partial(parse, batch, start), locate)
                start += len(batch)

    def _columns(self) -> tuple[list[str], tuple[str, ...], list[str]]:
        """Return the stored names of the columns, the names that they get, and notes.

        pandas stores its index last. It comes first here, as in a CSV file, and is left out unless
        an option names it.
        """
        names = self._types.names
        index = _pandas_index(self._types)
        asked = named_in(self.options)
        kept = [name for name in index if cells.key(name) in asked]
        left_out = [name for name in index if name not in kept]
        stored = kept + [name for name in names if name not in index]
        notes = [
            f"{name!r} is pandas' index in {self.path}, and is left out; `features` can name it"
            for name in left_out
            if not name.startswith(_UNNAMED_INDEX)
        ]
        if not left_out:
            return stored, column_names(stored), notes
        return [left_out[0], *stored], column_names([ROW_INDEX, *stored]), notes

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with opened(self.path) as stream, self._errors():
            # With a buffer, a column is read page by page and not a whole row group at a time.
            yield parquet.ParquetFile(stream, buffer_size=1 << 14, pre_buffer=False)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError) as error:
            reason = " ".join(str(error).split())[:200]
            raise InputError(
                f"cannot read {self.path}: the Parquet file is damaged or cut short ({reason})"
            ) from None


def _pandas_index(types: Any) -> list[str]:
    """Return the columns that hold the index of the data frame that was saved."""
    listed = _pandas_metadata(types, "index_columns")
    return [name for name in types.names if name in listed or name.startswith(_UNNAMED_INDEX)]


def _factors(types: Any) -> set[str]:
    """Return the columns that were categorical in pandas, or factors in R."""
    found = {
        field.name
        for field in types
        if pa.types.is_dictionary(field.type) and not is_number(field.type)
    }
    for column in _pandas_metadata(types, "columns"):
        if isinstance(column, dict) and column.get("pandas_type") == "categorical":
            found.add(str(column.get("field_name")))
    return found


def _pandas_metadata(types: Any, key: str) -> list[Any]:
    try:
        return list(json.loads(types.metadata[b"pandas"])[key])
    except (TypeError, KeyError, ValueError):
        return []


def _row(start: int, chosen: Ints | Sequence[int], index: int) -> str:
    return f"row {start + chosen[index] + 1}"
