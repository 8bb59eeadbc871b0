"""Rows as a reader delivers them, before categories are encoded and gaps filled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpiopt.arrays import Bools, Floats, Ints

Matrix: TypeAlias = Any  # A dense array or a `scipy.sparse.csr_array`.
Texts = NDArray[np.object_]


@dataclass(frozen=True, eq=False)
class Rows:
    """n rows of data. A missing number is NaN, and a missing text is empty.

    Attributes
    ----------
    numbers
        The numeric features, (n, k). A LIBSVM index is its column, whatever the index base.
    texts
        The text features, (n, t).
    labels
        Numbers or texts, (n,). Zeros where the file has no labels.
    weights
        Shape (n,).
    offsets
        What is added to each row's margin, (n,), or None if the schema names no offset.
    sites
        The name of each row's site, (n,), or None if the schema names no site column. They serve
        to deal the rows out, and a `RowBuffer` does not keep them.
    """

    numbers: Matrix
    texts: Texts
    labels: NDArray[Any]
    weights: Floats
    offsets: Floats | None = None
    sites: Texts | None = None

    @classmethod
    def of(
        cls,
        numbers: Matrix,
        labels: NDArray[Any],
        weights: Floats | None = None,
        offsets: Floats | None = None,
        sites: Texts | None = None,
    ) -> Self:
        """Return rows without text features. The default weight is 1."""
        if weights is None:
            weights = np.ones(len(labels))
        return cls(numbers, np.empty((len(labels), 0), object), labels, weights, offsets, sites)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, chosen: Ints) -> Self:
        parts = self.numbers, self.texts, self.labels, self.weights, self.offsets, self.sites
        taken: list[Any] = [None if part is None else part[chosen] for part in parts]
        return type(self)(*taken)

    def unlabelled(self) -> Bools:
        """Return which rows lack their label, their weight or their offset, in shape (n,)."""
        no_label = self.labels == "" if self.labels.dtype == object else np.isnan(self.labels)
        lacking = no_label | np.isnan(self.weights)
        return lacking if self.offsets is None else lacking | ~np.isfinite(self.offsets)

    def incomplete(self) -> Bools:
        """Return which rows lack a feature, in shape (n,)."""
        gaps = (self.texts == "").any(axis=1)
        if not sparse.issparse(self.numbers):
            return gaps | np.isnan(self.numbers).any(axis=1)
        missing_entries = np.flatnonzero(np.isnan(self.numbers.data))
        gaps[row_of(self.numbers, missing_entries)] = True
        return gaps


class RowBuffer:
    """Rows that arrive in pieces.

    The numbers grow in place. Joining a list of pieces would double the memory, as the holes that
    small pieces leave are not given back to the system.
    """

    def __init__(self) -> None:
        self._values = bytearray()
        # Sparse rows also have the column of each value, and a length. The lengths begin with
        # a zero, so that their running sum is the `indptr` of the CSR format.
        self._columns = bytearray()
        self._lengths = bytearray(np.int64(0).tobytes())
        # The texts, labels and weights of each piece.
        self._others: list[tuple[Texts, NDArray[Any], Floats]] = []
        self._offsets: list[Floats] = []
        self._width = 0
        self._is_sparse = False

    def __len__(self) -> int:
        """The number of pieces."""
        return len(self._others)

    def add(self, rows: Rows) -> None:
        """Put `rows` below the others."""
        matrix = rows.numbers
        self._width = max(self._width, matrix.shape[1])
        self._is_sparse = sparse.issparse(matrix)
        if self._is_sparse:
            self._values += np.ravel(matrix.data).data
            self._columns += matrix.indices.astype(np.int32, copy=False).data
            self._lengths += np.diff(matrix.indptr).astype(np.int64).data
        else:
            self._values += np.ravel(matrix).data
        self._others.append((rows.texts, rows.labels, rows.weights))
        if rows.offsets is not None:
            self._offsets.append(rows.offsets)

    def rows(self) -> Rows:
        """Return all rows, of which there must be some. The buffer cannot grow after this."""
        texts, labels, weights = map(np.concatenate, zip(*self._others, strict=True))
        values = np.frombuffer(self._values)
        if self._is_sparse:
            columns = np.frombuffer(self._columns, np.int32)
            starts = np.frombuffer(self._lengths, np.int64).cumsum()
            numbers = compact(values, columns, starts, self._width)
        else:
            numbers = values.reshape(len(labels), self._width)
        offsets = np.concatenate(self._offsets) if self._offsets else None
        return Rows(numbers, texts, labels, weights, offsets)


@dataclass(frozen=True, eq=False)
class Batch:
    """`count` successive rows of a file. ``parse(indices)`` reads those rows alone.

    ``locate(index)`` gives a row's place in the file, such as "line 7".
    """

    count: int
    parse: Callable[[Ints], Rows]
    locate: Callable[[int], str]

    def parse_all(self) -> Rows:
        """Read every row."""
        return self.parse(np.arange(self.count))

    def changed(self, change: Callable[[Rows], Rows]) -> "Batch":
        """Return a batch whose rows pass through `change` as they are parsed."""
        return Batch(self.count, lambda chosen: change(self.parse(chosen)), self.locate)


def row_of(matrix: Matrix, entries: Any) -> Ints:
    """Return the rows of a sparse matrix that hold these positions of its `data`."""
    return np.searchsorted(matrix.indptr, entries, side="right") - 1


def compact(values: Floats, columns: NDArray[Any], starts: NDArray[Any], width: int) -> Matrix:
    """Return the CSR matrix with these three arrays, and the narrowest indices that hold it."""
    index = np.int32 if len(values) < 2**31 else np.int64
    parts = values, columns.astype(index, copy=False), starts.astype(index, copy=False)
    return sparse.csr_array(parts, shape=(len(starts) - 1, width))
