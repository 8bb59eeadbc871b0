"""NPZ and HDF5 files with a matrix of features, dense or sparse, and a vector of labels."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpiopt.arrays import Floats, Ints
from mpiopt.data import cells
from mpiopt.data.limits import MAX_UNKNOWNS, MEMORY_HINT
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.archives import arrays_of, read
from mpiopt.data.rows import Batch, Matrix, Rows, Texts, compact, row_of
from mpiopt.data.sample import ColumnSample
from mpiopt.data.schema import MISSING_HINT, Schema, offset_fault
from mpiopt.errors import InputError, unknown_name

_MATRIX_NAMES = ("x", "features", "a", "data", "arr_0")
LABEL_NAMES = ("y", "labels", "label", "target", "targets", "b", "arr_1")
_SPARSE_PARTS = {"data", "indices", "indptr", "shape"}


class ArrayFile:
    """A source of rows in a file of arrays."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        with arrays_of(path) as arrays:
            self.matrix_name = self._find_matrix(arrays)
            self.count, self.width = self._shape(arrays)
            self.names = self._feature_names(arrays)
            self.array_names = list(arrays)
        self.sample = ColumnSample(path, "arrays", self.names, bool(self.names), width=self.width)

    def label_name(self, wanted: str | None) -> str | None:
        """The array called `wanted`, or else one with a usual name for labels."""
        return _named(self.array_names, (wanted,) if wanted else LABEL_NAMES)

    def batches(self, schema: Schema) -> Iterator[Batch]:
        """Go through the file once."""
        order = self._column_order(schema)
        with arrays_of(self.path) as arrays:
            labels = weights = offsets = sites = None
            if schema.label is not None:
                labels = self._vector(arrays, schema.label, "`label`")
            if schema.weight is not None:
                weights = self._vector(arrays, schema.weight, "`sample_weight`")
            if schema.offset is not None:
                offsets = self._vector(arrays, schema.offset, "`offset`")
            if schema.site is not None:
                sites = self._vector(arrays, schema.site, "`site`")
            start = 0
            for matrix in self._matrices(arrays):
                stop = start + matrix.shape[0]
                rows = Rows.of(
                    matrix if order is None else matrix[:, order],
                    np.zeros(stop - start) if labels is None else self._labels(labels, start, stop),
                    None if weights is None else self._floats(weights, start, stop).ravel(),
                    None if offsets is None else self._floats(offsets, start, stop).ravel(),
                    None if sites is None else as_sites(read(self.path, sites, start, stop)),
                )
                yield checked_batch(self.path, self.options, rows, start, schema.label_may_lack)
                start = stop

    def _find_matrix(self, arrays: dict[str, Any]) -> str | None:
        """The name of the dense matrix, or None for the parts of a sparse one."""
        if arrays.keys() >= _SPARSE_PARTS:
            return None
        name = _named(list(arrays), _MATRIX_NAMES)
        matrices = [name for name, array in arrays.items() if len(array.shape) == 2]
        if name is None and len(matrices) == 1:
            name = matrices[0]
        if name is None:
            raise InputError(
                f"{self.path} needs a matrix of features named X, or the parts of a CSR matrix; "
                f"it has: {', '.join(list(arrays)[:20]) or 'no arrays'}"
            )
        return name

    def _shape(self, arrays: dict[str, Any]) -> tuple[int, int]:
        if self.matrix_name is not None:
            shape = arrays[self.matrix_name].shape
        else:
            shape = tuple(self._integers(arrays["shape"], 0, 3).tolist())
            stored = ["csr"]
            if "format" in arrays:
                stored = _texts(read(self.path, arrays["format"]))[:1]
            if stored != ["csr"] or not shape or arrays["indptr"].shape != (shape[0] + 1,):
                raise InputError(f"{self.path}: save the sparse matrix by rows, with tocsr()")
        if len(shape) != 2 or min(shape) < 0:
            raise InputError(f"{self.path}: the features have shape {shape}, not (rows, features)")
        if shape[1] > MAX_UNKNOWNS:
            raise InputError(
                f"{self.path} has {shape[1]:,} features; the limit is {MAX_UNKNOWNS:,}"
            )
        if shape[1] > self.options.max_features:
            raise InputError(
                f"{self.path} has {shape[1]:,} features, and the memory holds a model of about "
                f"{self.options.max_features:,}; {MEMORY_HINT}"
            )
        return shape[0], shape[1]

    def _feature_names(self, arrays: dict[str, Any]) -> tuple[str, ...]:
        if (name := _named(list(arrays), ("feature_names",))) is None:
            return ()
        names = _texts(read(self.path, arrays[name])) if arrays[name].shape == (self.width,) else []
        if len(set(map(cells.key, names))) != self.width:
            raise InputError(f"{self.path}: {name} must hold {self.width} different names")
        return tuple(names)

    def _column_order(self, schema: Schema) -> Ints | None:
        if not self.names or not schema.columns or self.names == schema.columns:
            return None
        positions = {cells.key(name): index for index, name in enumerate(self.names)}
        for name in schema.columns:
            if cells.key(name) not in positions:
                raise InputError(f"{self.path} has no column {name!r}")
        return np.array([positions[cells.key(name)] for name in schema.columns])

    def _vector(self, arrays: dict[str, Any], wanted: str, option: str) -> Any:
        if (name := self.label_name(wanted)) is None:
            raise InputError(
                f"{self.path}, {option}: {unknown_name('array', wanted or 'y', arrays)}"
            )
        if arrays[name].shape not in ((self.count,), (self.count, 1)):
            raise InputError(
                f"{self.path}: array {name!r} has shape {arrays[name].shape}, and needs one value "
                f"for each of the {self.count} rows of features"
            )
        return arrays[name]

    def _matrices(self, arrays: dict[str, Any]) -> Iterator[Matrix]:
        """Yield the features in blocks of rows."""
        if self.matrix_name is not None:
            step = rows_per_block(self.options, self.count, self.count * self.width)
            for start in range(0, self.count, step):
                yield self._floats(arrays[self.matrix_name], start, start + step)
            return
        step = rows_per_block(self.options, self.count, sum(arrays["data"].shape))
        starts = self._integers(arrays["indptr"], 0, None)
        for start in range(0, self.count, step):
            yield self._sparse_rows(arrays, starts[start : start + step + 1])

    def _sparse_rows(self, arrays: dict[str, Any], starts: Ints) -> Matrix:
        values = self._floats(arrays["data"], starts[0], starts[-1])
        columns = self._integers(arrays["indices"], starts[0], starts[-1])
        fits = values.shape == columns.shape == (starts[-1] - starts[0],) and starts[0] >= 0
        is_outside = (columns < 0) | (columns >= self.width)
        if not fits or (np.diff(starts) < 0).any() or is_outside.any():
            raise InputError(f"{self.path}: data, indices, indptr and shape make no CSR matrix")
        matrix = compact(values, columns, starts - starts[0], self.width)
        matrix.sum_duplicates()
        return matrix

    def _floats(self, array: Any, start: int, stop: int) -> Floats:
        values = read(self.path, array, start, stop)
        return as_doubles(f"{self.path}: array {array.name!r} holds", values)

    def _integers(self, array: Any, start: int, stop: int | None) -> Ints:
        values = read(self.path, array, start, stop)
        if values.dtype.kind not in "iu" or values.ndim != 1:
            raise InputError(f"{self.path}: array {array.name!r} must be a vector of integers")
        return values.astype(np.int64)

    def _labels(self, array: Any, start: int, stop: int) -> NDArray[Any]:
        values = read(self.path, array, start, stop)
        return as_labels(f"{self.path}: array {array.name!r} holds", values)


