"""What the tracked methods do differently when F has a nonsmooth term h: an L1 penalty, or bounds.

A step minimises the model plus h, and the Armijo test takes ∇f(x)ᵀs + h(x + s) − h(x) for its
slope. An average of the roots' steps would have no exact zeros. So the roots take turns: one
proposes the step, and all agents take it to the bit.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from mpiopt.arrays import Bools, Floats
from mpiopt.methods.base import Context
from mpiopt.methods.tracked.acceptance import Trial
from mpiopt.methods.tracked.messages import RoundPlan, adopt_step
from mpiopt.methods.tracked.state import M, TrackedState
from mpiopt.methods.tracked.trust_region import TrackedMethod
from mpiopt.network.mixing.codecs import Plain
from mpiopt.problems.nonsmooth import Nonsmooth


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
        change = nonsmooth_of(context).change(trial.x, point[mixer.roots])
        trial = replace(trial, change=trial.change + change, nonsmooth_change=change)
        return super().completed(context, trial, point, tracker)

    def proposed_steps(
        self, context: Context, model: M, x: Floats, trial: Trial, radius: Floats, iteration: int
    ) -> Floats:
        steps = np.zeros_like(trial.gradient)
        for root in np.flatnonzero(_is_proposer(context, iteration)).tolist():
            point = x[context.mixer.roots[root]]
            steps[root] = self.proximal_step(
                context, model, root, point, trial.gradient[root], radius[root]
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


def _is_proposer(context: Context, iteration: int) -> Bools:
    """Return which of this rank's roots has its turn. A tree has only one."""
    agents = context.owned.start + context.mixer.roots
    return (agents == iteration % context.agents) | context.mixer.exact
