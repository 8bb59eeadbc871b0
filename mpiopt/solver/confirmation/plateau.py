"""Telling a minimum from a plateau, on which F levels off while some unknowns run away.

The gradient and the Newton decrement vanish on a plateau too. What gives it away is a move u, as
large as x, along which F is flat outwards and rises inwards. A direction on which F does not
depend at all is flat both ways, and a minimum rises both ways.
"""

from collections.abc import Iterator

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.solver.confirmation.model import Model, Point
from mpiopt.solver.confirmation.probe import Function

# A direction is a suspect if a move as large as x changes the model by less than a share of F.
# The first share isolates the flattest ones, and the second serves a loose tolerance.
_FLAT = (1e-8, 1e-3)
_LENGTHS = np.array([1.5, 10, 100, 1000])  # As multiples of the size of x.
_MOST_AXES = 4  # Of the flat directions, this many are also tried one by one.
_CORRECTIONS = 6
# F has levelled off if what it still loses outwards is below this share of its rise inwards.
_LEVELLED = 1e-5
_LEAST_RISE = 1e-6  # As a share of the level of F.
_INWARD_SHARES = np.array([0.5, 1, 4, 16, 64])  # A suspect may be far shorter than the way back.
_BISECTIONS = 60
_FAR = 1e6
_GROWN = 100.0


def is_recession_direction(function: Function, point: Point, move: Floats) -> bool:
    """Whether F has not turned up a million `move`s further on, as a convex F would by then."""
    near, far = function.values(point.x + np.outer([_FAR / 2, _FAR], move))
    return bool(move.any() and point.decrease > 0 and far <= near <= point.value)


def flat_move(
    function: Function, point: Point, model: Model, onwards: Floats, slack: float, precision: float
) -> tuple[Floats, bool]:
    """Return a move along which F is flat, and whether x has run onto a plateau along it.

    If it has not, the move is a long one that leads to other minimisers, or else it is empty.
    F may rise by `slack` there. `onwards` is a move along which F is already known not to rise.
    """
    neutral = np.empty(0)
    for suspect, share in _suspects(point, model, onwards):
        move, outwards = _outward_move(function, point, model, suspect, slack)
        if not outwards <= slack:
            continue
        # The move may have led to another minimiser, over a hill or round a bend in a valley.
        [between] = function.values((point.x + 0.382 * move)[None])
        if not between - point.value <= slack:
            continue
        if _is_idle_growth(point, move):
            return move, True
        fall = max(-outwards, point.value - between)
        least_rise = max(_LEAST_RISE * point.level, fall / _LEVELLED)
        least_rises = np.maximum(least_rise, 100 * slack * _INWARD_SHARES.clip(1) ** 2)
        if _changes_inwards(function, point, share * move, least_rises, precision):
            return move, True
        if not len(neutral) and point.diagonal @ move**2 > _height(point):
            neutral = move
    return neutral, False


def _is_idle_growth(point: Point, move: Floats) -> bool:
    """Whether the `move` is along an unknown that has grown enormously, and that F hardly feels.

    A run that starts on the plateau never comes down to it, so F need not rise inwards.
    """
    has_grown = (point.start != 0) & (np.minimum(abs(move), abs(point.x)) > _FAR * abs(point.start))
    return bool((has_grown & (point.diagonal * point.x**2 <= _FLAT[0] * _height(point))).any())


def _height(point: Point) -> float:
    """Return what a change of F is measured against, also where F itself has all but vanished."""
    return point.level + 1e-12 * point.decrease


