"""A method's state as data: nested dataclasses, taken apart into named arrays.

One routine can then checkpoint every method. The names are part of the file format, so
renaming a field needs a migration. Only `mismatch_between_ranks` is collective.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, fields, is_dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Ints

if TYPE_CHECKING:
    from mpiopt.network.transport.world import World

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Ragged(Generic[T]):
    """State of which local agent i has `counts[i]` rows, one agent after the other.

    `counts` has shape (a,). `rows` is an array, or a dataclass of arrays, with ``counts.sum()``
    rows. SAGA's table, with a gradient for each data row, is an example.
    """

    rows: T
    counts: Ints


def map_arrays(state: T, change: Callable[[str, NDArray[Any]], NDArray[Any]], path: str = "") -> T:
    """Return a copy of `state` in which each array is replaced by ``change(name, array)``.

    An array's name is its `path` of field names, such as ``method/pair/step``. A field may be
    None. Anything else that is neither an array nor a dataclass raises TypeError.
    """
    if isinstance(state, np.ndarray):
        return change(path, state)  # type: ignore[return-value]
    if state is None:
        return state
    if not is_dataclass(state) or isinstance(state, type):
        raise TypeError(f"the field {path} is a {type(state).__name__}, not a NumPy array")
    prefix = f"{path}/" if path else ""
    # A copy, unlike a new instance, runs no __post_init__ that might change the arrays again.
    changed = copy(state)
    for item in fields(state):
        value = map_arrays(getattr(state, item.name), change, prefix + item.name)
        object.__setattr__(changed, item.name, value)
    return changed


def copy_of(state: T) -> T:
    """Return a copy that shares no array with `state`."""
    return map_arrays(state, lambda name, array: array.copy())


def named_arrays(state: object) -> dict[str, NDArray[Any]]:
    """Return the arrays of `state` by name."""
    found: dict[str, NDArray[Any]] = {}
    # `setdefault` records each array and returns it unchanged.
    map_arrays(state, found.setdefault)
    return found


def mismatch_between_ranks(world: "World", state: object) -> str | None:
    """Say why the ranks' states cannot be stacked into one, if they cannot. Collective.

    They must have the same arrays in the same order, and each array the same type and the same
    shape after its first axis. All ranks get the same answer.
    """
    own = {}
    for name, array in named_arrays(state).items():
        own[name] = f"{array.dtype} with rows of shape {array.shape[1:]}"
    first, *others = world.allgather(own)
    for rank, other in enumerate(others, 1):
        for name in first | other:
            on_first = first.get(name, "absent")
            on_other = other.get(name, "absent")
            if on_first != on_other:
                return f"{name} is {on_first} on rank 0, but {on_other} on rank {rank}"
        if list(first) != list(other):
            return f"fields are in another order on rank {rank} than on rank 0"
    return None
