"""Whether to accept a trial point, and how long the next step may be.

These are the Armijo test, backtracking by interpolation, and the update of the trust radius, as
in sections 3.1, 3.5 and 4.1 of Nocedal and Wright. Arrays have a row for each of a rank's k roots.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpiopt.arrays import Bools, Floats, dot
from mpiopt.problems.precision import DOUBLE, SINGLE

ROUNDING = 1e-13  # The relative rounding error of a value, generously.
LEAST_STEP = 1e-14  # A step below this share of x is mostly rounding.
_BACKTRACK_OUTSIDE = 4.0  # A step that left the domain gives nothing to interpolate.

# Shares of gᵀs, the decrease that the slope promises. A Newton step on a quadratic gains one half,
# so the last two correspond to the usual ratios ρ of 0.3 and 0.7.
_ARMIJO = 1e-4
_POOR = 0.15
_GOOD = 0.35
# The next radius, as a multiple of the length of a poor or a good step.
_SHRINK = 0.6
GROWTH = 4.0

# Corrections of one step go on only while each cuts the rise in F to this share, and only for a
# rise within this multiple of the promised decrease. That leaves ten of them at most.
_CORRECTION_RATE = 0.25
_CORRECTABLE_RISE = 1e6


@dataclass(frozen=True, eq=False)
class Trial:
    """What each of k roots has learnt of a trial `step` s from `x`, both of shape (k, d).

    Attributes
    ----------
    old_gradient, gradient
        ∇F(x) and ∇F(x + s), of shape (k, d).
    change
        F(x + s) − F(x), of shape (k,). NaN if the point is outside some agent's domain.
    curvature
        The mean of the agents' curvature at x + s, with no columns if none was asked for.
    bits
        The precision at which that travelled.
    cancellation
        The size of the agents' own curvatures over that of their mean, of shape (k,), if known.
    nonsmooth_change
        The part of `change` that is h(x + s) − h(x). The gradients leave h out.
    """

    x: Floats
    step: Floats
    old_gradient: Floats
    gradient: Floats
    change: Floats
    curvature: Floats
    bits: int
    cancellation: Floats | None = None
    nonsmooth_change: Floats | float = 0.0

    @property
    def slope(self) -> Floats:
        """∇F(x)ᵀs, of shape (k,). In it, h is replaced by its chord, which lies above it."""
        return dot(self.old_gradient, self.step) + self.nonsmooth_change

    @property
    def gradient_change(self) -> Floats:
        """y = ∇F(x + s) − ∇F(x), of shape (k, d)."""
        return self.gradient - self.old_gradient

    @property
    def has_curvature(self) -> bool:
        """Whether the trial brought fresh curvature."""
        return self.curvature.shape[1] > 0

    def length(self, metric: Floats) -> Floats:
        """Return ‖s‖_D for the diagonal `metric` D, of shape (k,)."""
        return np.sqrt(dot(metric, self.step**2))

    def least_length(self, metric: Floats) -> Floats:
        """Return the length below which a step from x is mostly rounding, of shape (k,)."""
        return LEAST_STEP * np.sqrt(dot(metric, self.x**2))


def size_of(x: Floats) -> Floats:
    """Return the largest |x_j| of each row, or 1 if that is more, of shape (k,).

    It depends on the units of x, and so serves only to recognise a step that is wildly too long.
    """
    return abs(x).max(axis=1, initial=1.0)


def armijo_test(trial: Trial, metric: Floats) -> Floats:
    """Return 0 where F(x + s) − F(x) ≤ c₁ ∇F(x)ᵀs, and else how many times shorter s should be."""
    end_slope = dot(trial.gradient, trial.step) + trial.nonsmooth_change
    backtrack_factor = line_search(trial.change, trial.slope, end_slope)
    # A step that still fails when cut back to nothing fails through the tracked gradient's own
    # error, and only an accepted trial brings the roots a better gradient.
    backtrack_factor[_has_vanished(trial, metric)] = 0.0
    is_outside = ~np.isfinite(trial.change + end_slope)
    return np.where(is_outside, backtrack_from_outside(trial.x, trial.step), backtrack_factor)


def line_search(change: Floats, slope: Floats, end_slope: Floats) -> Floats:
    """Return what `armijo_test` does, from F's change over a step and its slopes at both ends."""
    is_accepted = change <= _ARMIJO * np.minimum(slope, 0)
    if is_accepted.all():
        return np.zeros(len(change))
    best_share = np.nan_to_num(_line_minimum(change, slope, end_slope), nan=0.5)
    return np.where(is_accepted, 0.0, 1 / best_share.clip(1e-3, 0.6))


