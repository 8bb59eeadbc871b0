"""The counts over all rows on which the agents must agree before they encode their own.

Each agent counts its own rows, and the counts are merged in the order of the agents. So the
totals, with their rounding, do not depend on the number of ranks.
"""

import hashlib
from collections import Counter
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpiopt.arrays import Floats
from mpiopt.data.levels import respellings
from mpiopt.data.limits import MAX_CATEGORIES, MAX_CLASSES
from mpiopt.data.rows import Matrix, Rows
from mpiopt.errors import InputError


@dataclass(frozen=True)
class ColumnCounts:
    """Totals of one or more agents' rows.

    Attributes
    ----------
    rows, dropped
        The numbers of rows that are kept, and that are left out for a missing value.
    weightless
        The number of other rows that are left out for their weight of zero.
    weight
        The total weight of the rows that are kept.
    positives
        The number of rows that are kept and whose label is a number above zero.
    holders
        The number of agents whose rows have any weight.
    width
        The number of columns of `Rows.numbers`.
    uses_zero
        Whether a sparse matrix stores anything in column 0, so that LIBSVM indices count from 0.
    classes
        The total weight of each label, for a classifier. It stops growing past the limit.
    weightless_classes
        The labels of the weightless rows, each with its number of rows, for a classifier.
    levels
        How often each text of each text column occurs. They stop growing past the limit.
    sums, gaps
        Each numeric column's sum and its number of missing values, for `missing="mean"`.
    digest
        A hash of the rows, the weightless ones included.
    """

    rows: int
    dropped: int
    weightless: int
    weight: float
    positives: int
    holders: int
    width: int
    uses_zero: bool
    classes: dict[Any, float]
    weightless_classes: dict[Any, float]
    levels: tuple[dict[str, int], ...]
    sums: Floats
    gaps: Floats
    digest: bytes

    def merge(self, other: "ColumnCounts") -> "ColumnCounts":
        """Return the totals of both."""
        if len({isinstance(label, str) for label in (*self.classes, *other.classes)}) > 1:
            raise InputError("some agents' labels are numbers, and others' are text")
        levels = zip(self.levels, other.levels, strict=True)
        return ColumnCounts(
            rows=self.rows + other.rows,
            dropped=self.dropped + other.dropped,
            weightless=self.weightless + other.weightless,
            weight=self.weight + other.weight,
            positives=self.positives + other.positives,
            holders=self.holders + other.holders,
            width=max(self.width, other.width),
            uses_zero=self.uses_zero or other.uses_zero,
            classes=_add_counts(self.classes, other.classes, MAX_CLASSES),
            weightless_classes=_add_counts(
                self.weightless_classes, other.weightless_classes, MAX_CLASSES
            ),
            levels=tuple(_add_counts(mine, theirs, MAX_CATEGORIES) for mine, theirs in levels),
            sums=_add_padded(self.sums, other.sums),
            gaps=_add_padded(self.gaps, other.gaps),
            digest=hashlib.sha256(self.digest + other.digest).digest(),
        )


def count_columns(rows: Rows, missing: str, classify: bool) -> tuple[Rows, ColumnCounts]:
    """Return those of one agent's `rows` that take part in the fit, and their counts.

    They are the rows that the option `missing` keeps and whose weight is not zero. So a weightless
    row adds no category or class, moves no mean or scale, and cannot overflow.

    The labels are counted only to `classify`.
    """
    # A row that is left out still shows how the file numbers its features.
    matrix = rows.numbers
    uses_zero = sparse.issparse(matrix) and matrix.nnz > 0 and matrix.indices.min() == 0
    usable = _usable(rows, missing)
    is_weightless = usable.weights == 0
    kept = usable[np.flatnonzero(~is_weightless)] if is_weightless.any() else usable
    weightless_labels = usable.labels[is_weightless]
    sums = gaps = np.empty(0)
    if missing == "mean":
        sums, gaps = _column_totals(kept.numbers)
    weight = float(kept.weights.sum())
    return kept, ColumnCounts(
        rows=len(kept),
        dropped=len(rows) - len(usable),
        weightless=len(weightless_labels),
        weight=weight,
        positives=_positives(kept.labels),
        holders=int(weight > 0),
        width=matrix.shape[1],
        uses_zero=bool(uses_zero),
        classes=_class_totals(kept.labels, kept.weights) if classify else {},
        weightless_classes=_class_totals(weightless_labels, None) if classify else {},
        levels=tuple(_level_counts(column.tolist()) for column in kept.texts.T),
        sums=sums,
        gaps=gaps,
        digest=_digest(usable),
    )


