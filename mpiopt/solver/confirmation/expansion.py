"""How well an agent's second-order Taylor expansion at x predicts its objective around x.

Nothing here is collective. Steps, gradients and Hessians are in units of 1/√D, where D is the
diagonal of F's Hessian, which all agents know.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from mpiopt.arrays import Floats, generator, norm
from mpiopt.errors import ObjectiveError
from mpiopt.problems.evaluation import AgentObjective
from mpiopt.triangles import triangle_of

# Below this least eigenvalue, a Hessian may be singular, or be that of a flat valley.
_FIRM = 1e-6
# An expansion holds if it misses by less than this share of a step's length along one axis.
_MISS = 0.1
_OWN_DIRECTIONS = 3


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The geometry of a positive definite matrix H = L Lᵀ, whose axes are the columns of L⁻ᵀ."""

    factor: Floats
    least_curvature: float

    @classmethod
    def of(cls, matrix: Floats) -> "Ellipsoid | None":
        """Return that of `matrix` (d, d), or None unless it is clearly positive definite."""
        if not np.isfinite(matrix).all():
            return None
        least = _FIRM * max(1.0, float(matrix.diagonal().mean()))
        try:
            # A factorisation that fails costs far less than the eigenvalues.
            cholesky(matrix - least * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            return None
        return cls(cholesky(matrix, lower=True), float(np.linalg.eigvalsh(matrix)[0]))

    def slopes(self, gradients: Floats) -> Floats:
        """Return the slopes along the axes, for `gradients` of shape (d,) or (k, d)."""
        return solve_triangular(self.factor, gradients.T, lower=True, check_finite=False).T

    def step(self, weights: Floats) -> Floats:
        """Return the sum of the axes with these `weights` (d,)."""
        return solve_triangular(self.factor, weights, lower=True, trans="T", check_finite=False)

    def allows(self, misses: Floats, radius: float) -> bool:
        """Whether `misses` are small, after a step of `radius` along every axis.

        If the curvature along even one axis vanishes on the way, the gradient misses by `radius`.
        """
        value_limit = _MISS * radius**2 * np.sqrt(len(self.factor))
        has_gradients = (norm(self.slopes(misses[:, 1:])) <= _MISS * radius).all()
        return bool(has_gradients and (abs(misses[:, 0]) <= value_limit).all())


class Expansion:
    """One agent's expansion at `x`, from its `packed` Hessian there and the `units` 1/√D."""

    def __init__(self, agent: AgentObjective, x: Floats, packed: Floats, units: Floats) -> None:
        self._agent = agent
        self._x = x
        self._units = units
        self._hessian = triangle_of(len(x)).unpack(packed) * units * units[:, None]
        self._value, gradient = agent.value_and_gradient(x)
        self._gradient = gradient * units

    def misses(self, step: Floats) -> Floats:
        """Return its errors (2, 1 + d) in the value and the gradient, at x + step and x − step."""
        misses = np.full((2, 1 + len(step)), np.nan)
        for miss, sign in zip(misses, (1, -1), strict=True):
            point = self._x + sign * self._units * step
            try:
                value, gradient = self._agent.value_and_gradient(point)
            except ObjectiveError:
                # No method has asked for this point, so a failure there must not end the run.
                break
            # This is the step that is really taken, once the point has been rounded.
            taken = (point - self._x) / self._units
            change = self._hessian @ taken
            miss[0] = value - self._value - taken @ (self._gradient + change / 2)
            miss[1:] = gradient * self._units - self._gradient - change
        return misses

    def least_curvature(self, radius: float) -> float:
        """Return its least eigenvalue, or NaN unless it is positive and holds out to `radius`."""
        ellipsoid = Ellipsoid.of(self._hessian)
        if ellipsoid is None:
            return np.nan
        rng = generator(0, "expansion", self._agent.agent)
        for signs in rng.choice([-1.0, 1.0], (_OWN_DIRECTIONS, len(self._x))):
            if not ellipsoid.allows(self.misses(ellipsoid.step(radius * signs)), radius):
                return np.nan
        return ellipsoid.least_curvature
