"""The data terms of all of a rank's agents, evaluated together. Nothing here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpiopt.arrays import Floats, consecutive_slices
from mpiopt.problems.glm.terms import LinearTerm


@dataclass(frozen=True)
class RowLosses:
    """Each agent's f_i, of shape (a,), and ℓ′ and ℓ″ for all their rows, on the last axis."""

    values: Floats
    slopes: Floats
    curvatures: Floats


class TermBlock:
    """Terms that share a loss, each with unknowns of its own.

    One call of the loss serves all their rows. No sum mixes two agents, so an agent's results do
    not depend on which others share its rank.
    """

    def __init__(self, terms: Sequence[LinearTerm]) -> None:
        self._terms = terms
        self._targets = np.concatenate([term.targets for term in terms])
        self._rows = consecutive_slices([term.samples for term in terms])

    def at(self, points: Sequence[Floats]) -> RowLosses:
        """Return the losses where each agent is at its own entry of `points`."""
        margins = [term.offset_margins(x) for term, x in zip(self._terms, points, strict=True)]
        loss = self._terms[0].loss
        values, slopes, curvatures = loss(np.concatenate(margins, axis=-1), self._targets)
        sums = [values[rows] @ term.weights for term, rows in self._terms_and_rows()]
        return RowLosses(np.array(sums), slopes, curvatures)

    def gradients(self, losses: RowLosses) -> list[Floats]:
        """Return each agent's ∇f_i, as a new array."""
        slopes = losses.slopes
        return [term.gradient_from(slopes[..., rows]) for term, rows in self._terms_and_rows()]

    def diagonals(self, losses: RowLosses) -> list[Floats]:
        """Return the diagonal of each agent's ∇²f_i, as a new array."""
        curvatures = losses.curvatures
        return [term.diagonal_from(curvatures[..., rows]) for term, rows in self._terms_and_rows()]

    def _terms_and_rows(self) -> "zip[tuple[LinearTerm, slice]]":
        return zip(self._terms, self._rows, strict=True)