def unify_spellings(shards: list[Rows], counts: ColumnCounts) -> ColumnCounts:
    """Make one level of those that only programs spell differently, such as 1 and 1.0.

    `counts` are those of all agents. The texts and labels of `shards` are changed in place.
    """
    levels = []
    for index, level_counts in enumerate(counts.levels):
        changes = respellings(level_counts)
        for rows in shards:
            _respell(rows.texts[:, index], changes)
        levels.append(_respelt_counts(level_counts, changes))
    classes = {**counts.classes, **counts.weightless_classes}
    changes = respellings(label for label in classes if isinstance(label, str))
    for rows in shards:
        _respell(rows.labels, changes)
    return replace(
        counts,
        levels=tuple(levels),
        classes=_respelt_counts(counts.classes, changes),
        weightless_classes=_respelt_counts(counts.weightless_classes, changes),
    )


def _respell(texts: NDArray[Any], changes: dict[str, str]) -> None:
    if changes and texts.dtype == object:
        old = texts.tolist()
        texts[:] = list(map(changes.get, old, old))


def _respelt_counts(counts: dict[Any, Any], changes: dict[str, str]) -> dict[Any, Any]:
    merged: dict[Any, Any] = {}
    for text, count in counts.items():
        level = changes.get(text, text)
        merged[level] = merged.get(level, 0) + count
    return merged


def positions(values: Any, known: tuple[Any, ...]) -> Any:
    """Return the index of each of `values` in `known`, or -1. Known numbers must be ascending."""
    if values.dtype == object or not known or isinstance(known[0], str):
        index = {value: position for position, value in enumerate(known)}
        return np.fromiter(map(index.get, values.tolist(), repeat(-1)), np.int64, len(values))
    found = np.searchsorted(known, values).clip(max=len(known) - 1)
    return np.where(np.array(known)[found] == values, found, -1)


def _usable(rows: Rows, missing: str) -> Rows:
    """Leave out the rows without a label, weight or offset, and under ``drop`` all with a gap."""
    if missing == "refuse":
        return rows  # The reader has refused any gap.
    unusable = rows.unlabelled()
    if missing == "drop":
        unusable |= rows.incomplete()
    if not unusable.any():
        return rows
    return rows[np.flatnonzero(~unusable)]


def _class_totals(labels: NDArray[Any], weights: Floats | None) -> dict[Any, float]:
    """Return each label's total weight, or without `weights` its number of rows.

    One label past the limit is enough to refuse the data.
    """
    is_text = labels.dtype == object
    distinct = sorted(set(labels.tolist())) if is_text else np.unique(labels).tolist()
    known = tuple(distinct[: MAX_CLASSES + 1])
    # Bin 0 takes the labels that are not known, whose position is -1.
    totals = np.bincount(positions(labels, known) + 1, weights, len(known) + 1)[1:]
    return dict(zip(known, totals.tolist(), strict=True))


def _positives(labels: NDArray[Any]) -> int:
    """Return how many labels are numbers above zero."""
    return 0 if labels.dtype == object else int(np.count_nonzero(labels > 0))


def _level_counts(column: list[str]) -> dict[str, int]:
    """Return how often each text occurs, leaving out the empty one, which is a missing value."""
    counts = Counter(column)
    del counts[""]
    return dict(counts.most_common(MAX_CATEGORIES + 1))


def _column_totals(matrix: Matrix) -> tuple[Floats, Floats]:
    """Return the sum of each column's values, and its number of missing ones."""
    if not sparse.issparse(matrix):
        return np.nansum(matrix, axis=0), np.isnan(matrix).sum(axis=0, dtype=float)
    absent = np.isnan(matrix.data)
    width = matrix.shape[1]
    sums = np.bincount(matrix.indices, np.where(absent, 0, matrix.data), width)
    return sums.astype(float), np.bincount(matrix.indices, absent, width).astype(float)


def _digest(rows: Rows) -> bytes:
    """Return a hash of the rows, by which a resumed run knows that it has the same data."""
    matrix = rows.numbers
    digest = hashlib.sha256()
    parts = [matrix.data, matrix.indices, matrix.indptr] if sparse.issparse(matrix) else [matrix]
    for part in (*parts, rows.texts, rows.labels, rows.weights):
        if part.dtype == object:
            texts: list[Any] = part.ravel().tolist()
            digest.update("\0".join(texts).encode())
        else:
            digest.update(np.ascontiguousarray(part).ravel().data)
    if rows.offsets is not None:
        digest.update(np.ascontiguousarray(rows.offsets).data)
    return digest.digest()


def _add_counts(left: dict[Any, Any], right: dict[Any, Any], limit: int) -> dict[Any, Any]:
    """Add two tables of counts, unless the first is past the `limit` and so will be refused."""
    if len(left) > limit:
        return left
    return left | {name: left.get(name, 0) + count for name, count in right.items()}


def _add_padded(left: Floats, right: Floats) -> Floats:
    """Add two vectors, the shorter with zeros at its end, as agents' sparse rows may be narrow."""
    shorter, longer = sorted((left, right), key=len)
    return longer + np.pad(shorter, (0, len(longer) - len(shorter)))
