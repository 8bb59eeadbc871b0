"""Statistics of each file's rows, gathered as they are parsed.

They serve to report what was read, to compare the sites, and to find a row of totals. They change
no row, so their rounding may depend on the number of ranks.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Floats
from mpiopt.data.fingerprint import Fingerprint
from mpiopt.data.limits import MAX_CATEGORIES
from mpiopt.data.number_profile import PROFILED_COLUMNS, NumberProfile
from mpiopt.data.readers.formats import Source
from mpiopt.data.rows import Batch, Rows
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError

# Numeric labels with more values than this are a quantity, and are not counted.
_MOST_LABELS = 30
_END_ROWS = 40
_ENTRIES_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class OffsetProfile:
    """Sums over the `rows` that have a label y, an offset o and a weight w above zero.

    Attributes
    ----------
    weight, offsets, log_exposure, lowest
        Σ w, Σ w o, log Σ w eᵒ, and the least o.
    labels, squared_labels, squared_terms
        Σ w y, Σ w y² and Σ (w y)², or zero if the labels are texts.
    classes
        The weight of each label, if they are few.
    """

    rows: int
    weight: float
    offsets: float
    log_exposure: float
    lowest: float
    labels: float
    squared_labels: float
    squared_terms: float
    classes: Counter[Any]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, rows: Rows, classes: Collection[Any]) -> "OffsetProfile | None":
        """Return that of `rows` with labels of these `classes`, or None if none has an offset."""
        is_used = ~rows.unlabelled() & (rows.weights > 0)
        if rows.offsets is None or not is_used.any():
            return None
        weights, offsets, labels = (
            each[is_used] for each in (rows.weights, rows.offsets, rows.labels)
        )
        numbers = np.zeros(len(labels)) if labels.dtype == object else labels
        terms = weights * numbers
        highest = offsets.max()
        return cls(
            rows=len(labels),
            weight=weights.sum(),
            offsets=float(weights @ offsets),
            log_exposure=highest + np.log(weights @ np.exp(offsets - highest)),
            lowest=offsets.min(),
            labels=terms.sum(),
            squared_labels=float(terms @ numbers),
            squared_terms=float(terms @ terms),
            classes=+Counter({each: weights @ (labels == each) for each in classes}),
        )

    @property
    def mean_offset(self) -> float:
        """The weighted mean of the offsets."""
        return self.offsets / self.weight

    def merge(self, other: "OffsetProfile") -> "OffsetProfile":
        """Return the profile of the rows of both."""
        return OffsetProfile(
            rows=self.rows + other.rows,
            weight=self.weight + other.weight,
            offsets=self.offsets + other.offsets,
            log_exposure=np.logaddexp(self.log_exposure, other.log_exposure),
            lowest=min(self.lowest, other.lowest),
            labels=self.labels + other.labels,
            squared_labels=self.squared_labels + other.squared_labels,
            squared_terms=self.squared_terms + other.squared_terms,
            classes=_add_levels(self.classes, other.classes),
        )


@dataclass(frozen=True, eq=False)
class FileProfile:
    """Statistics of some or all rows of one file.

    Attributes
    ----------
    rows, width
        The shape of their `Rows.numbers`.
    sums, present
        The sum and the number of values in each column of `table_numbers`. Tables only.
    label_range
        The least and the greatest numeric label, or +∞ and −∞.
    labels
        How often each label occurs, or None if they are too many.
    incomplete, features, label, levels
        The number of rows with a gap, the profiles of the numeric features and of a numeric label,
        and how often each text of each text column occurs. Only a detailed profile has them.
    fingerprint
        That of the rows, in a detailed profile.
    weights, offsets
        Their profiles, if the rows are to be compared in them.
    """

    rows: int
    width: int
    sums: Floats
    present: Floats
    label_range: tuple[float, float]
    labels: Counter[Any] | None
    incomplete: int = 0
    features: NumberProfile | None = None
    label: NumberProfile | None = None
    levels: tuple[Counter[str], ...] = ()
    fingerprint: Fingerprint = field(default_factory=Fingerprint)
    weights: NumberProfile | None = None
    offsets: OffsetProfile | None = None

    @classmethod
    def of(cls, rows: Rows, is_table: bool, detailed: bool) -> "FileProfile":
        """Return the profile of `rows`. One that is not `detailed` costs next to nothing."""
        sums = present = np.empty(0)
        if is_table:
            sums, present = _column_sums(rows)
        is_text = rows.labels.dtype == object
        known = rows.labels[rows.labels != ""] if is_text else rows.labels[~np.isnan(rows.labels)]
        label_range = (np.inf, -np.inf)
        if not is_text:
            label_range = (float(known.min(initial=np.inf)), float(known.max(initial=-np.inf)))
        profile = cls(
            len(rows), rows.numbers.shape[1], sums, present, label_range, _label_counts(known)
        )
        if not detailed:
            return profile
        return replace(
            profile,
            incomplete=int(np.count_nonzero(rows.incomplete() | rows.unlabelled())),
            features=NumberProfile.of(rows.numbers),
            label=None if is_text else NumberProfile.of(known[:, None]),
            levels=tuple(Counter(filter(None, column.tolist())) for column in rows.texts.T),
            fingerprint=Fingerprint.of(rows),
        )

    def with_exposures(self, rows: Rows) -> "FileProfile":
        """Return this profile of `rows`, with those of their weights and offsets."""
        classes = self.labels if self.labels and len(self.labels) <= 2 else ()
        return replace(
            self,
            weights=NumberProfile.of(rows.weights[:, None]),
            offsets=OffsetProfile.of(rows, classes),
        )

    @np.errstate(all="ignore")
    def merge(self, other: "FileProfile") -> "FileProfile":
        """Return the profile of the rows of both, which come from one file."""
        labels = None
        if self.labels is not None and other.labels is not None:
            labels = _add_levels(self.labels, other.labels)
        offsets = self.offsets or other.offsets
        if self.offsets and other.offsets:
            offsets = self.offsets.merge(other.offsets)
        lowest, highest = zip(self.label_range, other.label_range, strict=True)
        return FileProfile(
            rows=self.rows + other.rows,
            width=max(self.width, other.width),
            sums=self.sums + other.sums,
            present=self.present + other.present,
            label_range=(min(lowest), max(highest)),
            labels=labels,
            incomplete=self.incomplete + other.incomplete,
            features=self.features and other.features and self.features.merge(other.features),
            label=self.label and other.label and self.label.merge(other.label),
            levels=tuple(map(_add_levels, self.levels, other.levels)),
            fingerprint=self.fingerprint + other.fingerprint,
            weights=self.weights and other.weights and self.weights.merge(other.weights),
            offsets=offsets,
        )


class ProfiledFile:
    """Passes a file's batches on, and profiles the rows that are parsed from them.

    With `exposures`, the profile has the weights and the offsets too.

    Attributes
    ----------
    profile
        That of the rows which have been parsed so far, or None.
    ends
        Once a table has been gone through, the `table_numbers` of its first and of its last rows.
    """

    def __init__(
        self, source: Source, schema: Schema, detailed: bool, exposures: bool = False
    ) -> None:
        self.source = source
        self.schema = schema
        self.profile: FileProfile | None = None
        self.ends: tuple[Floats, Floats] | None = None
        self._detailed = detailed
        self._exposures = exposures

    def batches(self) -> Iterator[Batch]:
        """Go through the file once."""
        first = None
        last: list[Batch] = []
        for batch in self.source.batches(self.schema):
            if batch.count:
                first = first or batch
                last = [*last[-1:], batch]
                yield batch.changed(self._add)
        if first is None or self.schema.format != "table":
            return
        # A faulty row is reported by the rank that owns it.
        with suppress(InputError):
            tail = np.vstack([_numbers_in(batch, slice(-_END_ROWS, None)) for batch in last])
            self.ends = (_numbers_in(first, slice(_END_ROWS)), tail)

    def _add(self, rows: Rows) -> Rows:
        profile = FileProfile.of(rows, self.schema.format == "table", self._detailed)
        if self._exposures:
            profile = profile.with_exposures(rows)
        self.profile = profile if self.profile is None else self.profile.merge(profile)
        return rows


def profile_in_pieces(rows: Rows, is_table: bool, exposures: bool) -> FileProfile:
    """Return the detailed profile of many `rows`, without temporaries of their size."""
    pieces = 1 + rows.numbers.size // _ENTRIES_AT_ONCE
    chosen = np.array_split(np.flatnonzero(~np.isnan(rows.weights)), pieces)
    profile = reduce(
        FileProfile.merge, (FileProfile.of(rows[each], is_table, True) for each in chosen)
    )
    return profile.with_exposures(rows) if exposures else profile


def table_numbers(rows: Rows) -> Floats:
    """Return the first `PROFILED_COLUMNS` numeric features of a table, and a numeric label."""
    numbers = rows.numbers[:, :PROFILED_COLUMNS]
    if rows.labels.dtype == object:
        return numbers
    return np.column_stack([numbers, rows.labels])


def _numbers_in(batch: Batch, part: slice) -> Floats:
    return table_numbers(batch.parse(np.arange(batch.count)[part]))


@np.errstate(all="ignore")
def _column_sums(rows: Rows) -> tuple[Floats, Floats]:
    # A product with ones is the fastest sum, and shows as NaN whether a column has gaps.
    sums = np.ones(len(rows)) @ rows.numbers[:, :PROFILED_COLUMNS]
    if rows.labels.dtype != object:
        sums = np.append(sums, rows.labels.sum())
    if not np.isnan(sums).any():
        return sums, np.full(len(sums), float(len(rows)))
    numbers = table_numbers(rows)
    is_present = ~np.isnan(numbers)
    return numbers.sum(axis=0, where=is_present), is_present.sum(axis=0, dtype=float)


def _label_counts(labels: NDArray[Any]) -> Counter[Any] | None:
    if labels.dtype == object:
        return Counter(labels.tolist())
    # The first labels mostly show that these are a quantity, which saves sorting all of them.
    if len(np.unique(labels[: 4 * _MOST_LABELS])) > _MOST_LABELS:
        return None
    values, counts = np.unique(labels, return_counts=True)
    if len(values) > _MOST_LABELS:
        return None
    return Counter(dict(zip(values.tolist(), counts.tolist(), strict=True)))


def _add_levels(left: Counter[Any], right: Counter[Any]) -> Counter[Any]:
    """Add two tables of counts, unless the first is past the limit and so will be refused."""
    return left if len(left) > MAX_CATEGORIES else left + right