def rows_per_block(options: ReadOptions, count: int, entries: int) -> int:
    """Return how many of `count` rows, which hold `entries` numbers in all, fill one block."""
    return max(1, options.block_bytes // 8 * count // max(entries, count, 1))


def checked_batch(
    path: str, options: ReadOptions, rows: Rows, start: int, label_may_lack: bool = False
) -> Batch:
    """Return a batch that refuses unusable values in the `rows` that are taken from it.

    `start` is the number of the first row, for messages.
    """
    refuse_missing = options.missing == "refuse"
    parse = partial(_checked, path, refuse_missing, label_may_lack, rows, start)
    return Batch(len(rows), parse, lambda index: f"row {start + index}")


def as_doubles(what: str, values: Any) -> Any:
    """Return a copy in double precision of a dense array, or refuse it as `what`."""
    require_real(what, values)
    with np.errstate(all="ignore"):
        return values.astype(np.float64, order="C")


def require_real(what: str, values: Any) -> None:
    """Refuse an array of anything but real numbers. `what` ends in a verb, such as "X holds"."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} {values.dtype}, not real numbers")


def as_labels(what: str, values: NDArray[Any]) -> NDArray[Any]:
    """Return a vector of floats, or of Python strings of which an empty one is missing."""
    if values.dtype.kind in "SUO":
        return np.array(_texts(values), object)
    return as_doubles(what, values).ravel()


def as_sites(values: NDArray[Any]) -> Texts:
    """Return the name of each row's site, from numbers or texts. A missing one is empty."""
    if values.dtype.kind not in "biuf":
        return np.array(_texts(values), object)
    distinct, codes = np.unique(values.ravel(), return_inverse=True)
    return np.array(_texts(distinct.astype(object)), object)[codes]


def _checked(
    path: str, refuse_missing: bool, label_may_lack: bool, rows: Rows, start: int, chosen: Ints
) -> Rows:
    if len(chosen) != len(rows):
        rows = rows[chosen]

    def fault(place: str, row: Any, value: Any) -> InputError:
        gap = isinstance(value, str) or np.isnan(value)
        reason = f"the value is missing; {MISSING_HINT}" if gap else f"{value} cannot be used"
        return InputError(f"{path}, row {start + chosen[row]}, {place}: {reason}")

    matrix = rows.numbers
    values = matrix.data if sparse.issparse(matrix) else matrix.ravel()
    for entry in np.flatnonzero(_unusable(values, refuse_missing))[:1]:
        if sparse.issparse(matrix):
            raise fault(f"column {matrix.indices[entry]}", row_of(matrix, entry), values[entry])
        raise fault(f"column {entry % matrix.shape[1]}", entry // matrix.shape[1], values[entry])
    for row in np.flatnonzero(_unusable(rows.labels, refuse_missing and not label_may_lack))[:1]:
        raise fault("label", row, rows.labels[row])
    for row in np.flatnonzero(_unusable(rows.weights, refuse_missing) | (rows.weights < 0))[:1]:
        raise fault("weight", row, rows.weights[row])
    if rows.offsets is not None and refuse_missing:
        for row in np.flatnonzero(~np.isfinite(rows.offsets))[:1]:
            reason = offset_fault(rows.offsets[row])
            raise InputError(f"{path}, row {start + chosen[row]}: {reason}")
    if rows.sites is not None:
        for row in np.flatnonzero(_unusable(rows.sites, refuse_missing))[:1]:
            raise fault("site", row, "")
    return rows


def _unusable(values: NDArray[Any], refuse_missing: bool) -> NDArray[np.bool_]:
    if values.dtype == object:
        return (values == "") & refuse_missing
    return ~np.isfinite(values) if refuse_missing else np.isinf(values)


def _named(names: list[str], wanted: tuple[str, ...]) -> str | None:
    """The first of `wanted` that is among `names`, in any letter case, or in one HDF5 group."""
    for one in wanted:
        if one in names:
            return one
        matches = [name for name in names if name.casefold() == one.casefold().lstrip("/")]
        matches = matches or [n for n in names if n.casefold().endswith("/" + one.casefold())]
        if len(matches) == 1:
            return matches[0]
    return None


def _texts(values: NDArray[Any]) -> list[str]:
    raw = [_as_cell(value) for value in values.flat]
    meaning = {cell: cells.decode(cell) for cell in set(raw)}
    return [meaning[cell] for cell in raw]


def _as_cell(value: object) -> bytes:
    if isinstance(value, bytes):
        return value
    # A data frame marks a gap among texts with None or NaN.
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return b""
    return str(value).encode(errors="replace")
