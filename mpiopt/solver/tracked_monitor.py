"""The monitor of a tracked method on the tree, which reads the sums that the method has made.

The root already holds ∇F, and all agents share x to the bit. So a few bytes on each edge give an
*estimate* of the error. Only a point that may end the run has its gradient summed again, exactly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpiopt.arrays import Floats, dot, norm
from mpiopt.network.mixing.codecs import Bits, Codec, Joined, Plain, Shortened
from mpiopt.solver.confirmation.model import Point
from mpiopt.solver.monitor import Measurement, Monitor
from mpiopt.solver.plan import Plan
from mpiopt.solver.schedule import FLAGS, Flags
from mpiopt.solver.stopping import Scale

_FLAGGED = slice(2, 2 + FLAGS)  # Their place among the leading terms.

# F, ∇F and the error.
Measures = tuple[float, Floats, float]


class TrackedMonitor(Monitor):
    """Estimates from a `TrackedState`, and measures exactly on demand. All methods are collective.

    The terms of an estimate follow the method's own sum up the tree, and the root's report follows
    its broadcast down. So no rank waits for a further sweep.
    """

    has_estimates = True
    # An estimate's terms are f_i, the spread and the flags. Its report is F, the gradient's norm,
    # the error, the seconds and the flags.
    _terms_codec = Joined([Plain(1), Shortened(1), Bits(FLAGS)])
    _report_codec: Codec | None = Joined([Plain(1), Shortened(3), Bits(FLAGS)])

    def __init__(self, plan: Plan, start: Floats, clock: Callable[[], float]) -> None:
        super().__init__(plan, start, clock)
        self._metric_is_diagonal = self._has_diagonal and getattr(plan.method, "scaled", True)
        own_samples = int(self._context.objectives.samples.sum())
        self._samples = sum(self._network.world.allgather(own_samples))
        self._trial_means: Floats | None = None

    def first_scale(self, state: Any) -> Scale:
        if not self._metric_is_diagonal:
            return super().first_scale(state)
        # The method has just summed D, and for estimates the agents need only its first digits.
        metric = state.regions.rows.model.metric
        rough = self.sweeps.down(metric, Shortened(len(self.start), bits=16))
        return Scale(rough, abs(self.start), iteration=-1)

    def observe(self, values: Floats, gradients: Floats, scale: Scale, flags: Flags) -> None:
        terms = self._leading_terms(values, self._spreads(gradients, scale), flags)
        self._trial_means = self.sweeps.mean(terms, self._terms_codec)

    def estimate(self, state: Any, scale: Scale, flags: Flags) -> Measurement:
        if self._trial_means is None or state.plan.rejects:
            self.observe(state.value, state.gradient, scale, flags)
        means = self._take_trial_means()
        point = None
        for root, mean in zip(self.sweeps.root, means, strict=True):
            gradient = state.gradient_tracker[root] / self._network.agents
            point = self._point(state.x[root], mean[0], gradient, mean[1], scale)
        measures = self._measures(point, scale)
        return self._reported(state.x[0].copy(), measures, means[:, _FLAGGED], None, exact=False)

    def measure(self, state: Any, scale: Scale, agreed: bool, flags: Flags) -> Measurement:
        x = state.x[0].copy()
        values, gradients = self._objectives.values_and_gradients(state.x)
        terms = self._leading_terms(values, self._spreads(gradients, scale), flags)
        codec = Joined([self._terms_codec, Plain(len(x))])
        means = self.sweeps.mean(np.hstack([terms, gradients]), codec)
        point = None
        for mean in means:
            point = self._point(x, mean[0], mean[-len(x) :], mean[1], scale)
        return self._reported(
            x, self._measures(point, scale), means[:, _FLAGGED], point, exact=True
        )

    def measure_again(
        self, state: Any, found: Measurement, scale: Scale, flags: Flags
    ) -> Measurement:
        return self.measure(state, scale, True, flags)

    def _take_trial_means(self) -> Floats:
        """Return what `observe` has summed, in the shapes of `Sweeps.up`, and forget it."""
        means = self._trial_means
        self._trial_means = None
        assert means is not None
        return means

    def _spreads(self, gradients: Floats, scale: Scale) -> Floats:
        return dot(gradients * scale.inverse, gradients)

    def _leading_terms(self, values: Floats, spreads: Floats, flags: Flags) -> Floats:
        terms = np.empty((len(values), 2 + FLAGS))
        terms[:, 0] = values
        terms[:, 1] = spreads
        terms[:, 2:] = flags.as_row()[1:]
        return terms

    def _measures(self, point: Point | None, scale: Scale) -> Measures | None:
        if point is None:
            return None
        return point.value, point.gradient, scale.error(point)

    def _reported(
        self, x: Floats, measures: Measures | None, flags: Floats, point: Point | None, exact: bool
    ) -> Measurement:
        """Tell every rank the root's `measures`, and the `flags` that it has merged."""
        report = np.empty((len(flags), 4 + FLAGS))
        if measures is not None:
            value, gradient, error = measures
            report[0, :4] = value, norm(self._in_user_coordinates(gradient)), error, self._clock()
            report[0, 4:] = flags[0]
        codec = Joined([Plain(4), Bits(FLAGS)]) if exact else self._report_codec
        row = self.sweeps.down(report, codec)
        objective, gradient_norm, error = row[:3].tolist()
        return Measurement(
            mean=x,
            largest=self._largest(x),
            objective=objective,
            gradient_norm=gradient_norm,
            consensus=0.0,
            error=error,
            bytes=self._network.ledger.on_tree,
            counts=self._counts(),
            flags=Flags.from_row(row[3:]),
            point=point,
            is_exact=exact,
        )

    def _counts(self) -> tuple[int, ...]:
        """Return all agents' evaluations. A tracked method has every agent make the same calls."""
        values, gradients, _, hessians = self._context.objectives.counts[0].tolist()
        agents = self._network.agents
        return agents * values, agents * gradients, self._samples * gradients, agents * hessians
