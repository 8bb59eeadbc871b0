"""How far F can still fall: half the squared Newton decrement, gᵀH⁻¹g / 2.

See section 9.5.1 of Boyd and Vandenberghe, "Convex Optimization". Over directions v that are
conjugate in H, it is the sum of (vᵀg)² / (2 vᵀHv). A model gives the terms whose curvature it
resolves. The others come from differences of gradients, which resolve curvatures far below the
rounding of a Hessian, since each step is as long as it needs to be.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpiopt.arrays import Floats, dot, norm
from mpiopt.solver.confirmation.model import NOISE_MULTIPLE, Model, Point, secants
from mpiopt.solver.confirmation.probe import Function
from mpiopt.solver.confirmation.ridge import RidgeBound

_REFINEMENTS = 12


class Estimate(NamedTuple):
    """A decrease of F. If it is not `is_certain`, the truth may be far larger."""

    decrease: float
    is_certain: bool = True


@dataclass(frozen=True, eq=False)
class Decrement:
    """The estimate of F(x) − min F for one model.

    Attributes
    ----------
    least_curvature
        What is assumed of the curvatures that nothing has resolved, in the model's units.
    precision
        The objective's machine epsilon.
    noise
        Samples (k, d) of the gradient's rounding error, if any have been taken.
    ridge
        The bound from a penalty, if F has one.
    """

    point: Point
    model: Model
    least_curvature: float
    precision: float
    noise: Floats | None = None
    ridge: RidgeBound | None = None

    def bound(self, gradient: Floats) -> float:
        """Return an upper bound on the decrease that `gradient` promises, its noise aside."""
        curvatures = abs(self.model.curvatures)
        least = np.where(self.model.is_resolved, curvatures, self.least_curvature)
        return float(np.sum(self._model_slopes(gradient) ** 2 / least) / 2)

    def hidden_by_noise(self) -> float:
        """Return the decrease that slopes as large as the noise would promise."""
        return float(np.sum(self._model_noise() ** 2 / self.model.preconditioner()) / 2)

    def estimate(self, function: Function, allowed: float, step_limit: int) -> Estimate:
        """Return the decrease, closely enough to tell whether it is above `allowed`."""
        if self.model.vectors is None:
            return Estimate(self._by_conjugate_gradients(function, allowed, step_limit))
        return self._by_refinement(function, allowed)

    def _by_refinement(self, function: Function, allowed: float) -> Estimate:
        """Measure the model's flat directions anew, until each is resolved or has no slope."""
        model = self.model
        assert model.vectors is not None
        directions = model.vectors.T * model.units
        curvatures = model.curvatures[model.is_resolved]
        resolved = directions[model.is_resolved] / np.sqrt(abs(curvatures))[:, None]
        signs = np.sign(curvatures)
        flat = directions[~model.is_resolved]
        target = self.point.secant_curvature(self.precision)
        flat *= np.sqrt(target / model.resolution)
        for _ in range(_REFINEMENTS):
            decrease = float(np.sum(self._slopes(resolved) ** 2) / 2)
            unit_slopes = self._slopes(flat) / norm(flat / model.units)
            upper_bound = decrease + float(np.sum(unit_slopes**2) / self.least_curvature / 2)
            if decrease > allowed:
                return Estimate(decrease)
            if upper_bound <= allowed:
                return Estimate(upper_bound)

            steps, changes, noise = self._scaled_secants(function, flat)
            # Each secant alone bounds the decrease from below, however it is coupled to others.
            least = float(np.max(self._slopes(steps) ** 2, initial=0.0) / 2)
            if least > allowed:
                return Estimate(least)
            flat, curvatures, error = self._conjugated(steps, changes, resolved, signs)
            error += noise
            is_resolved = abs(curvatures) >= error
            found = flat[is_resolved] / np.sqrt(abs(curvatures[is_resolved]))[:, None]
            resolved = np.vstack([resolved, found])
            signs = np.append(signs, np.sign(curvatures[is_resolved]))
            flat = flat[~is_resolved] * np.sqrt(target / error)
        return Estimate(decrease, is_certain=False)

    def _scaled_secants(self, function: Function, flat: Floats) -> tuple[Floats, Floats, float]:
        """Return steps along the rows of `flat` and their changes of ∇F, scaled to sᵀy ≤ 1.

        The third result is the most that the gradient's noise may add to any sᵀy.
        A direction with neither slope nor curvature is left out. F does not depend on it, and the
        rounding errors of its long step would spoil the others.
        """
        target = self.point.secant_curvature(self.precision)
        steps, changes = secants(function, self.point, flat, target, self._noise)
        curvatures = abs(dot(steps, changes))
        noise = NOISE_MULTIPLE * self._noise(steps)
        matters = (curvatures > noise) | (self._slopes(steps) != 0)
        roots = np.sqrt(np.maximum(curvatures, target + noise))[matters, None]
        relative_noise = np.max(noise[matters, None] / roots**2, initial=0.0)
        return steps[matters] / roots, changes[matters] / roots, float(relative_noise)

    def _conjugated(
        self, steps: Floats, changes: Floats, resolved: Floats, signs: Floats
    ) -> tuple[Floats, Floats, float]:
        """Make the `steps` conjugate to each other and to the `resolved` directions.

        Those have the curvatures `signs`. Returns the new steps, their curvatures, which are at
        most about 1, and the error of these.
        """
        couplings = changes @ resolved.T
        schur_complement = steps @ changes.T - (couplings * signs) @ couplings.T
        curvatures, vectors = np.linalg.eigh((schur_complement + schur_complement.T) / 2)
        # What has been subtracted is only as good as the curvatures that it rests on.
        asymmetry = np.linalg.norm(schur_complement - schur_complement.T)
        error = 1e-4 + 4 * asymmetry + np.sum(couplings**2) / 2
        conjugate = steps - (couplings * signs) @ resolved
        return vectors.T @ conjugate, curvatures, float(error)

    def _by_conjugate_gradients(self, function: Function, allowed: float, limit: int) -> float:
        """Follow Algorithm 5.2 of Nocedal and Wright, in the model's units.

        Each step adds to a lower bound, and the residual gives an upper one. After `limit` steps,
        the lower bound stands.
        """
        target = self.point.secant_curvature(self.precision)
        residual = self.point.gradient
        direction = np.zeros_like(residual)
        squared_norm = np.inf
        decrease = 0.0
        for _ in range(limit):
            upper_bound = decrease + self.bound(residual)
            if self.ridge is not None and upper_bound > allowed:
                upper_bound = min(upper_bound, decrease + self.ridge(residual, allowed - decrease))
            slopes = self._model_slopes(residual)
            last_squared_norm = squared_norm
            squared_norm = float(slopes @ slopes)
            if upper_bound <= allowed or not squared_norm < np.inf:
                return upper_bound
            direction = squared_norm / last_squared_norm * direction - self.model.step(slopes)

            guess = np.sqrt(target / squared_norm) * direction
            [step], [change] = secants(function, self.point, guess[None], target, self._noise)
            slope = squared_norm * abs(step).max() / abs(direction).max()
            curvature = float(step @ change)
            if abs(curvature) <= self.precision * slope:
                # F is linear as far as the secant went, so only that much is certain.
                return decrease + slope
            decrease += slope**2 / abs(curvature) / 2
            if decrease > allowed or curvature < 0:
                return decrease
            residual = residual + slope / curvature * change
        return decrease

    def _slopes(self, directions: Floats) -> Floats:
        """Return the slopes of F along the rows of `directions`, with zero for mere noise."""
        return _denoised(directions @ self.point.gradient, self._noise(directions))

    def _noise(self, directions: Floats) -> Floats:
        """Return the standard deviation of the slope along each row of `directions`."""
        noise = self._least_noise() * norm(directions / self.model.units)
        if self.noise is None:
            return noise
        return np.maximum(noise, _root_mean_square(self.noise @ directions.T))

    def _model_slopes(self, gradient: Floats) -> Floats:
        return _denoised(self.model.slopes(gradient), self._model_noise())

    def _model_noise(self) -> Floats:
        noise = np.full(len(self.point.x), self._least_noise())
        if self.noise is None:
            return noise
        return np.maximum(noise, _root_mean_square(self.model.slopes(self.noise)))

    def _least_noise(self) -> float:
        """Return the rounding of the gradient's last sum, in the model's units."""
        return self.precision * np.sqrt(self.point.level) / 2


def _root_mean_square(samples: Floats) -> Floats:
    return np.sqrt(np.mean(samples**2, axis=0))


def _denoised(slopes: Floats, noise: Floats) -> Floats:
    return np.where(abs(slopes) <= NOISE_MULTIPLE * noise, 0.0, slopes)
