"""One plan solved for a falling sequence of penalties, each solve starting where the last ended.

The fits serve to compare penalties, so they stop once F has settled. That is not enough for a fit
that is scored on other rows, whose loss may be steep where F is flat. Its gradient also has to be
small beside the penalty's, or else the step that remains must hardly change that loss.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.methods.state import named_arrays
from mpiopt.methods.tracked.newton import TrackedNewton
from mpiopt.problems.glm.coordinates import TransformedPenalty
from mpiopt.problems.penalty import Penalty
from mpiopt.solver.assessment import Assessor
from mpiopt.solver.confirmation.examination import Occasion
from mpiopt.solver.diagnosis import examiner_for
from mpiopt.solver.loop import monitor_class
from mpiopt.solver.monitor import Measurement, Monitor
from mpiopt.solver.plan import Plan, objectives_of
from mpiopt.solver.remaining_step import StepFinder
from mpiopt.solver.result import Status
from mpiopt.solver.schedule import POLL_EVERY, Flags
from mpiopt.solver.stopping import Scale, StoppingTest
from mpiopt.solver.sweeps import Sweeps
from mpiopt.solver.warm_starts import (
    at_point,
    in_singles,
    point_of,
    predicted,
    with_exact_hessian,
    with_new_ridge,
)

_TOL = 1e-6
# The error is blind along nearly collinear directions, and the decrease in F is not. So the last
# decrease has to be below tol² |F|, unless the error is this far below tol.
_FAR_BELOW = 1e-3
# A Newton step leaves far less to gain than it has gained, so it may have gained this much more.
_NEWTON_GAIN = 100.0
# A warm start needs few steps, so a stale Hessian costs less than in a cold fit.
_REFRESH = 0.6
_IN_SINGLES = 15  # A fit that takes more iterations may be held back by single precision.
# These are multiples of tol. The gradient may be the first of the penalty's. The remaining step may
# change the held-out loss by the second, or by the third if the method can get no further.
_OF_PENALTY = 100.0
_OF_LOSS = 2.0
_OF_LOSS_AT_LAST = 100.0
_LEAST_ERROR = 1e-13  # Iterating cannot be expected to bring the error lower.
# The iterations that cost about as much as finding the remaining step: with a Hessian, for each
# unknown, and without one.
_WAIT_AN_UNKNOWN = 0.25
_LEAST_WAIT = 3
_WAIT_WITHOUT_HESSIAN = 50


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The rows that a fit is scored on.

    Attributes
    ----------
    loss
        Their mean loss at x (d,), in the user's coordinates. Collective.
    least_loss
        A loss nearer to zero needs no more digits than one of this size.
    spreads
        Those of the features, one for each coefficient.
    """

    loss: Callable[[Floats], float]
    least_loss: float
    spreads: Floats


@dataclass(frozen=True, eq=False)
class PathState:
    """The state of the `method`, and its points at the end of the last two fits before this one."""

    method: Any
    last: Floats
    second_last: Floats


