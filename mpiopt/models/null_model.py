"""The model that has only an intercept and the offsets. It gives a start, and tests the offsets.

Under the log link and the variance μᵖ, its intercept is log(Σ w y e^((1 − p)o) / Σ w e^((2 − p)o)).
"""

import math
import re
from collections.abc import Sequence
from operator import add
from typing import NamedTuple

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.data.rows import Rows
from mpiopt.models import labels
from mpiopt.problems.glm.losses import LOG_LINKED, half_deviance, variance_power
from mpiopt.problems.glm.terms import LinearTerm
from mpiopt.problems.problem import Fold

# No exposure has a logarithm as large as this.
_LARGEST_LOG = 50.0
_NAMED_AS_LOG = re.compile(r"log|(?<![a-z])ln", re.IGNORECASE)
# The logarithms of the offsets fit better beyond doubt if the scaled deviance falls by this much.
_CLEAR_FALL = 50.0


class Outcomes(NamedTuple):
    """One agent's rows, without their features. Each field has shape (n,)."""

    targets: Floats
    weights: Floats
    offsets: Floats

    @classmethod
    def of(cls, targets: Floats, weights: Floats, offsets: Floats | None) -> "Outcomes":
        return cls(targets, weights, np.zeros(len(targets)) if offsets is None else offsets)

    def exposed(self) -> "Outcomes":
        """Return the rows whose offset has a logarithm."""
        return Outcomes(*(part[self.offsets > 0] for part in self))


def starting_intercept(terms: Sequence[LinearTerm], loss: str, fold: Fold) -> float:
    """Return an intercept that puts the margins at the level of the targets. Collective.

    From zero, Newton's method would gain only about one unit of η in each step.
    """
    samples = [Outcomes.of(term.targets, term.weights, term.offsets) for term in terms]
    if loss.partition(":")[0] in LOG_LINKED:
        return _intercept(samples, variance_power(loss), fold)
    sums = [np.array([each.weights @ each.offsets, each.weights.sum()]) for each in samples]
    total, weight = fold(sums, np.add)
    return -float(total / weight)


@np.errstate(all="ignore")
def exposure_doubt(shards: Sequence[Rows], loss: str, column: str, fold: Fold) -> str | None:
    """Return a warning if the offsets of a `loss` with the log link seem to be raw exposures.

    Collective.
    """
    samples = [
        Outcomes.of(labels.targets(rows, loss, ()), rows.weights, rows.offsets) for rows in shards
    ]
    ends = [[-each.offsets.min(initial=0), each.offsets.max(initial=0)] for each in samples]
    most_negative, highest = fold([np.array(each) for each in ends], np.maximum)
    if most_negative > 0 or highest == 0:
        return None
    if highest > _LARGEST_LOG:
        evidence = f"it reaches {highest:.3g}"
    elif not _NAMED_AS_LOG.search(column) and _logs_fit_better(samples, variance_power(loss), fold):
        evidence = "its logarithm fits the labels much better"
    else:
        return None
    return (
        f"`offset`: {column!r} looks like an exposure, as it is never negative and {evidence}; an "
        "offset is added to the log of the mean as it is, so give the log of the exposure"
    )


def _logs_fit_better(samples: list[Outcomes], power: float, fold: Fold) -> bool:
    """Compare the null models with the offsets, with their logarithms, and with neither."""
    given = [each.exposed() for each in samples]
    rows = fold([len(each.targets) for each in given], add)
    logs = [each._replace(offsets=np.log(each.offsets)) for each in given]
    zeros = [each._replace(offsets=np.zeros_like(each.offsets)) for each in given]
    with_given, with_logs, with_zeros = (_loss(each, power, fold) for each in (given, logs, zeros))
    # The mean loss of a row stands for the dispersion.
    return rows * (min(with_given, with_zeros) - with_logs) > _CLEAR_FALL * with_logs


def _loss(samples: list[Outcomes], power: float, fold: Fold) -> float:
    """Return the least loss of the null model."""
    intercept = _intercept(samples, power, fold)

    def own(sample: Outcomes) -> float:
        values, _, _ = half_deviance(power)(intercept + sample.offsets, sample.targets)
        return float(sample.weights @ values)

    return fold([own(each) for each in samples], add)


def _intercept(samples: list[Outcomes], power: float, fold: Fold) -> float:
    """Return the null model's intercept, or zero if it has none."""
    intercept = log_linked_intercept(samples, power, fold)
    return intercept if math.isfinite(intercept) else 0.0


@np.errstate(all="ignore")
def log_linked_intercept(samples: Sequence[Outcomes], power: float, fold: Fold) -> float:
    """Return the null model's intercept, which is −∞ if every target is zero. Collective."""

    def log_sums(sample: Outcomes) -> Floats:
        common = np.log(sample.weights) + (1 - power) * sample.offsets
        parts = common + np.log(sample.targets), common + sample.offsets
        return np.array([_log_sum(part) for part in parts])

    above, below = fold([log_sums(each) for each in samples], np.logaddexp)
    return float(above - below)


def _log_sum(logarithms: Floats) -> float:
    """Return log Σ exp, which cannot overflow. SciPy's would add to the start-up time."""
    largest = logarithms.max(initial=-math.inf)
    if largest == -math.inf:
        return -math.inf
    return float(largest + np.log(np.exp(logarithms - largest).sum()))
