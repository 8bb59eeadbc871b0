"""The sizes of the features as a penalty sees them, and whether it treats them alike."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.problems.glm.conditioning import column_moments
from mpiopt.problems.glm.coordinates import unknowns_by_column
from mpiopt.problems.penalty import Penalty
from mpiopt.problems.precision import DOUBLE
from mpiopt.problems.problem import Fold, Problem


@dataclass(frozen=True, eq=False)
class Scales:
    """The sizes of the feature of each coefficient, in flat arrays. A constant has size zero.

    Attributes
    ----------
    spreads
        The weighted standard deviation, or without an intercept the root mean square.
    extents
        About the largest deviation. Unlike the spread, it is no smaller for a rare level.
    imbalance
        The largest spread over the least extent, or 1 if the columns have been scaled.
    """

    spreads: Floats
    extents: Floats
    imbalance: float

    @classmethod
    def of(cls, problem: Problem, fold: Fold) -> Self:
        """Measure the features of all agents. Collective."""
        assert isinstance(problem.penalty, Penalty) and problem.samples
        size = problem.penalty.size
        places = unknowns_by_column(problem)
        moments = column_moments(problem.data_terms, places.shape[1], fold)
        squares = moments.squares / moments.weight + moments.mean**2
        shares = np.ones(len(squares))
        if size < len(problem.x0):
            # The intercept takes up the columns' means. What is left of a constant is rounding.
            shares = moments.squares / moments.weight / squares
            shares = np.where(shares > DOUBLE**1.5, shares, 0.0)
        sizes = np.zeros((2, len(problem.x0)))
        sizes[0, places] = np.sqrt(shares * squares)
        sizes[1, places] = moments.largest * np.sqrt(shares * problem.samples / moments.weight)
        spreads, extents = sizes[:, :size]
        imbalance = 1.0
        if problem.identity["scale"] not in ("standard", "maxabs") and (spreads > 0).any():
            imbalance = float(spreads.max() / extents[spreads > 0].min())
        return cls(spreads, extents, imbalance)
