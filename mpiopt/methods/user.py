"""Users' own methods: finding them, and running them so that a mistake gets a message.

Left alone, an exchange that only some ranks enter would hang, or pair up with the next one and
give wrong numbers. A state that is not plain data would resume wrongly. So a user's method runs
inside `CheckedMethod`, which checks both after every call.
"""

import inspect
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiopt.arrays import Floats, Ints
from mpiopt.errors import InputError, MethodError, RunError
from mpiopt.methods.base import MEMBERS_IN_WORDS, AnyMethod, Context, Method
from mpiopt.methods.registry import build_method
from mpiopt.methods.settings import (
    check_values,
    configured,
    missing_annotation,
    missing_settings,
    read_settings,
)
from mpiopt.methods.state import mismatch_between_ranks, named_arrays
from mpiopt.python_files import load_object

_RETURN = "returned"  # What a rank does last in `init` or `step`, in the words of a message.


def is_file_reference(method: object) -> bool:
    """Whether `method` is meant as ``FILE.py:NAME``. No name in the registry looks like that."""
    return isinstance(method, str) and (":" in method or method.endswith(".py"))


def resolve_method(method: object, options: Mapping[str, object]) -> tuple[str, AnyMethod]:
    """Return the name and the method that the user means, with `options` applied.

    `method` is a name from the registry, ``FILE.py:NAME``, or a subclass or an instance of
    `Method`. A user's method goes by the name of its class.
    """
    if isinstance(method, str) and not is_file_reference(method):
        return method, build_method(method, options)
    found = find_user_method(method)
    if isinstance(found, Method):
        name = type(found).__name__
        instance = configured(found, name, options)
        if not is_built_in(instance):
            check_values(instance, name)
        return name, instance
    name = found.__name__
    keywords = read_settings(found, name, options)
    if missing := missing_settings(found, keywords):
        raise InputError(f"{name} setting {missing[0]} has no default: give it with `options`")
    try:
        return name, found(**keywords)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} refused its settings: {error}") from None


def find_user_method(method: object) -> AnyMethod | type[AnyMethod]:
    """Return the subclass or the instance of `Method` that `method` is, or names as a file's."""
    found: Any = _imported(method) if isinstance(method, str) else method
    kind = found if isinstance(found, type) else type(found)
    if not issubclass(kind, Method):
        raise InputError(
            "`method` must be a method's name, FILE.py:NAME or an mpiopt.Method, but "
            f"{kind.__name__} does not derive from mpiopt.Method"
        )
    _check_class(kind)
    return found


def is_built_in(method: AnyMethod) -> bool:
    """Whether `method` is one of the package's own."""
    return type(method).__module__.startswith("mpiopt.methods.")


def _imported(reference: str) -> object:
    try:
        return load_object(reference, "method", _is_method)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise MethodError(f"importing {reference} raised {_described(error)}") from error


def _is_method(value: object) -> bool:
    kind = value if isinstance(value, type) else type(value)
    return issubclass(kind, Method) and kind is not Method


def _check_class(kind: type[AnyMethod]) -> None:
    """Refuse a class that cannot run, or whose settings a checkpoint could not record."""
    name = kind.__name__
    if missing := sorted(kind.__abstractmethods__):
        raise InputError(f"{name} must define {' and '.join(missing)}")
    is_decorated = "__dataclass_fields__" in vars(kind)
    if not is_decorated and (inspect.get_annotations(kind) or "__init__" in vars(kind)):
        raise InputError(
            f"{name} needs the decorator @dataclass(frozen=True), which makes its fields settings"
        )
    # A dataclass would silently keep the default of the base class.
    for field_name in getattr(kind, "__dataclass_fields__", ()):
        if field_name in vars(kind) and field_name not in inspect.get_annotations(kind):
            raise missing_annotation(kind, field_name)