def _suspects(point: Point, model: Model, onwards: Floats) -> Iterator[tuple[Floats, float]]:
    """Yield moves that may be flat, each with the share of it by which to go inwards.

    They are the direction `onwards`, the flat parts of the travel since the start and of x, the
    whole travel, that of the unknowns which have grown, and the flat axes.
    Going all the way back along x would end at the origin, where F need not be continuous.
    """
    # A small unknown that runs away with a large one would make the first of these too short.
    distance = abs(onwards / point.extent).max()
    for length in _LENGTHS[distance >= _LENGTHS]:
        yield length / distance * onwards, 1.0
    travel = point.x - point.start
    moves = np.array([travel, point.x] if point.start.any() else [travel])
    sizes = abs(moves).max(axis=0)
    relative_moves = np.divide(moves, sizes, out=np.zeros_like(moves), where=sizes > 0)
    vectors, changes = _relative_curvatures(point, model, sizes)
    masks = [changes <= share * _height(point) for share in _FLAT]
    for is_flat in np.unique(masks, axis=0):
        if vectors is None:
            parts = moves * is_flat
        else:
            parts = relative_moves @ vectors[:, is_flat] @ vectors[:, is_flat].T * sizes
        for part, inward_share in zip(parts, (1.0, 0.999), strict=False):
            if part.any():
                yield part, inward_share
    if travel.any():
        yield travel, 1.0
    has_grown = (point.start != 0) & (abs(travel) > _GROWN * abs(point.start))
    if has_grown.any() and not has_grown.all():
        yield travel * has_grown, 1.0
    if vectors is None:
        return
    # Collinear features can blur the eigenvectors, but not an unknown that is flat by itself.
    alone = travel * (point.diagonal * sizes**2 <= _FLAT[0] * _height(point))
    if alone.any():
        yield alone, 1.0
    # Where the other unknowns hold an offset, the way out need not be the way that x has come.
    flat = vectors[:, masks[0]]
    newton_step = model.newton_step(point.gradient)
    relative_step = np.divide(newton_step, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    for direction in (relative_step @ flat @ flat.T, *flat.T[:_MOST_AXES], *-flat.T[:_MOST_AXES]):
        if (direction * sizes).any():
            yield 1.5 * direction * sizes / abs(direction).max(), 1.0


def _relative_curvatures(point: Point, model: Model, sizes: Floats) -> tuple[Floats | None, Floats]:
    """Return the Hessian's eigenvectors and eigenvalues in units of `sizes`, or just its diagonal.

    In these units a move as large as x has a length of about 1, so an eigenvalue is a change of F.
    """
    if model.vectors is not None:
        curvatures = abs(model.curvatures) * model.is_resolved
        root = (sizes / model.units)[:, None] * model.vectors * np.sqrt(curvatures)
        if np.isfinite(root).all():
            vectors, singular_values, _ = np.linalg.svd(root)
            return vectors, singular_values**2
    return None, point.diagonal * sizes**2


def _outward_move(
    function: Function, point: Point, model: Model, move: Floats, slack: float
) -> tuple[Floats, float]:
    """Return `move` without the parts that F resists, and the rise of F over what is left.

    Those parts are undone by Newton steps from x + move, for as long as they gain much.
    """
    rise = np.inf
    for _ in range(_CORRECTIONS):
        [value], [gradient] = function.evaluate((point.x + move)[None])
        last_rise = rise
        rise = value - point.value
        if not slack < rise < min(last_rise / 10, 10 * max(_FLAT) * _height(point)):
            break
        move = move + model.newton_step(gradient)
    return move, rise


def _changes_inwards(
    function: Function, point: Point, move: Floats, least_rises: Floats, precision: float
) -> bool:
    """Whether F is lower towards x − move, or comes down from there and never quite levels off.

    At each of the inward shares of the move, a change counts if it is above that of `least_rises`.
    """
    shares = _INWARD_SHARES
    inwards = function.values(point.x - np.outer(shares, move)) - point.value
    if ((inwards < -least_rises) & (shares <= 1)).any():
        return True
    # A longer way in only counts if F is still flat as far out.
    outwards = function.values(point.x + np.outer(shares, move)) - point.value
    has_risen = (inwards > least_rises) & ((shares <= 1) | (outwards <= least_rises / 100))
    if not has_risen.any():
        return False
    first = int(has_risen.argmax())
    rise = min(inwards[first], point.level + point.decrease)
    least = max(
        1e-12 * rise, 1e3 * precision * abs(point.value), 1e3 * precision**2 * point.squared_size
    )
    return not _ends_at_a_kink(function, point, -shares[first] * move, least)


def _ends_at_a_kink(function: Function, point: Point, move: Floats, least: float) -> bool:
    """Whether F reaches its flat part at a finite point, as a squared hinge does.

    Every point of such a flat part is a true minimiser. Bisection finds where F, from x towards
    x + move, has risen by a little more than `least`. Five Newton steps for that rise lead back
    past the kink of any power up to the fourth, but leave an exponential e⁻⁵ of its slope.
    """
    low = 0.0
    high = 1.0
    for _ in range(_BISECTIONS):
        share = (low + high) / 2
        [value], [gradient] = function.evaluate((point.x + share * move)[None])
        rise = value - point.value
        if rise < least:
            low = share
        elif rise <= 100 * least:
            slope = gradient @ move
            behind = point.x + (share - 5 * rise / slope) * move
            slope_behind = function.evaluate(behind[None])[1][0] @ move
            return bool(slope > 0 and abs(slope_behind) <= 1e-5 * slope)
        else:
            high = share
    return False