def is_correctable(trial: Trial, corrected_rise: Floats) -> Bools:
    """Return where F rose by so little that a second-order correction may yet save the step."""
    first_bound = -_CORRECTABLE_RISE * trial.slope
    later_bound = _CORRECTION_RATE * corrected_rise
    bound = np.where(corrected_rise == 0, first_bound, later_bound)
    return (trial.change > 0) & (trial.change < bound)


def updated_radius(trial: Trial, metric: Floats, radius: Floats) -> Floats:
    """Return the trust radius after an accepted trial, in the norm of the diagonal `metric`."""
    length = trial.length(metric)
    is_good = trial.change <= _GOOD * trial.slope
    is_poor = trial.change > _POOR * trial.slope
    radius = np.where(is_good, np.maximum(radius, GROWTH * length), radius)
    radius = np.where(is_poor, _SHRINK * length, radius)
    # A radius that rounding errors have shrunk to nothing could never grow again.
    return np.maximum(radius, trial.least_length(metric))


def value_noise(x: Floats, metric: Floats) -> Floats:
    """Return log₂ of what cancellation may cost a value at x, whose terms are of size ‖x‖²_D."""
    return np.log2(np.nan_to_num(ROUNDING * dot(metric, x**2)).clip(1e-300))


def value_change(
    values: tuple[Floats, Floats],
    slopes: tuple[Floats, Floats],
    noise: Floats,
    precision: Callable[[int], float],
) -> Floats:
    """Return each agent's change of value over a step, of shape (a,).

    Near the solution, the difference of two values is mostly rounding. The trapezoid rule on the
    two slopes is not, so it stands in where the two agree within the rounding of the values.

    Cancellation and single precision can make that rounding far larger, but need not. So they
    explain only a difference that lies outside the two slopes, as none of a convex function does.

    Parameters
    ----------
    values, slopes
        f_i and ∇f_iᵀs, before and after the step.
    noise
        From `value_noise`.
    precision
        Maps an agent's row to the machine epsilon of its objective. It costs evaluations.
    """
    measured = values[1] - values[0]
    trapezoid = (slopes[0] + slopes[1]) / 2
    discrepancy = abs(measured - trapezoid)
    rounding = ROUNDING * abs(values[1])
    is_outside = discrepancy > abs(slopes[1] - slopes[0]) / 2
    excess = discrepancy / (rounding + np.exp2(noise))
    is_noise = (discrepancy <= rounding) | (is_outside & (excess <= 1))
    # A value whose terms cancel to exactly zero gives no hint of its rounding.
    is_noise |= is_outside & (values[0] == 0) & (values[1] == 0)
    for row in np.flatnonzero(is_outside & ~is_noise & (excess <= SINGLE / DOUBLE)).tolist():
        is_noise[row] = precision(row) == SINGLE
    return np.where(is_noise, trapezoid, measured)


def _has_vanished(trial: Trial, metric: Floats) -> Bools:
    """Return where s is far below the rounding of x.

    The metric is blind to flat unknowns, and the largest entry to small ones, so both must agree.
    """
    is_short = trial.length(metric) < trial.least_length(metric)
    return is_short & (abs(trial.step).max(axis=1) < DOUBLE**2 * abs(trial.x).max(axis=1))


def backtrack_from_outside(x: Floats, step: Floats) -> Floats:
    """Return how many times shorter a step should be that left the domain or overflowed.

    A step that dwarfs x is cut to the geometric mean of the two. A fixed factor could take
    hundreds of iterations to bring it back.
    """
    ratio = abs(step).max(axis=1) / size_of(x)
    return np.fmax(_BACKTRACK_OUTSIDE, np.sqrt(ratio))


def _line_minimum(change: Floats, slope: Floats, end_slope: Floats) -> Floats:
    """Estimate the t that minimises F(x + t s), from F's change and slopes over 0 ≤ t ≤ 1.

    The model is slope·t + excess·t^power. For a power below 2, where F flattens out, that
    overshoots, and the quadratic model or the meeting point of the two tangents is safer.
    """
    excess = change - slope
    power = (end_slope - slope) / excess
    of_power = (-slope / (power * excess)) ** (1 / (power - 1))
    of_quadratic = -slope / (2 * excess)
    of_tangents = (end_slope - change) / (end_slope - slope)
    has_tangents = (of_tangents > 0) & (power > 1)
    where_flat = np.where(has_tangents, np.minimum(of_quadratic, of_tangents), of_quadratic)
    return np.where(power >= 2, of_power, where_flat)
