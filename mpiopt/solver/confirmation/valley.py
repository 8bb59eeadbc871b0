"""Following a flat valley that bends, to see whether F falls along its floor.

Where the Hessian is singular, a straight ray along a flat direction soon climbs the valley's wall.
So this minimises the reduced function

    φ(t) = min_s F(x + Nt + Rs),

where the columns of N are the model's flat directions and those of R the others, as variable
projection does (Golub and Pereyra, 1973).
"""

from dataclasses import replace
from itertools import product

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.solver.confirmation.model import Model, Point
from mpiopt.solver.confirmation.probe import Function

# A direction is flat if a move as large as x changes the model by this share of the level of F.
_FLAT = 1e-4
# The floor may rise by this share of the level on the way. A higher hill hides another valley.
_HILL = 1e-6
# A hill is looked for at these shares of a move. One around x may be far narrower than the move.
_ON_THE_WAY = np.array([0.75, *0.5 ** np.arange(1, 9)])
_FARTHEST = (0.02, 0.3)  # The bounds on t of successive searches, as shares of the size of x.
_EVALUATIONS = 12  # Of φ, in one search.
_CORRECTIONS = 8
_STRETCHES = 12
_LENGTHENING = 4.0
_LEAST_GAIN = 0.01  # Of one stretch, as a share of what is enough.
_REMEASURED_UP_TO = 50  # unknowns


class _Floor:
    """The function φ − F(x), in units of the decrease that is `enough`."""

    def __init__(self, function: Function, point: Point, model: Model, enough: float) -> None:
        assert model.vectors is not None
        axes = model.vectors.T * model.units
        lengths = abs(axes / point.extent).max(axis=1)
        is_flat = ~model.is_resolved | (abs(model.curvatures) <= _FLAT * point.level * lengths**2)
        # An unknown with a large offset may have its whole effect within a small share of its size.
        lengths = np.maximum(lengths, 0.3 / np.sqrt(point.level))
        self.flat = axes[is_flat] / lengths[is_flat, None]
        self._stiff = axes[~is_flat] / np.sqrt(abs(model.curvatures[~is_flat]))[:, None]
        self._function = function
        self._point = point
        self._enough = enough
        self.least = 0.0
        self.best_place = np.zeros(len(self.flat))
        self.best_move = np.zeros_like(point.x)

    def __call__(self, place: Floats) -> tuple[float, Floats]:
        """Return the height and its gradient at t = `place`."""
        move, rise, gradient = self._descend(place @ self.flat)
        if not np.isfinite(rise) or not np.isfinite(gradient).all():
            return self._point.level / self._enough, np.zeros_like(place)
        if rise < self.least:
            self.least = rise
            self.best_place = place.copy()
            self.best_move = move
        return rise / self._enough, self.flat @ gradient / self._enough

    def _descend(self, move: Floats) -> tuple[Floats, float, Floats]:
        """Go down the wall from x + move, by Newton steps of Barzilai and Borwein's lengths."""
        rise, gradient = self._evaluate(move)
        length = 1.0
        for _ in range(_CORRECTIONS):
            slopes = self._stiff @ gradient
            if not slopes @ slopes > 1e-3 * self._enough:
                break
            step = -length * slopes @ self._stiff
            new_rise, new_gradient = self._evaluate(move + step)
            curvature = step @ (new_gradient - gradient)
            length = length**2 * (slopes @ slopes) / curvature if curvature > 0 else length / 4
            if new_rise < rise:
                move = move + step
                rise = new_rise
                gradient = new_gradient
        return move, rise, gradient

    def _evaluate(self, move: Floats) -> tuple[float, Floats]:
        [value], [gradient] = self._function.evaluate((self._point.x + move)[None])
        return float(value - self._point.value), gradient


def valley_move(
    function: Function,
    point: Point,
    model: Model,
    precision: float,
    enough: float,
    rng: np.random.Generator,
) -> Floats:
    """Return a move (d,) along the valley that lowers F, by `enough` if it can, or else zero."""
    here = point
    for _ in range(_STRETCHES):
        move = _next_stretch(function, here, model, enough, rng)
        if not move.any():
            break
        x = here.x + move
        [value], [gradient] = function.evaluate(x[None])
        here = replace(here, x=x, value=value, gradient=gradient)
        if point.value - value > 2 * enough or len(x) > _REMEASURED_UP_TO:
            break
        # The valley has turned by now.
        model = Model.of_differences(function, here, precision)
    return here.x - point.x


def _next_stretch(
    function: Function, point: Point, model: Model, enough: float, rng: np.random.Generator
) -> Floats:
    """Return a move along the floor of this `model`'s valley that gains anything, or zero."""
    nothing = np.zeros_like(point.x)
    if model.vectors is None or not min(enough, point.level) > 0:
        return nothing
    floor = _Floor(function, point, model, enough)
    count = len(floor.flat)
    if not count:
        return nothing
    from scipy.optimize import minimize

    limits = {"maxfun": _EVALUATIONS, "maxls": 6, "gtol": _LEAST_GAIN, "ftol": 1e-3}
    for bound, sign in product(_FARTHEST, (1, -1)):
        # The slope may vanish at x itself, so the search starts beside it.
        start = sign * rng.uniform(0.3, 0.6, count) * bound / np.sqrt(count)
        bounds = [(-bound, bound)] * count
        minimize(floor, start, jac=True, method="L-BFGS-B", bounds=bounds, options=limits)
        if floor.least < -2 * enough:
            break
    else:
        _follow_slope(floor, point)
    if not floor.least < -_LEAST_GAIN * enough:
        return nothing
    move = floor.best_move
    on_the_way = np.outer(_ON_THE_WAY, floor.best_place)
    hill = enough * max(floor(place)[0] for place in on_the_way)
    return move if hill <= _HILL * point.level else nothing


def _follow_slope(floor: _Floor, point: Point) -> None:
    """Go down the floor's slope in ever longer moves, until it has fallen enough or rises.

    Where large terms of F cancel, a unit of t is a tiny share of x. The gain over it can then be
    below the rounding of F, although the slope is not.
    """
    _, slope = floor(np.zeros(len(floor.flat)))
    if not slope.any():
        return
    place = -slope / abs(slope).max()
    while abs(place @ floor.flat / point.extent).max() < _FARTHEST[-1]:
        height, _ = floor(place)
        if not -2 < height < 1:
            break
        place = _LENGTHENING * place
