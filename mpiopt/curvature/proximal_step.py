"""Proximal Newton steps: the minimiser of gᵀs + sᵀBs/2 + h(x + s), for a positive definite B.

The step is that of Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite
functions" (2014). Since h is piecewise linear, an active-set method finds it exactly. Each round
takes a Newton step on the free entries, and follows its projection as section 16.7 of Nocedal and
Wright does. Vectors have shape (d,). Nothing here is collective.
"""

from typing import Protocol

import numpy as np

from mpiopt.arrays import Bools, Floats, Ints, dot
from mpiopt.problems.nonsmooth import Nonsmooth

# Every round lowers the model, so a step that stops at this limit is still one of descent.
_MOST_ROUNDS = 400
# As many entries leave their kinks at once as are free already, and at least this many.
_LEAST_ENTERING = 10
# An entry stays at its kink if its slope is below this share of the steepest at the start.
_NEGLIGIBLE = 1e-6


class Curvature(Protocol):
    """A positive definite matrix B."""

    def times(self, vectors: Floats) -> Floats:
        """Return B v, for `vectors` of shape (d,) or (k, d)."""

    def solve(self, entries: Ints, right: Floats) -> Floats:
        """Solve the system whose matrix is the part of B in these rows and columns."""


def proximal_point(
    curvature: Curvature,
    metric: Floats,
    x: Floats,
    gradient: Floats,
    nonsmooth: Nonsmooth,
    start: Floats,
) -> Floats:
    """Return x + s. The diagonal `metric` ranks the slopes, and the search begins at `start`."""
    units = metric**-0.5
    least_slope = _NEGLIGIBLE * abs(units * nonsmooth.least_subgradient(x, gradient)).max()
    point = start
    is_face_solved = False
    for round_ in range(_MOST_ROUNDS):
        slopes = nonsmooth.least_subgradient(point, gradient + curvature.times(point - x))
        is_free = ~nonsmooth.is_at_kink(point)
        is_entering = np.zeros_like(is_free)
        if is_face_solved or round_ == 0:
            is_entering = steepest_at_kinks(units * slopes, is_free, least_slope)
            if is_face_solved and not is_entering.any():
                break
        moved, is_whole = face_step(curvature, point, slopes, is_free, is_entering, nonsmooth)
        if is_face_solved and np.array_equal(moved, point):
            break
        point = moved
        is_face_solved = is_whole
    return point


def steepest_at_kinks(slopes: Floats, is_free: Bools, least_slope: float = 0.0) -> Bools:
    """Return the entries that are to leave their kinks.

    If all with a slope left at once, wide data would give a face with far more unknowns than rows,
    and nearly all of them would have to come back.
    """
    sizes = np.where(is_free, 0.0, abs(slopes))
    candidates = np.flatnonzero(sizes > least_slope)
    count = max(_LEAST_ENTERING, int(np.count_nonzero(is_free)))
    if len(candidates) > count:
        candidates = candidates[np.argpartition(-sizes[candidates], count)[:count]]
    is_entering = np.zeros_like(is_free)
    is_entering[candidates] = True
    return is_entering


def face_step(
    curvature: Curvature,
    point: Floats,
    slopes: Floats,
    is_free: Bools,
    is_entering: Bools,
    nonsmooth: Nonsmooth,
) -> tuple[Floats, bool]:
    """Move the free and the entering entries. Returns where to, and whether no kink intervened."""
    direction = _newton_direction(curvature, slopes, is_free, is_entering)
    ends, reaches = nonsmooth.reaches(point, direction)
    breakpoints = np.sort(reaches[reaches < 1])
    if not len(breakpoints):
        return nonsmooth.project(point + direction), True

    # The model falls all the way to the first breakpoint. Beyond it, ever sparser ones are tried.
    tried = 2 ** np.arange(len(breakpoints).bit_length()) - 1
    shares = np.append(breakpoints[tried], 1.0)[:, None]
    points = np.where(shares >= reaches, ends, nonsmooth.project(point + shares * direction))
    moves = points - point
    changes = moves @ slopes + dot(moves, curvature.times(moves)) / 2
    return points[np.nan_to_num(changes, nan=np.inf).argmin()], False


def _newton_direction(
    curvature: Curvature, slopes: Floats, is_free: Bools, is_entering: Bools
) -> Floats:
    """Return the Newton step on the face, less any entry that would leave its kink uphill."""
    while True:
        entries = np.flatnonzero(is_free | is_entering)
        direction = np.zeros(len(slopes))
        if len(entries):
            direction[entries] = -curvature.solve(entries, slopes[entries])
        is_uphill = is_entering & ~(direction * np.sign(slopes) < 0)
        if not is_uphill.any():
            return direction
        is_entering = is_entering & ~is_uphill
