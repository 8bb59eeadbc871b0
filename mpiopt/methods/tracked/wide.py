"""``tracked-lbfgs`` for a wide linear model with a ridge penalty, on the tree.

Each agent holds and sends only the unknowns of its support, and the root alone has whole vectors.
F is convex and the sums are exact, so Algorithm 7.5 of Nocedal and Wright with backtracking is
all that is needed. An iteration is one sum and one broadcast.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.methods.base import Context, Method, Traits
from mpiopt.methods.state import Ragged
from mpiopt.methods.supports import SupportedModel
from mpiopt.methods.tracked.lbfgs import TrackedLBFGS
from mpiopt.methods.tracked.wide_model import WideModel
from mpiopt.network.mixing.support_tree import Copies

# The header of a broadcast. The first is 0 if the trial is accepted, as in `RoundPlan`.
_BACKTRACK_FACTOR, _ENTRY_BYTES, _REFRESH, _FROM_ZERO = range(4)
_WIDTH = 4


@dataclass(frozen=True)
class WideState:
    """The accepted iterate, and the next trial.

    Attributes
    ----------
    point, trial_point
        Local vectors.
    sent, received
        The `Copies` of the gradients' sum at `point`.
    plan
        The header of the last broadcast, of shape (a, 4).
    """

    point: Ragged[Floats]
    trial_point: Ragged[Floats]
    sent: Ragged[Floats]
    received: Ragged[Floats]
    plan: Floats
    model: Ragged[WideModel]


@dataclass(frozen=True)
class _Sums:
    """F and ∇F at a point, and the data's part of the Hessian's diagonal if it was asked for."""

    value: float
    gradient: Floats
    diagonal: Floats | None


@dataclass(frozen=True)
class WideLBFGS(Method[WideState]):
    """The method that runs in place of these `settings` where the context has `supports`."""

    settings: TrackedLBFGS

    @property
    def traits(self) -> Traits:
        return self.settings.traits

    def init(self, context: Context, x: Floats) -> WideState:
        return self._start_at(context, x[0])

    def step(self, context: Context, state: WideState, iteration: int) -> WideState:
        problem = _problem(context)
        tree = problem.tree
        model = state.model.rows
        plan = state.plan[0]
        if plan[_FROM_ZERO]:
            return self._start_at(context, np.zeros(model.gradient.shape[1]))
        x = state.point.rows
        trial = state.trial_point.rows

        # 1. Sum F and ∇F at the trial point.
        old_copies = Copies(state.sent.rows, state.received.rows)
        sums, copies = _summed(context, trial, old_copies, int(plan[_ENTRY_BYTES]), plan[_REFRESH])
        context.show_trial(np.empty(0), np.empty(0))

        # 2. The root tests for sufficient decrease, updates its model, and finds the next step.
        factor = 0.0
        if sums is not None:
            own = tree.parts[tree.root or 0]
            step = trial[own] - x[own]
            factor = model.backtrack_factor(x[own], step, sums.value, sums.gradient)
            if not factor:
                if sums.diagonal is not None:
                    model.set_diagonal(sums.diagonal, problem.penalty.hessian_diagonal(trial[own]))
                model.move(trial[own], step, sums.value, sums.gradient)

        # 3. All agents learn the verdict. They shorten the step, or else move and take the next.
        plan, next_trial = _next_trial(context, model, trial, factor)
        plans = np.tile(plan, (len(tree.parts), 1))
        if plan[_BACKTRACK_FACTOR]:
            shorter = x + (trial - x) / plan[_BACKTRACK_FACTOR]
            return replace(state, trial_point=Ragged(shorter, tree.lengths), plan=plans)
        return _state(context, trial, next_trial, copies, plans, model)

    def continued(self, context: Context, state: WideState) -> WideState:
        """Start from the point and the pairs of `state`, under the context's new penalty."""
        problem = _problem(context)
        tree = problem.tree
        model = state.model.rows
        x = state.point.rows
        old_copies = Copies(state.sent.rows, state.received.rows)
        entry_bytes = int(state.plan[0, _ENTRY_BYTES])
        sums, copies = _summed(context, x, old_copies, entry_bytes, refresh=True)
        if sums is not None:
            assert sums.diagonal is not None
            own = x[tree.parts[tree.root or 0]]
            model.set_diagonal(sums.diagonal, problem.penalty.hessian_diagonal(own))
            model.continue_at(own, sums.value, sums.gradient)
        plan, trial = _next_trial(context, model, x)
        return _state(context, x, trial, copies, np.tile(plan, (len(tree.parts), 1)), model)

    def _start_at(self, context: Context, start: Floats) -> WideState:
        """Make the first model at `start` (d,), and agree on the first trial. Collective."""
        problem = _problem(context)
        tree = problem.tree
        x = tree.local(start)
        model = WideModel.empty(int(tree.root is not None), self.settings.memory, len(start))
        # Nothing is known yet of the gradients' size, so they travel in double precision.
        sums, copies = _summed(context, x, tree.no_copies(), entry_bytes=8, refresh=True)
        at_zero = _value_at_zero(context, x) if start.any() else None

        from_zero = False
        if sums is not None:
            assert sums.diagonal is not None
            model.set_diagonal(sums.diagonal, problem.penalty.hessian_diagonal(start))
            model.start_at(start, sums.value, sums.gradient)
            # Far from its minimiser, a quadratic model says little of a loss.
            from_zero = at_zero is not None and not sums.value <= at_zero
        plan, trial = _next_trial(context, model, x, from_zero=from_zero)
        return _state(context, x, trial, copies, np.tile(plan, (len(tree.parts), 1)), model)


