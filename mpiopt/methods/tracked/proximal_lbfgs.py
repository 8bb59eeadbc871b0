"""``tracked-lbfgs`` with an L1 penalty or bounds: a proximal quasi-Newton method."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mpiopt.arrays import Bools, Floats
from mpiopt.curvature.matrices import LimitedMemoryMatrix
from mpiopt.curvature.proximal_step import face_step, steepest_at_kinks
from mpiopt.methods.base import Context
from mpiopt.methods.tracked.acceptance import Trial
from mpiopt.methods.tracked.lbfgs import LimitedMemory, TrackedLBFGS
from mpiopt.methods.tracked.metric import FORGETTING
from mpiopt.methods.tracked.proximal import ProximalMethod, along_step, nonsmooth_of
from mpiopt.problems.nonsmooth import Nonsmooth

# The model is rough, so it is not worth more rounds of the active-set method.
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class ProximalLBFGS(ProximalMethod[LimitedMemory], TrackedLBFGS):
    """Steps that about minimise gᵀs + sᵀBs/2 + h(x + s), where B is the L-BFGS matrix.

    A step costs O(m²) for each entry that has moved lately, and O(m) for each of the others.
    """

    tracker_accuracy: ClassVar[float] = 1e-4

    def proximal_step(
        self,
        context: Context,
        model: LimitedMemory,
        root: int,
        x: Floats,
        gradient: Floats,
        radius: float,
    ) -> Floats:
        nonsmooth = nonsmooth_of(context)
        pairs = model.pairs
        diagonal = model.metric[root] / model.scale[root]
        is_free = ~nonsmooth.is_at_kink(x)
        slopes = nonsmooth.least_subgradient(x, gradient) / np.sqrt(diagonal)
        is_entering = steepest_at_kinks(slopes, is_free)
        # The pairs hold on these entries alone, since none of their steps has moved another.
        entries = np.flatnonzero(is_free | is_entering | pairs.steps[root].any(axis=0))
        slots = pairs.oldest_first[root]
        steps = pairs.steps[root].take(entries, axis=1)[slots]
        changes = pairs.changes[root].take(entries, axis=1)[slots]
        face = (x[entries], gradient[entries], is_entering[entries], nonsmooth.restricted(entries))

        step = np.zeros_like(x)
        diagonal = diagonal[entries]
        found = _descent_step(LimitedMemoryMatrix(diagonal, steps, changes), *face)
        if found is None:
            # Rounding has cost B its definiteness, which the diagonal alone cannot lose.
            found = _descent_step(LimitedMemoryMatrix(diagonal, steps[:0], changes[:0]), *face)
        if found is not None:
            step[entries] = found
        steps = np.zeros_like(model.metric)
        steps[root] = step
        return self.restrained(context, model, steps)[root]

    def first_model(self, context: Context, start: Trial) -> LimitedMemory:
        slopes = nonsmooth_of(context).least_subgradient(start.x, start.gradient)
        return super().first_model(context, replace(start, gradient=slopes))

    def updated_model(self, context: Context, model: LimitedMemory, trial: Trial) -> LimitedMemory:
        if trial.has_curvature:
            # Without a ridge, a rare feature whose rows are fitted well has next to no curvature,
            # and its next step would be wild.
            trial = replace(trial, curvature=np.maximum(trial.curvature, FORGETTING * model.metric))
        return super().updated_model(context, model, along_step(context, trial))

    def scaling_change(self, trial: Trial, change: Floats) -> Floats:
        # The many entries that stay at their kinks would make every step far too short.
        return np.where(trial.step == 0, 0.0, change)


def _descent_step(
    matrix: LimitedMemoryMatrix,
    x: Floats,
    gradient: Floats,
    is_entering: Bools,
    nonsmooth: Nonsmooth,
) -> Floats | None:
    """Return a step that lowers the model plus h, or None if the one found does not lead down."""
    point = x
    modelled = gradient
    for _ in range(_MOST_ROUNDS):
        slopes = nonsmooth.least_subgradient(point, modelled)
        is_free = ~nonsmooth.is_at_kink(point)
        point, is_whole = face_step(matrix, point, slopes, is_free, is_entering, nonsmooth)
        if is_whole:
            break
        is_entering = np.zeros_like(is_entering)
        modelled = gradient + matrix.times(point - x)
    slope = gradient @ (point - x) + nonsmooth.change(x, point)
    return point - x if slope < 0 else None
