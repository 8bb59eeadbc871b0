"""Positive definite matrices B in the form that a proximal step needs. Nothing is collective."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mpiopt.arrays import Floats, Ints, dot

_LEAST_SHIFT = 1e-14  # The first shift to try where rounding leaves no Cholesky factor.


@dataclass(frozen=True, eq=False)
class DenseMatrix:
    """B = D^(1/2) (`scaled` + `shift` I) D^(1/2), where `roots` (d,) is the diagonal of D^(1/2)."""

    scaled: Floats
    roots: Floats
    shift: float = 0.0

    def times(self, vectors: Floats) -> Floats:
        vectors = vectors * self.roots
        return (vectors @ self.scaled + self.shift * vectors) * self.roots

    def solve(self, entries: Ints, right: Floats) -> Floats:
        roots = self.roots[entries]
        shift = self.shift
        while shift < np.inf:
            block = self.scaled.take(entries, axis=0).take(entries, axis=1)
            block.flat[:: len(entries) + 1] += shift
            _, solution, failed = lapack.dposv(block.T, right / roots, lower=1, overwrite_a=1)
            if not failed:
                return solution / roots
            shift = max(100 * shift, _LEAST_SHIFT)
        return np.zeros(len(entries))


class LimitedMemoryMatrix:
    """The BFGS update of a positive `diagonal` (d,) by `steps` and `changes` (m, d), oldest first.

    Where that diagonal is the identity, B = I − W K⁻¹ Wᵀ with W = [S Y]. That is (7.29) of Nocedal
    and Wright. Parts of B are inverted by the Sherman-Morrison-Woodbury formula, as in Byrd, Lu,
    Nocedal and Zhu, "A limited memory algorithm for bound constrained optimization" (1995).
    """

    def __init__(self, diagonal: Floats, steps: Floats, changes: Floats) -> None:
        self._roots = np.sqrt(diagonal)
        curvatures = dot(steps, changes)
        is_kept = curvatures > 0
        self._count = int(np.count_nonzero(is_kept))
        # With sᵀy = 1 for every pair, the small systems do not depend on the steps' lengths.
        sizes = np.sqrt(curvatures[is_kept])[:, None]
        self._vectors = np.vstack([steps[is_kept] * self._roots, changes[is_kept] / self._roots])
        self._vectors /= np.vstack([sizes, sizes])
        self._gram = self._vectors @ self._vectors.T

    def times(self, vectors: Floats) -> Floats:
        vectors = vectors * self._roots
        middle = self._middle(self._gram)
        weights = _solved(middle, self._vectors @ vectors.T)
        return (vectors - weights.T @ self._vectors) * self._roots

    def solve(self, entries: Ints, right: Floats) -> Floats:
        count = self._count
        held = np.delete(self._vectors, entries, axis=1)
        of_held = held @ held.T
        of_free = self._gram - of_held
        # This is K − W_FᵀW_F, written so that nothing cancels where the held entries never moved.
        middle = self._middle(of_held)
        corner = np.triu(of_free[:count, count:])
        middle[:count, count:] -= corner
        middle[count:, :count] -= corner.T
        middle[count:, count:] -= of_free[count:, count:]
        scaled = np.zeros(len(self._roots))
        scaled[entries] = right / self._roots[entries]
        scaled += _solved(middle, self._vectors @ scaled) @ self._vectors
        return scaled[entries] / self._roots[entries]

    def _middle(self, gram: Floats) -> Floats:
        """Return K = [[SᵀS, L], [Lᵀ, −I]] from WᵀW, with L the part of SᵀY below its diagonal."""
        count = self._count
        middle = gram.copy()
        middle[:count, count:] = np.tril(gram[:count, count:], -1)
        middle[count:, :count] = middle[:count, count:].T
        middle[count:, count:] = -np.eye(count)
        return middle


def _solved(matrix: Floats, right: Floats) -> Floats:
    """Solve a small system. If it is singular, the answer is zero, which leaves the pairs out."""
    try:
        return np.asarray(np.linalg.solve(matrix, right), np.float64)
    except np.linalg.LinAlgError:
        return np.zeros_like(right)