def _problem(context: Context) -> SupportedModel:
    assert context.supports is not None
    return context.supports


def _summed(
    context: Context, x: Floats, copies: Copies, entry_bytes: int, refresh: bool
) -> tuple[_Sums | None, Copies]:
    """Return the root's sums at the local vector x, and the copies after them. Collective."""
    problem = _problem(context)
    tree = problem.tree
    ledger = context.network.ledger
    losses = problem.at(x)
    gradients = problem.terms.gradients(losses)
    context.objectives.count_evaluation(with_diagonal=bool(refresh))
    new_copies = Copies(np.empty_like(copies.sent), np.empty_like(copies.received))
    total = tree.sum(losses.values[:, None], gradients, entry_bytes, ledger, (copies, new_copies))
    diagonals = None
    if refresh:
        diagonals = problem.terms.diagonals(losses)
        tree.sum(np.empty((len(diagonals), 0)), diagonals, entry_bytes, ledger)
    if tree.root is None or total is None:
        return None, new_copies

    own = x[tree.parts[tree.root]]
    sums = _Sums(
        value=problem.value(own, total[0]),
        gradient=problem.gradient(own, gradients[tree.root]),
        diagonal=diagonals[tree.root] / context.agents if diagonals else None,
    )
    return sums, new_copies


def _value_at_zero(context: Context, x: Floats) -> float | None:
    """Return F(0) at the root, where the penalty is zero. Collective."""
    problem = _problem(context)
    values = problem.at(np.zeros_like(x)).values
    total = problem.tree.sum(values[:, None], None, 0, context.network.ledger)
    return None if total is None else total[0] / context.agents


def _next_trial(
    context: Context, model: WideModel, x: Floats, factor: float = 0.0, from_zero: bool = False
) -> tuple[Floats, Floats]:
    """Return the root's plan, and x plus its next step unless it backtracks. Collective."""
    tree = _problem(context).tree
    header = step = None
    step_bytes = 0
    if tree.root is not None:
        if not (factor or from_zero):
            step = model.next_step()
            step_bytes = model.entry_bytes
        header = np.array([factor, model.entry_bytes, model.wants_diagonal, from_zero])
    plan, steps = tree.broadcast(header, _WIDTH, step, step_bytes, context.network.ledger)
    if plan[_BACKTRACK_FACTOR] or plan[_FROM_ZERO]:
        return plan, x.copy()
    trial = np.empty_like(x)
    for part, own_step in zip(tree.parts, steps, strict=True):
        np.add(x[part], own_step, out=trial[part])
    return plan, trial


def _state(
    context: Context, x: Floats, trial: Floats, copies: Copies, plans: Floats, model: WideModel
) -> WideState:
    tree = _problem(context).tree
    return WideState(
        point=Ragged(x, tree.lengths),
        trial_point=Ragged(trial, tree.lengths),
        sent=Ragged(copies.sent, tree.sent_lengths),
        received=Ragged(copies.received, tree.received_lengths),
        plan=plans,
        model=Ragged(model, (context.network.layout.in_tree.parent < 0).astype(np.int64)),
    )
