"""Searching for lower values of F where its quadratic model at x cannot be trusted.

The Newton decrement is local. It misses a decrease that lies beyond a saturated exponential, whose
curvature is huge at x and gone a step later. Only values of F count here, so a search can refute a
minimum but never reject a true one.
"""

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.solver.confirmation.model import Model, Point
from mpiopt.solver.confirmation.probe import Function

_NEWTON_STEPS_AT_FIRST = 100.0
_GROWTH = 1e3
_ROUNDS = 60  # These can grow a move by a factor of 1e150 or more.
# The model holds along a move if a Newton step takes back all but this share of it.
_TAKEN_BACK = 1e-3
_AMPLE = 1e-3  # A fall by this share of the level of F needs no further proof.
_VALUE_SAMPLES = 6
_COORDINATES = 8
_COORDINATE_LENGTHS = np.logspace(-8, -1, 8)  # As shares of the unknown.


def extrapolate(
    function: Function, point: Point, model: Model, precision: float, slack: float
) -> tuple[Floats, float]:
    """Follow the part of the Newton step along which F curves less than the model does.

    Each round takes a Newton step from x + move, which takes back whatever the model knows about,
    and lengthens the rest. It ends when F has fallen a long way, or has risen by `slack` for good.
    Returns the last move (d,) that did not raise F, which is zero if the model holds, and
    the most that F was seen to fall.
    """
    best = np.zeros_like(point.x)
    move = model.newton_step(point.gradient)
    if model.vectors is None or not model.length(move) > 0:
        return best, 0.0
    least_length = np.sqrt(point.secant_curvature(precision))
    move *= max(_NEWTON_STEPS_AT_FIRST, least_length / model.length(move))
    least_rise = 0.0
    last_rise = np.inf
    for round_ in range(_ROUNDS):
        [value], [gradient] = function.evaluate((point.x + move)[None])
        rise = value - point.value
        corrected = move + model.newton_step(gradient)
        # The first move is still the whole Newton step, of which most has to be taken back.
        is_kept = round_ > 0 and rise <= least_rise + slack
        if is_kept:
            best = move
            least_rise = min(least_rise, rise)
        is_taken_back = not model.length(corrected) > _TAKEN_BACK * model.length(move)
        if is_taken_back or least_rise < -_AMPLE * point.level:
            break
        if is_kept:
            move = _GROWTH * corrected
            last_rise = np.inf
        elif rise - least_rise < last_rise / 10:
            move = corrected
            last_rise = rise - least_rise if round_ else np.inf
        else:
            break
    return best, -least_rise


def proven_decrease(
    function: Function, point: Point, move: Floats, precision: float, rng: np.random.Generator
) -> float:
    """Return F(x) − F(x + move), less what the rounding errors of F could explain."""
    if not move.any():
        return 0.0
    return float(np.fmax(0.0, -proven_change(function, point, move, precision, rng)))


def proven_change(
    function: Function,
    point: Point,
    move: Floats,
    precision: float,
    rng: np.random.Generator,
    most_jitter: Floats | float = np.inf,
) -> float:
    """Return the part of F(x + move) − F(x) that rounding cannot explain, or NaN if F fails.

    The rounding is sampled at points around both ends. Beyond its own last digits, no unknown
    strays from them by more than `most_jitter`.
    """
    ends = np.array([point.x, point.x + move])
    # A sum is rounded as coarsely as its largest term, so each term has to move by that much.
    roots = np.sqrt(point.diagonal)
    largest = (abs(ends) * roots).max(axis=1, keepdims=True)
    sizes = np.divide(largest, roots, out=abs(ends), where=roots > 0)
    limits = np.clip(most_jitter, 8 * precision * abs(ends), 1e-3 * abs(ends))
    amplitudes = np.minimum(8 * precision * sizes, limits)
    jitter = amplitudes * rng.uniform(-1, 1, (_VALUE_SAMPLES, *ends.shape))
    values = function.values((ends + jitter).reshape(-1, len(move)))
    values = values.reshape(_VALUE_SAMPLES, 2)
    before, after = values.mean(axis=0)
    noise = 3 * values.std(axis=0, ddof=1).sum()
    return float(after - before - np.clip(after - before, -noise, noise))


def coordinate_decrease(function: Function, point: Point) -> float:
    """Return how far F falls smoothly as one unknown alone moves, in double precision.

    One unknown's rounding may make F very noisy. That noise is frozen while another one moves, so
    it excuses no slope in that other one. A fall is smooth if it follows the slope at two lengths.
    """
    steepest = np.argsort(-abs(point.gradient * point.x))[:_COORDINATES]
    best = 0.0
    for index in steepest[(point.gradient * point.x)[steepest] != 0]:
        steps = -np.sign(point.gradient[index]) * abs(point.x[index]) * _COORDINATE_LENGTHS
        points = np.tile(point.x, (len(steps), 1))
        points[:, index] += steps
        decreases = point.value - function.values(points)
        shares = decreases / abs(steps * point.gradient[index])
        is_smooth = (shares > 0.3) & (shares < 1.2)
        best = max(best, decreases[1:].max(initial=0.0, where=is_smooth[1:] & is_smooth[:-1]))
    return float(best)
