"""Limited-memory BFGS for one long vector, in four matrix-vector products.

Both loops of the two-loop recursion are triangular solves with R, the upper triangle of SᵀY, as in
Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices" (1994). So BLAS reads each
pair twice, and no vector is written in between. Nothing here is collective.
"""

import math
import mmap
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from mpiopt.arrays import Bytes, Floats, Ints


@dataclass(frozen=True)
class CompactPairs:
    """The last m pairs of a step s and its change of gradient y. They are updated in place.

    Reading them is most of an iteration, so they are kept in single precision until `widen`.
    Every array leads with an axis of length 1, or of length 0 on a rank that keeps no pairs.

    Attributes
    ----------
    buffer
        Room for the ring buffers of s and of y in double precision, of shape (1, 2, m, 8d).
        Singles fill the first half of each.
    entry_bytes, stored
        4 or 8, and how many pairs have been stored so far, of shape (1,).
    products
        s_iᵀy_j for the slots i and j, of shape (1, m, m). It is valid unless i is the newer.
    slopes
        s_iᵀg for the last gradient g, of shape (1, m).
    """

    buffer: Bytes
    entry_bytes: Ints
    stored: Ints
    products: Floats
    slopes: Floats

    @classmethod
    def empty(cls, copies: int, memory: int, dimension: int) -> "CompactPairs":
        return cls(
            buffer=_untouched((copies, 2, memory, 8 * dimension)),
            entry_bytes=np.full(copies, 4),
            stored=np.zeros(copies, np.int64),
            products=np.zeros((copies, memory, memory)),
            slopes=np.zeros((copies, memory)),
        )

    def widen(self, gradient: Floats) -> None:
        """Go over to double precision for good. `gradient` is the last one that was taken in."""
        if self.entry_bytes[0] == 8:
            return
        singles = [vectors.copy() for vectors in self._vectors()]
        self.entry_bytes[0] = 8
        steps, changes = self._vectors()
        steps[:], changes[:] = singles
        used = len(steps)
        self.products[0, :used, :used] = steps @ changes.T
        self.slopes[0, :used] = steps @ gradient
        # Rounding may have left a pair without the positive sᵀy that BFGS needs.
        if not (self.products[0].diagonal()[:used] > 0).all():
            self.stored[0] = 0

    def move_to(self, gradient: Floats, pair: tuple[Floats, Floats, float] | None) -> None:
        """Take in a new `gradient`, and the s, y and sᵀy that led to it if the last is positive."""
        slot = self.stored[0] % self.slopes.shape[1]
        self.stored[0] += pair is not None
        steps, changes = self._vectors()
        used = len(steps)
        if pair is not None:
            steps[slot], changes[slot], curvature = pair
        slopes = steps @ gradient.astype(steps.dtype, copy=False)
        if pair is not None:
            # Since y is the change of g, its products with the older steps cost no pass over them.
            self.products[0, :used, slot] = slopes - self.slopes[0, :used]
            self.products[0, slot, slot] = curvature
        self.slopes[0, :used] = slopes

    def step(self, gradient: Floats, inverse: Floats, scale: float) -> NDArray[Any]:
        """Return −Hg for the last `gradient`, with H the update of `scale` · diag(`inverse`).

        The result has the precision of the pairs.
        """
        steps, changes = self._vectors()
        used = len(steps)
        if not used:
            return (-scale * inverse * gradient).astype(steps.dtype)
        gemv = blas.sgemv if steps.dtype == np.float32 else blas.dgemv
        oldest_first = (self.stored[0] + np.arange(used)) % used
        triangle = self.products[0][oldest_first[:, None], oldest_first]
        weights = np.empty(used, steps.dtype)

        alphas = blas.dtrsv(triangle, self.slopes[0, oldest_first])
        weights[oldest_first] = alphas
        result = gemv(-1.0, changes.T, weights, 1.0, gradient.astype(steps.dtype), overwrite_y=True)
        result *= inverse
        right_side = triangle.diagonal() * alphas - scale * (changes @ result)[oldest_first]
        weights[oldest_first] = blas.dtrsv(triangle, right_side, trans=1)
        return gemv(-1.0, steps.T, weights, -scale, result, overwrite_y=True)

    def _vectors(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return views of the steps and the changes in use, each with a row for each slot."""
        _, _, memory, room = self.buffer.shape
        dimension = room // 8
        used = min(int(self.stored[0]), memory)
        both = self.buffer[0].reshape(2, -1).view(f"f{self.entry_bytes[0]}")
        steps, changes = both[:, : used * dimension].reshape(2, used, dimension)
        return steps, changes


def _untouched(shape: tuple[int, ...]) -> Bytes:
    """Return zero bytes that take no memory until they are written, one small page at a time.

    NumPy would ask for huge pages. In a virtual machine, the first write to one of those can take
    longer than a whole iteration.
    """
    size = math.prod(shape)
    pages = mmap.mmap(-1, max(size, 1), flags=mmap.MAP_PRIVATE)
    return np.frombuffer(pages, np.uint8, size).reshape(shape)
