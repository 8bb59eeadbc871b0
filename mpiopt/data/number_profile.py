"""The range, the order of magnitude and the codes of numeric columns, in a form that merges."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpiopt.arrays import Floats
from mpiopt.data.rows import Matrix

PROFILED_COLUMNS = 1000
"""Of the numeric features, only this many are looked at."""

CODES = range(-1, 15)
"""The whole numbers that are counted, as they may stand for categories."""


@dataclass(frozen=True, eq=False)
class NumberProfile:
    """Statistics of k numeric columns, each of shape (k,). A sparse matrix's zeros are passed over.

    Attributes
    ----------
    lowest, highest
        The range, or +∞ and −∞ for a column without values.
    non_zeros, logs, squared_logs
        The number of values that are not zero, and the sums of log₁₀|v| and its square over them.
    codes
        How often each of `CODES` occurs, and last any other value, in shape (k, len(CODES) + 1).
    """

    lowest: Floats
    highest: Floats
    non_zeros: Floats
    logs: Floats
    squared_logs: Floats
    codes: Floats

    @classmethod
    def of(cls, matrix: Matrix) -> "NumberProfile":
        """Return the profile of the first `PROFILED_COLUMNS` columns of `matrix`."""
        if sparse.issparse(matrix):
            # Sparse rows differ in width, and their profiles have to agree in it.
            width = PROFILED_COLUMNS
            columns = matrix.indices
            values = matrix.data
            zeros = np.zeros(width, np.intp)
        else:
            width = min(matrix.shape[1], PROFILED_COLUMNS)
            # Zeros are counted apart, as a table of indicators has little else.
            places = np.flatnonzero(matrix[:, :width] != 0)
            columns = places % width
            values = matrix[:, :width].take(places)
            zeros = len(matrix) - np.bincount(columns, minlength=width)
        wanted = (columns < width) & ~np.isnan(values)
        columns = columns[wanted].astype(np.intp)
        # `ufunc.at` is many times slower with a copy of NumPy's own type, such as Arrow makes.
        values = values[wanted].view(np.float64)

        lowest = np.where(zeros, 0.0, np.inf)
        highest = np.where(zeros, 0.0, -np.inf)
        np.minimum.at(lowest, columns, values)
        np.maximum.at(highest, columns, values)
        logs = np.log10(np.where(values == 0, 1, abs(values)))
        is_code = (values == np.rint(values)) & (values >= CODES.start) & (values < CODES.stop)
        bins = np.where(is_code, values - CODES.start, len(CODES)).astype(np.intp)
        codes = np.bincount(columns * (len(CODES) + 1) + bins, minlength=width * (len(CODES) + 1))
        codes[CODES.index(0) :: len(CODES) + 1] += zeros
        return cls(
            lowest=lowest,
            highest=highest,
            non_zeros=np.bincount(columns, values != 0, width).astype(float),
            logs=np.bincount(columns, logs, width).astype(float),
            squared_logs=np.bincount(columns, logs**2, width).astype(float),
            codes=codes.reshape(width, len(CODES) + 1).astype(float),
        )

    def merge(self, other: "NumberProfile") -> "NumberProfile":
        """Return the profile of the rows of both."""
        return NumberProfile(
            lowest=np.minimum(self.lowest, other.lowest),
            highest=np.maximum(self.highest, other.highest),
            non_zeros=self.non_zeros + other.non_zeros,
            logs=self.logs + other.logs,
            squared_logs=self.squared_logs + other.squared_logs,
            codes=self.codes + other.codes,
        )

    @np.errstate(invalid="ignore")
    def mean_log(self) -> Floats:
        """Return each column's order of magnitude, the mean of log₁₀|v|, or NaN if it has none."""
        return self.logs / self.non_zeros

    @np.errstate(invalid="ignore")
    def log_variance(self) -> Floats:
        """Return the variance of log₁₀|v| in each column."""
        return np.maximum(self.squared_logs / self.non_zeros - self.mean_log() ** 2, 0)
