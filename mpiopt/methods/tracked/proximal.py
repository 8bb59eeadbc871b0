"""What the tracked methods do differently when F has a nonsmooth term h: an L1 penalty, or bounds.

A step minimises the model plus h, and the Armijo test takes ∇f(x)ᵀs + h(x + s) − h(x) for its
slope. An average of the roots' steps would have no exact zeros. So the roots take turns: one
proposes the step, and all agents take it to the bit.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from mpiopt.arrays import Bools, Floats, dot
from mpiopt.methods.base import Context
from mpiopt.methods.tracked.acceptance import Trial
from mpiopt.methods.tracked.messages import RoundPlan, adopt_step
from mpiopt.methods.tracked.state import M, TrackedState
from mpiopt.methods.tracked.trust_region import TrackedMethod
from mpiopt.network.mixing.codecs import Plain
from mpiopt.problems.nonsmooth import Nonsmooth

_POLE = 1e8  # The slope at a pole is this many times that at the start of the step.
_NEAR = 1e-12  # As a share of the size of x.


class ProximalMethod(TrackedMethod[M]):
    """The trust-region iteration with proximal steps. A subclass supplies `proximal_step`."""

    # One root's tracker stands for the gradient, so gossip mixes the trackers once more, to this.
    tracker_accuracy: ClassVar[float]

    @abstractmethod
    def proximal_step(
        self, context: Context, model: M, root: int, x: Floats, gradient: Floats, radius: float
    ) -> Floats:
        """Return the step (d,) of one `root`, which about minimises its model plus h(x + s)."""

    def start_at(self, context: Context, x: Floats) -> TrackedState[M]:
        if not (context.common_start or context.mixer.exact):
            # The mean of different starts is not the same to the bit everywhere.
            x = context.maximum(x)
        return super().start_at(context, nonsmooth_of(context).project(x))

    def completed(
        self, context: Context, trial: Trial, point: Floats, tracker: Floats
    ) -> tuple[Trial, Floats]:
        mixer = context.mixer
        if not mixer.exact:
            tracker = mixer.sum(tracker, Plain(tracker.shape[1]), self.tracker_accuracy)
            trial = replace(trial, gradient=mixer.share * tracker[mixer.roots])
        nonsmooth = nonsmooth_of(context)
        ends = point[mixer.roots]
        change = nonsmooth.change(trial.x, ends)
        trial = replace(trial, change=trial.change + change, nonsmooth_change=change)
        if nonsmooth.has_bounds:
            # A bound such as 1e-30 may guard a logarithm. No model leads back from so near a pole,
            # so a step that lands there counts as one that has left the domain.
            has_landed = (trial.step != 0) & nonsmooth.is_at_bound(ends)
            rise = dot(trial.gradient * has_landed, trial.step)
            slopes = dot(abs(trial.old_gradient) + nonsmooth.l1, abs(trial.step))
            is_at_pole = rise > _POLE * slopes
            trial = replace(trial, change=np.where(is_at_pole, np.nan, trial.change))
        return super().completed(context, trial, point, tracker)

    def proposed_steps(
        self, context: Context, model: M, x: Floats, trial: Trial, radius: Floats, iteration: int
    ) -> Floats:
        steps = np.zeros_like(trial.gradient)
        for root in np.flatnonzero(_is_proposer(context, iteration)).tolist():
            point = x[context.mixer.roots[root]]
            gradient = trial.gradient[root]
            steps[root] = _onto_kinks(nonsmooth_of(context), point, gradient, model.metric[root])
            if not steps[root].any():
                steps[root] = self.proximal_step(
                    context, model, root, point, gradient, radius[root]
                )
        return np.nan_to_num(steps, nan=0.0)

    def agreed_trial(
        self,
        context: Context,
        plan: RoundPlan,
        votes: RoundPlan,
        x: Floats,
        steps: Floats,
        iteration: int,
    ) -> tuple[Floats, RoundPlan]:
        steps, plan = adopt_step(
            context.mixer, plan, votes, steps, _is_proposer(context, iteration)
        )
        return nonsmooth_of(context).moved(x, steps), plan

    def consensus_error(
        self, context: Context, model: M, x: Floats, steps: Floats, point: Floats
    ) -> Floats:
        return np.zeros(len(steps))

    def corrections(self, context: Context, model: M, trial: Trial, iteration: int) -> Floats:
        return np.zeros_like(trial.step)


def nonsmooth_of(context: Context) -> Nonsmooth:
    assert context.nonsmooth is not None
    return context.nonsmooth


def along_step(context: Context, trial: Trial) -> Trial:
    """Return the trial with the slopes of F, h included, in the entries that have moved.

    The change of gradient stays as it is. Where F is straight, a secant pair is made of the slopes.
    """
    slopes = nonsmooth_of(context).least_subgradient(trial.x, trial.old_gradient)
    slopes[trial.step == 0] = 0.0
    return replace(trial, old_gradient=slopes, gradient=slopes + trial.gradient_change)


def _onto_kinks(nonsmooth: Nonsmooth, x: Floats, gradient: Floats, metric: Floats) -> Floats:
    """Return the step that puts each entry on its kink if it is all but there, and is pushed on.

    What that gains is lost in the rounding of any other entry's move. So such a step would be
    cut back again and again, and the zeros would never be exact.
    """
    free = np.flatnonzero(~nonsmooth.is_at_kink(x))
    of_free = nonsmooth.restricted(free)
    slopes = of_free.least_subgradient(x[free], gradient[free])
    ends, reaches = of_free.reaches(x[free], -slopes / metric[free])
    moves = ends - x[free]
    is_near = (reaches < 1) & (metric[free] * moves**2 < _NEAR**2 * (metric @ x**2))
    step = np.zeros_like(x)
    step[free[is_near]] = moves[is_near]
    return step


def _is_proposer(context: Context, iteration: int) -> Bools:
    """Return which of this rank's roots has its turn. A tree has only one."""
    agents = context.owned.start + context.mixer.roots
    return (agents == iteration % context.agents) | context.mixer.exact
