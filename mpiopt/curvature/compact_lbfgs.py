"""Limited-memory BFGS for one long vector, in four matrix-vector products.

Both loops of the two-loop recursion are triangular solves with R, the upper triangle of SᵀY, as in
Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices" (1994). So BLAS reads each
pair twice, and no vector is written in between. Nothing here is collective.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from mpiopt.arrays import Floats, Ints


@dataclass(frozen=True)
class CompactPairs:
    """The last m pairs of a step s and its change of gradient y. They are updated in place.

    Every array leads with an axis of length 1, or of length 0 on a rank that keeps no pairs.

    Attributes
    ----------
    steps, changes
        Ring buffers of shape (1, m, d).
    products
        s_iᵀy_j for the slots i and j, of shape (1, m, m). It is valid unless i is the newer.
    slopes
        s_iᵀg for the last gradient g, of shape (1, m).
    stored
        How many pairs have been stored so far, of shape (1,).
    """

    steps: Floats
    changes: Floats
    products: Floats
    slopes: Floats
    stored: Ints

    @classmethod
    def empty(cls, copies: int, memory: int, dimension: int) -> "CompactPairs":
        return cls(
            steps=np.zeros((copies, memory, dimension)),
            changes=np.zeros((copies, memory, dimension)),
            products=np.zeros((copies, memory, memory)),
            slopes=np.zeros((copies, memory)),
            stored=np.zeros(copies, np.int64),
        )

    def move_to(self, gradient: Floats, pair: tuple[Floats, Floats] | None) -> None:
        """Take in a new `gradient`, and the `pair` that led to it if that has sᵀy > 0."""
        slot = self.stored[0] % self.steps.shape[1]
        if pair is not None:
            self.steps[0, slot], self.changes[0, slot] = pair
            self.stored[0] += 1
        used = self._used
        slopes = self.steps[0, :used] @ gradient
        if pair is not None:
            # Since y is the change of g, its products with the older steps cost no pass over them.
            self.products[0, :used, slot] = slopes - self.slopes[0, :used]
            self.products[0, slot, slot] = pair[0] @ pair[1]
        self.slopes[0, :used] = slopes

    def step(self, gradient: Floats, inverse: Floats, scale: float) -> Floats:
        """Return −Hg for the last `gradient`, with H the update of `scale` · diag(`inverse`)."""
        used = self._used
        if not used:
            return -scale * inverse * gradient
        steps = self.steps[0, :used]
        changes = self.changes[0, :used]
        oldest_first = (self.stored[0] + np.arange(used)) % used
        triangle = self.products[0][oldest_first[:, None], oldest_first]
        weights = np.empty(used)

        alphas = blas.dtrsv(triangle, self.slopes[0, oldest_first])
        weights[oldest_first] = alphas
        result = blas.dgemv(-scale, changes.T, weights, beta=scale, y=gradient)
        result *= inverse
        right_side = triangle.diagonal() * alphas - (changes @ result)[oldest_first]
        weights[oldest_first] = blas.dtrsv(triangle, right_side, trans=1)
        return blas.dgemv(-1.0, steps.T, weights, beta=-1.0, y=result, overwrite_y=True)

    @property
    def _used(self) -> int:
        return min(int(self.stored[0]), self.steps.shape[1])
