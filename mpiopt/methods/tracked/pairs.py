"""The last few pairs of a step s and its change of gradient y. Nothing here is collective."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mpiopt.arrays import Bools, Floats, Ints, dot
from mpiopt.methods.tracked.acceptance import GROWTH, Trial

LEAST_COSINE = 1e-12  # Below this cosine between s and y, the sign of sᵀy is rounding.


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs of each of k roots.

    Attributes
    ----------
    steps, changes
        Ring buffers of s and y, of shape (k, m, d). An empty slot is zero.
    stored
        How many pairs have been stored so far, of shape (k,).
    """

    steps: Floats
    changes: Floats
    stored: Ints

    @classmethod
    def empty(cls, roots: int, memory: int, dimension: int) -> Pairs:
        steps, changes = np.zeros((2, roots, memory, dimension))
        return cls(steps, changes, np.zeros(roots, np.int64))

    @property
    def oldest_first(self) -> Ints:
        """Each root's slots in order of age, of shape (k, m)."""
        memory = self.steps.shape[1]
        return (self.stored[:, None] + np.arange(memory)) % memory

    def newest(self, root: int, count: int) -> tuple[Floats, Floats]:
        """Return the steps and the changes (n, d) of one `root`'s last n ≤ `count` pairs."""
        slots = self.oldest_first[root]
        # The oldest slot is left out, since a rejected step may have overwritten it.
        slots = slots[len(slots) - min(count, self.stored[root], len(slots) - 1) :]
        return self.steps[root, slots], self.changes[root, slots]

    def appended(self, step: Floats, change: Floats, where: Bools) -> Pairs:
        """Return the pairs without the oldest, and with (s, y) for the roots in `where` (k,).

        It reuses the buffers, even if the result is then dropped because the step is rejected. No
        step depends on that, since the next call overwrites the same slots.
        """
        slots = (np.arange(len(step)), self.stored % self.steps.shape[1])
        self.steps[slots] = np.where(where[:, None], step, 0.0)
        self.changes[slots] = np.where(where[:, None], change, 0.0)
        return replace(self, stored=self.stored + where)


def secant_pair(trial: Trial, metric: Floats) -> tuple[Floats, Bools]:
    """Return the y (k, d) to store with an accepted step, and whether the pair is of use (k,).

    BFGS needs sᵀy > 0. Where F is straight or concave along s, y = −g/4 stands in, which makes
    the next step about four times as long. Skipping the pair would repeat the same short step.
    """
    change = trial.gradient_change
    is_curved = _is_curved(trial.step, change, metric)
    change = np.where(is_curved[:, None], change, -trial.old_gradient / GROWTH)
    is_rounding = trial.length(metric) <= trial.least_length(metric)
    return change, _is_curved(trial.step, change, metric) & ~is_rounding


def _is_curved(step: Floats, change: Floats, metric: Floats) -> Bools:
    """Return whether sᵀy is positive beyond rounding."""
    lengths = np.sqrt(dot(change, change / metric) * dot(metric, step**2))
    return dot(step, change) > LEAST_COSINE * lengths
