"""Turning the columns of a table, in any format, into rows under a schema."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mpiopt.arrays import Bools, Floats
from mpiopt.data import cells
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.table import dialect
from mpiopt.data.readers.table.notation import Notation
from mpiopt.data.rows import Rows, Texts
from mpiopt.data.sample import ColumnSample, table_sample
from mpiopt.data.schema import MISSING_HINT, Schema, offset_fault
from mpiopt.errors import InputError

_DECIMAL_HINT = 'pass `decimal="point"` or `decimal="comma"`'

# Maps a row of a batch to its place in the file, such as "line 7".
Locate = Callable[[int], str]


@dataclass(frozen=True)
class TextColumn:
    """A dictionary-encoded column: cell i is ``texts[codes[i]]``."""

    texts: list[str]
    codes: NDArray[Any]

    @classmethod
    def of(cls, texts: Sequence[str]) -> Self:
        """Encode a column that is given cell by cell."""
        index: dict[str, int] = {}
        codes = [index.setdefault(text, len(index)) for text in texts]
        return cls(list(index), np.array(codes, np.int32))

    @classmethod
    def from_arrow(cls, array: Any) -> Self:
        """Decode a dictionary array of bytes, with 32-bit codes and no nulls."""
        texts = [cells.decode(raw) for raw in array.dictionary.to_pylist()]
        codes = np.frombuffer(array.indices.buffers()[1], np.int32, len(array), 4 * array.offset)
        return cls(texts, codes)

    def cells(self) -> list[str]:
        """Return the text of each cell."""
        return [self.texts[code] for code in self.codes.tolist()]


def as_matrix(table: Any) -> Floats:
    """Return a new matrix of a pyarrow table's float64 columns, with NaN for nulls.

    The columns' own `to_numpy` would import pandas.
    """
    if not (table.num_columns and table.num_rows):
        return np.empty((table.num_rows, table.num_columns))
    if isinstance(table, pa.Table):
        (table,) = table.combine_chunks().to_batches()
    # Adding zero turns a negative zero into a positive one.
    return table.to_tensor(null_to_nan=True).to_numpy() + 0.0


def named_in(options: ReadOptions) -> set[str]:
    """Return the `cells.key` of each column that an option names."""
    items = [*options.features, *options.ignore, *options.categorical]
    items += filter(None, [options.label, options.sample_weight, options.offset, options.site])
    return {cells.key(name) for item in items for name in (item, *item.split(","))}


@dataclass(frozen=True)
class Excerpt:
    """The text of some of a file's first rows, column by column, and the `locate` of those rows.

    The columns at the positions `typed` are stored as numbers, and so have no decimal mark.
    `missing_text` is the format's own sign for a missing value, which is never a category.
    """

    path: str
    columns: tuple[str, ...]
    named: bool
    texts: list[list[str]]
    locate: Locate
    typed: frozenset[int] = frozenset()
    missing_text: str = ""

    @cached_property
    def notations(self) -> dict[int, Notation]:
        """The notation of each column, by position, whose numbers are not written plainly."""
        found = {index: Notation.of(column) for index, column in enumerate(self.texts)}
        return {index: notation for index, notation in found.items() if notation is not None}

    def plain(self, index: int, texts: list[str] | None = None) -> list[str]:
        """Return the excerpt of a column, or other `texts` of it, with numbers written plainly."""
        if texts is None:
            texts = self.texts[index]
        if index not in self.notations:
            return texts
        return [self.notations[index].plain(text) for text in texts]

    def sample(self, options: ReadOptions, notes: Sequence[str] = ()) -> ColumnSample:
        """Return what the rows show."""
        texts = [self.plain(index) for index in range(len(self.texts))]
        spelt = [
            column
            for index, column in enumerate(texts)
            if index not in self.typed and _is_numeric(column)
        ]
        decimal = dialect.proven_decimal(text for row in zip(*spelt, strict=True) for text in row)
        notes = list(notes)
        settled = named_in(ReadOptions(ignore=options.ignore, categorical=options.categorical))
        for index, notation in self.notations.items():
            if cells.key(self.columns[index]) not in settled:
                notes.append(
                    f"{self.path}: column {self.columns[index]!r} is read as numbers, {notation}; "
                    "`categorical` takes each text as a category"
                )
        return table_sample(self.path, self.columns, self.named, texts, decimal, notes)


def _is_numeric(column: list[str]) -> bool:
    """Return whether `column` holds no more words than numbers."""
    lead = 0
    for seen, text in enumerate(column, 1):
        kind = cells.kind(text)
        lead += (kind == "number") - (kind == "word")
        if abs(lead) > len(column) - seen:
            break
    return lead >= 0


class Converter:
    """Reads the columns that a schema names from the batches of one file.

    `decimals` are the marks that the file proves. Without one, a number such as 1,234 is refused if
    its sign is among the `doubtful_signs`.

    Attributes
    ----------
    position
        Each such column's position in the file.
    numeric, text
        The names of those that hold numbers, and text. The features come first.
    decimal
        The decimal mark.
    allows_gaps
        Whether some numeric column may lack a value.
    """

    def __init__(
        self,
        excerpt: Excerpt,
        schema: Schema,
        options: ReadOptions,
        decimals: frozenset[str],
        doubtful_signs: str = ",",
    ) -> None:
        self._excerpt = excerpt
        self._schema = schema
        self._options = options
        positions = {cells.key(name): index for index, name in enumerate(excerpt.columns)}
        self.position: dict[str, int] = {}
        roles = schema.label, schema.weight, schema.offset, schema.site
        for name in filter(None, (*schema.features, *roles)):
            if cells.key(name) not in positions:
                raise InputError(
                    f"{excerpt.path} has no column {name!r}, which another file has; add it, or "
                    "leave it out with `ignore`"
                )
            self.position[name] = positions[cells.key(name)]
        text = schema.text | {schema.site}
        self.numeric = [name for name in self.position if name not in text]
        self.text = [name for name in self.position if name in text]
        self._feature_count = len(schema.numeric_features)
        self._needed = np.array([self._is_needed(name) for name in self.numeric], bool)
        self.allows_gaps = not self._needed.all()
        known = options.decimal or next(iter(decimals), schema.decimal)
        self.decimal = known or self._unproven_decimal(doubtful_signs)

    def rows(self, numbers: Floats, columns: dict[str, TextColumn], locate: Locate) -> Rows:
        """Return a batch's rows, or raise for its first fault.

        `columns` holds all text columns, and the numeric ones that are still text. `numbers` holds
        the other numeric ones, in their order.
        """
        schema = self._schema
        numbers = self._all_numbers(numbers, columns)
        self._check(numbers, columns, locate)
        count = len(numbers)
        text_features = [name for name in self.text if name not in (schema.label, schema.site)]
        texts = np.empty((count, len(text_features)), object)
        for index, name in enumerate(text_features):
            texts[:, index] = self._texts(name, columns[name], locate)
        labels: NDArray[Any] = np.zeros(count)
        if schema.label in self.text:
            labels = self._texts(schema.label, columns[schema.label], locate)
        elif schema.label:
            labels = numbers[:, self._feature_count].copy()
        weights = np.ones(count)
        if schema.weight:
            weights = numbers[:, self.numeric.index(schema.weight)].copy()
            if (weights < 0).any():
                where = self._where(locate(int(np.argmax(weights < 0))), schema.weight)
                raise InputError(f"{where}: a weight cannot be negative")
        offsets = numbers[:, self.numeric.index(schema.offset)].copy() if schema.offset else None
        sites = self._texts(schema.site, columns[schema.site], locate) if schema.site else None
        return Rows(numbers[:, : self._feature_count], texts, labels, weights, offsets, sites)

    def _all_numbers(self, numbers: Floats, columns: dict[str, TextColumn]) -> Floats:
        """Return all numeric columns, with NaN for a missing value and infinity for a fault."""
        if numbers.shape[1] == len(self.numeric):
            return numbers
        whole = np.empty((len(numbers), len(self.numeric)))
        whole[:, [name not in columns for name in self.numeric]] = numbers
        for index, name in enumerate(self.numeric):
            if name in columns:
                whole[:, index] = self._values(name, columns[name].texts)[columns[name].codes]
        return whole

    def _values(self, name: str, texts: list[str]) -> Floats:
        thousands = "," if self.decimal == "point" else "."
        sample = self._excerpt.plain(self.position[name])
        is_grouped = self._options.decimal or dialect.groups_thousands(sample, self.decimal)
        values = np.full(len(texts), math.inf)
        for index, text in enumerate(self._excerpt.plain(self.position[name], texts)):
            value = cells.number(text, self.decimal)
            is_slip = not is_grouped and thousands in text and dialect.is_ambiguous(text, thousands)
            if value is not None and not is_slip:
                values[index] = value
        return values

    def _check(self, numbers: Floats, columns: dict[str, TextColumn], locate: Locate) -> None:
        if np.isfinite(numbers).all():
            return
        faults = np.isinf(numbers)
        if self._needed.any():
            faults |= np.isnan(numbers) & self._needed
        offset = self._schema.offset
        if offset and self._options.missing != "refuse":
            faults[:, self.numeric.index(offset)] &= self._is_no_number(offset, columns)
        if not faults.any():
            return
        row = int(np.argmax(faults.any(axis=1)))
        # A word says more of what is wrong with a row than a gap does.
        index = int(np.argmax(faults[row] * (1 + np.isinf(numbers[row]))))
        name = self.numeric[index]
        text = str(numbers[row, index])
        if name in columns:
            text = columns[name].texts[columns[name].codes[row]]
        where = self._where(locate(row), name)
        value = cells.number(text, self.decimal)
        if name == offset and value is not None and not math.isfinite(value):
            raise InputError(f"{where}: {offset_fault(value)}")
        raise InputError(f"{where}: {self._fault(text)}")

    def _is_no_number(self, name: str, columns: dict[str, TextColumn]) -> Bools | bool:
        """Tell a column's faulty cells from those that spell an infinity, which look alike."""
        if name not in columns:
            return False
        values = [cells.number(text, self.decimal) for text in columns[name].texts]
        is_infinite = np.array([value is not None and math.isinf(value) for value in values], bool)
        return ~is_infinite[columns[name].codes]

    def _fault(self, text: str) -> str:
        value = cells.number(text, self.decimal)
        shown = cells.shown(text)
        if value is not None and math.isnan(value):
            return f"the value is missing; {MISSING_HINT}"
        if value is not None and math.isinf(value):
            return f"{shown} is not a finite number"
        if value is not None:
            return f"{shown} may have decimals or thousands; {_DECIMAL_HINT}"
        if cells.kind(text) == "number":
            return f"{shown} is not a number with a decimal {self.decimal}; see `decimal`"
        if self._excerpt.named and cells.key(text) in map(cells.key, self._excerpt.columns):
            return (
                f"{shown} is a column's name, as if files with different headers were joined; "
                "pass them to `data` one by one"
            )
        return (
            f"{shown} is not a number, unlike the column's other values; correct it, or name the "
            "column in `ignore` or `categorical`"
        )

    def _texts(self, name: str, column: TextColumn, locate: Locate) -> Texts:
        absent = cells.MISSING_WORDS
        if name in self._schema.literal:
            absent = frozenset(["", self._excerpt.missing_text])
        is_gap = np.array([text.lower() in absent for text in column.texts], bool)
        if self._is_needed(name) and is_gap.any() and is_gap[column.codes].any():
            row = int(np.argmax(is_gap[column.codes]))
            text = column.texts[column.codes[row]]
            hint = ""
            if text not in ("", self._excerpt.missing_text):
                hint = f", or `categorical` if {text!r} is a category"
            where = self._where(locate(row), name)
            raise InputError(f"{where}: the value is missing; {MISSING_HINT}{hint}")
        texts = np.array(column.texts, object)
        texts[is_gap] = ""
        return texts[column.codes]

    def _unproven_decimal(self, signs: str) -> str:
        """Return "point", unless one of `signs` may set off thousands in the excerpt."""
        excerpt = self._excerpt
        positions = [self.position[name] for name in self.numeric]
        spelt = [excerpt.plain(index) for index in positions if index not in excerpt.typed]
        for row, texts in enumerate(zip(*spelt, strict=True)):
            for text in texts:
                if not text.isdecimal() and dialect.is_ambiguous(text, signs):
                    raise InputError(
                        f"{excerpt.path}, {excerpt.locate(row)}: {cells.shown(text)} may have "
                        f"decimals or thousands; {_DECIMAL_HINT}"
                    )
        return "point"

    def _is_needed(self, name: str) -> bool:
        may_lack = self._schema.label_may_lack and name == self._schema.label
        return self._options.missing == "refuse" and not may_lack

    def _where(self, place: str, name: str) -> str:
        column = repr(name) if self._excerpt.named else self.position[name]
        return f"{self._excerpt.path}, {place}, column {column}"
