"""Rows in memory as the data of a linear model. They are read as a file of their kind is."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mpiopt.data import cells
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.arrays import (
    as_doubles,
    as_labels,
    as_sites,
    checked_batch,
    rows_per_block,
)
from mpiopt.data.readers.containers import as_matrix, as_vector, has_named_columns
from mpiopt.data.readers.formats import EmptyFile, Source
from mpiopt.data.rows import Batch, Matrix, Rows, compact
from mpiopt.data.sample import ColumnSample
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError, unknown_name

# Nothing is parsed, so larger blocks than a file's save more calls than they cost in cache.
_BLOCKS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class RowsInMemory:
    """n rows of a data set. They are never changed.

    Attributes
    ----------
    features
        Real numbers of shape (n, d), dense or SciPy sparse. Or a `Frame`, in which the options
        name the columns that take the place of the next four attributes.
    labels, sites
        Numbers or texts, of shape (n,), or None.
    weights, offsets
        Numbers, of shape (n,), or None.
    rank
        The rank whose agent has just these rows. With None they are all rows, the same on every
        rank, and are dealt out.
    site_names
        That of every rank, if the rows are a rank's own and the caller has named the sites.
    class_names
        What the model calls the labels 0, 1, …, if they are codes.
    """

    features: Any
    labels: ArrayLike | None = None
    weights: ArrayLike | None = None
    offsets: ArrayLike | None = None
    sites: ArrayLike | None = None
    rank: int | None = None
    site_names: tuple[str, ...] = ()
    class_names: tuple[Any, ...] = ()

    def __str__(self) -> str:
        return "X"

    def open(self, options: ReadOptions) -> Source:
        """Check the shapes, and return a reader of the rows."""
        name = str(self) if self.rank is None else f"{self} on rank {self.rank}"
        if self.features is None:
            return EmptyFile(ColumnSample(name, None))
        if hasattr(self.features, "columns"):
            # Arrays alone need no Arrow.
            from mpiopt.data.readers.frames import FrameReader

            return FrameReader(self.features, name, options)
        return _MatrixReader(self, name, options)


def as_features(features: Any) -> Any:
    """Return X as a `Frame` if its columns have names, and else as a matrix."""
    if not has_named_columns(features):
        return as_matrix(features, "X")
    from mpiopt.data.readers.frames import Frame

    return features if isinstance(features, Frame) else Frame.of(features, "X")


def column_of(features: Any, name: str, keyword: str) -> str:
    """Return the column of `features`, from `as_features`, that the argument `keyword` names."""
    if not hasattr(features, "columns"):
        raise InputError(
            f"{keyword} is the text {name!r}, but X is no data frame with such a column; pass "
            "a value for each row"
        )
    for column in features.columns:
        if cells.key(column) == cells.key(name):
            return column
    raise InputError(f"{keyword}: {unknown_name('column', name, list(features.columns)[:1000])}")


class _MatrixReader:
    """A `Source` with nothing to open."""

    def __init__(self, rows: RowsInMemory, name: str, options: ReadOptions) -> None:
        if options.label or options.sample_weight:
            raise InputError("`label` and `sample_weight` name columns of a table, not of arrays")
        self._options = options
        self._features = as_matrix(rows.features, name)
        count, width = self._features.shape

        def vector(values: ArrayLike | None, what: str) -> Any:
            return None if values is None else as_vector(values, what, count)

        self._labels = vector(rows.labels, "y")
        self._weights = vector(rows.weights, "`sample_weight`")
        self._offsets = vector(rows.offsets, "`offset`")
        self._sites = vector(rows.sites, "`sites`")
        self.sample = ColumnSample(name, "arrays", width=width)

    def batches(self, schema: Schema) -> Iterator[Batch]:
        """Go through the rows once, in blocks, so that no second copy of them all is made."""
        count = self._features.shape[0]
        # The size of a sparse matrix is the number of its stored entries.
        step = _BLOCKS_AT_ONCE * rows_per_block(self._options, count, self._features.size)
        for start in range(0, count, step):
            rows = self._rows(slice(start, min(start + step, count)), schema)
            yield checked_batch(self.sample.path, self._options, rows, start, schema.label_may_lack)

    def _rows(self, block: slice, schema: Schema) -> Rows:
        labels = np.zeros(block.stop - block.start)
        weights = offsets = sites = None
        if self._labels is not None:
            labels = as_labels("y holds", self._labels[block])
        if self._weights is not None:
            weights = as_doubles("`sample_weight` holds", self._weights[block])
        if self._offsets is not None:
            offsets = as_doubles("`offset` holds", self._offsets[block])
        if self._sites is not None and schema.site is not None:
            sites = as_sites(self._sites[block])
        return Rows.of(_in_doubles(self._features, block), labels, weights, offsets, sites)


def _in_doubles(matrix: Matrix, block: slice) -> Matrix:
    """Return a copy of some rows, in the form that all readers deliver."""
    if not sparse.issparse(matrix):
        return matrix[block].astype(np.float64, order="C")
    starts = matrix.indptr[block.start : block.stop + 1]
    entries = slice(starts[0], starts[-1])
    values = matrix.data[entries].astype(np.float64)
    rows = compact(values, matrix.indices[entries].copy(), starts - starts[0], matrix.shape[1])
    rows.sum_duplicates()
    return rows