class Continuation:
    """Fits a `plan` with each of these `penalties` in place of its own. All methods are collective.

    The caller drives it: `measure`, then `verdict`, and then `step` or `go_on`.

    Parameters
    ----------
    name
        Which penalty changes, ``l1`` or ``l2``. If it is empty, the plan is solved as it is.
    held_out
        The rows that the fits are scored on, unless those are their own.
    sweeps
        The monitor's messages, for all fits together.

    Attributes
    ----------
    index, iteration
        The place of the present penalty, and the iterations that its fit has taken.
    """

    state: PathState
    index: int
    iteration: int

    def __init__(
        self,
        plan: Plan,
        name: str,
        penalties: Floats,
        index: int,
        held_out: HeldOut | None,
        sweeps: Sweeps,
    ) -> None:
        request = replace(plan.request, tol=max(plan.request.tol, _TOL))
        method = plan.method
        if name and isinstance(method, TrackedNewton) and "refresh" not in request.options:
            method = replace(method, refresh=_REFRESH)
        self._whole_plan = replace(plan, request=request, method=method)
        self._name = name
        self._held_out = held_out
        self._penalties = penalties
        if supports := plan.context.supports:
            # This finds the supports, once for all penalties.
            _ = supports.terms
        self._sweeps = sweeps
        self._use(index, plan.start)
        self._start_afresh()

    @property
    def state_bytes(self) -> int:
        """The size of this rank's `state`. Not collective."""
        return sum(array.nbytes for array in named_arrays(self.state).values())

    def measure(self, flags: Flags) -> Measurement:
        """Measure the iterates, and merge all ranks' `flags`."""
        state = self.state.method
        if self._monitor.has_estimates:
            return self._monitor.estimate(state, self._scale, flags)
        return self._monitor.measure(state, self._scale, False, flags)

    def verdict(self, found: Measurement) -> Status:
        """Return how the present fit ends at the point that was `found`, or that it goes on."""
        failure = self._test.failure(self.iteration, found.largest, found.objective, found.error)
        if failure == Status.RUNNING and self.iteration >= self._plan.max_iter:
            failure = Status.MAX_ITER
        is_done = failure == Status.STALLED or self._has_settled(found)
        if not (self._test.passes(found.error) and is_done):
            return failure
        problem = self._plan.problem
        if not (problem.is_convex and problem.has_minimiser):
            return self._examined(found, failure)
        if self._held_out is None:
            return Status.CONVERGED
        return self._for_other_rows(self._held_out, found, failure)

    def step(self, found: Measurement) -> None:
        """Iterate from the point that was `found` to the next measurement."""
        self._note(self.iteration, found.objective, found.error)
        plan = self._plan
        state = self.state.method
        stop = min(self.iteration + min(plan.monitor_every, POLL_EVERY), plan.max_iter)
        for iteration in range(self.iteration, stop):
            step = partial(plan.method.step, plan.context, iteration=iteration)
            state = self._advanced(step, state)
        self.iteration = stop
        self.state = replace(self.state, method=state)

    def solution(self, found: Measurement) -> Floats:
        """Return the whole of the point that was `found`, in the method's coordinates."""
        return self._monitor.whole(found.mean)

    def go_on(self, solution: Floats | None) -> None:
        """Start on the next penalty, from the present fit's `solution` unless that has failed."""
        if solution is None:
            self._use(self.index + 1, self._plan.start)
            self._start_afresh()
            return
        old_penalty = self._plan.problem.penalty
        self._use(self.index + 1, solution)
        self.iteration = 0
        plan = self._plan
        method = self.state.method
        point = point_of(method).copy()
        if self._name == "l2" and isinstance(plan.method, TrackedNewton):
            assert old_penalty is not None and plan.problem.penalty is not None
            method = with_new_ridge(method, old_penalty, plan.problem.penalty)
        if continued := getattr(plan.method, "continued", None):
            method = at_point(method, self._predicted(point))
            method = self._advanced(partial(continued, plan.context), method)
        else:
            method = plan.method.init(plan.context, self._for_each_agent(solution))
        self._solved += 1
        self._begin(PathState(method, point, self.state.last))

    def memory(self) -> dict[str, Any]:
        """Return what a checkpoint has to keep beside the `state` and the `index`."""
        scale = self._scale.mapped(self._monitor.whole)
        return {
            "iteration": self.iteration,
            "solved": self._solved,
            "due": self._due,
            "rows": np.reshape(self._rows, (-1, 3)),
            "curvature": scale.curvature,
            "reach": scale.reach,
        }

    def restore(self, state: PathState, memory: Mapping[str, Any]) -> None:
        """Go back to a checkpoint that was written at the present `index`."""
        self.state = state
        self.iteration = memory["iteration"]
        self._solved = memory["solved"]
        self._due = memory["due"]
        self._scale = Scale(memory["curvature"], memory["reach"], -1).mapped(self._monitor.local)
        for iteration, objective, error in memory["rows"].tolist():
            self._note(int(iteration), objective, error)

    def _use(self, index: int, start: Floats) -> None:
        """Change over to the penalty at `index`, whose fit will begin near `start`."""
        self.index = index
        self._plan = _with_penalty(self._whole_plan, self._name, float(self._penalties[index]))
        self._monitor: Monitor = monitor_class(self._plan)(self._plan, start, lambda: 0.0)
        self._monitor.sweeps = self._sweeps

    def _start_afresh(self) -> None:
        plan = self._plan
        method = plan.method.init(plan.context, self._for_each_agent(plan.start))
        if continued := getattr(plan.method, "continued", None):
            # The start may be the answer, and the first sum's rounding would hide that.
            method = continued(plan.context, method)
        unknown = np.zeros_like(point_of(method))
        # The number of fits in a row before this one that have converged.
        self._solved = 0
        self._begin(PathState(method, unknown, unknown))

    def _begin(self, state: PathState) -> None:
        self.state = state
        self.iteration = 0
        # The iteration from which the remaining step is worth finding, once that is known.
        self._due = -1
        self._rows: list[tuple[int, float, float]] = []
        self._test = StoppingTest(self._plan.request.tol, self._plan.method.traits.patience)
        self._scale = self._monitor.first_scale(state.method)

    def _note(self, iteration: int, objective: float, error: float) -> None:
        self._rows.append((iteration, objective, error))
        self._test.note(iteration, objective, error)
        self._monitor.first_objective = self._rows[0][1]

    def _has_settled(self, found: Measurement) -> bool:
        tol = self._plan.request.tol
        if found.error <= _FAR_BELOW * tol:
            return True
        # A rejected trial repeats its row.
        changes = (abs(objective - found.objective) for _, objective, _ in reversed(self._rows))
        allowed = tol**2 * abs(found.objective)
        if isinstance(self._plan.method, TrackedNewton):
            allowed *= _NEWTON_GAIN
        return next(filter(None, changes), np.inf) <= allowed

    def _for_other_rows(self, held_out: HeldOut, found: Measurement, failure: Status) -> Status:
        """Return `CONVERGED` if their loss is that of the minimiser, and else how to go on."""
        plan = self._plan
        x = self.solution(found)
        allowed = _OF_PENALTY * plan.request.tol * self._penalty_slope(held_out, plan.to_user(x))
        if found.gradient_norm <= allowed:
            # An estimate of so small a gradient may be rounding.
            if not found.is_exact:
                found = self._monitor.measure(self.state.method, self._scale, True, found.flags)
            if found.gradient_norm <= allowed:
                return Status.CONVERGED

        finder = StepFinder(**vars(examiner_for(plan)))
        wait = _WAIT_WITHOUT_HESSIAN
        if finder.uses_hessian:
            wait = max(_LEAST_WAIT, int(_WAIT_AN_UNKNOWN * len(x)))
        if self._due < 0:
            is_in_reach = found.error * allowed > _LEAST_ERROR * found.gradient_norm
            self._due = self.iteration + (wait if is_in_reach else 0)
        if failure == Status.RUNNING and self.iteration < self._due:
            return failure

        loss = held_out.loss(plan.to_user(x))
        if not np.isfinite(loss):
            # There are no digits to gain, and the caller reports the overflow.
            return Status.CONVERGED
        change = abs(held_out.loss(plan.to_user(x + self._remaining_step(finder, found))) - loss)
        share = plan.request.tol * (_OF_LOSS if failure == Status.RUNNING else _OF_LOSS_AT_LAST)
        if change <= share * max(abs(loss), held_out.least_loss):
            return Status.CONVERGED
        self._due = self.iteration + max(wait, self.iteration // 4)
        if isinstance(plan.method, TrackedNewton) and plan.method.bits == "auto":
            self.state = replace(self.state, method=with_exact_hessian(self.state.method))
        return failure

    def _penalty_slope(self, held_out: HeldOut, x: Floats) -> float:
        """Return the norm of a gradient that is as strong as the penalty at the user's x.

        Under a ridge, a share of it keeps the margins within that share of the minimiser's, since
        ‖∇F‖ / l2 bounds the distance. Under L1, x is exact for weights within that share of l1.
        """
        l1 = self._plan.request.l1
        l2 = self._plan.problem.identity["l2"]
        if self._name == "l1":
            l1 = self._penalties[self.index]
        if self._name == "l2":
            l2 = self._penalties[self.index]
        spreads = held_out.spreads
        size = np.linalg.norm(spreads * x[: len(spreads)]) / (spreads.max(initial=0.0) or 1.0)
        # All ranks have to decide alike, however their processors round.
        return float(max(self._plan.context.network.world.allgather(max(l1, l2 * size))))

    def _remaining_step(self, finder: StepFinder, found: Measurement) -> Floats | float:
        """Return the Newton step (d,) from the point that was `found`, by exact sums."""
        monitor = self._monitor
        scale = monitor.measure_scale(found.mean, self._scale.reach, self.iteration)
        found = monitor.measure_again(self.state.method, found, scale, found.flags)
        occasion = Occasion(self.iteration, True, False, False, np.inf, 0.0)
        finding = monitor.examine(finder, found, scale, occasion, lambda: False)
        assert finding is not None
        return finding.move if len(finding.move) else 0.0

    def _examined(self, found: Measurement, failure: Status) -> Status:
        """Return `CONVERGED` if the point passes a run's examination, and else how to go on."""
        scale = replace(self._scale, iteration=-1)
        assessor = Assessor(self._plan, self._monitor, scale, lambda *_: None, lambda: False)
        assessment = assessor.assess(self.state.method, self.iteration, found.flags, is_last=True)
        if assessment.status == Status.CONVERGED:
            return Status.CONVERGED
        if failure == Status.RUNNING and found.error <= _FAR_BELOW * self._plan.request.tol:
            return Status.STALLED
        return failure

    def _predicted(self, point: Floats) -> Floats:
        """Extrapolate the solution at `point` and those before it to the present penalty."""
        if self._solved == 0:
            return point
        decay = 1.0
        if self._solved == 1:
            decay = 0.0
        elif self._name == "l1":
            decay = self._penalties[self.index] / self._penalties[self.index - 1]
        nonsmooth = self._plan.context.nonsmooth
        return predicted(point, self.state.last, self.state.second_last, decay, nonsmooth)

    def _advanced(self, step: Callable[[Any], Any], state: Any) -> Any:
        """Return the method's state after a `step`, in the least precision that will do."""
        plan = self._plan
        is_newton_on_tree = isinstance(plan.method, TrackedNewton) and plan.context.mixer.exact
        if is_newton_on_tree and self.iteration < _IN_SINGLES:
            return in_singles(step, state)
        return step(state)

    def _for_each_agent(self, x: Floats) -> Floats:
        rows = np.broadcast_to(x, self._plan.starts.shape)
        # The agents of a wide fit could not afford a whole copy each.
        return rows if self._plan.wide else rows.copy()


def _with_penalty(plan: Plan, name: str, value: float) -> Plan:
    """Return the same plan, in the same coordinates, with the penalty `name` set to `value`."""
    if not name:
        return plan
    problem, context = plan.problem, plan.context
    if name == "l1":
        assert problem.nonsmooth is not None
        l1 = problem.nonsmooth.l1 / plan.request.l1 * value
        nonsmooth = replace(problem.nonsmooth, l1=l1)
        problem = replace(problem, nonsmooth=nonsmooth)
        context = replace(context, nonsmooth=nonsmooth)
        return replace(plan, problem=problem, context=context)
    penalty = problem.penalty
    if isinstance(penalty, TransformedPenalty):
        penalty = replace(penalty, penalty=replace(penalty.penalty, l2=value))
    else:
        assert isinstance(penalty, Penalty)
        penalty = replace(penalty, l2=value)
    problem = replace(problem, penalty=penalty)
    supports = copy(context.supports)
    if supports is not None:
        supports.penalty = penalty
    objectives = objectives_of(problem, context.network, len(plan.start))
    context = replace(context, objectives=objectives, supports=supports)
    return replace(plan, problem=problem, context=context)