@dataclass(frozen=True, eq=False)
class CheckedContext(Context):
    """A `Context` that checks its arguments, and that all ranks enter the same exchange.

    `caller` says in messages which call of the user's method is under way.
    """

    caller: str = ""
    dimension: int = 0

    @property
    def samples(self) -> Ints:
        self._require("samples", "samples")
        return super().samples

    def values(self, x: Floats, *, trial: bool = False) -> Floats:
        return super().values(self._points("values", x), trial=trial)

    def gradients(self, x: Floats, *, trial: bool = False) -> Floats:
        return super().gradients(self._points("gradients", x), trial=trial)

    def hessians(self, x: Floats) -> Floats:
        self._require("hessians", "hessian")
        return super().hessians(self._points("hessians", x))

    def hessian_vectors(self, x: Floats, vectors: Floats) -> Floats:
        call = "hessian_vectors"
        self._require(call, "hessian_vector", "hessian")
        return super().hessian_vectors(self._points(call, x), self._points(call, vectors))

    def batch_gradients(self, x: Floats, batches: Sequence[Ints]) -> Floats:
        call = "batch_gradients"
        self._require(call, "samples")
        batches = [np.asarray(batch) for batch in batches]
        if len(batches) != len(self.owned) or not all(map(_is_batch, batches, self.samples)):
            raise MethodError(
                f"{self.caller}: context.{call} takes an array of row numbers for each local "
                "agent, from 0 to below its context.samples"
            )
        return super().batch_gradients(self._points(call, x), batches)

    def mix(self, values: Floats, rounds: int = 1) -> Floats:
        if not isinstance(rounds, Integral) or rounds < 0:
            raise MethodError(
                f"{self.caller}: context.mix takes one array and a whole number of rounds"
            )
        if not self.mixer.keeps_mean:
            raise InputError(
                f"{self.caller}: context.mix needs two-way links to keep the agents' mean on this "
                'graph; use `mixing="tree"`, or context.neighbour_sum with context.out_degrees'
            )
        detail = "" if rounds == 1 else f" for {rounds} rounds"
        return self._exchange("mix", values, lambda rows: self.mixer.mix(rows, rounds), detail)

    def neighbour_sum(self, values: Floats) -> Floats:
        return self._exchange("neighbour_sum", values, super().neighbour_sum)

    def maximum(self, values: Floats) -> Floats:
        return self._exchange("maximum", values, super().maximum)

    def require_in_step(self, action: str) -> None:
        """Raise unless all neighbouring ranks are about to take the same `action`. Collective."""
        from mpiopt.network.transport.world import SIGNATURES

        def signature(text: str) -> int:
            return zlib.crc32(text.encode()) % SIGNATURES

        world = self.network.world
        if found := world.out_of_step(signature(action)):
            rank, theirs = found
            other = _RETURN if theirs == signature(_RETURN) else "entered another exchange"
            if action == _RETURN:
                other = "entered one more exchange"
            raise MethodError(
                f"{self.caller}: rank {world.rank} {action}, but rank {rank} {other}; every rank "
                "must enter the same exchanges, so branch only on what context.maximum returns, "
                "and use a mask where agents differ"
            )

    def _exchange(
        self, call: str, values: ArrayLike, send: Callable[[Floats], Floats], detail: str = ""
    ) -> Floats:
        """Apply `send`, which takes rows (a, n), to `values` of any shape (a, ...)."""
        array = self._rows(call, values)
        rows = array.reshape(len(array), array[0].size)
        self.require_in_step(f"called context.{call} with {rows.shape[1]} numbers an agent{detail}")
        return send(rows).reshape(array.shape) if rows.size else array

    def _rows(self, call: str, values: ArrayLike) -> Floats:
        """Return a copy in double precision, which must have a row for each local agent."""
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            raise MethodError(
                f"{self.caller}: context.{call} takes real numbers, not {array.dtype}"
            )
        if array.shape[:1] != (len(self.owned),):
            raise MethodError(
                f"{self.caller}: context.{call} takes an array with a row for each of the "
                f"{len(self.owned)} local agents, but got shape {array.shape}"
            )
        return np.array(array, np.float64, order="C")

    def _points(self, call: str, x: ArrayLike) -> Floats:
        expected = (len(self.owned), self.dimension)
        if np.shape(x) != expected:
            raise MethodError(
                f"{self.caller}: context.{call} takes shape {expected}, which is (local agents, "
                f"d), but got {np.shape(x)}"
            )
        return self._rows(call, x)

    def _require(self, call: str, *any_of: str) -> None:
        if self.offers.isdisjoint(any_of):
            raise InputError(
                f"{self.caller}: context.{call} needs {MEMBERS_IN_WORDS[any_of[0]]}, which the "
                "objective does not offer"
            )


