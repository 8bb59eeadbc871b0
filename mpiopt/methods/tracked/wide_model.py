"""The root's part of `WideLBFGS`: its model of F, and its verdicts. Nothing here is collective."""

import math
from dataclasses import dataclass

import numpy as np

from mpiopt.arrays import Floats, Ints
from mpiopt.curvature.compact_lbfgs import CompactPairs
from mpiopt.methods.tracked.acceptance import (
    GROWTH,
    LEAST_STEP,
    ROUNDING,
    backtrack_from_outside,
    line_search,
    value_change,
)
from mpiopt.methods.tracked.lbfgs import LARGEST_SCALE, SINGLES_SUFFICE, without_zeros
from mpiopt.methods.tracked.metric import FLAT
from mpiopt.methods.tracked.pairs import LEAST_COSINE
from mpiopt.problems.precision import DOUBLE

# With more columns than rows, most directions have the penalty's curvature alone, and scaling by
# the whole diagonal would spread that one eigenvalue out. So the data's part gets this weight, as
# in Hsia, Chiang and Lin, "Preconditioned conjugate gradient methods in truncated Newton
# frameworks for large-scale linear classification" (2018).
_DATA_SHARE = 0.1
# Singles can hold a vector whose largest entry is in this range, and the products of two such.
_RANGE_OF_SINGLES = (1e-16, 1e15)


@dataclass(frozen=True)
class WideModel:
    """F at the accepted x, and an inverse Hessian H: the BFGS update of γ M⁻¹ by the `pairs`.

    The arrays are updated in place. They have one row where the root lives, and none elsewhere.

    Attributes
    ----------
    value, gradient
        F(x), of shape (1,), and ∇F(x), of shape (1, d).
    diagonal, metric, inverse
        The Hessian's diagonal as last summed, M, and 1/M, each of shape (1, d).
    scale, squared_size
        γ and ‖x‖²_M, of shape (1,).
    moves
        The number of accepted steps, of shape (1,).
    pairs
        Messages have their precision.
    """

    value: Floats
    gradient: Floats
    diagonal: Floats
    metric: Floats
    inverse: Floats
    scale: Floats
    squared_size: Floats
    moves: Ints
    pairs: CompactPairs

    @classmethod
    def empty(cls, roots: int, memory: int, dimension: int) -> "WideModel":
        return cls(
            value=np.zeros(roots),
            gradient=np.zeros((roots, dimension)),
            diagonal=np.zeros((roots, dimension)),
            metric=np.zeros((roots, dimension)),
            inverse=np.zeros((roots, dimension)),
            scale=np.zeros(roots),
            squared_size=np.zeros(roots),
            moves=np.zeros(roots, np.int64),
            pairs=CompactPairs.empty(roots, memory, dimension),
        )

    def set_diagonal(self, of_data: Floats, of_penalty: Floats) -> None:
        """Take in the two parts of the Hessian's diagonal. One that has overflowed is dropped."""
        metric = _DATA_SHARE * of_data + of_penalty
        if not math.isfinite(metric.max()):
            if self.moves[0]:
                return
            metric = np.nan_to_num(metric, nan=1 / FLAT, posinf=1 / FLAT)
        [metric] = without_zeros(metric[None])
        np.fmax(of_data + of_penalty, metric, out=self.diagonal[0])
        self.metric[0] = metric
        np.reciprocal(metric, out=self.inverse[0])

    def start_at(self, x: Floats, value: float, gradient: Floats) -> None:
        """Begin at x, once `set_diagonal` has been called there."""
        self._keep(x, value, gradient)
        if not _fits_singles(gradient):
            self.pairs.widen(gradient)
        # The diagonal's step can be d times too long. No loss but Poisson's falls below zero, so
        # a step that promises more than twice F is surely so.
        promise = gradient @ (gradient * self.inverse[0])
        longest = 2 * value / promise if value > 0 and promise > 0 else math.inf
        self.scale[0] = min(_DATA_SHARE, longest)

    def continue_at(self, x: Floats, value: float, gradient: Floats) -> None:
        """Go on from x with the same pairs, once F has changed a little."""
        self._keep(x, value, gradient)
        self.pairs.move_to(gradient, None)

    def backtrack_factor(self, x: Floats, step: Floats, value: float, gradient: Floats) -> float:
        """Return 0 if F and ∇F at x + s pass the Armijo test, or how much shorter s should be."""
        slope = np.array([self.gradient[0] @ step])
        end_slope = np.array([gradient @ step])
        if not math.isfinite(value + end_slope[0]):
            return float(backtrack_from_outside(x[None], step[None])[0])
        change = value_change(
            values=(self.value, np.array([value])),
            slopes=(slope, end_slope),
            noise=np.log2(ROUNDING * self.squared_size),
            precision=lambda _: DOUBLE,
        )
        factor = float(line_search(change, slope, end_slope)[0])
        # A step that still fails when cut back to nothing fails through the rounding of the old
        # gradient, and only an accepted trial replaces that.
        if factor and self._is_rounding(step @ (self.metric[0] * step)):
            return 0.0
        return factor

    def move(self, x: Floats, step: Floats, value: float, gradient: Floats) -> None:
        """Accept the `step`, which has led to x."""
        change = gradient - self.gradient[0]
        curvature = step @ change
        squared_length = step @ (self.metric[0] * step)
        squared_change = change @ (self.inverse[0] * change)
        least_curvature = LEAST_COSINE * math.sqrt(squared_length) * math.sqrt(squared_change)
        pair = None
        if curvature > least_curvature and not self._is_rounding(squared_length):
            pair = (step, change, curvature)
            # This is (7.20) of Nocedal and Wright, in the metric M.
            self.scale[0] = curvature / squared_change
        else:
            # F is straight along the step, or that was lost in rounding. A longer one shows more.
            self.scale[0] = min(GROWTH * self.scale[0], LARGEST_SCALE)
        # The rounding of a step along a flat direction would swamp its change of gradient.
        is_flat = 0 < curvature < SINGLES_SUFFICE * squared_length
        if is_flat or not _fits_singles(gradient):
            self.pairs.widen(self.gradient[0])
        self.moves[0] += 1
        self._keep(x, value, gradient)
        self.pairs.move_to(gradient, pair)

    def next_step(self) -> Floats:
        """Return −H ∇F(x), in double precision from now on if singles cannot hold it."""
        gradient = self.gradient[0]
        step = self.pairs.step(gradient, self.inverse[0], self.scale[0])
        if step.dtype == np.float64 or _fits_singles(step):
            return step
        self.pairs.widen(gradient)
        return self.next_step()

    @property
    def entry_bytes(self) -> int:
        """The bytes of an entry of a message."""
        return int(self.pairs.entry_bytes[0])

    @property
    def wants_diagonal(self) -> bool:
        """Whether the next trial is to bring it. It changes less and less, so intervals grow."""
        moves = int(self.moves[0]) + 1
        is_power_of_four = moves.bit_count() == 1 and moves.bit_length() % 2 == 1
        return moves > 1 and is_power_of_four

    def _keep(self, x: Floats, value: float, gradient: Floats) -> None:
        self.value[0] = value
        self.gradient[0] = gradient
        self.squared_size[0] = x @ (self.metric[0] * x)

    def _is_rounding(self, squared_length: float) -> bool:
        return bool(squared_length <= LEAST_STEP**2 * self.squared_size[0])


def _fits_singles(vector: Floats) -> bool:
    least, most = _RANGE_OF_SINGLES
    return bool(least < max(vector.max(), -vector.min()) < most)
