"""What a run is charged for, and how its progress is measured."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.solver.result import Result

# A relative gap below this is noise.
ROUNDING = 1e-16
# A run counts as having found a minimum if it ends with at most this error.
_SETTLED = 1e-6


@dataclass(frozen=True)
class Cost:
    """A cumulative column of the history, its label on an axis, and its name in running text."""

    column: str
    label: str
    name: str


COSTS = {
    "iterations": Cost("iteration", "Iterations", "iterations"),
    "rounds": Cost("rounds", "Rounds, without the monitor", "rounds"),
    "total_bytes": Cost("bytes", "Traffic, including the monitor", "bytes with the monitor"),
    "bytes": Cost("bytes", "Traffic, without the monitor", "bytes without the monitor"),
    "evaluations": Cost("gradient_evaluations", "Gradient evaluations, all agents", "evaluations"),
    "samples": Cost("sample_gradient_evaluations", "Sample gradients, all agents", "samples"),
    "seconds": Cost("seconds", "Time (s)", "seconds"),
}

MEASURES = {
    "error": "Relative error",
    "gap": "Relative objective gap",
    "gradient_norm": "Gradient norm",
    "consensus": "Consensus error",
    "optimality": "Optimality error",
}


def spent(result: Result, cost: str) -> Floats:
    """Return the cost so far at each row of the history, or NaN if it was not recorded."""
    own = result.history[COSTS[cost].column].astype(float)
    if cost != "total_bytes":
        return own
    return own + (result.monitor_history if has_totals(result) else np.nan)


def has_totals(result: Result) -> bool:
    """Whether the monitor's traffic is known at each row. Earlier releases kept only its sum."""
    return len(result.monitor_history) > 0


def measured(result: Result, measure: str, minimum: float) -> Floats:
    """Return the measure at each row of the history.

    The gap is (F_k − F*) / (F_0 − F*), where F* is `minimum`. Optimality is the sum of the
    gradient norm and the consensus error. The others are columns of the history.
    """
    history = result.history
    if measure == "optimality":
        return history["gradient_norm"] + history["consensus"]
    if measure != "gap":
        return history[measure]
    with np.errstate(all="ignore"):
        excess = history["objective"] - minimum
        # A run that starts at the minimum has no first gap to divide by.
        return np.maximum(excess / (excess[0] or 1.0), ROUNDING)


def known_minimum(results: Iterable[Result]) -> float:
    """Return the lowest objective of runs on one problem, or NaN unless one of them settled.

    Without that condition, the best of several poor runs would seem to have closed the gap.
    """
    sound = [result for result in results if result.status != "diverged"]
    if not any(result.history["error"][-1] <= _SETTLED for result in sound):
        return np.nan
    return float(min(np.nanmin(result.history["objective"]) for result in sound))
