"""A small summary of the values in each numeric column, by which `predict` recognises them.

Its statistics are signs and logarithms of magnitudes. Unlike a mean and a variance, these settle
after a few rows however heavy a column's tails are, and another unit shifts them by a constant.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpiopt.arrays import Floats, Ints
from mpiopt.data.rows import Rows

# Only the first columns are summarised, so that the cost does not grow with the width of the data.
MAX_COLUMNS = 1000
# About this many rows of all agents together are looked at.
SAMPLE_ROWS = 2000
_PREFIX = "input_summary_"
# The exponential of a larger number overflows.
_LARGEST_EXPONENT = 700


@dataclass(frozen=True, eq=False)
class InputSummary:
    """Statistics of some rows. Every array has an entry for each column; the last is the label.

    Attributes
    ----------
    values, positives, negatives, fractions
        How many values are present, above zero, below zero, and not whole numbers.
    log_mean, log_squares
        The mean m of log |v| over the values v that are not zero, and Σ (log |v| − m)².
    log_low, log_high
        The least and the greatest log |v|, or ∞ and −∞ if there is none.
    """

    values: Floats
    positives: Floats
    negatives: Floats
    fractions: Floats
    log_mean: Floats
    log_squares: Floats
    log_low: Floats
    log_high: Floats

    @classmethod
    def of(cls, table: Floats) -> Self:
        """Return the summary of a dense `table` (n, columns), in which NaN is a missing value."""
        count, width = table.shape
        # Only the entries that are not zero are looked at, as most of a sparse matrix's are zero.
        places = np.flatnonzero(table != 0)
        values = table.take(places)
        is_gap = np.isnan(values)
        gaps = np.bincount(places[is_gap] % width, minlength=width)
        columns = places[~is_gap] % width
        values = values[~is_gap]

        def sums(terms: NDArray[Any]) -> Floats:
            return np.bincount(columns, terms, width).astype(float)

        logs = np.log(np.abs(values))
        positives = sums(values > 0)
        negatives = sums(values < 0)
        log_mean = sums(logs) / np.maximum(positives + negatives, 1)
        log_low = np.full(width, np.inf)
        log_high = np.full(width, -np.inf)
        np.minimum.at(log_low, columns, logs)
        np.maximum.at(log_high, columns, logs)
        return cls(
            values=(count - gaps).astype(float),
            positives=positives,
            negatives=negatives,
            fractions=sums(values > np.floor(values)),
            log_mean=log_mean,
            log_squares=sums(np.square(logs - log_mean[columns])),
            log_low=log_low,
            log_high=log_high,
        )

    @property
    def nonzeros(self) -> Floats:
        """How many values are not zero."""
        return self.positives + self.negatives

    @property
    def log_variance(self) -> Floats:
        """The sample variance of log |v|."""
        return self.log_squares / np.maximum(self.nonzeros - 1, 1)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, columns: Ints | slice | tuple[slice, None]) -> Self:
        return type(self)(*(getattr(self, field.name)[columns] for field in fields(self)))

    def merge(self, other: "InputSummary") -> "InputSummary":
        """Return the summary of the rows of both, by the update that `Moments.merge` explains."""
        share = other.nonzeros / np.maximum(self.nonzeros + other.nonzeros, 1)
        delta = other.log_mean - self.log_mean
        return InputSummary(
            values=self.values + other.values,
            positives=self.positives + other.positives,
            negatives=self.negatives + other.negatives,
            fractions=self.fractions + other.fractions,
            log_mean=self.log_mean + delta * share,
            log_squares=self.log_squares + other.log_squares + delta**2 * self.nonzeros * share,
            log_low=np.minimum(self.log_low, other.log_low),
            log_high=np.maximum(self.log_high, other.log_high),
        )

    def entries(self) -> dict[str, Floats]:
        """Return what a result file keeps under ``/model``."""
        return {_PREFIX + field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_entries(cls, stored: Mapping[str, Any]) -> Self | None:
        """Return the summary that is `stored`, or None for a model that was saved without one."""
        names = [_PREFIX + field.name for field in fields(cls)]
        if not all(name in stored for name in names):
            return None
        return cls(*(stored[name] for name in names))


def summarise(rows: Rows, base: int, width: int, total: int, has_offsets: bool) -> InputSummary:
    """Return the summary of one agent's share of a sample from all `total` rows.

    The data has `width` numeric columns, of which the first has the index `base`. Any offsets come
    between these and the label, as their `offset_columns`.
    """
    if total > SAMPLE_ROWS:
        count = -(-len(rows) * SAMPLE_ROWS // total)
        # Every k-th row would misrepresent rows that come in cycles, such as the hours of a day.
        rows = rows[np.random.default_rng(0).choice(len(rows), count, replace=False)]
    table = leading_columns(rows, base, min(width, MAX_COLUMNS))
    if has_offsets:
        offsets = np.zeros(len(rows)) if rows.offsets is None else rows.offsets
        table = np.column_stack([table[:, :-1], offset_columns(offsets), table[:, -1]])
    return InputSummary.of(table)


def offset_columns(offsets: Floats) -> Floats:
    """Return o and eᵒ in shape (n, 2). Under a link, it is eᵒ that another unit multiplies."""
    return np.column_stack([offsets, np.exp(offsets.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))])


def leading_columns(rows: Rows, base: int, count: int) -> Floats:
    """Return `count` numeric columns from the index `base` on, and then the label, densely."""
    numbers = rows.numbers[:, base : base + count]
    if sparse.issparse(numbers):
        numbers = numbers.toarray()
    table = np.zeros((len(rows), count + 1))
    table[:, : numbers.shape[1]] = numbers
    table[:, -1] = np.nan if rows.labels.dtype == object else rows.labels
    return table
