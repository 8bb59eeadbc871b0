"""Tables that are split over folders by a column's value, as Spark and Hive write them.

The rows of ``sales/region=north/part-0.parquet`` have a column ``region``, which is in no file.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from mpiopt.data import cells
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.formats import Source, open_source
from mpiopt.data.rows import Batch, Rows
from mpiopt.data.schema import MISSING_HINT, Schema
from mpiopt.errors import InputError

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_columns(paths: Sequence[str]) -> tuple[str, ...]:
    """Return the columns that the folders of all `paths` name, and in which some of them differ."""
    values = [_folder_values(path) for path in paths]
    everywhere = [name for name in values[0] if all(name in each for each in values)]
    return tuple(name for name in everywhere if len({each[name] for each in values}) > 1)


def open_file(path: str, options: ReadOptions, columns: Sequence[str] = ()) -> Source:
    """Return the reader of a file, with the `partition_columns` of its data set put first."""
    source = open_source(path, options)
    own = set(map(cells.key, source.sample.columns))
    values = _folder_values(path)
    added = {
        name: values[name] for name in columns if name in values and cells.key(name) not in own
    }
    if not added or source.sample.format != "table" or not source.sample.named:
        return source
    return _PartitionedFile(source, added, options)


def _folder_values(path: str) -> dict[str, str]:
    parts = [folder.partition("=") for folder in PurePath(path).parent.parts]
    return {
        unquote(name): "" if value == _NULL else unquote(value)
        for name, equals, value in parts
        if name and equals
    }


class _PartitionedFile:
    """A table with more columns, each of which has one of `values` in all its rows."""

    def __init__(self, source: Source, values: dict[str, str], options: ReadOptions) -> None:
        self._source = source
        self._values = values
        self._options = options
        self.sample = source.sample.with_constant_columns(values)

    def batches(self, schema: Schema) -> Iterator[Batch]:
        """Go through the file once."""
        added = self._values
        inner = replace(
            schema,
            features=tuple(name for name in schema.features if name not in added),
            label=None if schema.label in added else schema.label,
            weight=None if schema.weight in added else schema.weight,
            offset=None if schema.offset in added else schema.offset,
            site=None if schema.site in added else schema.site,
        )
        for batch in self._source.batches(inner):
            yield batch.changed(partial(self._with_columns, schema))

    def _with_columns(self, schema: Schema, rows: Rows) -> Rows:
        numbers = self._inserted(rows.numbers, schema.numeric_features, schema)
        texts = self._inserted(rows.texts, schema.text_features, schema)
        rows = replace(rows, numbers=numbers, texts=texts)
        if schema.label in self._values:
            rows = replace(rows, labels=self._column(schema.label, schema, len(rows)))
        if schema.weight in self._values:
            rows = replace(rows, weights=self._column(schema.weight, schema, len(rows)))
        if schema.offset in self._values:
            rows = replace(rows, offsets=self._column(schema.offset, schema, len(rows)))
        if schema.site in self._values:
            rows = replace(rows, sites=self._column(schema.site, schema, len(rows)))
        return rows

    def _inserted(self, matrix: NDArray[Any], names: list[str], schema: Schema) -> NDArray[Any]:
        """Return the columns `names`, of which `matrix` holds those that are in the file."""
        for position, name in enumerate(names):
            if name in self._values:
                column = self._column(name, schema, len(matrix))
                matrix = np.insert(matrix, position, column, axis=1)
        return matrix

    def _column(self, name: str, schema: Schema, count: int) -> NDArray[Any]:
        text = self._values[name]
        where = f"{self.sample.path}, the folder of column {name!r}"
        if not text and self._options.missing == "refuse":
            raise InputError(f"{where}: the value is missing; {MISSING_HINT}")
        if name in schema.text or name == schema.site:
            return np.full(count, text, object)
        value = cells.number(text, "point")
        if value is None or (text and not math.isfinite(value)):
            raise InputError(f"{where}: {cells.shown(text)} is not a number; see `categorical`")
        if value < 0 and name == schema.weight:
            raise InputError(f"{where}: a weight cannot be negative")
        return np.full(count, value)
