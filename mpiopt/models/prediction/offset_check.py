"""Comparing the offsets of the rows to predict with those of the training data."""

import math

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.models.input_summary import MAX_COLUMNS, InputSummary, offset_columns
from mpiopt.models.linear_model import LinearModel
from mpiopt.models.prediction import comparison

# The columns of `offset_columns`. Mean, range and variance of log |eᵒ| are those of the offsets.
_PLAIN, _EXPONENTIAL = 0, 1
# An exposure exceeds its logarithm by at least 1, of which drift may hide some.
_UNLOGGED_SHIFT = 0.5
# A leap year is no evidence of an offset beyond those of training.
_BEYOND = 0.1
# So many logarithms are like the training data's offsets if within this share of their deviation.
_MANY_ROWS = 20
_ALIKE = 0.3


class OffsetCheck:
    """Summarises offsets as they are read. A model that keeps no summary of its own doubts none."""

    def __init__(self, model: LinearModel) -> None:
        self._model = model
        self._found = InputSummary.of(offset_columns(np.empty(0)))
        self._first = np.empty(0)
        self._varies = False

    def add(self, offsets: Floats | None) -> None:
        """Take note of some more rows' `offsets`, of shape (n,)."""
        if offsets is None:
            return
        offsets = offsets[np.isfinite(offsets)]
        self._first = self._first if len(self._first) else offsets[:1].copy()
        self._varies |= bool((offsets != self._first).any())
        self._found = self._found.merge(InputSummary.of(offset_columns(offsets)))

    def doubt(self) -> str | None:
        """Return a warning if the offsets are of another kind or size than in training."""
        model = self._model
        start = min(model.encoding.width, MAX_COLUMNS)
        # Zero is the way to ask for predictions without an offset.
        is_zero = not self._found.nonzeros[_PLAIN]
        if is_zero or model.summary is None or len(model.summary) == start + 1:
            return None
        trained = model.summary[start:-1]
        # One offset for all rows is a single choice, however many rows it has.
        found = self._found if self._varies else InputSummary.of(offset_columns(self._first))
        is_logarithm = model.power is not None or bool(model.classes)
        column = _EXPONENTIAL if is_logarithm else _PLAIN
        if model.power is not None and self._seem_unlogged(found, trained):
            remedy = "they look like exposures, so give their logs"
        elif column in comparison.other_scales(found, trained):
            remedy = "check that they are logs, and" if model.power else "check that they are"
            remedy += " in the same units"
        else:
            return None
        given, usual = (_size(each, is_logarithm) for each in (found, trained))
        return f"the offsets are {given}, where those of the training data were {usual}; {remedy}"

    def _seem_unlogged(self, found: InputSummary, trained: InputSummary) -> bool:
        """Return whether the offsets are too high, while their logarithms would not be."""
        # The log of a round exposure is a fraction, and so a lone fraction is likely meant.
        if found.negatives[_PLAIN] or (found.fractions[_PLAIN] and not self._varies):
            return False
        mean_log, mean = found.log_mean
        usual = trained.log_mean[_EXPONENTIAL]
        lowest, highest = trained.log_low[_EXPONENTIAL], trained.log_high[_EXPONENTIAL]
        deviation = math.sqrt(trained.log_variance[_EXPONENTIAL])
        if mean - usual < max(_UNLOGGED_SHIFT, deviation):
            return False
        if mean > highest + _BEYOND:
            return bool(lowest - _BEYOND <= mean_log <= highest + _BEYOND)
        return bool(
            found.values[_PLAIN] >= _MANY_ROWS and abs(mean_log - usual) < _ALIKE * deviation
        )


def _size(summary: InputSummary, is_logarithm: bool) -> str:
    if is_logarithm:
        return f"about {summary.log_mean[_EXPONENTIAL]:.3g}"
    return f"about {math.exp(summary.log_mean[_PLAIN]):.3g} in size"
