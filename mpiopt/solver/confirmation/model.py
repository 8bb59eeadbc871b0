"""A quadratic model of F at the iterate, from the Hessian or from differences of gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiopt.arrays import Bools, Floats, dot
from mpiopt.solver.confirmation.probe import Function
from mpiopt.triangles import triangle_of

# A slope within this many standard deviations of the gradient's noise counts as zero.
NOISE_MULTIPLE = 6.0
_SECANT_TRIES = 24
_SECANT_SLACK = 1e3  # A secant's curvature may miss its target by this factor.
_SECANT_GROWTH = 1e4  # The most by which one try changes a secant's length.
_ABOVE_NOISE = 100.0
_FARTHEST = 1e20  # No secant is longer than this many times x, or 1.
_NOISE_SAMPLES = 6


@dataclass(frozen=True, eq=False)
class Point:
    """What the monitor has measured at the mean iterate x. All vectors have shape (d,).

    Attributes
    ----------
    start, decrease
        Where the run began, and how far F has fallen since.
    diagonal, reach
        D, the Hessian's diagonal or an estimate of it, and the largest |x_j| so far.
    level
        |F| + mean_i ‖∇f_i‖²_{1/D}, the size of the terms that F and its gradient are made of.
    disagreement
        mean_i ‖x_i − x‖²_D.
    smooth_gradient
        Where F has a nonsmooth term h, this is ∇(F − h), and `gradient` F's least subgradient.
    """

    x: Floats
    value: float
    gradient: Floats
    start: Floats
    decrease: float
    diagonal: Floats
    reach: Floats
    level: float
    disagreement: float
    smooth_gradient: Floats | None = None

    @cached_property
    def extent(self) -> Floats:
        """How large each unknown has been, or 1 if it has always been zero."""
        return np.where(self.reach > 0, self.reach, 1.0)

    @cached_property
    def squared_size(self) -> float:
        """‖x‖²_D."""
        return float(self.diagonal @ self.x**2)

    @cached_property
    def squared_reach(self) -> float:
        """‖reach‖²_D."""
        return float(self.diagonal @ self.reach**2)

    def units(self, diagonal: Floats) -> Floats:
        """Return 1/√D. An unknown without curvature gets a unit in which its extent is √level."""
        stand_in = self.extent / np.sqrt(self.level or 1.0)
        return np.where(diagonal > 1e-300, diagonal**-0.5, stand_in)

    def secant_curvature(self, precision: float) -> float:
        """Return the sᵀHs of a step s that is short beside F's scale, and long beside rounding."""
        return precision**0.75 * self.level + precision**1.5 * self.squared_size or precision**1.5


@dataclass(frozen=True, eq=False)
class Model:
    """Directions v_k with v_jᵀ H v_k = 0 for j ≠ k, as far as that is known.

    Attributes
    ----------
    units
        S, of shape (d,), for which S H S has a diagonal of about 1.
    vectors, curvatures
        The eigenvectors (d, d) and eigenvalues (d,) of S H S, so that v_k is S times column k.
        If only the diagonal is known, `vectors` is None and the curvatures are ones.
    resolution
        Curvatures below this are lost in the model's error.
    """

    units: Floats
    vectors: Floats | None
    curvatures: Floats
    resolution: float

    @classmethod
    def of_diagonal(cls, point: Point) -> "Model":
        """Return the model that knows nothing of how the unknowns interact."""
        return cls(point.units(point.diagonal), None, np.ones(len(point.x)), np.inf)

    @classmethod
    def of_hessian(cls, point: Point, packed: Floats, precision: float) -> "Model":
        """Return the model of a Hessian that was computed with this machine epsilon."""
        hessian = triangle_of(len(point.x)).unpack(packed)
        units = point.units(abs(hessian.diagonal()))
        return cls._of_matrix(point, units, hessian * units * units[:, None], 64 * precision, 0.0)

    @classmethod
    def of_differences(cls, function: Function, point: Point, precision: float) -> "Model":
        """Return the model of a forward-difference Hessian, at a cost of d gradients or more."""
        target = point.secant_curvature(precision)
        lengths = np.minimum(np.sqrt(target / point.diagonal), 1e-3 * point.extent)
        downhill = np.where(point.gradient > 0, -lengths, lengths)
        steps, changes = secants(function, point, np.diag(downhill), target)
        # A secant that found no curvature keeps a diagonal entry near zero.
        roots = np.sqrt(np.maximum(abs(dot(steps, changes)), target))
        signed_lengths = np.where(steps.diagonal() == 0, downhill, steps.diagonal())
        units = signed_lengths / roots
        scaled = changes * units / roots[:, None]
        # The true Hessian is symmetric, so the asymmetry shows the size of the errors.
        error = float(np.linalg.norm(scaled - scaled.T))
        return cls._of_matrix(point, units, (scaled + scaled.T) / 2, precision**0.375, 4 * error)

    @classmethod
    def _of_matrix(
        cls, point: Point, units: Floats, scaled: Floats, relative_error: float, error: float
    ) -> "Model":
        if not np.isfinite(scaled).all():
            return cls.of_diagonal(point)
        curvatures, vectors = np.linalg.eigh(scaled)
        resolution = relative_error * max(1.0, abs(curvatures).max()) + error
        return cls(units, vectors, curvatures, resolution)

    @property
    def is_resolved(self) -> Bools:
        return abs(self.curvatures) >= self.resolution

    def slopes(self, gradients: Floats) -> Floats:
        """Return v_kᵀg for every k, for gradients of shape (..., d)."""
        scaled = gradients * self.units
        return scaled if self.vectors is None else scaled @ self.vectors

    def step(self, weights: Floats) -> Floats:
        """Return Σ_k weights_k v_k, of shape (d,)."""
        return self.units * (weights if self.vectors is None else self.vectors @ weights)

    def newton_step(self, gradient: Floats) -> Floats:
        """Return −M⁻¹g, of shape (d,), where M has the `preconditioner` for its curvatures."""
        return -self.step(self.slopes(gradient) / self.preconditioner())

    def length(self, move: Floats) -> float:
        """Return √(sᵀMs) for a move s."""
        weights = move / self.units
        if self.vectors is not None:
            weights = weights @ self.vectors
        return float(np.sqrt(weights**2 @ self.preconditioner()))

    def preconditioner(self) -> Floats:
        """Return the curvatures' magnitudes, with the resolution in place of those below it."""
        if self.vectors is None:
            return self.curvatures
        return np.maximum(abs(self.curvatures), self.resolution)


