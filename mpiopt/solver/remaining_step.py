"""The step from a point of a convex fit to its minimiser, as Newton's method estimates it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mpiopt.arrays import Floats
from mpiopt.problems.precision import DOUBLE
from mpiopt.solver.confirmation.examination import Examiner, Finding, Occasion
from mpiopt.solver.confirmation.model import Model, Point
from mpiopt.solver.confirmation.probe import Function

_RESIDUAL = 1e-3
_MOST_PRODUCTS = 500


@dataclass(frozen=True)
class StepFinder(Examiner):
    """An examiner whose finding has that step for its `move`, and passes no judgement."""

    def examine(
        self, function: Function, point: Point, occasion: Occasion, rng: np.random.Generator
    ) -> Finding:
        if self.uses_hessian:
            model = Model.of_hessian(point, function.hessian(), DOUBLE)
            return Finding(move=model.newton_step(point.gradient))
        return Finding(move=_by_conjugate_gradients(function, point))


def _by_conjugate_gradients(function: Function, point: Point) -> Floats:
    """Solve for the step, with differences of gradients for the Hessian's products."""
    units = point.units(point.diagonal)
    length = np.sqrt(point.secant_curvature(DOUBLE))

    def product(vector: Floats) -> Floats:
        factor = length / (np.linalg.norm(vector / units) or 1.0)
        _, [ahead, behind] = function.evaluate(point.x + np.outer([factor, -factor], vector))
        return (ahead - behind) / (2 * factor)

    shape = (len(units), len(units))
    hessian = LinearOperator(shape, lambda v: units * product(units * v), dtype=float)
    scaled, _ = cg(hessian, -units * point.gradient, rtol=_RESIDUAL, maxiter=_MOST_PRODUCTS)
    return units * scaled
