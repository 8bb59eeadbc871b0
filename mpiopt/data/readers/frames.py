"""Data frames as tables. Their columns become Arrow arrays, and are read as Parquet's are."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mpiopt.arrays import Ints
from mpiopt.data import cells
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.containers import as_vector, column_name, is_pandas, require_same_index
from mpiopt.data.readers.table.conversion import Converter, Excerpt, named_in
from mpiopt.data.readers.table.dialect import subsample
from mpiopt.data.readers.table.layout import column_names
from mpiopt.data.readers.table.typed import is_number, summary_notes, take, text_column, typed_rows
from mpiopt.data.rows import Batch, Rows
from mpiopt.data.sample import ColumnSample
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError

_HEAD_ROWS = 5000
_KIND_ROWS = 100
# Each column costs a few calls a batch, so a batch has at least this many rows.
_BATCH_ROWS = 8192


@dataclass(frozen=True, eq=False)
class Frame:
    """A table in memory.

    Attributes
    ----------
    columns
        An Arrow array for each name. That of a categorical column is a dictionary array.
    count
        The number of rows.
    named
        Whether the caller gave the names. If not, they are the positions.
    """

    columns: Mapping[str, Any]
    count: int
    named: bool = True

    @classmethod
    def of(cls, data: Any, name: str) -> Self:
        """Convert a container that `has_named_columns`. Messages call it `name`."""
        if isinstance(data, Mapping) and data and all(map(_is_cell, data.values())):
            data = [data]
        if isinstance(data, list | tuple):
            labels = list(dict.fromkeys(label for record in data for label in record))
            arrays = [_from_records(data, label, name) for label in labels]
        elif is_pandas(data):
            labels = list(data.columns)
            arrays = [_from_pandas(series, label, name) for label, series in data.items()]
        elif isinstance(data, Mapping | np.ndarray):
            labels = list(data if isinstance(data, Mapping) else data.dtype.names or ())
            arrays = _from_sequences({label: data[label] for label in labels}, name)
        elif hasattr(data, "__arrow_c_stream__"):
            table = pa.RecordBatchReader.from_stream(data).read_all()
            labels = table.column_names
            arrays = [_usual_form(column) for column in table.columns]
        else:
            raise InputError(
                f"{name} is a {type(data).__name__}, which cannot be read; make it a pandas or "
                "polars data frame, or an array"
            )
        count = len(arrays[0]) if arrays else len(data)
        return cls(dict(zip(_names(labels, name), arrays, strict=True)), count)

    @classmethod
    def of_matrix(cls, matrix: NDArray[Any], name: str) -> Self:
        """Convert a dense matrix from `as_matrix`."""
        columns = {
            str(index): from_vector(as_vector(column, name, len(matrix)))
            for index, column in enumerate(matrix.T)
        }
        return cls(columns, len(matrix), named=False)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.count, len(self.columns)

    def values(self, name: str, chosen: Ints | None = None) -> NDArray[np.object_]:
        """Return the column `name`, or its `chosen` rows, as Python's numbers, texts and None."""
        array = self.columns[name] if chosen is None else take(self.columns[name], chosen)
        is_plain = is_number(array.type) or pa.types.is_boolean(array.type)
        if is_plain and not pa.types.is_duration(array.type):
            return np.array(array.to_pylist(), object)
        return np.array([text or None for text in text_column(array).cells()], object)

    def kind(self, name: str) -> str | None:
        """Return whether a column holds "numbers", "booleans", "categories" or "texts", if any."""
        array = self.columns[name]
        if array.null_count == len(array):
            return None
        if pa.types.is_boolean(array.type):
            return "booleans"
        if pa.types.is_dictionary(array.type):
            return "categories"
        head = array.drop_null().slice(0, _KIND_ROWS)
        if is_number(array.type) and not head.is_nan()[0].as_py():
            return "numbers"
        texts = text_column(head).cells()
        kinds = Counter(map(cells.kind, texts))
        if kinds["missing"] == len(texts):
            return None
        is_spelt_out = kinds["number"] >= kinds["word"] and not _are_codes(texts)
        return "numbers" if is_number(array.type) or is_spelt_out else "texts"

    def with_column(self, name: str, array: Any) -> "Frame":
        """Return the frame with one more column, last."""
        return replace(self, columns={**self.columns, name: array})

    def with_booleans_as_numbers(self, names: Iterable[str]) -> "Frame":
        """Return the frame with 0 and 1 in these columns for False and True, which are levels."""
        chosen = set(names)
        columns = {
            name: array.cast(pa.int8()) if name in chosen and array.type == pa.bool_() else array
            for name, array in self.columns.items()
        }
        return replace(self, columns=columns)


