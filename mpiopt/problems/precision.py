"""Finding out whether an objective is computed in single precision. Nothing here is collective."""

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.errors import ObjectiveError
from mpiopt.problems.evaluation import AgentObjective

DOUBLE = float(np.finfo(np.float64).eps)
SINGLE = float(np.finfo(np.float32).eps)

# The relative distance from a rounding boundary: far above DOUBLE, and far below SINGLE.
_BESIDE = 2.0**-40
_NEARBY = (1.0, 0.999, 0.99, 0.9)  # Multiples of x.


def working_precision(agent: AgentObjective, x: Floats) -> float:
    """Return the machine epsilon of the agent's objective near x (d,): `SINGLE` or `DOUBLE`.

    The type of its results may tell. If they were converted to doubles, its behaviour does.
    """
    try:
        is_single = agent.returns_singles or _rounds_its_value(agent, x) or _rounds_x(agent, x)
    except ObjectiveError:
        # x is at the very edge of the objective's domain.
        return DOUBLE
    return SINGLE if is_single else DOUBLE


def _within_bounds(agent: AgentObjective, x: Floats) -> Floats:
    return agent.bounds.project(x) if agent.bounds else x


def _rounds_its_value(agent: AgentObjective, x: Floats) -> bool:
    """Whether several different values near x all fit into single precision."""
    values = set()
    for factor in _NEARBY:
        value = agent.value(_within_bounds(agent, factor * x))
        with np.errstate(over="ignore"):
            if float(np.float32(value)) != value:
                return False
        values.add(value)
    return len(values) > 2


def _rounds_x(agent: AgentObjective, x: Floats) -> bool:
    """Whether the gradient is a staircase, as it is if x is rounded to single precision.

    All of its change between two neighbouring singles then comes at their midpoint.
    """
    with np.errstate(all="ignore"):
        low = x.astype(np.float32)
        high = np.where(low == 0, low, np.nextafter(low, 2 * low))
    middle = (low.astype(np.float64) + high) / 2
    if not (np.isfinite(middle).all() and middle.any()):
        return False

    def change(start: Floats, end: Floats) -> Floats:
        before = agent.gradient(_within_bounds(agent, start)).copy()
        return abs(agent.gradient(_within_bounds(agent, end)) - before)

    whole = change(low.astype(np.float64), high.astype(np.float64))
    at_midpoint = change(middle * (1 - _BESIDE), middle * (1 + _BESIDE))
    # In some entries the objective's own rounding may swallow the step.
    jumps = (at_midpoint > whole / 4)[whole > 0]
    if not (jumps.any() and jumps.mean() >= 1 / 8):
        return False
    # A gradient that is mere rounding noise jumps everywhere, and not only at the midpoint.
    tread = (low + middle) / 2
    elsewhere = change(tread * (1 - _BESIDE), tread * (1 + _BESIDE))
    return bool((elsewhere > at_midpoint / 100)[whole > 0][jumps].mean() < 1 / 4)