class CheckedMethod(Method[Any]):
    """Runs a user's `method` through a `CheckedContext`, and checks the states that it returns."""

    def __init__(self, method: AnyMethod) -> None:
        self._method = method
        self._name = type(method).__name__
        self._layout: dict[str, str] = {}

    def init(self, context: Context, x: Floats) -> Any:
        caller = f"{self._name}.init"
        state = self._call(context, caller, x.shape[1], self._method.init, x)
        if fault := _fault_of(state, x.shape):
            raise MethodError(f"{caller} {fault}")
        if mismatch := mismatch_between_ranks(context.network.world, state):
            raise MethodError(
                f"{caller} returned a state whose {mismatch}; only the first axis of an array may "
                "differ between ranks, so pad the others to a size that context.maximum gives"
            )
        self._layout = _layout_of(state)
        return state

    def step(self, context: Context, state: Any, iteration: int) -> Any:
        caller = f"{self._name}.step, in iteration {iteration}"
        shape = state.x.shape
        state = self._call(context, caller, shape[1], self._method.step, state, iteration)
        if fault := _fault_of(state, shape):
            raise MethodError(f"{caller}, {fault}")
        layout = _layout_of(state)
        if layout != self._layout:
            name = min(key for key, _ in layout.items() ^ self._layout.items())
            raise MethodError(
                f"{caller}: the state's {name} was {self._layout.get(name, 'absent')} at the "
                f"start and is now {layout.get(name, 'absent')}; a checkpoint needs every array "
                "to keep the shape and type that init gave it"
            )
        return state

    def _call(
        self, context: Context, caller: str, dimension: int, function: Any, *arguments: object
    ) -> Any:
        from mpiopt.network.transport.failure import PeerFailed

        checked = CheckedContext(**vars(context), caller=caller, dimension=dimension)
        try:
            state = function(checked, *arguments)
        except (InputError, RunError, PeerFailed):
            raise
        except (Exception, SystemExit) as error:
            raise MethodError(f"{caller}: raised {_described(error)}") from error
        checked.require_in_step(_RETURN)
        return state


def _fault_of(state: Any, shape: tuple[int, ...]) -> str | None:
    """Say why `state` is not the state of agents whose iterates have this `shape`, if it is not."""
    if not is_dataclass(state) or isinstance(state, type):
        return f"returned {type(state).__name__}, but a state is a dataclass with a field x"
    try:
        arrays = named_arrays(state)
    except TypeError as error:
        return f"returned a state in which {error}; give every field a row for each local agent"
    if "x" not in arrays:
        return "returned a state without the field x, which holds the agents' iterates"
    if arrays["x"].shape != shape or arrays["x"].dtype != np.float64:
        return (
            f"returned a state whose x is {_shape_and_type(arrays['x'])}, but it must be float64 "
            f"of shape {shape}, which is (local agents, d)"
        )
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf" or array.shape[:1] != shape[:1]:
            return (
                f"returned a state whose {name} is {_shape_and_type(array)}, but it must hold "
                f"real numbers, with a row for each of the {shape[0]} local agents"
            )
    return None


def _layout_of(state: Any) -> dict[str, str]:
    return {name: _shape_and_type(array) for name, array in named_arrays(state).items()}


def _shape_and_type(array: Any) -> str:
    return f"{array.dtype.name} of shape {array.shape}"


def _is_batch(rows: Ints, samples: int) -> bool:
    if rows.ndim != 1:
        return False
    return not len(rows) or (rows.dtype.kind in "iu" and rows.min() >= 0 and rows.max() < samples)


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