class FrameReader:
    """A `Source` of rows in a `frame`, which messages call `name`."""

    def __init__(self, frame: Frame, name: str, options: ReadOptions) -> None:
        self._frame = frame
        self._options = options
        arrays = list(frame.columns.values())
        chosen = subsample(list(range(min(frame.count, _HEAD_ROWS))), max(len(arrays), 1))
        texts = [text_column(take(array, np.array(chosen, int))).cells() for array in arrays]
        typed = frozenset(index for index, array in enumerate(arrays) if is_number(array.type))
        self._excerpt = Excerpt(
            name, tuple(frame.columns), frame.named, texts, partial(_row, 0, chosen), typed
        )
        sample = self._excerpt.sample(options, summary_notes(self._excerpt, options))
        self.sample = self._with_types(sample) if frame.count else sample

    def batches(self, schema: Schema) -> Iterator[Batch]:
        """Go through the rows once. Only the schema's columns are read."""
        frame = self._frame
        converter = Converter(self._excerpt, schema, self._options, self.sample.decimals)
        arrays = list(frame.columns.values())
        used = {name: arrays[index] for name, index in converter.position.items()}
        for name, array in used.items():
            if pa.types.is_nested(array.type):
                raise InputError(
                    f"{self.sample.path}: column {name!r} holds lists or records; make columns of "
                    "their entries, or leave it out with `ignore`"
                )

        def parse(start: int, count: int, chosen: Ints) -> Rows:
            own = {name: array.slice(start, count) for name, array in used.items()}
            if len(chosen) < count:
                own = {name: take(array, chosen) for name, array in own.items()}
            return typed_rows(converter, len(chosen), own, partial(_row, start, chosen))

        size = max(_BATCH_ROWS, self._options.block_bytes // (8 * max(len(used), 1)))
        for start in range(0, frame.count, size):
            count = min(size, frame.count - start)
            yield Batch(count, partial(parse, start, count), partial(_row, start, range(count)))

    def _with_types(self, sample: ColumnSample) -> ColumnSample:
        """Add what the columns' types declare, which a text file could only hint at."""
        options = self._options
        label = cells.key(options.label or "")
        settled = named_in(replace(options, features=()))
        categories = set()
        numbers = Counter(sample.numbers)
        words = Counter(sample.words)
        notes = list(sample.notes)
        for (name, array), texts in zip(
            self._frame.columns.items(), self._excerpt.texts, strict=True
        ):
            key = cells.key(name)
            if pa.types.is_dictionary(array.type):
                categories.add(key)
            if is_number(array.type) or array.null_count == len(array):
                continue
            if key == label or not numbers[key]:
                words[key] += numbers.pop(key, 1)
            elif self._frame.named and key not in categories and _are_codes(texts):
                categories.add(key)
                # Only a fit has a label. In a prediction, the model knows the column's kind.
                if label and key not in settled:
                    notes.append(
                        f"{sample.path}: column {name!r} holds whole numbers as texts, so each is "
                        "a category; convert it to numbers, or confirm it with `categorical`"
                    )
        return replace(
            sample, categories=frozenset(categories), numbers=numbers, words=words, notes=(*notes,)
        )


def from_vector(vector: NDArray[Any]) -> Any:
    """Return an Arrow array for a result of `as_vector`."""
    if vector.dtype != object:
        return pa.array(vector.astype(vector.dtype.newbyteorder("="), copy=False))
    texts = [each if isinstance(each, str | bytes | None) else str(each) for each in vector]
    return pa.array(texts)


def _are_codes(texts: list[str]) -> bool:
    return all(text.removeprefix("-").isdecimal() for text in texts if text)


def _names(labels: Sequence[Any], name: str) -> tuple[str, ...]:
    """Return the columns' names as a table has them, or refuse two that it takes for one."""
    texts = list(map(column_name, labels))
    seen: dict[str, str] = {}
    for text in texts:
        twin = seen.get(cells.key(text))
        if twin == text:
            raise InputError(f"{name} has several columns called {text!r}; rename them")
        if twin is not None:
            raise InputError(
                f"{name} has the columns {twin!r} and {text!r}, and names are matched without "
                "regard to letter case and spacing; rename one"
            )
        seen[cells.key(text)] = text
    return column_names(texts)


def _from_pandas(series: Any, label: Any, name: str) -> Any:
    kind = type(series.dtype).__name__
    if kind == "CategoricalDtype":
        codes = series.cat.codes.to_numpy()
        values = _from_pandas(series.cat.categories.to_series(), label, name)
        if not len(values):
            return pa.nulls(len(series))
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), values)
    if kind == "SparseDtype":
        return _from_pandas(series.sparse.to_dense(), label, name)
    if series.dtype.kind == "c":
        raise InputError(f"{name}: column {label!r} holds complex numbers")
    # Arrow would keep a period as a count, and an interval as a record.
    if kind not in ("PeriodDtype", "IntervalDtype"):
        try:
            array = pa.array(series, from_pandas=True)
            if not isinstance(array.type, pa.BaseExtensionType):
                return _usual_form(array)
        except (pa.ArrowException, OverflowError):
            pass
    return from_vector(as_vector(series.astype(object), f"{name}: column {label!r}", len(series)))


def _is_cell(value: Any) -> bool:
    return isinstance(value, str | bytes) or not isinstance(value, Iterable)


def _from_records(records: Sequence[Mapping[Any, Any]], label: Any, name: str) -> Any:
    """Return one column. A record that lacks the `label` has a gap there."""
    values = [record.get(label) for record in records]
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        column = np.fromiter(values, object, len(values))
        return from_vector(as_vector(column, f"column {label!r} of {name}", len(values)))


def _from_sequences(columns: Mapping[Any, Any], name: str) -> list[Any]:
    require_same_index({f"column {label!r}": values for label, values in columns.items()})
    count = np.size(next(iter(columns.values()), ()))
    arrays = []
    for label, values in columns.items():
        vector = as_vector(values, f"column {label!r} of {name}", count)
        if vector.dtype.kind == "c":
            raise InputError(f"{name}: column {label!r} holds complex numbers")
        arrays.append(
            _from_pandas(values, label, name) if is_pandas(values) else from_vector(vector)
        )
    return arrays


def _usual_form(array: Any) -> Any:
    """Return an array in one piece, and without the string views that few routines take."""
    kind = array.type
    is_dictionary = pa.types.is_dictionary(kind)
    if pa.types.is_string_view(kind.value_type if is_dictionary else kind):
        texts = pa.large_string()
        array = array.cast(pa.dictionary(pa.int64(), texts) if is_dictionary else texts)
    if not isinstance(array, pa.ChunkedArray):
        return array
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def _row(start: int, chosen: Ints | list[int] | range, index: int) -> str:
    return f"row {start + chosen[index]}"
