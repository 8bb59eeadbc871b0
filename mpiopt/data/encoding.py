"""From rows as they were read to a matrix of features, in the same way on every agent."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpiopt.arrays import Floats, Ints
from mpiopt.data.counts import ColumnCounts, positions
from mpiopt.data.levels import in_numeric_order, in_order
from mpiopt.data.options import ReadOptions
from mpiopt.data.rows import Matrix, Rows, Texts, compact
from mpiopt.data.schema import Schema, find_columns
from mpiopt.errors import InputError

# Features are stored densely if at least one in this many is not zero.
_DENSE_RATIO = 4


class Encoding(NamedTuple):
    """How rows become features.

    The numeric columns come first, then an indicator for each level of each text column; `order`
    picks the features from those.

    Attributes
    ----------
    width, base
        The number of numeric columns, and the LIBSVM index of the first.
    levels
        The texts of each text column.
    means
        What stands in for a missing value of each column and indicator, or None.
    order
        The index of each feature among the columns and indicators. None takes all, as they come.
    """

    width: int
    base: int
    levels: tuple[tuple[str, ...], ...]
    means: Floats | None
    order: Ints | None

    @property
    def features(self) -> int:
        """The number of features."""
        if self.order is not None:
            return len(self.order)
        return self.width + sum(map(len, self.levels))

    def names(self, schema: Schema) -> list[str]:
        """Return the name of each feature. That of an indicator is ``column=level``."""
        names = self._all_names(schema)
        if self.order is None:
            return names
        return [names[index] for index in self.order]

    def reference_levels(self) -> list[str | None]:
        """Return, for each text column, the level that is known but has no indicator, if any."""
        if not self.levels:
            return []
        kept = set(range(self.features) if self.order is None else self.order.tolist())
        found = []
        start = self.width
        for levels in self.levels:
            left_out = (text for index, text in enumerate(levels, start) if index not in kept)
            found.append(next(left_out, None))
            start += len(levels)
        return found

    def references(self, schema: Schema) -> list[str]:
        """Return the `reference_levels` as ``column=level``."""
        pairs = zip(schema.text_features, self.reference_levels(), strict=True)
        return [f"{column}={level}" for column, level in pairs if level is not None]

    def _all_names(self, schema: Schema) -> list[str]:
        """Return the names of the columns and indicators that `order` picks from."""
        if schema.format != "table":
            return _matrix_columns(schema, self.base, self.width)
        names = schema.numeric_features
        for column, levels in zip(schema.text_features, self.levels, strict=True):
            names += [f"{column}={level}" for level in levels]
        return names

    def encode(self, rows: Rows) -> Matrix:
        """Return the features of `rows`, in shape (n, features). An unknown level has no indicator.

        It overwrites the arrays of `rows`, so that large data need not be held twice.
        """
        matrix = _with_width(rows.numbers, self.base, self.width)
        if self.means is not None:
            _fill(matrix, self.means)
        if self.levels:
            matrix = self._with_indicators(matrix, rows.texts)
        if self.order is None:
            return matrix
        return matrix[:, self.order]

    def _with_indicators(self, numbers: Matrix, texts: Texts) -> Matrix:
        """Append the indicators of `texts` to the dense `numbers` of a table."""
        blocks = []
        width = self.width
        for column, levels in zip(texts.T, self.levels, strict=True):
            shares = None if self.means is None else self.means[width : width + len(levels)]
            blocks.append(_indicators(column, levels, shares))
            width += len(levels)
        non_zeros_a_row = self.width + len(self.levels)
        if width <= _DENSE_RATIO * non_zeros_a_row:
            return np.hstack([numbers, *(block.toarray() for block in blocks)])
        return sparse.hstack([sparse.csr_array(numbers), *blocks], format="csr")


def agree_encoding(
    schema: Schema, counts: ColumnCounts, options: ReadOptions, with_references: bool = False
) -> Encoding:
    """Choose the encoding from the `counts` of all rows, so that every rank finds the same.

    `with_references`, the levels of a text column that are all numbers ascend, and the first level
    of each text column gets no feature.
    """
    base = _index_base(schema, counts, options)
    width = max(counts.width - base, 0)
    levels = tuple(in_order(level_counts) for level_counts in counts.levels)
    order = _table_order(schema, levels) if levels else _selection(schema, options, base, width)
    if order is not None and levels and with_references:
        order = _without_references(order, width, levels)
    if options.missing != "mean":
        return Encoding(width, base, levels, None, order)

    means = _means(counts, levels, base)
    encoding = Encoding(width, base, levels, means, order)
    has_no_mean = np.isnan(means if order is None else means[order])
    if has_no_mean.any():
        name = encoding.names(schema)[int(has_no_mean.argmax())]
        raise InputError(f"column {name!r} has no values; leave it out with `ignore`")
    return encoding


def _index_base(schema: Schema, counts: ColumnCounts, options: ReadOptions) -> int:
    """Return the first feature's index. LIBSVM counts from 1, but some programs write from 0."""
    if schema.format != "libsvm":
        return 0
    if options.index_base is not None:
        return options.index_base
    return 0 if counts.uses_zero else 1


