"""Searching straight rays for the way down from a maximum, a saddle point or an inflection.

Nothing at such a point tells how far away F starts to fall. F may be zero there, x may be zero or
have a large offset, and the curvature may be all but gone. So a ray covers every length from the
rounding of x to far beyond x. It ends at the first hill, since another valley refutes nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpiopt.arrays import Floats, dot, norm
from mpiopt.solver.confirmation.model import Model, Point
from mpiopt.solver.confirmation.probe import Function
from mpiopt.solver.confirmation.search import proven_change

_FARTHEST = 1e12  # No move is longer than this many times x, or 1.
# A ray grows by this many doublings at a time until F changes, and then by one.
_STRIDE = 7
_BATCH = 4  # Points that are evaluated together.
_ROUNDINGS = 64.0
_FLAT_RAYS = 4
# A curvature is slight if a move as large as x changes F by this share of its level.
_SLIGHT = 1e-2
_MISFITS = 6  # The most directions in which the model fails that are searched.
_POWER_STEPS = 3
_MISS = 0.1  # The model fails if its gradient misses by this share of a step along one axis.
_SHORTENINGS = 8
_CONE_STARTS = 8
_CONE_STEPS = 40
_CONCAVE = 1e-3  # A curvature counts as negative below this share of the largest.
_JITTER = 1e-2  # As a share of the move.


@dataclass(frozen=True, eq=False)
class SaddleSearch:
    """The search from one point.

    Attributes
    ----------
    slack
        A change of F near x below this may be rounding.
    enough
        The decrease that refutes a minimum.
    cone
        If some entries are at kinks: for each entry, the only sign that a move may have, or 0.
    """

    function: Function
    point: Point
    model: Model
    precision: float
    slack: float
    enough: float
    rng: np.random.Generator
    cone: Floats | None = None

    def decrease(self) -> float:
        """Return the first proven decrease of F that is enough, or else zero."""
        for direction in self._directions():
            for sign in (1, -1):
                move = self._lowest(self._ray(sign * direction))
                decrease = -self._proven_change(move) if move.any() else 0.0
                if decrease > self.enough:
                    return decrease
        return 0.0

    def _directions(self) -> Iterator[Floats]:
        """Yield directions (d,) whose curvature is negative, absent, slight or short-lived."""
        if self.cone is not None:
            yield from self._concave_in(self.cone)
        model = self.model
        if model.vectors is None:
            return
        axes = model.vectors.T * model.units
        if model.curvatures[0] <= -model.resolution:
            yield axes[0]
        flat = axes[~model.is_resolved]
        if len(flat) <= _FLAT_RAYS:
            yield from flat
        if len(flat) > 1:
            yield from self.rng.standard_normal((_FLAT_RAYS, len(flat))) @ flat
        # Differences of gradients mistake a cubic term for a slight curvature.
        changes = abs(model.curvatures) / abs(axes / self.point.extent).max(axis=1) ** 2
        slightest = changes.argmin()
        if model.is_resolved[slightest] and changes[slightest] <= _SLIGHT * self.point.level:
            yield axes[slightest]
        roots = np.sqrt(abs(model.curvatures[model.is_resolved]))
        yield from self._misfits(axes[model.is_resolved] / roots[:, None])

    def _concave_in(self, cone: Floats) -> Iterator[Floats]:
        """Yield the direction of most negative curvature that is found within the `cone`, if any.

        An eigenvector need not lie in it. The problem is NP-hard, so this is a heuristic: the
        projected power method, from a few random starts, on differences of gradients.
        """
        point = self.point
        radius = np.sqrt(100 * self.enough + point.secant_curvature(self.precision))
        units = point.units(point.diagonal)
        # Heavy tails let a start favour a few entries.
        weights = self.rng.standard_normal((_CONE_STARTS, len(cone))) ** 3
        weights = np.where(cone == 0, weights, cone * abs(weights))
        largest = 0.0
        for _ in range(_CONE_STEPS):
            moves = weights / norm(weights)[:, None]
            _, gradients = self.function.evaluate(point.x + radius * units * moves)
            images = np.nan_to_num(
                (gradients - point.gradient) * units / radius, posinf=0, neginf=0
            )
            curvatures = dot(moves, images)
            largest = max(largest, float(norm(images).max()))
            if curvatures.min() < -_CONCAVE * largest:
                yield units * moves[curvatures.argmin()]
                return
            if not largest > 0:
                return
            weights = moves - images / (1.5 * largest)
            weights[weights * cone < 0] = 0.0

    def _misfits(self, axes: Floats) -> Iterator[Floats]:
        """Yield combinations of the `axes`, of unit curvature, along which the model soon fails.

        Just beside an inflection the curvature is positive, and in the model's units it looks like
        any other. But the gradient's miss after a step along all axes points that way, and the
        power method sharpens it. Each direction is then left out of the search for the next.
        """
        found = np.empty((0, len(axes)))
        for _ in range(min(_MISFITS, len(axes))):
            weights = self.rng.choice([-1.0, 1.0], len(axes)) * self.rng.uniform(1, 2, len(axes))
            weights -= weights @ found.T @ found
            for step in range(_POWER_STEPS):
                miss = self._miss(axes, weights)
                miss -= miss @ found.T @ found
                if not abs(miss).max() > (0 if step else _MISS):
                    return
                weights = miss / abs(miss).max()
            found = np.vstack([found, weights / norm(weights)])
            yield weights @ axes

    def _miss(self, axes: Floats, weights: Floats) -> Floats:
        """Return the model's error in the slopes along the `axes`, relative to the step's length.

        The step has these `weights`, and a weight of 1 should raise F by far more than is enough.
        """
        point = self.point
        signs = np.sign(self.model.curvatures[self.model.is_resolved])
        radius = np.sqrt(100 * self.enough + point.secant_curvature(self.precision))
        for _ in range(_SHORTENINGS):
            _, [gradient] = self.function.evaluate((point.x + radius * weights @ axes)[None])
            miss = axes @ (gradient - point.gradient) / radius - signs * weights
            if np.isfinite(miss).all():
                return miss
            radius /= 1e3
        return np.zeros_like(weights)

    def _ray(self, direction: Floats) -> Floats:
        """Return moves (k, d) along `direction`, each twice as long as the last.

        One stride ends at the size of x, where an unknown that ran off may be back at its start.
        """
        point = self.point
        unit = direction / abs(direction / point.extent).max()
        sizes = np.maximum(abs(point.x), self.precision * point.extent)
        shortest = 4 * self.precision / abs(unit / sizes).max()
        longest = _FARTHEST / abs(unit / np.maximum(point.extent, 1.0)).max()
        if not 0 < shortest < longest < np.inf:
            return np.empty((0, len(unit)))
        first = _STRIDE * np.floor(np.log2(shortest) / _STRIDE)
        return np.outer(np.exp2(np.arange(first, np.log2(longest))), unit)

    def _lowest(self, moves: Floats) -> Floats:
        """Return the one of `moves` that lowers F most before a hill, or zero if none does."""
        best = np.zeros_like(self.point.x)
        least = -self.enough
        for move, rise in self._rises(moves[self._level_part(moves) :]):
            if not np.isfinite(rise):
                break
            # Terms of F that cancel at x can be noisy a step away, and noise is no hill.
            if rise > self._blur(move) and self._is_hill(move):
                break
            if rise < least and -rise > self._blur(move) + self._drift(move):
                best = move
                least = rise
        return best

    def _level_part(self, moves: Floats) -> int:
        """Return how many of the first `moves` can be passed over, as F does not change there."""
        for strides, (move, rise) in enumerate(self._rises(moves[::_STRIDE])):
            if not abs(rise) <= self._blur(move):
                # The stride before may have ended just where F crosses its value at x.
                return max(0, (strides - 1) * _STRIDE - 2)
        return len(moves)

    def _rises(self, moves: Floats) -> Iterator[tuple[Floats, float]]:
        """Yield each move with F(x + move) − F(x), which is only computed when it is near."""
        for first in range(0, len(moves), _BATCH):
            batch = moves[first : first + _BATCH]
            rises = self.function.values(self.point.x + batch) - self.point.value
            yield from zip(batch, rises, strict=True)

    def _is_hill(self, move: Floats) -> bool:
        return not self._proven_change(move) <= 0

    def _proven_change(self, move: Floats) -> float:
        return proven_change(
            self.function, self.point, move, self.precision, self.rng, _JITTER * abs(move)
        )

    def _blur(self, move: Floats) -> float:
        """Return the change of F that rounding, or an error in the move's direction, may cause."""
        share = _ROUNDINGS * self.precision + min(self.model.resolution**2, self.precision**0.5)
        return self.slack + share * self._squared_length(move)

    def _drift(self, move: Floats) -> float:
        """Return the change of F from what rounding leaves of the agents' slopes as they cancel."""
        return 4 * self.precision * float(np.sqrt(self.point.level * self._squared_length(move)))

    def _squared_length(self, move: Floats) -> float:
        """Return ‖move‖²_D. Either estimate of D may be far too large where F has no curvature."""
        return float(np.minimum(self.point.diagonal, self.model.units**-2) @ move**2)
