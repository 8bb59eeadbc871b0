"""Finding a site whose offsets are in another unit than the others', or were not logged.

Sites differ honestly in exposure, but then their labels differ alike. So the evidence is a large
shift of the offsets that the labels do not follow.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mpiopt.data.levels import in_order
from mpiopt.data.profiles import OffsetProfile

# Weeks are 7 days, and features seldom explain a factor of 5 between two sites' rates.
_FAR_SHIFT = math.log(5)
# The log odds of a whole site follow a shift less than those of its rows do.
_FAR_LOG_ODDS = math.log(10)
# An exposure exceeds its logarithm by at least 1.
_UNLOGGED_SHIFT = 0.8
# An exposure is like another site's if they are within this of each other, as logarithms.
_ALIKE = math.log(2)
# Without a link, a shift is large from this many standard deviations of the labels on.
_FAR_DEVIATIONS = 3
# The labels do not follow if they leave this share of a shift, and this many standard errors.
_UNEXPLAINED = 2 / 3
_STANDARD_ERRORS = 4


class _Shift(NamedTuple):
    """How far one site lies above another on the scale of the margins, in offsets and in labels.

    The labels' shift has a standard `error`, and that of the offsets is large from `far` on.
    """

    offsets: float
    labels: float
    error: float
    far: float = _FAR_SHIFT

    def is_unexplained(self) -> bool:
        left = self.offsets - self.labels
        return left > _UNEXPLAINED * self.offsets and left > _STANDARD_ERRORS * self.error


@np.errstate(all="ignore")
def offset_differences(profiles: Mapping[str, OffsetProfile], link: str) -> list[str]:
    """Return a warning if a site's offsets set it apart from the site of the median row.

    `profiles` is by path, and `link` is ``log``, ``logit`` or ``identity``.
    """
    paths = sorted(profiles, key=lambda path: _level(profiles[path], link))
    if len(paths) < 2:
        return []
    rows = np.cumsum([profiles[path].rows for path in paths])
    usual = int(np.searchsorted(rows, rows[-1] / 2))
    pairs = [(path, paths[usual]) for path in reversed(paths[usual + 1 :])]
    pairs += [(paths[usual], path) for path in paths[:usual]]
    for upper, lower in pairs:
        high, low = profiles[upper], profiles[lower]
        shift = _SHIFTS[link](high, low)
        if shift is None or not shift.is_unexplained():
            continue
        if link == "log" and shift.offsets > _UNLOGGED_SHIFT and _is_unlogged(high, low):
            remedy = f"{upper} seems to give the exposure itself, and not its log"
        elif shift.offsets > shift.far:
            remedy = "check that both are logs, and" if link == "log" else "check that both are"
            remedy += " in the same units"
        else:
            continue
        return [
            f"the offset is about {high.mean_offset:.3g} in {upper}, but {low.mean_offset:.3g} in "
            f"{lower}, and the labels do not differ to match; {remedy}"
        ]
    return []


def _level(site: OffsetProfile, link: str) -> float:
    """Return the one offset that would give all rows together the same expected label, roughly."""
    return site.log_exposure - np.log(site.weight) if link == "log" else site.mean_offset


def _is_unlogged(high: OffsetProfile, low: OffsetProfile) -> bool:
    return high.lowest >= 0 and abs(np.log(high.mean_offset) - _level(low, "log")) < _ALIKE


def _log_shift(high: OffsetProfile, low: OffsetProfile) -> _Shift | None:
    """Compare the mean labels, whose totals are as precise as so many events of one size."""
    if not low.labels > 0:
        return None
    event = (high.squared_terms + low.squared_terms) / (high.labels + low.labels)
    # Half an event more errs towards labels that follow, and gives a site without any a logarithm.
    total = high.labels + event / 2
    return _Shift(
        offsets=_level(high, "log") - _level(low, "log"),
        labels=np.log(total / high.weight) - np.log(low.labels / low.weight),
        error=np.sqrt(event / total + event / low.labels),
    )


def _logit_shift(high: OffsetProfile, low: OffsetProfile) -> _Shift | None:
    """Compare the log odds, with half a row more in each cell of the table of sites and classes."""
    labels = high.classes.keys() | low.classes.keys()
    if len(labels) != 2:
        return None
    classes = in_order(labels) if all(isinstance(each, str) for each in labels) else sorted(labels)
    shares = np.array(
        [[site.classes[each] / site.weight for each in classes] for site in (high, low)]
    )
    if not shares[0, 0] or not shares[1, 1]:
        # These labels are as far apart as labels can be.
        return None
    table = shares * [[high.rows], [low.rows]] + 0.5
    log_odds = np.log(table[:, 1] / table[:, 0])
    shift = high.mean_offset - low.mean_offset
    return _Shift(shift, log_odds[0] - log_odds[1], np.sqrt((1 / table).sum()), _FAR_LOG_ODDS)


def _identity_shift(high: OffsetProfile, low: OffsetProfile) -> _Shift:
    """Compare the mean labels. A site of a few rows may show too little variance by chance."""
    means = [site.labels / site.weight for site in (high, low)]
    squares = [site.squared_labels / site.weight for site in (high, low)]
    deviation = np.sqrt(np.max(np.subtract(squares, np.square(means))))
    return _Shift(
        offsets=high.mean_offset - low.mean_offset,
        labels=means[0] - means[1],
        error=deviation * math.sqrt(1 / high.rows + 1 / low.rows),
        far=_FAR_DEVIATIONS * deviation,
    )


_SHIFTS = {"log": _log_shift, "logit": _logit_shift, "identity": _identity_shift}
