"""Calling the agents' objectives: results are checked, calls are counted, faults name the agent.

`AgentObjective` wraps one agent's objective. `ObjectiveBlock` evaluates all agents of a rank, and
is what a method sees. Nothing here is collective.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import issparse

from mpiopt.arrays import Bools, Floats, Ints
from mpiopt.errors import InputError, ObjectiveError
from mpiopt.problems.nonsmooth import Nonsmooth
from mpiopt.problems.objective import has_member
from mpiopt.problems.penalty import Penalized
from mpiopt.system.interruption import calls
from mpiopt.triangles import triangle_of

T = TypeVar("T")

# The columns of `ObjectiveBlock.counts`, under the names that they have in a run's history.
COUNTS = (
    "function_evaluations",
    "gradient_evaluations",
    "sample_gradient_evaluations",
    "hessian_evaluations",
)
_FUNCTION, _GRADIENT, _SAMPLE, _HESSIAN = range(len(COUNTS))

_OPTIONAL_MEMBERS = ("hessian", "hessian_vector", "hessian_diagonal", "samples")
# An iterate with an entry this large has diverged. A NaN there comes from overflow, and is no
# fault of the objective.
_DIVERGED = 1e30


def guarded(agent: int, what: str, function: Callable[..., T], *arguments: object) -> T:
    """Call a user's `function`, and turn whatever it raises into an error that names `agent`."""
    try:
        return calls.run(function, *arguments)
    except (Exception, SystemExit) as error:
        raise ObjectiveError(
            f"agent {agent}: {what} raised {type(error).__name__}: {error}"
        ) from error


class _Evaluation(NamedTuple):
    x: Floats
    value: float
    gradient: Floats


