"""The cheap tests that follow every measurement: of the error, of stalling and of divergence.

With D the diagonal of F's Hessian at the mean iterate x, the *error* is

    max(‖∇F(x)‖_{1/D}, rms_i ‖x_i − x‖_D) / min(‖x‖_D, √level),

where level = |F(x)| + mean_i ‖∇f_i(x)‖²_{1/D}. It is the step that would remove the gradient, or
the agents' disagreement, relative to x, and does not depend on the problem's units. It is blind
along nearly collinear directions, so a small error only calls for an examination.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.solver.confirmation.examination import Finding
from mpiopt.solver.confirmation.model import Point
from mpiopt.solver.result import Status

# Floors under the error's squared denominator serve problems whose solution or least value is
# zero. These are their weights. The second keeps the test above rounding.
_LEVEL_FLOOR = 1e-6
_REACH_FLOOR = 1e-10

_MORE_DIGITS = 1e-4
_PROGRESS = 0.5  # A new best error must undercut the old one by this factor.
_ROUNDING = 1e-15
# F is no longer falling if it creeps on towards zero by less than this share of its decrease.
_VANISHED = 1e-90
_EXPLOSION = 1e20
_FAR_OUT = 1e100


@dataclass(frozen=True, eq=False)
class Scale:
    """The metric of the error, as last measured.

    Attributes
    ----------
    curvature
        D, of shape (d,).
    reach
        The largest |x_j| at any measurement of the scale so far.
    iteration
        When it was measured, or -1 if D is not good enough for an exact measurement.
    """

    curvature: Floats
    reach: Floats
    iteration: int

    @cached_property
    def inverse(self) -> Floats:
        """1/D, with 0 where there is no curvature."""
        is_curved = self.curvature > 1e-300
        return np.divide(1.0, self.curvature, out=np.zeros_like(self.curvature), where=is_curved)

    def mapped(self, change: Callable[[Floats], Floats]) -> "Scale":
        """Return the scale with `change` applied to both of its vectors."""
        return Scale(change(self.curvature), change(self.reach), self.iteration)

    def is_old(self, iteration: int, error: float) -> bool:
        """Whether it is time to measure again. The curvature changes most in the first steps."""
        is_early = iteration < 16
        return iteration >= 4 * max(self.iteration, 0) + 16 or (error == math.inf and is_early)

    def error(self, point: Point) -> float:
        """Return the error at a point that was measured with this scale."""
        gradient = point.gradient
        if gradient[self.inverse == 0].any():
            return math.inf
        # Unlike Python's max, this one passes a NaN on.
        excess = float(np.maximum(gradient @ (gradient * self.inverse), point.disagreement))
        if excess == 0 and math.isfinite(point.value):
            return 0.0
        return relative_error(
            excess, point.squared_size, point.level, point.decrease, point.squared_reach
        )


def relative_error(
    excess: float, squared_size: float, level: float, decrease: float, squared_reach: float
) -> float:
    """Return the error whose squared numerator is `excess`. The other names are `Point`'s."""
    size = min(squared_size, level + _LEVEL_FLOOR * decrease)
    size += _LEVEL_FLOOR * level
    size += _REACH_FLOOR * squared_reach
    if not 0 < size < math.inf:
        return math.inf
    return math.sqrt(excess / size)


@dataclass(frozen=True)
class Retry:
    """When the next examination is due. They are dear, so each that fails puts off the next.

    Attributes
    ----------
    iteration, error
        It is due from this iteration on, or sooner if the error passes and is below this.
    gap
        What the last one found.
    """

    iteration: int = 0
    error: float = math.inf
    gap: float = math.inf

    def after(self, iteration: int, error: float, finding: Finding) -> "Retry":
        """Return the schedule that follows an examination which did not end the run."""
        later = _later(iteration)
        if not finding.gap > 0:
            return Retry(later, self.error if math.isnan(finding.gap) else 0.0)
        # The gap falls as the square of the error.
        factor = np.clip(math.sqrt(finding.allowed / finding.gap), 1e-4, 0.5)
        return Retry(later, float(factor * error), finding.gap)

    @classmethod
    def for_more_digits(cls, iteration: int, tol: float) -> "Retry":
        """Return a schedule that gives the method a few iterations to go well below `tol`."""
        return cls(_later(iteration), _MORE_DIGITS * tol)


def _later(iteration: int) -> int:
    return iteration + max(5, iteration // 4)


class StoppingTest:
    """Follows the errors and objectives of a run, and says when it is getting nowhere.

    It is a function of the history alone, so a resumed run rebuilds it by replaying that.
    """

    def __init__(self, tol: float, patience: int) -> None:
        self._tol = tol
        self._patience = patience
        self._first_objective = math.nan
        self._best_objective = math.nan
        self._best_error = math.nan
        self._unit = 0.0  # The size of F at the start, together with its first change.
        self._last_progress = 0

    def passes(self, error: float) -> bool:
        """Whether `error` meets the tolerance. Nothing meets a tolerance of zero."""
        return self._tol > 0 and error <= self._tol

    def note(self, iteration: int, objective: float, error: float) -> None:
        """Take in one row of the history."""
        if iteration == 0:
            self._first_objective = objective
            self._best_objective = objective
            self._best_error = error
        change = abs(objective - self._first_objective)
        if self._unit == 0 and change > 0:
            self._unit = change + abs(self._first_objective)
        if self._is_lower(objective):
            self._best_objective = objective
            self._last_progress = iteration
        if error < _PROGRESS * self._best_error:
            self._best_error = error
            self._last_progress = iteration

    def is_slowing(self, iteration: int, objective: float, error: float) -> bool:
        """Whether progress has paused, though not yet for long enough to call it a stall."""
        return self._idle_for(iteration, objective, error) >= max(3, self._patience // 8)

    def failure(self, iteration: int, largest: float, objective: float, error: float) -> Status:
        """Return `DIVERGED`, `STALLED` or `RUNNING`, for a row that `note` has not seen yet.

        `largest` is the largest |x_j|.
        """
        if not math.isfinite(objective) or math.isnan(error) or largest > _FAR_OUT:
            return Status.DIVERGED
        change = objective - self._first_objective
        if self._unit and change > _EXPLOSION * self._unit:
            return Status.DIVERGED
        # A far-away minimum also brings a huge decrease, but there the error is small. So does a
        # start in the tail of a well, where F is tiny.
        if self._unit and -change > _EXPLOSION * max(self._unit, 1.0) and error > 0.1:
            return Status.DIVERGED
        patience = max(self._patience, self._last_progress // 2)
        if self._idle_for(iteration, objective, error) > patience:
            return Status.STALLED
        return Status.RUNNING

    def _idle_for(self, iteration: int, objective: float, error: float) -> int:
        """Return the iterations since the last progress. Without a tolerance, none count."""
        if self._tol == 0 or self._is_lower(objective) or error < _PROGRESS * self._best_error:
            return 0
        return iteration - self._last_progress

    def _is_lower(self, objective: float) -> bool:
        decrease = abs(objective - self._first_objective)
        least = max(_ROUNDING * abs(objective), _VANISHED * decrease)
        return objective < self._best_objective - least
