"""Recognising a plain minimum with a few bytes, where the agents have Hessians.

If the Hessian is positive definite, and stays about the same far beyond the Newton step, there is
a strict local minimiser within that reach, and the Newton decrement gives the gap. This is the
argument of the Newton-Kantorovich theorem. It leaves no room for a plateau, a saddle point, a flat
valley or a saturated exponential, so none need be searched for.

The curvatures are bounded from below, never estimated. That they stay the same is tested at points
that move along every axis of the Hessian at once. Wherever anything is in doubt, there is no
certificate, and the full examination decides.
"""

from collections.abc import Iterator

import numpy as np

from mpiopt.problems.precision import DOUBLE
from mpiopt.solver.confirmation.expansion import Ellipsoid
from mpiopt.solver.confirmation.model import Point
from mpiopt.solver.confirmation.probe import Function
from mpiopt.triangles import triangle_of

# Along each axis, the test goes so far that F should rise by this share of its level. A smooth F
# that passes goes on rising for ten times as far, to about the hill that ends a search of a valley.
_RISE = 1e-8
# F should also rise by this multiple of the allowed gap, which is ten Newton steps or more away.
_BEYOND_GAP = 100.0
_BITS = (8, 16)


def gap_bounds(
    function: Function, point: Point, allowed: float, rng: np.random.Generator
) -> Iterator[float]:
    """Yield bounds on the Newton decrement of a Hessian that holds, each dearer than the last."""
    if not (point.diagonal > 0).all():
        return
    gradient = point.gradient / np.sqrt(point.diagonal)
    rise = _RISE * point.level + _BEYOND_GAP * allowed + point.secant_curvature(DOUBLE)
    radius = np.sqrt(2 * rise)

    # By Weyl's inequality, the mean of the least eigenvalues is at most that of the mean.
    least_curvature = function.own_curvatures(radius)
    if least_curvature > 0:
        yield float(gradient @ gradient / least_curvature / 2)

    for bits in _BITS:
        lower = triangle_of(len(gradient)).unpack(function.hessian_from_below(bits))
        ellipsoid = Ellipsoid.of(lower)
        if ellipsoid is None:
            continue
        slopes = ellipsoid.slopes(gradient)
        # With the signs of the slopes, the step has a whole `radius` along the Newton step too.
        signs = np.where(slopes == 0, rng.choice([-1.0, 1.0], len(slopes)), np.sign(slopes))
        if ellipsoid.allows(function.misses(ellipsoid.step(radius * signs)), radius):
            yield float(slopes @ slopes / 2)