class AgentObjective:
    """One agent's `Objective`, or an object like one, with every result's type and shape checked.

    A member that the objective lacks is derived from those that it has, where that is possible.
    The objective gets copies of the arguments. A result may be the objective's own buffer, so the
    caller copies it before the next call.

    Attributes
    ----------
    offers
        Which of ``hessian``, ``hessian_vector``, ``hessian_diagonal`` and ``samples`` the
        objective itself has.
    samples
        The number of terms of a finite sum, or 0.
    returns_singles
        Whether a value or a gradient has come in single precision.
    is_convex_fit
        As in `Penalized`. A user's own objective is never known to be one.
    bounds
        If there are any, the objective is never called beyond them. Asking for that raises.
    """

    def __init__(
        self, objective: Any, agent: int, dimension: int, bounds: Nonsmooth | None = None
    ) -> None:
        self.agent = agent
        self.bounds = bounds
        self._objective = objective
        self._dimension = dimension
        if not (self._has("value_and_gradient") or (self._has("value") and self._has("gradient"))):
            raise InputError(
                f"agent {agent}: expected an mpiopt.Objective, got {type(objective).__name__}"
            )
        self.offers = frozenset(filter(self._has, _OPTIONAL_MEMBERS))
        self.samples = int(objective.samples) if "samples" in self.offers else 0
        self.returns_singles = False
        self.is_convex_fit = isinstance(objective, Penalized) and objective.is_convex_fit
        # The monitor often evaluates where the method has just been, which is either its last
        # trial point or the last one that it accepted. So two evaluations are kept.
        self._recent: deque[_Evaluation] = deque(maxlen=2)

    def value(self, x: Floats) -> float:
        """Return f(x)."""
        if not self._has("value"):
            return self.value_and_gradient(x)[0]
        return self._as_number(self._call("value", x))

    def gradient(self, x: Floats) -> Floats:
        """Return ∇f(x), of shape (d,)."""
        if not self._has("gradient"):
            return self.value_and_gradient(x)[1]
        return self._as_array("gradient", self._call("gradient", x), x.shape)

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        """Return f(x) and ∇f(x), without calling the objective if x is one of the last two."""
        for place, known in enumerate(self._recent):
            # The first entry tells most points apart, and costs far less than all of them.
            if known.x[0] == x[0] and np.array_equal(known.x, x):
                del self._recent[place]
                break
        else:
            value, gradient = self._evaluate(x)
            known = _Evaluation(x.copy(), value, gradient.copy())
        self._recent.append(known)
        return known.value, known.gradient

    def hessian(self, x: Floats) -> Floats:
        """Return the packed upper triangle of ∇²f(x), of shape (d(d + 1)/2,)."""
        triangle = triangle_of(self._dimension)
        if self._has("packed_hessian"):
            return self._as_array("hessian", self._call("packed_hessian", x), (triangle.entries,))
        matrix = self._call("hessian", x)
        if issparse(matrix):
            matrix = matrix.toarray()
        return triangle.pack(self._as_array("hessian", matrix, (len(x), len(x))))

    def smoothed_hessian(self, x: Floats, step: Floats) -> Floats:
        """Return `hessian`, or what a built-in loss with kinks puts in its place after `step`."""
        if not isinstance(self._objective, Penalized):
            return self.hessian(x)
        return self._call("smoothed_hessian", x, step)

    def hessian_vector(self, x: Floats, v: Floats) -> Floats:
        """Return ∇²f(x) v, of shape (d,). An objective with only ``hessian`` has to form it."""
        if self._has("hessian_vector"):
            product = self._call("hessian_vector", x, v.copy())
            return self._as_array("hessian_vector", product, x.shape)
        if not self._has("hessian"):
            raise ObjectiveError(
                f"agent {self.agent}: its objective has neither hessian_vector nor hessian"
            )
        matrix = self._call("hessian", x)
        if not issparse(matrix):
            return self._as_array("hessian", matrix, (len(x), len(x))) @ v
        self._check_shape("hessian", matrix.shape, (len(x), len(x)))
        return self._as_array("hessian", matrix @ v, x.shape)

    def hessian_diagonal(self, x: Floats) -> Floats:
        """Return the diagonal of ∇²f(x). An objective with only ``hessian`` has to form it."""
        if not self._has("hessian_diagonal"):
            return self.hessian(x)[triangle_of(self._dimension).diagonal]
        return self._as_array("hessian_diagonal", self._call("hessian_diagonal", x), x.shape)

    def sample_gradients(self, x: Floats, rows: Ints) -> Floats:
        """Return ∇f_j(x) for each j of `rows`, as a new array of shape (len(rows), d)."""
        gradients = self._call("sample_gradients", x, rows.copy())
        return self._as_array("sample_gradients", gradients, rows.shape + x.shape).copy()

    def batch_gradient(self, x: Floats, rows: Ints) -> Floats:
        """Return the mean of `sample_gradients`, of shape (d,)."""
        if not self._has("batch_gradient"):
            return self.sample_gradients(x, rows).mean(axis=0)
        gradient = self._call("batch_gradient", x, rows.copy())
        return self._as_array("batch_gradient", gradient, x.shape)

    def blame_nan(self, what: str, x: Floats) -> None:
        """Raise for a NaN in `what` at the accepted iterate `x`, unless the run has overflowed."""
        if abs(x).max() < _DIVERGED and not np.isinf(self.value(x)):
            raise ObjectiveError(f"agent {self.agent}: its {what} is NaN at an accepted iterate")

    def _evaluate(self, x: Floats) -> tuple[float, Floats]:
        """Ask the objective for f(x) and ∇f(x), in one call if it offers that."""
        if not self._has("value_and_gradient"):
            value = self.value(x)
            if not np.isfinite(value):
                # Outside the domain a gradient need not exist, and asking for it might raise.
                return value, np.full(x.shape, np.nan)
            return value, self.gradient(x)
        pair = self._call("value_and_gradient", x)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ObjectiveError(f"agent {self.agent}: value_and_gradient must return a pair")
        return self._as_number(pair[0]), self._as_array("gradient", pair[1], x.shape)

    def _has(self, name: str) -> bool:
        return has_member(self._objective, name)

    def _call(self, name: str, x: Floats, *more: object) -> Any:
        if self.bounds and self.bounds.is_outside(x):
            raise ObjectiveError(f"agent {self.agent}: its {name} was wanted beyond the bounds")
        return guarded(self.agent, name, getattr(self._objective, name), x.copy(), *more)

    def _as_number(self, result: Any) -> float:
        """Convert a value, which may also come as an array of one entry."""
        if isinstance(result, float):
            return result
        if isinstance(result, np.ndarray) and result.shape == (1,):
            return float(self._as_array("value", result, (1,)).item())
        return float(self._as_array("value", result, ()).item())

    def _as_array(self, what: str, result: Any, shape: tuple[int, ...]) -> Floats:
        """Convert what the member `what` returned, which must be real numbers of this shape."""
        try:
            array = np.asarray(result)
        except ValueError:  # A ragged list makes no array, and is refused below by its type.
            array = np.array(None)
        if array.dtype.kind not in "fiu":
            got = f"an array of {array.dtype}" if array.ndim else type(result).__name__
            raise ObjectiveError(f"agent {self.agent}: {what} returned {got}, not real numbers")
        self._check_shape(what, array.shape, shape)
        if array.dtype == np.float32 and what in ("value", "gradient"):
            self.returns_singles = True
        return array.astype(np.float64, copy=False)

    def _check_shape(self, what: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
        if shape != expected:
            raise ObjectiveError(
                f"agent {self.agent}: {what} returned shape {shape}, expected {expected}"
            )


class ObjectiveBlock:
    """The objectives f_i of a rank's a agents, each evaluated at its own row x_i of x (a, d).

    Only the agents in the mask `where` (a,) are evaluated, and the others' rows are zero. A NaN
    raises `ObjectiveError`, unless x is a `trial` point, which the method is then to reject.

    Attributes
    ----------
    counts
        Each agent's evaluations so far, of shape (a, 4), in the order of `COUNTS`. A full
        gradient of a finite sum also counts as one sample gradient a row.
    samples
        Each agent's number of rows, or 0 if it is no finite sum, of shape (a,).
    """

    def __init__(self, agents: Sequence[AgentObjective]) -> None:
        self.agents = agents
        self.samples = np.array([agent.samples for agent in agents])
        self.counts = np.zeros((len(agents), len(COUNTS)), np.int64)

    def values(self, x: Floats, *, trial: bool = False, where: Bools | None = None) -> Floats:
        """Return f_i(x_i), of shape (a,)."""
        self._count(_FUNCTION, where)
        values = self._each(AgentObjective.value, x, (), where)
        return self._checked("value", values, x, trial)

    def gradients(self, x: Floats, *, trial: bool = False, where: Bools | None = None) -> Floats:
        """Return ∇f_i(x_i), of shape (a, d)."""
        self._count(_GRADIENT, where)
        gradients = self._each(AgentObjective.gradient, x, x.shape[1:], where)
        return self._checked("gradient", gradients, x, trial)

    def values_and_gradients(self, x: Floats, *, trial: bool = False) -> tuple[Floats, Floats]:
        """Return f_i(x_i) and ∇f_i(x_i), which share most of their work."""
        self._count(_FUNCTION, None)
        self._count(_GRADIENT, None)
        values = np.empty(len(x))
        gradients = np.empty(x.shape)
        for row, agent in enumerate(self.agents):
            values[row], gradients[row] = agent.value_and_gradient(x[row])
        self._checked("value", values, x, trial)
        self._checked("gradient", gradients, x, trial)
        return values, gradients

    def hessians(self, x: Floats, *, trial: bool = False, where: Bools | None = None) -> Floats:
        """Return the packed ∇²f_i(x_i), of shape (a, d(d + 1)/2)."""
        self._count(_HESSIAN, where)
        shape = (triangle_of(x.shape[1]).entries,)
        hessians = self._each(AgentObjective.hessian, x, shape, where)
        return self._checked("Hessian", hessians, x, trial)

    def smoothed_hessians(self, x: Floats, steps: Floats) -> Floats:
        """Return `AgentObjective.smoothed_hessian` at trial points x that `steps` have led to."""
        self._count(_HESSIAN, None)
        hessians = np.empty((len(x), triangle_of(x.shape[1]).entries))
        for row, agent in enumerate(self.agents):
            hessians[row] = agent.smoothed_hessian(x[row], steps[row])
        return hessians

    def hessian_vectors(
        self, x: Floats, v: Floats, *, trial: bool = False, where: Bools | None = None
    ) -> Floats:
        """Return ∇²f_i(x_i) v_i for v (a, d), of shape (a, d). Each counts as a Hessian."""
        self._count(_HESSIAN, where)
        products = np.zeros(x.shape)
        for row in self._rows(where):
            products[row] = self.agents[row].hessian_vector(x[row], v[row])
        if not trial:
            # A direction that has overflowed gives NaN through no fault of the objective.
            bounded = abs(v).max(axis=1, keepdims=True) < _DIVERGED
            self._checked("Hessian-vector product", np.where(bounded, products, 0), x, trial)
        return products

    def diagonals(self, x: Floats, *, trial: bool = False, where: Bools | None = None) -> Floats:
        """Return the Hessians' diagonals, of shape (a, d). Each counts as a Hessian."""
        self._count(_HESSIAN, where)
        diagonals = self._each(AgentObjective.hessian_diagonal, x, x.shape[1:], where)
        return self._checked("Hessian", diagonals, x, trial)

    def batch_gradients(self, x: Floats, batches: Sequence[Ints], *, trial: bool = False) -> Floats:
        """Return each agent's mean gradient over its batch of rows, or zero for an empty one."""
        gradients = np.zeros(x.shape)
        for row, batch in enumerate(batches):
            if len(batch):
                self.counts[row, _SAMPLE] += len(batch)
                gradients[row] = self.agents[row].batch_gradient(x[row], batch)
        return self._checked("batch gradient", gradients, x, trial)

    def sample_gradients(self, row: int, x: Floats, batch: Ints, *, trial: bool = False) -> Floats:
        """Return the gradients (len(batch), d) of some rows of one agent, at its x (d,)."""
        self.counts[row, _SAMPLE] += len(batch)
        gradients = self.agents[row].sample_gradients(x, batch)
        if not trial and np.isnan(gradients).any():
            self.agents[row].blame_nan("sample gradient", x)
        return gradients

    def count_evaluation(self, with_diagonal: bool) -> None:
        """Count a value and a gradient for each agent, which were computed in some other way."""
        self._count(_FUNCTION, None)
        self._count(_GRADIENT, None)
        if with_diagonal:
            self._count(_HESSIAN, None)

    def _count(self, column: int, where: Bools | None) -> None:
        calls = 1 if where is None else where
        self.counts[:, column] += calls
        if column == _GRADIENT:
            self.counts[:, _SAMPLE] += self.samples * calls

    def _rows(self, where: Bools | None) -> Sequence[int]:
        if where is None:
            return range(len(self.agents))
        return np.flatnonzero(where).tolist()

    def _each(
        self,
        evaluate: Callable[[AgentObjective, Floats], Floats | float],
        x: Floats,
        shape: tuple[int, ...],
        where: Bools | None,
    ) -> Floats:
        """Stack the agents' results, each of this `shape`."""
        allocate = np.empty if where is None else np.zeros
        results = allocate((len(x), *shape))
        for row in self._rows(where):
            results[row] = evaluate(self.agents[row], x[row])
        return results

    def _checked(self, what: str, results: Floats, x: Floats, trial: bool) -> Floats:
        """Return `results`, once no agent is to blame for a NaN in its row of them."""
        if not trial and np.isnan(results).any():
            has_nan = np.isnan(results.reshape(len(x), -1)).any(axis=1)
            for row in np.flatnonzero(has_nan).tolist():
                self.agents[row].blame_nan(what, x[row])
        return results
