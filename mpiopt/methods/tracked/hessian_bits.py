"""The precision at which ``tracked-newton`` sends its Hessians. Nothing here is collective."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.curvature.newton import cholesky
from mpiopt.triangles import triangle_of

if TYPE_CHECKING:
    from mpiopt.network.mixing.mixers import Mixer

MARGIN = 3.0  # By this factor a curvature must exceed the rounding to be taken for real.
NEAR_FLOOR = 10.0  # A step with less than this multiple of the floor's curvature runs along it.
_MOST_CANCELLATION = 1e16


@dataclass(frozen=True)
class HessianRounding:
    """The rounding of a Hessian of this `dimension`, summed by a `mixer` to some `accuracy`.

    The terms of that sum are `cancellation` times as large as their mean.
    """

    mixer: Mixer
    accuracy: float
    dimension: int
    cancellation: float = 1.0

    def floor(self, bits: int) -> float:
        """Estimate the norm of what rounding to `bits` adds to the equilibrated Hessian.

        A symmetric matrix of independent errors of size ε has a norm of about ε√d.
        """
        gain = self.cancellation * self.mixer.noise_gain(self.accuracy)
        root = math.sqrt(self.dimension)
        return max(1.4 * gain * root * 2.0**-bits, 1e-14 * root)

    def fewest_bits(
        self, hessian: Floats, sent_bits: int, step_curvature: float, is_on_course: bool
    ) -> int:
        """Return the fewest bits whose rounding is small beside every eigenvalue.

        `hessian` is equilibrated, and came with `sent_bits`. A Cholesky factor of H − εI proves
        them all above ε. `step_curvature` is the model's along the last step. A run `is_on_course`
        while it is young and its trials lower F.
        """

        def resolution(bits: int) -> float:
            return MARGIN * self.floor(bits)

        choices: tuple[int, ...] = (8, 12, 16)
        if not self.mixer.exact:
            # Coarse entries set the roots' models apart, which can keep a hard run from recovering.
            choices = (12, 16) if is_on_course and self.cancellation == 1 else (16,)
        for bits in choices:
            if cholesky(hessian, self.dimension, -resolution(bits)) is not None:
                return bits
        # Clearly negative curvature is no sign that more digits would help.
        if cholesky(hessian, self.dimension, resolution(min(sent_bits, 16))) is None:
            least = self._least_magnitude(hessian)
            # After cancellation, the rounding is known too roughly to rule it out as the cause.
            most = 16 if self.cancellation == 1 else 32
            return next((bits for bits in choices if least > resolution(bits)), most)
        # Nor is a singular Hessian, unless the steps run along its flat directions.
        if sent_bits == 64 or step_curvature < NEAR_FLOOR * resolution(32):
            return 64
        return 32

    def _least_magnitude(self, hessian: Floats) -> float:
        """Return the least |λ| of an indefinite `hessian`, relative to its largest entry.

        That entry sets the rounding, and may be far above the unit diagonal.
        """
        largest = abs(hessian).max(initial=1.0)
        if not np.isfinite(largest):
            return 0.0
        eigenvalues = np.linalg.eigvalsh(triangle_of(self.dimension).lower(hessian))
        return float(abs(eigenvalues).min() / largest)


def sizes(hessians: Floats, dimension: int) -> Floats:
    """Return a size (k,) for each of k packed matrices. For a semidefinite one it is the trace."""
    diagonals = abs(hessians[:, triangle_of(dimension).diagonal])
    largest = np.maximum(hessians.max(axis=1), -hessians.min(axis=1))
    return diagonals.sum(axis=1) + dimension * (largest - diagonals.max(axis=1))


def cancellation(means: Floats, mean_sizes: Floats, dimension: int) -> Floats:
    """Return how far indefinite Hessians have cancelled in their `means`, or 1 if by little."""
    ratios = np.nan_to_num(mean_sizes / sizes(means, dimension), nan=1.0)
    return np.where(ratios > MARGIN, ratios.clip(max=_MOST_CANCELLATION), 1.0)
