"""Gradient tracking over one-way links.

R is the graph's W, whose rows sum to one: an agent *pulls* an average. The columns of C sum to one:
an agent *pushes* shares of its value, which keeps the agents' sum. On two-way links both are W.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.methods.base import Context, Traits
from mpiopt.methods.parts.polynomials import IDENTITY, W, eigenvalue_range, step_limit
from mpiopt.methods.parts.rules import Identity
from mpiopt.methods.parts.step_control import PATIENCE, StepControl, StepControlled
from mpiopt.methods.settings import setting


@dataclass(frozen=True)
class PushState:
    """x, the tracker y and ∇f(x), each of shape (a, d), and the push-sum weights v (a, 1)."""

    x: Floats
    gradient_tracker: Floats
    gradient: Floats
    weight: Floats


@dataclass(frozen=True)
class PushTracking(StepControlled[PushState]):
    """What the two methods share: they start from y = ∇f(x), and the y_i keep its sum."""

    step_size: float | None = setting(None, "the step α (derived)", above=0)

    @property
    def traits(self) -> Traits:
        return Traits(
            memory="O(d)", message="2d", mixers=("gossip",), patience=PATIENCE, one_way=("gossip",)
        )

    @property
    def derives_constants(self) -> bool:
        return self.step_size is None

    def start(self, context: Context, control: StepControl, x: Floats) -> PushState:
        gradient = context.objectives.gradients(x)
        return PushState(x, gradient, gradient, np.ones((len(x), 1)))

    def chosen_step(self, context: Context, control: StepControl) -> float:
        """Return α. Not collective."""
        if self.step_size:
            return self.step_size
        mixer = context.mixer
        if context.network.layout.is_directed:
            # The eigenvalues are complex. Those of a ring lie nearest to the unit circle for their
            # size ρ, and allow steps of up to √2 (1 − ρ)^1.5 / L if all Hessians are equal.
            limit = (1 - mixer.contraction()) ** 1.5
        else:
            eigenvalues = eigenvalue_range(mixer, 1)
            limit = Identity.step_fraction * step_limit((W, W, W, IDENTITY), eigenvalues)
        return control.step_scale * limit / control.curvature


@dataclass(frozen=True)
class PushDiging(PushTracking):
    """Push-DIGing (Nedić, Olshevsky and Shi 2017). From v = 1 and with u = v x, it takes

    u⁺ = C (u − α y),   v⁺ = C v,   x⁺ = u⁺ / v⁺,
    y⁺ = C y + ∇f(x⁺) − ∇f(x).
    """

    @property
    def traits(self) -> Traits:
        return replace(super().traits, message="2d + 1")

    def chosen_step(self, context: Context, control: StepControl) -> float:
        # An agent's own gradient moves its x by α / v, and v may tend to a small number.
        return self.step_size or context.mixer.least_weight * super().chosen_step(context, control)

    def advance(
        self, context: Context, control: StepControl, state: PushState, iteration: int
    ) -> PushState:
        network = context.network
        mass = state.weight * state.x - self.chosen_step(context, control) * state.gradient_tracker
        message = np.hstack([mass, state.gradient_tracker, state.weight])
        pushed = network.push_weights @ network.exchange(message)
        mass, tracker = np.hsplit(pushed[:, :-1], 2)
        weight = pushed[:, -1:].copy()
        x = mass / weight
        gradient = control.gradients(x)
        return PushState(x, tracker + (gradient - state.gradient), gradient, weight)


@dataclass(frozen=True)
class PushPull(PushTracking):
    """Push-Pull (Pu, Shi, Xu and Nedić, arXiv 1810.06653):

    x⁺ = R (x − α y),
    y⁺ = C y + ∇f(x⁺) − ∇f(x),   or with `push_change`   y⁺ = C (y + ∇f(x⁺) − ∇f(x)).
    """

    push_change: bool = setting(False, "push the gradient's change too, in a second round")

    def advance(
        self, context: Context, control: StepControl, state: PushState, iteration: int
    ) -> PushState:
        network = context.network
        tracker = state.gradient_tracker
        stepped = state.x - self.chosen_step(context, control) * tracker
        if self.push_change:
            x = network.average(stepped)
            gradient = control.gradients(x)
            tracker = network.push_weights @ network.exchange(tracker + (gradient - state.gradient))
        else:
            pulled, pushed = np.hsplit(network.exchange(np.hstack([stepped, tracker])), 2)
            x = network.weights @ pulled
            tracker = network.push_weights @ pushed
            gradient = control.gradients(x)
            tracker += gradient - state.gradient
        return PushState(x, tracker, gradient, state.weight)


METHODS = {"push-diging": PushDiging(), "push-pull": PushPull()}
