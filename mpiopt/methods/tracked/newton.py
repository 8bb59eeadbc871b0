"""``tracked-newton``: Newton's method on a model of F that is refreshed only when it is stale."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpiopt.arrays import Bools, Floats, dot
from mpiopt.curvature.trust_region import (
    bfgs_updated,
    bounded_step,
    concave_direction,
    equilibrated,
    positive_part,
    product,
    secant_step,
)
from mpiopt.methods.base import MIXINGS, Context, Traits
from mpiopt.methods.settings import setting
from mpiopt.methods.tracked.acceptance import Trial
from mpiopt.methods.tracked.hessian_bits import (
    MARGIN,
    NEAR_FLOOR,
    HessianRounding,
    cancellation,
    sizes,
)
from mpiopt.methods.tracked.messages import RoundPlan
from mpiopt.methods.tracked.metric import FORGETTING, positive_diagonal
from mpiopt.methods.tracked.pairs import Pairs, secant_pair
from mpiopt.methods.tracked.trust_region import TrackedMethod
from mpiopt.network.mixing.codecs import Codec, Joined, Plain, ScaledTriangle, Singles
from mpiopt.triangles import triangle_of

_FIRST_BITS = 16
_MEMORY = 20  # The number of pairs that measure curvature below the floor.
_LEAST_CURVATURE = 1e-22  # The pairs' own floor, relative to the diagonal.

# A run that lasts longer than this is taken to be following a curved valley.
_DIRECT_ITERATIONS = 20
_CORRECTION_LENGTH = 0.3  # A correction is at most this share of the step that it corrects,
_CORRECTION_GAIN = 0.9  # and must promise to undo this share of the rise in F.

_NOISY = 1e3  # Mixing blurs a step of up to this many times the rounding of x.
_STATIONARY = 1e-12  # A step below this share of x would take too long to lead off a saddle.
_ESCAPE = 0.1  # The length of the step off a saddle, relative to x.


@dataclass(frozen=True, eq=False)
class NewtonModel:
    """Each of k roots' model of F.

    Attributes
    ----------
    matrix, metric
        The positive definite B, packed in shape (k, d(d + 1)/2), and D, of shape (k, d).
    pairs
        Empty, until a step finds less curvature than a Hessian in double precision can hold.
    escape
        A move along negative curvature to add to the next step, of shape (k, d). It is zero
        unless the gradient has no part in that direction, as at a saddle point.
    """

    matrix: Floats
    metric: Floats
    pairs: Pairs
    escape: Floats


@dataclass(frozen=True)
class TrackedNewton(TrackedMethod[NewtonModel]):
    """Steps s = −(B + λD)⁻¹g, with the least λ ≥ 0 that keeps ‖s‖_D within the trust radius.

    B is the Hessian with its eigenvalues replaced by their magnitudes, and takes BFGS updates
    between refreshes. D follows the Hessian's diagonal, so nothing depends on the units of x.
    """

    refresh: float = setting(
        0.15, "send Hessians once the model misses this share of the gradient", at_least=0
    )
    accuracy: float = setting(
        0.01, "the disagreement that gossip or chebyshev may leave", at_least=1e-12, at_most=0.5
    )
    bits: str = setting("auto", "of a Hessian's entry", choices=("auto", "8", "16", "32", "64"))
    quasi_newton: bool = setting(True, "update the model by BFGS between refreshes")
    scaled: bool = setting(True, "measure steps by the Hessian's diagonal")

    @property
    def traits(self) -> Traits:
        return Traits(
            memory="O(d²)",
            message="d, and now and then d(d+1)/2, at reduced precision",
            needs=("hessian",),
            mixers=("tree", "chebyshev", "gossip"),
            one_way=MIXINGS,
            resends=True,
            matrices=4,
            pooled_matrices=2,
            monitor_every=1,
            max_iter=1000,
            patience=30,
        )

    def local_curvature(
        self, context: Context, x: Floats, bits: int, step: Floats | None
    ) -> tuple[Floats, Codec]:
        if step is None:
            hessians = context.objectives.hessians(x)
        else:
            hessians = context.objectives.smoothed_hessians(x, step)
        codec = Plain(hessians.shape[1]) if bits == 64 else ScaledTriangle(x.shape[1], bits)
        if self.bits != "auto":
            return hessians, codec
        # Rounding is relative to each agent's own Hessian, which can dwarf the mean.
        return np.column_stack([hessians, sizes(hessians, x.shape[1])]), Joined([codec, Singles(1)])

    def unpacked(self, trial: Trial) -> Trial:
        if self.bits != "auto" or not trial.has_curvature:
            return trial
        hessians = trial.curvature[:, :-1]
        found = cancellation(hessians, trial.curvature[:, -1], trial.x.shape[1])
        return replace(trial, curvature=hessians, cancellation=found)

    def first_plan(self, context: Context) -> RoundPlan:
        bits = _FIRST_BITS if self.bits == "auto" else int(self.bits)
        return RoundPlan.first(refresh=True, bits=bits)

    def first_model(self, context: Context, start: Trial) -> NewtonModel:
        roots, dimension = start.x.shape
        pairs = Pairs.empty(roots, _MEMORY, dimension)
        return self._refreshed(context, start, np.zeros_like(start.x), pairs)

    def refresh_votes(
        self, context: Context, model: NewtonModel, trial: Trial, iteration: int
    ) -> Floats:
        is_stale = self.misses_gradient(context, model, trial)
        # That test is blind along the floor of a narrow valley, where the steps go.
        is_stale |= iteration > _DIRECT_ITERATIONS and trial.bits >= 32
        if not context.mixer.exact and trial.bits <= 16 and iteration >= 0:
            # Over so short a step, what a well-conditioned model misses is the mixing's noise.
            is_stale &= ~(trial.length(model.metric) < _NOISY * trial.least_length(model.metric))
        bits = np.full(len(is_stale), trial.bits)
        if self.bits == "auto" and trial.has_curvature:
            diagonal = positive_diagonal(trial, model.metric)
            # This is the eigenvalue floor if the floor was what held the last step back.
            step_curvature = self.quadratic_form(model, trial.step) / dot(diagonal, trial.step**2)
            is_on_course = (trial.change <= 0) & (iteration <= _DIRECT_ITERATIONS)
            for row in np.flatnonzero(np.isfinite(trial.change)).tolist():
                hessian = equilibrated(trial.curvature[row], diagonal[row])
                rounding = self.rounding(context, trial, row)
                bits[row] = rounding.fewest_bits(
                    hessian, trial.bits, step_curvature[row], is_on_course[row]
                )
        return np.array([is_stale | (bits > trial.bits), bits], float)

    def misses_gradient(self, context: Context, model: NewtonModel, trial: Trial) -> Bools:
        """Return where ‖g⁺ − g − Bs‖ ≥ refresh · ‖g‖, in the norm of D⁻¹, or is NaN."""
        weight = 1 / model.metric
        miss = trial.gradient_change - products(model, trial.step)
        return ~(dot(weight, miss**2) < self.refresh**2 * dot(weight, trial.old_gradient**2))

    def updated_model(self, context: Context, model: NewtonModel, trial: Trial) -> NewtonModel:
        pairs = self.updated_pairs(context, model, trial)
        if trial.has_curvature:
            return self._refreshed(context, trial, FORGETTING * model.metric, pairs)
        matrix = model.matrix.copy()
        changes = trial.gradient_change
        for row in np.flatnonzero(self.quasi_newton & (pairs.stored == 0)):
            matrix[row] = bfgs_updated(matrix[row], trial.step[row], changes[row])
        return NewtonModel(matrix, model.metric, pairs, np.zeros_like(model.escape))

    def solve_subproblem(
        self, context: Context, model: NewtonModel, gradient: Floats, radius: Floats
    ) -> Floats:
        steps = _bounded_steps(model, gradient, radius)
        is_interior = dot(model.metric, steps**2) < radius**2
        pairs = model.pairs
        for row in np.flatnonzero(is_interior & (pairs.stored > 0)):
            slots = (row, pairs.oldest_first[row])
            matrix = model.matrix[row]
            metric = model.metric[row]
            step = secant_step(
                matrix, gradient[row], metric, pairs.steps[slots], pairs.changes[slots]
            )
            if np.isfinite(step).all():
                steps[row] = shortened(step, metric, radius[row])
        for row in np.flatnonzero(model.escape.any(axis=1)):
            steps[row] += shortened(model.escape[row], model.metric[row], radius[row])
        return steps

    def corrections(
        self, context: Context, model: NewtonModel, trial: Trial, iteration: int
    ) -> Floats:
        # A straight step along a curved valley climbs its wall, and a shorter one gains little.
        # A short Newton step from the trial point leads back down to the valley's floor.
        if iteration <= _DIRECT_ITERATIONS or not trial.has_curvature:
            return np.zeros_like(trial.step)
        model = self._refreshed(context, trial, FORGETTING * model.metric, model.pairs)
        radius = _CORRECTION_LENGTH * trial.length(model.metric)
        steps = _bounded_steps(model, trial.gradient, radius)
        gain = -dot(trial.gradient, steps) - self.quadratic_form(model, steps) / 2
        # The corrected step must still go downhill from x, or backtracking along it would fail.
        descends = dot(trial.old_gradient, steps) < -_CORRECTION_GAIN * trial.slope
        is_promising = descends & (gain > _CORRECTION_GAIN * trial.change)
        return np.where(is_promising[:, None], steps, 0.0)

    def quadratic_form(self, model: NewtonModel, vectors: Floats) -> Floats:
        return dot(vectors, products(model, vectors))

    def made_definite(self, hessian: Floats, metric: Floats, floor: float) -> Floats:
        """Return one root's packed B, which has no eigenvalue below `floor` in this `metric`."""
        return positive_part(hessian, metric, floor)

    def _refreshed(
        self, context: Context, trial: Trial, least_metric: Floats, pairs: Pairs
    ) -> NewtonModel:
        """Return the model that the trial's Hessian gives."""
        dimension = trial.x.shape[1]
        diagonal = positive_diagonal(trial, least_metric)
        matrix = np.empty_like(trial.curvature)
        escape = np.empty_like(trial.x)
        for row, (hessian, scales) in enumerate(zip(trial.curvature, diagonal, strict=True)):
            # Eigenvalues below the Hessian's rounding mean nothing, and would give wild steps.
            floor = self.rounding(context, trial, row).floor(trial.bits)
            matrix[row] = self.made_definite(hessian, scales, floor)
            direction = concave_direction(hessian, matrix[row], scales, MARGIN * floor)
            x = trial.x[row] + trial.step[row]
            escape[row] = _escape_length(x, trial.gradient[row], direction, scales) * direction
        model_diagonal = matrix[:, triangle_of(dimension).diagonal]
        metric = np.maximum(least_metric, np.maximum(diagonal, model_diagonal))
        if not self.scaled:
            metric = np.broadcast_to(metric.max(axis=1, keepdims=True), metric.shape).copy()
        return NewtonModel(matrix, metric, pairs, escape)

    def updated_pairs(self, context: Context, model: NewtonModel, trial: Trial) -> Pairs:
        """Collect pairs from the first step that the eigenvalue floor of doubles held back.

        A Hessian in double precision loses any curvature below 1e-14 of its diagonal, as between
        a column of ones and one with a large offset. Changes of the gradient still show it.
        """
        roots, dimension = trial.x.shape
        if trial.bits < 64 or not self.quasi_newton:
            return Pairs.empty(roots, _MEMORY, dimension)
        modelled = self.quadratic_form(model, trial.step)
        floor = HessianRounding(context.mixer, self.accuracy, dimension).floor(trial.bits)
        is_on_floor = modelled < NEAR_FLOOR * floor * trial.length(model.metric) ** 2
        is_held_back = is_on_floor & (dot(trial.step, trial.gradient_change) < modelled / 2)
        is_collecting = is_held_back | (model.pairs.stored > 0)
        change, is_pair = secant_pair(trial, model.metric)
        # Where F is exactly flat, the gradient's rounding would else drive x out without bound.
        change = change + _LEAST_CURVATURE * model.metric * trial.step
        return model.pairs.appended(trial.step, change, is_pair & is_collecting)

    def rounding(self, context: Context, trial: Trial, row: int) -> HessianRounding:
        """Return how the Hessian that came with the trial to this root has been rounded."""
        factor = 1.0 if trial.cancellation is None else float(trial.cancellation[row])
        return HessianRounding(context.mixer, self.accuracy, trial.x.shape[1], factor)


def products(model: NewtonModel, vectors: Floats) -> Floats:
    """Return B v for each root."""
    return np.reshape(list(map(product, model.matrix, vectors)), vectors.shape)


def _bounded_steps(model: NewtonModel, gradient: Floats, radius: Floats) -> Floats:
    """Return −(B + λD)⁻¹g for each root."""
    steps = map(bounded_step, model.matrix, gradient, model.metric, radius)
    return np.reshape(list(steps), gradient.shape)


def shortened(step: Floats, metric: Floats, radius: float) -> Floats:
    """Return one root's `step`, cut to `radius` if it is longer."""
    length = math.sqrt(metric @ step**2)
    return step if length <= radius else step * (radius / length)


def _escape_length(x: Floats, gradient: Floats, direction: Floats, metric: Floats) -> float:
    """Return how far one root should move along a concave `direction` of unit length.

    Steps on |H| double the distance from a saddle, so they need help only where that is zero.
    """
    size = math.sqrt(metric @ x**2) or 1.0
    steepness = math.sqrt(gradient @ (gradient / metric))
    if abs(gradient @ direction) > _STATIONARY * (size + steepness):
        return 0.0
    return max(_ESCAPE * size, steepness)


METHODS = {"tracked-newton": TrackedNewton()}
