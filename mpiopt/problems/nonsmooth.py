"""The nonsmooth term h of F = (1/N) Σ_i f_i + r + h: an L1 penalty, and bounds.

h is separable and piecewise linear. An entry of x is at a *kink* if it is on a bound, or is zero
and penalised. Points and gradients have shape (..., d). Nothing here is collective.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiopt.arrays import Bools, Floats, Ints, dot

# A step may have travelled in single precision, and then misses its end by up to this share.
_STEP_ROUNDING = 2.0**-22


@dataclass(frozen=True, eq=False)
class Nonsmooth:
    """h(x) = Σ_j l1_j |x_j| for lower ≤ x ≤ upper, and ∞ elsewhere. The fields have shape (d,)."""

    l1: Floats
    lower: Floats
    upper: Floats

    @cached_property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def is_smooth(self) -> Bools:
        """Which entries have neither a penalty nor a bound."""
        return (self.l1 == 0) & np.isneginf(self.lower) & np.isposinf(self.upper)

    @property
    def is_confined(self) -> Bools:
        """Which entries cannot run away to infinity while h stays bounded."""
        return (self.l1 > 0) | (np.isfinite(self.lower) & np.isfinite(self.upper))

    def value(self, x: Floats) -> Floats:
        """Return h(x), for an x within the bounds."""
        return dot(self.l1, abs(x))

    def change(self, x: Floats, point: Floats) -> Floats:
        """Return h(point) − h(x), without the rounding of either."""
        return dot(self.l1, abs(point) - abs(x))

    def is_outside(self, x: Floats) -> bool:
        """Whether any entry crosses a bound."""
        return self.has_bounds and bool(((x < self.lower) | (x > self.upper)).any())

    def project(self, x: Floats) -> Floats:
        """Return the nearest point within the bounds, as a new array."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def is_at_bound(self, x: Floats) -> Bools:
        return (x <= self.lower) | (x >= self.upper)

    def is_at_kink(self, x: Floats) -> Bools:
        return ((x == 0) & (self.l1 > 0)) | self.is_at_bound(x)

    def subdifferential(self, x: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """Return F's left and right derivative in each entry, where ∇(F − h) is `gradient`."""
        left = gradient + np.where(x > 0, self.l1, -self.l1)
        right = gradient + np.where(x < 0, -self.l1, self.l1)
        if self.has_bounds:
            left[x <= self.lower] = -np.inf
            right[x >= self.upper] = np.inf
        return left, right

    def is_held(self, x: Floats, gradient: Floats) -> Bools:
        """Return which entries are at a kink from which F rises on both sides."""
        left, right = self.subdifferential(x, gradient)
        return (left < 0) & (right > 0)

    def least_subgradient(self, x: Floats, gradient: Floats) -> Floats:
        """Return F's subgradient of least norm. It is zero where the optimality conditions hold."""
        left, right = self.subdifferential(x, gradient)
        return np.maximum(left, 0.0) + np.minimum(right, 0.0)

    def linear_piece(self, x: Floats, heading: Floats) -> tuple[Floats, Floats]:
        """Return the ends of the intervals around x on which h is linear.

        An entry at zero gets the interval on the side of its `heading`.
        """
        side = np.where(x == 0, heading, x) * (self.l1 > 0)
        low = np.where(side > 0, np.maximum(self.lower, 0.0), self.lower)
        high = np.where(side < 0, np.minimum(self.upper, 0.0), self.upper)
        return low, high

    def reaches(self, x: Floats, step: Floats) -> tuple[Floats, Floats]:
        """Return each entry's next kink along `step`, and the multiple of it that leads there."""
        low, high = self.linear_piece(x, step)
        ends = np.where(step > 0, high, low)
        return ends, np.divide(ends - x, step, out=np.full(x.shape, np.inf), where=step != 0)

    def moved(self, x: Floats, step: Floats) -> Floats:
        """Return x + step within the bounds, with each entry that all but reaches a kink on it."""
        point = x + step
        slack = _STEP_ROUNDING * abs(step)
        point[(abs(point) <= slack) & (self.l1 > 0)] = 0.0
        if not self.has_bounds:
            return point
        point = np.where(point <= self.lower + slack, self.lower, point)
        return np.where(point >= self.upper - slack, self.upper, point)

    def restricted(self, entries: Ints) -> "Nonsmooth":
        """Return the terms of these `entries` alone."""
        return Nonsmooth(self.l1[entries], self.lower[entries], self.upper[entries])

    def rescaled(self, units: Floats) -> "Nonsmooth":
        """Return h as a function of z, where x = `units` · z and all units are positive."""
        return Nonsmooth(self.l1 * units, self.lower / units, self.upper / units)