def secants(
    function: Function,
    point: Point,
    steps: Floats,
    target: float,
    noise: Callable[[Floats], Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Rescale each row s of `steps` (k, d) until sᵀy is near `target`, for y = ∇F(x + s) − ∇F(x).

    Returns the steps and their y. A fixed length would not do: along a nearly flat direction, the
    change of the gradient would drown in its rounding. For the same reason, sᵀy also has to be far
    above `noise(s)`. Where F cannot be evaluated, y is zero.
    """
    steps = steps.copy()
    changes = np.zeros_like(steps)
    pending = np.arange(len(steps))
    limits = np.full(len(steps), _SECANT_GROWTH)
    was_long = np.zeros(len(steps), bool)
    for tries_left in reversed(range(_SECANT_TRIES)):
        # This is the step that is really taken, once x + s has been rounded.
        taken = (point.x + steps[pending]) - point.x
        found = function.evaluate(point.x + taken)[1] - point.gradient
        is_outside = ~np.isfinite(found).all(axis=1)
        found[is_outside] = 0.0
        changes[pending] = found

        curvatures = np.where(is_outside, np.inf, abs(dot(taken, found)))
        slopes = abs(taken @ point.gradient)
        # Going further is pointless where F is constant, or would fall by its whole size.
        distances = (abs(taken) / np.maximum(point.extent, 1.0)).max(axis=1)
        noises = np.zeros(len(taken)) if noise is None else noise(taken)
        is_level = slopes <= NOISE_MULTIPLE * noises
        is_exhausted = distances > np.where(is_level, 1.0, _FARTHEST)
        is_exhausted |= slopes > 1e3 * point.level + target
        targets = target + _SECANT_SLACK * _ABOVE_NOISE * noises
        is_short = (curvatures < targets / _SECANT_SLACK) & ~is_exhausted
        is_long = curvatures > targets * _SECANT_SLACK
        again = (is_short | is_long) & (tries_left > 0)
        steps[pending[~again]] = taken[~again]
        pending = pending[again]
        if not len(pending):
            break

        # Where F is far from quadratic, smaller corrections after each overshoot make a bisection.
        has_overshot = pending[was_long[pending] & is_short[again]]
        limits[has_overshot] **= 0.5
        was_long[pending] = is_long[again]
        factors = np.sqrt(targets / curvatures)[again].clip(1 / _SECANT_GROWTH, limits[pending])
        steps[pending] *= factors[:, None]
    return steps, changes


def rounding_noise(
    function: Function, point: Point, precision: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return samples (k,) of the rounding error in F near x, and samples (k, d) of that in ∇F.

    Over a move of a few dozen units in the last place, a smooth function is linear. So its second
    difference is noise alone, as in Moré and Wild, "Estimating computational noise" (2011).
    """
    typical = np.sqrt(point.level) * point.units(point.diagonal)
    sizes = np.maximum(abs(point.x), np.minimum(typical, point.extent / np.sqrt(precision)))
    moves = 32 * precision * sizes * rng.uniform(-1, 1, (_NOISE_SAMPLES, len(sizes)))
    values, gradients = function.evaluate(np.vstack([point.x + moves, point.x - moves]))
    ahead, behind = np.split(np.column_stack([values - point.value, gradients - point.gradient]), 2)
    # The weights 1, −2 and 1 multiply the variance by six.
    noise = np.nan_to_num((ahead + behind) / np.sqrt(6), nan=0.0, posinf=0.0, neginf=0.0)
    return noise[:, 0], noise[:, 1:]