def _matrix_columns(schema: Schema, base: int, width: int) -> list[str]:
    """Return the names of the columns of data that is no table: its own, or else their indices."""
    return list(schema.columns) or [str(base + index) for index in range(width)]


def _table_order(schema: Schema, levels: tuple[tuple[str, ...], ...]) -> Ints:
    """Return the order that puts each text column's indicators where the column stood."""
    names = schema.numeric_features + schema.text_features
    sizes = [1] * len(schema.numeric_features) + [len(values) for values in levels]
    place = {name: index for index, name in enumerate(schema.features)}
    return np.argsort(np.repeat([place[name] for name in names], sizes), kind="stable")


def _without_references(order: Ints, width: int, levels: tuple[tuple[str, ...], ...]) -> Ints:
    """Return a table's `order` with each column's levels in numeric order, less the first."""
    starts = width + np.cumsum([0, *map(len, levels)])[:-1]
    ascending = [
        start + positions(np.array(in_numeric_order(texts), object), texts)
        for start, texts in zip(starts, levels, strict=True)
    ]
    return np.concatenate([np.arange(width), *ascending])[order[~np.isin(order, starts)]]


def _selection(schema: Schema, options: ReadOptions, base: int, width: int) -> Ints | None:
    """Return the columns that `features` and `ignore` leave. A table's reader has chosen."""
    if schema.format == "table" or not (options.features or options.ignore):
        return None
    names = _matrix_columns(schema, base, width)
    for item in ",".join(options.features + options.ignore).split(","):
        if base and item.strip() == "0":
            raise InputError("`features` and `ignore`: this file's features count from 1")
    chosen = np.array(find_columns(options.features, names, "`features`") or range(width), int)
    return chosen[~np.isin(chosen, find_columns(options.ignore, names, "`ignore`"))]


def _means(counts: ColumnCounts, levels: tuple[tuple[str, ...], ...], base: int) -> Floats:
    """Return each numeric column's mean, or NaN if it has no values, and each level's share."""
    with np.errstate(invalid="ignore"):
        means = [(counts.sums / (counts.rows - counts.gaps))[base:]]
    for level_counts, texts in zip(counts.levels, levels, strict=True):
        means.append(np.array([level_counts[text] for text in texts]) / sum(level_counts.values()))
    return np.concatenate(means)


def _with_width(matrix: Matrix, base: int, width: int) -> Matrix:
    """Return columns `base` to ``base + width``. Those that a sparse matrix lacks are zero."""
    if not sparse.issparse(matrix):
        return matrix
    if matrix.shape[1] > base + width:
        matrix = matrix[:, : base + width]
    matrix.indices -= base
    return compact(matrix.data, matrix.indices, matrix.indptr, width)


def _fill(matrix: Matrix, means: Floats) -> None:
    """Replace each NaN by its column's mean, in place."""
    if sparse.issparse(matrix):
        gaps = np.flatnonzero(np.isnan(matrix.data))
        matrix.data[gaps] = means[matrix.indices[gaps]]
    else:
        np.copyto(matrix, means[: matrix.shape[1]], where=np.isnan(matrix))


def _indicators(column: Texts, levels: tuple[str, ...], shares: Floats | None) -> Matrix:
    """Return the sparse one-hot matrix (n, levels) of `column`. A gap gets the levels' `shares`."""
    codes = positions(column, levels)
    known = codes >= 0
    starts = np.append(0, known.cumsum())
    block = compact(np.ones(known.sum()), codes[known], starts, len(levels))
    if shares is None:
        return block
    gaps = column == ""
    if not gaps.any():
        return block
    return block + sparse.csr_array(gaps[:, None], dtype=float) @ sparse.csr_array([shares])
