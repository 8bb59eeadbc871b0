"""The monitor of a run in which each agent holds only the unknowns of its support.

Its local vectors are those of the `SupportTree`. The root's part of one is the whole vector.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn, cast

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.methods.tracked.wide import WideState
from mpiopt.solver.confirmation.examination import Examiner, Finding, Occasion
from mpiopt.solver.confirmation.probe import Function
from mpiopt.solver.monitor import Measurement
from mpiopt.solver.plan import Plan
from mpiopt.solver.schedule import Flags
from mpiopt.solver.stopping import Scale, relative_error
from mpiopt.solver.tracked_monitor import TrackedMonitor


class _NeedsAgents(Exception):
    """Ends an examination that the root cannot finish by itself."""


class _NoAgents:
    """A `Function` that cannot be called."""

    def __getattr__(self, name: str) -> NoReturn:
        raise _NeedsAgents


class SupportMonitor(TrackedMonitor):
    """Estimates from a `WideState`, and measures exactly on demand. All methods are collective.

    An estimate takes F, ∇F and D from the root's model. It leaves the agents' own gradients out of
    the error's denominator, so it errs on the high side.
    """

    estimates_need_scale = False
    # Beside a wide vector these few numbers cost nothing, and rounding them would take time.
    _report_codec = None

    def __init__(self, plan: Plan, start: Floats, clock: Callable[[], float]) -> None:
        super().__init__(plan, start, clock)
        assert plan.context.supports is not None
        self._problem = plan.context.supports
        self._tree = self._problem.tree
        root = self._tree.root
        self._whole = slice(0) if root is None else self._tree.parts[root]

    def whole(self, local: Floats) -> Floats:
        # Only a result, a checkpoint and a callback ask for this.
        return self._network.world.from_holder(local[self._whole] if self._is_at_root else None)

    def local(self, whole: Floats) -> Floats:
        return self._tree.local(whole)

    def check_start(self, starts: Floats) -> None:
        # The whole objectives name the fault, but take vectors of all d unknowns.
        if self.start.any() or not np.isfinite(self._values_at(self.start)).all():
            super().check_start(starts)

    def first_scale(self, state: Any) -> Scale:
        reach = abs(self.local(self.start))
        return Scale(np.zeros_like(reach), reach, iteration=-1)

    def observe(self, values: Floats, gradients: Floats, scale: Scale, flags: Flags) -> None:
        # The root has F already, so only the flags travel.
        rows = np.tile(flags.as_row()[1:].astype(np.uint8), (len(self._tree.parts), 1))
        self._trial_means = self.sweeps.up(rows, np.maximum)

    def estimate(self, state: WideState, scale: Scale, flags: Flags) -> Measurement:
        if self._trial_means is None:
            self.observe(np.empty(0), np.empty(0), scale, flags)
        means = self._take_trial_means()
        x = state.point.rows
        measures = None
        if self._is_at_root:
            model = state.model.rows
            own = x[self._whole]
            value = float(model.value[0])
            gradient = model.gradient[0]
            diagonal = model.diagonal[0]
            excess = float(gradient @ (gradient / diagonal))
            squared_size = float(own @ (own * diagonal))
            decrease = max(0.0, self.first_objective - value)
            error = relative_error(excess, squared_size, abs(value), decrease, squared_size)
            measures = (value, gradient, error)
        return self._reported(x, measures, means, None, exact=False)

    def measure(self, state: Any, scale: Scale, agreed: bool, flags: Flags) -> Measurement:
        x = state.point.rows
        problem = self._problem
        tree = self._tree
        losses = problem.at(x)
        gradients = problem.terms.gradients(losses)
        pairs = zip(gradients, tree.parts, strict=True)
        spreads = np.array([own @ (own * scale.inverse[part]) for own, part in pairs])
        terms = self._leading_terms(losses.values, spreads, flags)
        total = tree.sum(terms, gradients, 8, self.sweeps.ledger)
        if tree.root is None or total is None:
            return self._reported(x, None, terms[:0, 2:], None, exact=True)

        agents = self._network.agents
        own = x[self._whole]
        scale = scale.mapped(lambda local: local[self._whole])
        of_data = gradients[tree.root] / agents
        gradient = problem.gradient(own, gradients[tree.root])
        # Adding the penalty's gradient to every agent's moves their mean, and keeps their variance.
        variance = total[1] / agents - of_data @ (of_data * scale.inverse)
        spread = max(variance, 0.0) + float(gradient @ (gradient * scale.inverse))
        point = self._point(own, problem.value(own, total[0]), gradient, spread, scale)
        return self._reported(x, self._measures(point, scale), total[None, 2:], point, exact=True)

    def measure_scale(self, x: Floats, reach: Floats, iteration: int) -> Scale:
        tree = self._tree
        ledger = self.sweeps.ledger
        diagonals = self._problem.terms.diagonals(self._problem.at(x))
        tree.sum(np.empty((len(diagonals), 0)), diagonals, 8, ledger)
        curvature = None
        if tree.root is not None:
            of_penalty = self._problem.penalty.hessian_diagonal(x[self._whole])
            of_data = diagonals[tree.root] / self._network.agents
            curvature = np.nan_to_num(abs(of_data + of_penalty), posinf=0.0)
        _, parts = tree.broadcast(np.empty(0), 0, curvature, 8, ledger)
        return Scale(np.concatenate(parts), np.fmax(reach, abs(x)), iteration)

    def examine(
        self,
        examiner: Examiner,
        found: Measurement,
        scale: Scale,
        occasion: Occasion,
        must_stop: Callable[[], bool],
    ) -> Finding | None:
        # The penalty nearly always settles it. Only otherwise do all agents need the whole of x.
        rows = np.full((int(self._is_at_root), len(Finding().as_row())), math.nan)
        if self._is_at_root:
            try:
                rows[0] = self._examined(examiner, cast(Function, _NoAgents()), found, occasion)
            except _NeedsAgents:
                rows[0, 0] = -1
        row = self.sweeps.down(rows)
        if row[0] >= 0:
            return Finding.from_row(row)

        def sent_whole(local: Floats) -> Floats:
            return self.sweeps.down(local[self._whole].reshape(len(rows), len(self.start)))

        found = replace(found, mean=sent_whole(found.mean))
        scale = replace(scale, curvature=sent_whole(scale.curvature))
        return super().examine(examiner, found, scale, occasion, must_stop)

    def value(self, x: Floats) -> float:
        means = self.sweeps.mean(self._values_at(x)[:, None]) + self._problem.penalty.value(x)
        return float(self.sweeps.down(means).item())

    @property
    def _is_at_root(self) -> bool:
        return self._tree.root is not None

    def _values_at(self, whole: Floats) -> Floats:
        return self._problem.at(self.local(whole)).values

    def _largest(self, x: Floats) -> float:
        # Only the root could tell. But F is strongly convex and never rises, so x cannot run away.
        return 0.0
