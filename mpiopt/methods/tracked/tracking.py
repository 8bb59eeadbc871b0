"""Gradient tracking: how the roots learn ∇F and the change in F from the agents' own functions.

The trackers' rounding and the agents' disagreement blur both. The votes here ask for a remedy.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpiopt.arrays import Floats, dot
from mpiopt.methods.base import Context
from mpiopt.methods.tracked.acceptance import Trial, value_change
from mpiopt.methods.tracked.messages import RoundPlan, sum_to_roots
from mpiopt.methods.tracked.state import M, TrackedState, TrustRegion
from mpiopt.network.mixing.codecs import Codec
from mpiopt.problems.precision import working_precision

# If the consensus error may exceed this share of the promised decrease, it may be what rejected
# the step, and a shorter step would fare no better.
_CONSENSUS_SHARE = 0.05
# Noise in the gradients sets the roots' models apart, and the bound on the consensus error then
# excuses real rises. So the excuse is held to this multiple of `accuracy` times the decrease
# promised, which binds only where the mixing is tight.
_EXCUSE_PER_ACCURACY = 1e4
# Once a tracked entry has fallen to this share of its peak, the tracker's rounding starts to show.
_DRIFT = 1e-13
_START_ACCURACY = 1e-12  # To which different starts are averaged.

# The signature of `TrackedMethod.local_curvature`.
LocalCurvature = Callable[[Context, Floats, int, Floats | None], tuple[Floats, Codec]]


def evaluate_trial(
    context: Context, state: TrackedState[M], accuracy: float, local_curvature: LocalCurvature
) -> tuple[TrackedState[M], Trial]:
    """Return the state moved to the trial point, and what the roots learn of it. Collective."""
    mixer, plan, point = context.mixer, state.plan, state.trial_point
    value, gradient = context.objectives.values_and_gradients(point, trial=True)
    is_inside = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
    shares = None
    if plan.refreshes:
        # An objective need not have a Hessian outside its domain, and asking might raise.
        safe_point = np.where(is_inside[:, None], point, state.x)
        shares = local_curvature(context, safe_point, plan.precision, safe_point - state.x)
        is_inside &= np.isfinite(shares[0]).all(axis=1)
        shares[0][~is_inside] = 0.0

    step = point - state.x
    change = _local_change(context, state, value, gradient, accuracy)
    if plan.restores_consensus:
        # The agents' mean has not moved, so there is nothing to test or to learn from.
        change[:] = 0.0
        step[:] = 0.0
    if plan.restarts:
        tracker = gradient + 0.0
    else:
        tracker = state.gradient_tracker + (gradient - state.gradient)
    # A NaN in the sum tells the roots that the point is outside.
    change[~is_inside] = np.nan
    tracker[~is_inside] = 0.0
    tracker, change, curvature = sum_to_roots(mixer, plan, accuracy, tracker, change, shares)
    context.show_trial(value, gradient)

    trial = Trial(
        x=state.x[mixer.roots],
        step=step[mixer.roots],
        old_gradient=mixer.share * state.gradient_tracker[mixer.roots],
        gradient=mixer.share * tracker[mixer.roots],
        change=change,
        curvature=curvature,
        bits=plan.precision,
    )
    moved = replace(state, x=point, value=value, gradient=gradient, gradient_tracker=tracker)
    return moved, trial


def _local_change(
    context: Context, state: TrackedState[M], value: Floats, gradient: Floats, accuracy: float
) -> Floats:
    """Return each agent's term of F(x + s) − F(x), from its `value` and `gradient` at x + s."""
    step = state.trial_point - state.x
    change = value_change(
        values=(state.value, value),
        slopes=(dot(state.gradient, step), dot(gradient, step)),
        noise=state.plan.value_noise,
        precision=lambda row: working_precision(context.objectives.agents[row], state.x[row]),
    )
    # Taking out each agent's own slope leaves the sum alone, and the terms small and alike.
    change -= dot(state.gradient - state.gradient_tracker, step)
    region = state.regions.rows
    excused = np.minimum(region.consensus_error_bound, accuracy * region.total_decrease)
    roots = context.mixer.roots
    promised = np.ravel(context.mixer.share) * abs(dot(state.gradient_tracker[roots], step[roots]))
    change[roots] -= np.minimum(excused, _EXCUSE_PER_ACCURACY * accuracy * promised)
    return change


def mean_of_starts(context: Context, x: Floats) -> Floats:
    """Bring the agents together, since the roots model F at a single point. Collective."""
    return context.mixer.consensus(x, _START_ACCURACY)


def in_consensus(
    context: Context, state: TrackedState[M], plan: RoundPlan, accuracy: float
) -> Floats:
    """Return the agents' x, mixed tightly as the `plan` to restore consensus asks. Collective."""
    tight = replace(plan, restart=state.plan.restart).mixing_accuracy(accuracy)
    return context.mixer.consensus(state.x, tight)


def peak_gradient(state: TrackedState[M], trial: Trial) -> Floats:
    """Return the largest size of each entry of the tracked gradient since its last restart."""
    if state.plan.restarts:
        return abs(trial.gradient)
    return np.maximum(abs(trial.gradient), state.regions.rows.peak_gradient)


def restart_votes(trial: Trial, peak: Floats) -> Floats:
    """Vote to restart a tracker that has shrunk to the rounding of what it once held."""
    return (abs(trial.gradient) < _DRIFT * peak).any(axis=1).astype(float)


def consensus_votes(
    context: Context, region: TrustRegion[M], trial: Trial, backtrack_factor: Floats
) -> Floats:
    """Vote to restore consensus where its error may be what rejected the step."""
    if context.mixer.exact:
        return np.zeros_like(backtrack_factor)
    is_blurred = region.consensus_error_bound > _CONSENSUS_SHARE * abs(trial.slope)
    return ((backtrack_factor > 0) & is_blurred).astype(float)
