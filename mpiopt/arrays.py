"""Array types, row-wise products and seeded draws that every layer shares."""

import zlib
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]


def dot(left: Floats, right: Floats) -> Floats:
    """Return the inner products along the last axis: (..., n) and (..., n) give (...).

    Unlike a matrix product, it rounds each row in the same way whatever rows stand beside it. So
    an agent's result does not depend on how the agents are spread over the ranks.
    """
    return np.vecdot(left, right)


def norm(rows: Floats) -> Floats:
    """Return the Euclidean norms along the last axis, rounded row by row as in `dot`."""
    return np.sqrt(dot(rows, rows))


def generator(seed: int, purpose: str, agent: int = 0, iteration: int = 0) -> np.random.Generator:
    """Return the random stream that these four values determine.

    Any rank can make any stream afresh, so a checkpoint holds no generator's state. The `purpose`
    is a word such as ``"graph"``, which keeps the streams of different uses independent.
    """
    # Python's own hash of a string differs from one process to the next.
    purpose_number = zlib.crc32(purpose.encode())
    return np.random.default_rng([seed, purpose_number, agent, iteration])


def consecutive_slices(lengths: Sequence[int]) -> list[slice]:
    """Return slices of these `lengths`, each of which starts where the last one stops."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]
