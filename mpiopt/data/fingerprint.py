"""A hash of rows that depends neither on their order nor on how they are cut into batches."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpiopt.data.rows import Rows

Hashes = NDArray[np.uint64]

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Fingerprint:
    """What some rows hash to. That of two sets of rows is the sum of theirs.

    Attributes
    ----------
    total
        The sum of the rows' hashes, modulo 2⁶⁴.
    marks
        Each row sets one of these 64 bits, so at least as many rows differ as bits are set.
    """

    total: int = 0
    marks: int = 0

    @classmethod
    def of(cls, rows: Rows) -> "Fingerprint":
        """Return that of `rows`, with their labels, weights and offsets."""
        hashes = _feature_hashes(rows.numbers)
        for column in *rows.texts.T, rows.labels, rows.weights, rows.offsets:
            if column is not None:
                hashes = _mixed(hashes + _bits(column))
        marks = np.bitwise_or.reduce(np.uint64(1) << (hashes >> 58))
        return cls(int(hashes.sum()), int(marks))

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        return Fingerprint((self.total + other.total) % 2**64, self.marks | other.marks)


def _feature_hashes(matrix: Any) -> Hashes:
    if not sparse.issparse(matrix):
        return _bits(matrix) @ _factors(np.arange(matrix.shape[1]))
    totals = np.zeros(len(matrix.data) + 1, np.uint64)
    np.cumsum(_bits(matrix.data) * _factors(matrix.indices), out=totals[1:])
    return np.diff(totals[matrix.indptr])


def _factors(columns: NDArray[Any]) -> Hashes:
    return _mixed(columns.astype(np.uint64)) | np.uint64(1)


def _bits(values: NDArray[Any]) -> Hashes:
    if values.dtype == object:
        texts = values.tolist()
        codes = {text: zlib.crc32(text.encode(errors="replace")) for text in set(texts)}
        return np.fromiter(map(codes.__getitem__, texts), np.uint64, len(texts))
    bits = np.asarray(values, np.float64).view(np.uint64)
    # The low bits of a whole number are all zero, and a product would keep them so.
    return bits ^ (bits >> np.uint64(32))


def _mixed(hashes: Hashes) -> Hashes:
    """Return the `hashes` with every bit spread over all others."""
    for _ in range(3):
        hashes = (hashes + 1) * _GOLDEN_RATIO
        hashes ^= hashes >> 32
    return hashes
