"""The bound that a ridge penalty puts on the gap of a convex linear model.

The Hessian is H = A + diag(c), where A is semidefinite and c is zero only at the intercepts.
Without those, gᵀH⁻¹g ≤ ‖g‖²_{1/c}. With them, split the unknowns into the coefficients w and the
intercepts b, and let q = g_bᵀ A_bb⁻¹ g_b. The Schur complement of A_bb in H is at least diag(c),
and entry j of A_wb A_bb⁻¹ g_b is at most √(A_jj q), by the Cauchy-Schwarz inequality. So

    gᵀH⁻¹g ≤ q + (‖g_w‖_{1/c} + √(κ q))²,   where κ = Σ_j A_jj / c_j.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.problems.precision import DOUBLE
from mpiopt.solver.confirmation.model import Point
from mpiopt.solver.confirmation.probe import Function

# The monitor's diagonal may have been rounded on its way, by less than this share.
_DIAGONAL_ROUNDING = 1e-4
# A scaled block of the Hessian with an eigenvalue below this may be singular.
_SINGULAR = 1e-12


@dataclass(frozen=True, eq=False)
class Ridge:
    """What is known of a convex F's penalty beforehand.

    Attributes
    ----------
    convexity
        c, for all unknowns but the intercepts, which come last. Several intercepts are those of
        a softmax, which does not change if they all move alike.
    to_user
        Maps a gradient to the coordinates in which c holds, if those are not the method's. The
        model then has no intercept.
    """

    convexity: Floats
    to_user: Callable[[Floats], Floats] | None = None


@dataclass(frozen=True, eq=False)
class RidgeBound:
    """Bounds gᵀH⁻¹g / 2 at one point. Only several intercepts make it call the `function`."""

    ridge: Ridge
    function: Function
    point: Point

    def __call__(self, gradient: Floats, allowed: float) -> float:
        """Return the bound for `gradient` and its rounding, or an estimate if above `allowed`."""
        estimate = self._bound(gradient, self._by_diagonal)
        if estimate <= allowed and len(gradient) > self._coefficients + 1:
            return self._bound(gradient, self._by_block)
        return estimate

    @property
    def _coefficients(self) -> int:
        return len(self.ridge.convexity)

    def _bound(self, gradient: Floats, intercepts_norm: Callable[[Floats], float]) -> float:
        length = self._coefficients_norm(gradient) + self._coefficients_noise
        slopes = gradient[self._coefficients :]
        if not len(slopes):
            return length * length / 2
        root = intercepts_norm(slopes) + self._noise
        length += self._coupling * root
        return (root * root + length * length) / 2

    def _coefficients_norm(self, gradient: Floats) -> float:
        """Return ‖g_w‖_{1/c}."""
        if self.ridge.to_user is not None:
            gradient = self.ridge.to_user(gradient)
        slopes = gradient[: self._coefficients]
        return math.sqrt(slopes @ (slopes / self.ridge.convexity))

    def _by_diagonal(self, slopes: Floats) -> float:
        """Return √q for one intercept, and an estimate of it for several."""
        return math.sqrt(slopes @ (slopes / self.point.diagonal[self._coefficients :]))

    def _by_block(self, slopes: Floats) -> float:
        """Return √q for several intercepts. Holding any one of them still loses nothing."""
        block = self._block
        is_free = np.arange(len(block)) != block.diagonal().argmax()
        units = block.diagonal()[is_free] ** -0.5
        scaled = block[np.ix_(is_free, is_free)] * units * units[:, None]
        if not np.isfinite(scaled).all():
            return math.inf
        curvatures, vectors = np.linalg.eigh(scaled)
        if curvatures[0] < _SINGULAR:
            return math.inf
        sizes = abs((slopes[is_free] * units) @ vectors) + self._noise
        return math.sqrt(sizes @ (sizes / curvatures))

    @cached_property
    def _block(self) -> Floats:
        return self.function.last_block(len(self.point.x) - self._coefficients)

    @cached_property
    def _coupling(self) -> float:
        """√κ."""
        ratios = self.point.diagonal[: self._coefficients] / self.ridge.convexity
        return math.sqrt(np.maximum((1 + _DIAGONAL_ROUNDING) * ratios - 1, 0.0).sum())

    @property
    def _noise(self) -> float:
        """The rounding of an entry of the gradient, over the root of its curvature."""
        return DOUBLE * math.sqrt(self.point.level)

    @cached_property
    def _coefficients_noise(self) -> float:
        return self._noise * self._coefficients_norm(np.sqrt(self.point.diagonal))
