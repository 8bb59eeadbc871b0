"""The trust-region method that the tracked methods share.

It is Algorithm 4.1 of Nocedal and Wright, with two changes. The Armijo test decides on acceptance,
and a rejected step is cut back along its own line, as in their section 3.5.

Gradient tracking brings ∇F to the mixer's *roots*: the root of the tree, or else every agent. Each
root keeps a quadratic model of F and proposes the next step. An iteration has two exchanges, a sum
to the roots and a broadcast from them.

Arrays of the agents have a rows on a rank, and those of the roots have k.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpiopt.arrays import Floats, dot
from mpiopt.methods.base import Context, Method
from mpiopt.methods.state import Ragged
from mpiopt.methods.tracked import tracking
from mpiopt.methods.tracked.acceptance import (
    Trial,
    armijo_test,
    is_correctable,
    updated_radius,
    value_noise,
)
from mpiopt.methods.tracked.messages import (
    CORRECT,
    FROM_ZERO,
    RoundPlan,
    agree_on_trial,
    sum_to_roots,
)
from mpiopt.methods.tracked.state import M, TrackedState, TrustRegion
from mpiopt.network.mixing.codecs import Codec


class TrackedMethod(Method[TrackedState[M]]):
    """The trust-region iteration. A subclass supplies the model and solves its subproblem."""

    accuracy: float

    def init(self, context: Context, x: Floats) -> TrackedState[M]:
        if not context.common_start:
            x = tracking.mean_of_starts(context, x)
        return self.start_at(context, x)

    def step(self, context: Context, state: TrackedState[M], iteration: int) -> TrackedState[M]:
        if state.plan.starts_from_zero:
            return self.start_at(context, np.zeros_like(state.x))
        region = state.regions.rows

        # 1. Evaluate F and ∇F at the trial point x + s. This is the first exchange.
        moved, trial = tracking.evaluate_trial(context, state, self.accuracy, self.local_curvature)
        trial, tracker = self.completed(context, trial, moved.x, moved.gradient_tracker)
        moved = replace(moved, gradient_tracker=tracker)

        # 2. Test for sufficient decrease, and update the radius Δ. A step that fails the test may
        #    get a second-order correction in place of being shortened.
        corrections = self._tried_corrections(context, region, trial, iteration)
        is_corrected = corrections.any(axis=1)
        backtrack_factor = np.where(is_corrected, CORRECT, armijo_test(trial, region.model.metric))
        radius = updated_radius(trial, region.model.metric, region.radius)

        # 3. Update the model, and minimise it within ‖s‖_D ≤ Δ. That is done before the other
        #    roots' verdicts are known, so that the step can travel with the votes.
        model = region.model
        steps = corrections
        if not is_corrected.all() and (backtrack_factor <= CORRECT).all():
            model = self.updated_model(context, model, trial)
            steps = self.proposed_steps(context, model, moved.x, trial, radius, iteration)
            steps[is_corrected] = corrections[is_corrected]

        # 4. Agree on the verdict and on the next trial point. This is the second exchange.
        votes = self._votes(context, state, trial, model, backtrack_factor, iteration)
        point, plan = self.agreed_trial(context, state.plan, votes, moved.x, steps, iteration)

        # 5. Stay at x and correct s or backtrack, or else move to x + s.
        if plan.corrects:
            return _stay(state, plan, point, replace(region, corrected_rise=trial.change))
        if plan.rejects:
            return self._backtrack(context, state, plan)
        region = TrustRegion(
            model=model,
            radius=radius,
            consensus_error_bound=self.consensus_error(context, model, moved.x, steps, point),
            total_decrease=region.total_decrease + abs(trial.change),
            peak_gradient=tracking.peak_gradient(state, trial),
            corrected_rise=np.zeros_like(radius),
        )
        regions = replace(state.regions, rows=region)
        return replace(moved, trial_point=point, plan=plan, regions=regions)

    def local_curvature(
        self, context: Context, x: Floats, bits: int, step: Floats | None
    ) -> tuple[Floats, Codec]:
        """Return each agent's share of what the model is refreshed from, and how it travels.

        `step` (a, d) has led to the trial point x. At the start it is None. Only a method
        that votes for refreshes needs this.
        """
        raise NotImplementedError

    @abstractmethod
    def first_plan(self, context: Context) -> RoundPlan:
        """Return the plan for the start."""

    def first_model(self, context: Context, start: Trial) -> M:
        """Return the model at the start. A method with its own `start_at` does not need this."""
        raise NotImplementedError

    @abstractmethod
    def refresh_votes(self, context: Context, model: M, trial: Trial, iteration: int) -> Floats:
        """Return each root's votes on the next trial's refresh and bits, of shape (2, k)."""

    @abstractmethod
    def updated_model(self, context: Context, model: M, trial: Trial) -> M:
        """Return the model at the trial point. It is dropped if another root rejects the point."""

    @abstractmethod
    def solve_subproblem(
        self, context: Context, model: M, gradient: Floats, radius: Floats
    ) -> Floats:
        """Return each root's next step s, which about minimises gᵀs + sᵀBs/2 for ‖s‖_D ≤ Δ."""

    @abstractmethod
    def quadratic_form(self, model: M, vectors: Floats) -> Floats:
        """Return vᵀBv for each root's row v of `vectors`, or an estimate of it."""

    def completed(
        self, context: Context, trial: Trial, point: Floats, tracker: Floats
    ) -> tuple[Trial, Floats]:
        """Return the trial of `point` (a, d) as it is judged, and the agents' trackers there."""
        return self.unpacked(trial), tracker

    def proposed_steps(
        self, context: Context, model: M, x: Floats, trial: Trial, radius: Floats, iteration: int
    ) -> Floats:
        """Return each root's step from the agents' x (a, d), to which the `trial` has led."""
        return self.solve_subproblem(context, model, trial.gradient, radius)

    def agreed_trial(
        self,
        context: Context,
        plan: RoundPlan,
        votes: RoundPlan,
        x: Floats,
        steps: Floats,
        iteration: int,
    ) -> tuple[Floats, RoundPlan]:
        """Turn the roots' `steps` and `votes` into the next trial point and plan. Collective."""
        return agree_on_trial(context.mixer, plan, self.accuracy, votes, x, steps)

    def consensus_error(
        self, context: Context, model: M, x: Floats, steps: Floats, point: Floats
    ) -> Floats:
        """Return vᵀBv for the move v from each root's proposal x + s to the agreed `point`."""
        roots = context.mixer.roots
        return self.quadratic_form(model, point[roots] - (x[roots] + steps))

    def unpacked(self, trial: Trial) -> Trial:
        """Take out of the trial's curvature whatever else `local_curvature` has sent with it."""
        return trial

    def corrections(self, context: Context, model: M, trial: Trial, iteration: int) -> Floats:
        """Return each root's c for which s + c may lower F where s raised it, or else zero."""
        return np.zeros_like(trial.step)

    def start_at(self, context: Context, x: Floats) -> TrackedState[M]:
        """Return the state from which the method starts, or starts afresh, at x. Collective."""
        return self.start_with(context, x, self.first_model)

    def continued(self, context: Context, state: TrackedState[M]) -> TrackedState[M]:
        """Start from the x and the model of `state`, under the context's penalty. Collective."""
        model = state.regions.rows.model
        started = self.start_with(context, state.x, lambda context, start: model, warm=state)
        return replace(state, **vars(started))

    def start_with(
        self,
        context: Context,
        x: Floats,
        first_model: Callable[[Context, Trial], M],
        warm: TrackedState[M] | None = None,
    ) -> TrackedState[M]:
        """Make the `first_model` at x, and agree on the first trial. Collective.

        A convex fit goes on from zero if F is lower there. Far from its minimiser, its losses are
        straight lines with kinks, or exponentials, and a quadratic model says little of either.
        A `warm` state is near the minimiser, and is spared that comparison. Its tracker goes on.
        """
        mixer = context.mixer
        value, gradient = context.objectives.values_and_gradients(x)
        if warm is None:
            plan = self.first_plan(context)
            tracker = gradient
            excess = _excess_over_zero(context, x, value)
        else:
            plan = RoundPlan.first(refresh=False, bits=warm.plan.precision)
            tracker = warm.gradient_tracker + (gradient - warm.gradient)
            excess = np.zeros(len(x))
        shares = None
        if plan.refreshes:
            shares = self.local_curvature(context, x, plan.precision, None)
        tracker, excess, curvature = sum_to_roots(
            mixer, plan, self.accuracy, tracker, excess, shares
        )

        # The start is treated as a trial step of length zero, with no bound on the next.
        root_x = x[mixer.roots]
        zero = np.zeros(len(root_x))
        mean_gradient = mixer.share * tracker[mixer.roots]
        start = Trial(
            root_x, 0 * root_x, mean_gradient, mean_gradient, zero, curvature, plan.precision
        )
        start, tracker = self.completed(context, start, x, tracker)
        model = first_model(context, start)
        radius = np.full(len(root_x), np.inf)
        steps = self.proposed_steps(context, model, x, start, radius, -1)

        refresh, bits = self.refresh_votes(context, model, start, -1)
        # A sum that has overflowed may be NaN, and then counts as an excess.
        restart = np.where(excess <= 0, 0.0, FROM_ZERO)
        votes = RoundPlan(refresh, bits, restart, value_noise(root_x, model.metric), zero, zero)
        point, plan = self.agreed_trial(context, plan, votes, x, steps, -1)
        bound = self.consensus_error(context, model, x, steps, point)
        region = TrustRegion(model, radius, bound, zero, abs(start.gradient), zero)
        regions = Ragged(region, np.bincount(mixer.roots, minlength=len(x)))
        return TrackedState(x, value, gradient, tracker, point, plan, regions)

    def _tried_corrections(
        self, context: Context, region: TrustRegion[M], trial: Trial, iteration: int
    ) -> Floats:
        """Return the `corrections` of those roots for which F rose, and by little enough."""
        is_tried = is_correctable(trial, region.corrected_rise)
        if not is_tried.any():
            return np.zeros_like(trial.step)
        corrections = self.corrections(context, region.model, trial, iteration)
        return np.where(is_tried[:, None], corrections, 0.0)

    def _votes(
        self,
        context: Context,
        state: TrackedState[M],
        trial: Trial,
        model: M,
        backtrack_factor: Floats,
        iteration: int,
    ) -> RoundPlan:
        """Return the roots' votes on this trial and the next. `model` is the one after it."""
        region = state.regions.rows
        refresh, bits = self.refresh_votes(context, region.model, trial, iteration)
        return RoundPlan(
            refresh=refresh,
            bits=bits,
            restart=tracking.restart_votes(trial, tracking.peak_gradient(state, trial)),
            value_noise=value_noise(state.trial_point[context.mixer.roots], model.metric),
            backtrack_factor=backtrack_factor,
            restore_consensus=tracking.consensus_votes(context, region, trial, backtrack_factor),
        )

    def _backtrack(
        self, context: Context, state: TrackedState[M], plan: RoundPlan
    ) -> TrackedState[M]:
        """Reject the trial. Try a shorter step, or first remove the disagreement that spoilt it."""
        region = state.regions.rows
        factor = 2.0 if plan.restores_consensus else plan.backtrack_factor[0]
        step = (state.trial_point - state.x) / factor
        length = np.sqrt(dot(region.model.metric, step[context.mixer.roots] ** 2))
        region = replace(region, radius=np.where(length > 0, length, region.radius))
        if not plan.restores_consensus:
            return _stay(state, plan, state.x + step, region)
        point = tracking.in_consensus(context, state, plan, self.accuracy)
        region = replace(region, consensus_error_bound=np.zeros_like(length))
        return _stay(state, plan, point, region)


def _stay(
    state: TrackedState[M], plan: RoundPlan, point: Floats, region: TrustRegion[M]
) -> TrackedState[M]:
    """Return the state that keeps its x, and tries `point` next."""
    # These two were voted on for the rejected point, and the agents stay at the old one.
    plan = replace(plan, restart=state.plan.restart, value_noise=state.plan.value_noise)
    regions = replace(state.regions, rows=region)
    return replace(state, trial_point=point, plan=plan, regions=regions)


def _excess_over_zero(context: Context, x: Floats, value: Floats) -> Floats:
    """Return each agent's f_i(x) − f_i(0) in a convex fit, and else zero, of shape (a,).

    Of any other objective, zero may be outside the domain, or lead to another minimum.
    """
    objectives = context.objectives
    is_compared = np.array([agent.is_convex_fit for agent in objectives.agents]) & x.any(axis=1)
    zero = np.zeros_like(x)
    if nonsmooth := context.nonsmooth:
        zero = nonsmooth.project(zero)
        is_compared &= (x != zero).any(axis=1)
        value = value + nonsmooth.change(zero, x)
    at_zero = objectives.values(zero, where=is_compared)
    return np.where(is_compared, value - at_zero, 0.0)
