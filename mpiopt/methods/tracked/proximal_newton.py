"""``tracked-newton`` with an L1 penalty or bounds: a proximal Newton method."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mpiopt.arrays import Bools, Floats, dot
from mpiopt.curvature.matrices import DenseMatrix
from mpiopt.curvature.newton import cholesky
from mpiopt.curvature.proximal_step import proximal_point
from mpiopt.curvature.trust_region import equilibrated, secant_step
from mpiopt.methods.base import Context
from mpiopt.methods.tracked.acceptance import Trial
from mpiopt.methods.tracked.hessian_bits import MARGIN
from mpiopt.methods.tracked.metric import positive_diagonal
from mpiopt.methods.tracked.newton import NewtonModel, TrackedNewton, products, shortened
from mpiopt.methods.tracked.pairs import Pairs
from mpiopt.methods.tracked.proximal import ProximalMethod, along_step, nonsmooth_of
from mpiopt.problems.nonsmooth import Nonsmooth
from mpiopt.triangles import triangle_of

_MOST_SHIFTS = 4
# A step may exceed the radius by this factor. Cutting it back would cost its exact zeros.
_LENGTH_SLACK = 1.5


@dataclass(frozen=True)
class ProximalNewton(ProximalMethod[NewtonModel], TrackedNewton):
    """Steps that minimise gᵀs + sᵀ(B + λD)s/2 + h(x + s), with λ large enough for the radius."""

    tracker_accuracy: ClassVar[float] = 1e-8

    def proximal_step(
        self,
        context: Context,
        model: NewtonModel,
        root: int,
        x: Floats,
        gradient: Floats,
        radius: float,
    ) -> Floats:
        nonsmooth = nonsmooth_of(context)
        metric = model.metric[root]
        scaled = triangle_of(len(x)).unpack(equilibrated(model.matrix[root], metric))
        matrix = DenseMatrix(scaled, np.sqrt(metric))
        point = x
        for _ in range(_MOST_SHIFTS):
            point = proximal_point(matrix, metric, x, gradient, nonsmooth, start=point)
            step = point - x
            length = math.sqrt(metric @ step**2)
            if not length > _LENGTH_SLACK * radius:
                break
            # If the step kept its direction, this curvature along it would make it fit.
            curvature = -float(gradient @ step + nonsmooth.change(x, point)) / (length * radius)
            matrix = replace(matrix, shift=matrix.shift + curvature * (1 - radius / length))
        keeps_face = np.array_equal(nonsmooth.is_at_kink(x), nonsmooth.is_at_kink(point))
        if model.pairs.stored[root] and keeps_face and not matrix.shift:
            longer = _secant_step(model, root, x, gradient, nonsmooth)
            step = step if longer is None else longer
        step = shortened(step, metric, _LENGTH_SLACK * radius)
        if not model.escape[root].any():
            return step
        # Negative curvature leads down both ways, and a bound may block one of them.
        is_held = nonsmooth.is_held(x, gradient)
        escape = shortened(np.where(is_held, 0.0, model.escape[root]), metric, radius)
        ahead, behind = nonsmooth.project(x + step + np.array([escape, -escape])) - x
        return ahead if metric @ ahead**2 >= 0.99 * metric @ behind**2 else behind

    def made_definite(self, hessian: Floats, metric: Floats, floor: float) -> Floats:
        # A lasso's Hessian is often singular, and a shift costs far less than its eigenvalues.
        scaled = equilibrated(hessian, metric)
        if cholesky(scaled, len(metric), -floor) is not None:
            return hessian
        if cholesky(scaled, len(metric), floor) is None:
            return super().made_definite(hessian, metric, floor)
        shifted = hessian.copy()
        shifted[triangle_of(len(metric)).diagonal] += 2 * floor * metric
        return shifted

    def updated_pairs(self, context: Context, model: NewtonModel, trial: Trial) -> Pairs:
        return super().updated_pairs(context, model, along_step(context, trial))

    def completed(
        self, context: Context, trial: Trial, point: Floats, tracker: Floats
    ) -> tuple[Trial, Floats]:
        trial, tracker = super().completed(context, trial, point, tracker)
        if not trial.has_curvature:
            return trial, tracker
        # On a bound, F may curve downwards and yet be least. Taking the magnitudes of such
        # eigenvalues would spoil the free entries' part of the model, so the two are uncoupled,
        # as in Bertsekas, "Projected Newton methods" (1982).
        triangle = triangle_of(point.shape[1])
        x = point[context.mixer.roots]
        is_held = nonsmooth_of(context).is_held(x, trial.gradient)
        diagonals = positive_diagonal(trial, np.zeros_like(x))
        hessians = trial.curvature.copy()
        for root in np.flatnonzero(is_held.any(axis=1) & np.isfinite(trial.change)).tolist():
            floor = MARGIN * self.rounding(context, trial, root).floor(trial.bits)
            if cholesky(equilibrated(hessians[root], diagonals[root]), x.shape[1], floor) is None:
                hessians[root] *= triangle.outer(1.0 * ~is_held[root])
                hessians[root, triangle.diagonal[is_held[root]]] = diagonals[root, is_held[root]]
        return replace(trial, curvature=hessians), tracker

    def misses_gradient(self, context: Context, model: NewtonModel, trial: Trial) -> Bools:
        nonsmooth = nonsmooth_of(context)
        point = nonsmooth.moved(trial.x, trial.step)
        modelled = trial.old_gradient + products(model, trial.step)
        miss = nonsmooth.least_subgradient(point, trial.gradient)
        miss -= nonsmooth.least_subgradient(point, modelled)
        before = nonsmooth.least_subgradient(trial.x, trial.old_gradient)
        weight = 1 / model.metric
        return ~(dot(weight, miss**2) < self.refresh**2 * dot(weight, before**2))


def _secant_step(
    model: NewtonModel, root: int, x: Floats, gradient: Floats, nonsmooth: Nonsmooth
) -> Floats | None:
    """Return the step of B and the pairs in the free entries, as far as the first kink.

    Only the pairs hold a curvature below the floor of B, and `proximal_point` cannot use them.
    """
    is_free = ~nonsmooth.is_at_kink(x)
    slots = (root, model.pairs.oldest_first[root])
    steps = model.pairs.steps[slots]
    is_on_face = ~steps[:, ~is_free].any(axis=1) & steps.any(axis=1)
    if not is_on_face.any():
        return None
    block = triangle_of(len(x)).unpack(model.matrix[root])[np.ix_(is_free, is_free)]
    step = np.zeros_like(x)
    step[is_free] = secant_step(
        triangle_of(len(block)).pack(block),
        nonsmooth.least_subgradient(x, gradient)[is_free],
        model.metric[root, is_free],
        steps[np.ix_(is_on_face, is_free)],
        model.pairs.changes[slots][np.ix_(is_on_face, is_free)],
    )
    if not np.isfinite(step).all():
        return None
    return step * nonsmooth.reaches(x, step)[1].min(initial=1.0)
