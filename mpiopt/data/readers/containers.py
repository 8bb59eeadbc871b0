"""From the containers in which Python programs hold data to plain arrays. None is changed.

pandas and polars are recognised by their attributes, and never imported.
"""

import os
from collections.abc import Iterable, Mapping, Set
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpiopt.data.readers.arrays import require_real
from mpiopt.data.rows import Matrix
from mpiopt.errors import InputError, counted


def is_pandas(values: object) -> bool:
    """Return whether `values` is a pandas data frame or series."""
    return hasattr(values, "iloc") and hasattr(values, "index")


def is_series(values: Any) -> bool:
    """Return whether `values` is a pandas series."""
    return is_pandas(values) and values.ndim == 1


def as_case(values: Any) -> Any:
    """Return a series that is a frame's row, such as ``frame.iloc[0]``, as a list of one record.

    Anything else is returned as it is.
    """
    is_row = is_series(values) and all(isinstance(label, str) for label in values.index)
    return [values.to_dict()] if is_row and len(values) and values.index.is_unique else values


def has_named_columns(values: Any) -> bool:
    """Return whether `values` is a data frame, a mapping, or an array or a list of records."""
    if isinstance(values, list | tuple):
        return len(values) > 0 and all(isinstance(row, Mapping) for row in values)
    # A series has an attribute for each label of its index.
    if is_series(values):
        return False
    if isinstance(values, np.ndarray):
        return values.dtype.names is not None
    # SciPy's dictionary of keys is a mapping too.
    is_mapping = isinstance(values, Mapping) and not sparse.issparse(values)
    return is_mapping or hasattr(values, "columns")


def as_matrix(values: Any, name: str) -> Matrix:
    """Return a dense or CSR matrix, which may share the caller's memory.

    It holds real numbers, with NaN for a missing one. If some cell is a text, it holds objects,
    with None for a missing one. Messages call it `name`.
    """
    if isinstance(values, str | os.PathLike):
        raise InputError(
            f"{name} must be an array or a data frame, not the text {os.fspath(values)!r}; only "
            "the command line takes a path"
        )
    remedy = "a single feature needs `.reshape(-1, 1)`, and a single row `.reshape(1, -1)`"
    if is_series(values):
        remedy = "a single feature needs `.to_frame()`, and a single row `.to_frame().T`"
    if not sparse.issparse(values):
        values = _plain(values, name)
        if values.shape == (0,):
            values = values.reshape(0, 0)
    if values.ndim != 2:
        hint = f"; {remedy}" if values.ndim == 1 else ""
        raise InputError(f"{name} has shape {values.shape}, not (rows, features){hint}")
    if sparse.issparse(values):
        values = sparse.csr_array(values)
    if values.dtype != object:
        require_real(f"{name} holds", values)
    return values


def as_vector(values: Any, name: str, count: int) -> NDArray[Any]:
    """Return `count` numbers, or objects if some are texts, with gaps as in `as_matrix`."""
    if sparse.issparse(values):
        values = values.toarray()
    vector = _plain(values, name)
    if vector.ndim == 1 and len(vector) != count:
        raise InputError(
            f"{name} has {counted(len(vector), 'value')}, but X has {counted(count, 'row')}"
        )
    if vector.shape not in ((count,), (count, 1)):
        given = f"has shape {vector.shape}" if vector.ndim else f"is {values!r:.40}"
        raise InputError(f"{name} {given}, and needs one value for each of the {count:,} rows of X")
    return vector.reshape(count)


def column_list(columns: Any) -> tuple[str, ...]:
    """Return the names or positions of one column, of several, or of none, as options have them."""
    if columns is None:
        return ()
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        return (str(columns),)
    names = tuple(map(column_name, columns))
    # The order of a set differs between processes.
    return tuple(sorted(names)) if isinstance(columns, Set) else names


def column_name(label: object) -> str:
    """Return the text for a data frame's label of a column, which may be a number or a tuple."""
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def require_same_index(given: Mapping[str, object]) -> None:
    """Refuse pandas objects, `given` by name, that may pair their rows otherwise than in order."""
    indexes = [(name, each.index) for name, each in given.items() if is_pandas(each)]  # type: ignore[attr-defined]
    for name, index in indexes[1:]:
        first, first_index = indexes[0]
        if len(index) == len(first_index) and not index.equals(first_index):
            raise InputError(
                f"{first} and {name} have different indexes, so their rows may not belong "
                "together; align them, or use .to_numpy() to pair them by position"
            )


def _plain(values: Any, name: str) -> NDArray[Any]:
    """Return an array of numbers if `values` has no texts, and else one of objects."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    is_gap = None
    if isinstance(values, np.ma.MaskedArray):
        is_gap = np.ma.getmaskarray(values)
    elif is_pandas(values) and array.dtype == object:
        is_gap = np.asarray(values.isna())
    if array.dtype.kind in "SUT":
        # NumPy makes texts of all entries of a list, if one of them is a text.
        array = np.asarray(values, object)
    if array.dtype != object:
        if is_gap is None or not is_gap.any():
            return array
        require_real(f"{name} holds", array)
        return np.where(is_gap, np.nan, array)
    if is_gap is not None:
        array = np.where(is_gap, None, array)  # type: ignore[call-overload]
    return numbers_or_objects(array, name)


def numbers_or_objects(array: NDArray[Any], name: str) -> NDArray[Any]:
    """Return an array of objects as floats if it has no texts, and else with None for each gap."""
    kinds = set(map(type, array.flat))
    if kinds == {str}:
        return array
    absent = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType", "NaTType")}
    for kind in kinds:
        if issubclass(kind, complex | list | tuple | dict | set | np.ndarray):
            raise InputError(f"{name} holds a {kind.__name__}, where a number or a text belongs")

    def cell(value: Any) -> Any:
        return None if type(value) in absent or value != value else value

    if all(issubclass(kind, Number | np.bool_) for kind in kinds - absent):
        return (_each(cell, array) if absent else array).astype(np.float64)
    return _each(cell, array)


def _each(function: Any, array: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.frompyfunc(function, 1, 1)(array), object)
