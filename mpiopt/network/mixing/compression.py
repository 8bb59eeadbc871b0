"""Lossy codecs for packed symmetric matrices, which the option `compress` names.

They lose too much to be used alone. DisGrem sends the difference between a matrix and what its
neighbours already hold of it, so that what is lost in one round goes out in a later one.
``tracked-compressed`` reads only their count, rank or bits, and sends linear sketches of that size.
"""

import math
from typing import Protocol

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from mpiopt.arrays import Bytes, Floats
from mpiopt.errors import InputError, unknown_name
from mpiopt.network.mixing.codecs import Codec, Singles, join_fields, read_field
from mpiopt.triangles import triangle_of


class Compressor(Codec, Protocol):
    """A codec, with the settings of the gossip with error feedback that goes through it.

    Attributes
    ----------
    step
        The largest consensus step γ that is known to be stable. The formulas are empirical.
    rounds
        The number of rounds an iteration that keeps the agents' matrices close at that step.
    """

    step: float
    rounds: int


class TopK:
    """The `fraction` of the entries that are largest in magnitude. The others arrive as zeros.

    A message holds their values in single precision, and then their positions.
    """

    def __init__(self, dimension: int, fraction: float) -> None:
        self.entries = triangle_of(dimension).entries
        self.count = math.ceil(fraction * self.entries)
        self._values = Singles(self.count)
        self._position_type = np.min_scalar_type(self.entries - 1)
        self.size = self._values.size + self.count * self._position_type.itemsize
        self.noise = 1.0
        self.step = fraction * (1.55 - 0.55 * fraction)
        self.rounds = 10

    def encode(self, rows: Floats) -> Bytes:
        positions = np.argpartition(abs(rows), -self.count, axis=1)[:, -self.count :]
        values = np.take_along_axis(rows, positions, axis=1)
        return join_fields(self._values.encode(values), positions.astype(self._position_type))

    def decode(self, payload: Bytes) -> Floats:
        rows = np.zeros((len(payload), self.entries))
        positions = read_field(payload, self._values.size, self.count, self._position_type)
        np.put_along_axis(rows, positions, self._values.decode(payload), axis=1)
        return rows


class LowRank:
    """The best approximation of a given `rank`: Σ λ_k v_k v_kᵀ over the largest |λ_k|.

    A message holds the eigenvalues and then the eigenvectors, in single precision.
    """

    def __init__(self, dimension: int, rank: int) -> None:
        self._triangle = triangle_of(dimension)
        self.rank = min(rank, dimension)
        self._values = Singles(self.rank)
        self.entries = self._triangle.entries
        self.size = self._values.size + 4 * self.rank * dimension
        self.noise = 1.0
        self.step = min(1.0, 1.25 * self.rank / dimension)
        self.rounds = 3

    def encode(self, rows: Floats) -> Bytes:
        values, vectors = zip(*map(self._dominant_eigenpairs, rows), strict=True)
        flat = np.array(vectors, np.float32).reshape(len(rows), -1)
        return join_fields(self._values.encode(np.array(values)), flat)

    def decode(self, payload: Bytes) -> Floats:
        count = self.rank * self._triangle.dimension
        flat = read_field(payload, self._values.size, count, np.float32)
        bases = flat.astype(np.float64).reshape(len(payload), self.rank, -1)
        pairs = zip(self._values.decode(payload), bases, strict=True)
        return np.array(
            [self._triangle.pack((basis.T * values) @ basis) for values, basis in pairs]
        )

    def _dominant_eigenpairs(self, packed: Floats) -> tuple[Floats, Floats]:
        """Return the eigenvalues (rank,) of largest magnitude, and their vectors (rank, d).

        They may lie at both ends of the spectrum, and LAPACK's drivers compute only one range.
        So the matrix is reduced once, to a tridiagonal T = Qᵀ A Q, and both ranges come from T.
        """
        dimension = self._triangle.dimension
        largest = abs(packed).max()
        if dimension == 1 or not 0 < largest < np.inf:
            return np.full(self.rank, packed[0]), np.eye(self.rank, dimension)
        lower = self._triangle.lower(packed / largest)
        reflectors, diagonal, subdiagonal, tau, _ = lapack.dsytrd(lower, lower=1, overwrite_a=1)

        # All eigenvalues without their vectors are cheap, and tell how many to take at each end.
        spectrum = lapack.dsterf(diagonal, subdiagonal)[0]
        dominant = spectrum[np.argsort(abs(spectrum))[-self.rank :]]
        negatives = int((dominant < 0).sum())
        ranges = [(0, negatives - 1), (dimension - self.rank + negatives, dimension - 1)]
        found = [
            eigh_tridiagonal(
                diagonal, subdiagonal, select="i", select_range=(first, last), check_finite=False
            )
            for first, last in ranges
            if first <= last
        ]
        values, vectors = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))

        # Q turns T's eigenvectors into A's. Its reflections leave the first coordinate alone.
        workspace = 64 * dimension
        vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], tau, vectors[1:], workspace)[0]
        return values * largest, vectors.T


class Quantize:
    """Every entry rounded to a multiple of u = max|entry| / M, where M = 2^(bits − 1) − 1.

    A message holds u in double precision, and then round(entry / u) + M in `bits` bits each.
    """

    def __init__(self, entries: int, bits: int) -> None:
        self.bits = bits
        self._largest_integer = 2 ** (bits - 1) - 1
        self._dtype = np.dtype("<u1" if bits <= 8 else "<u2")
        self.entries = entries
        self.size = 8 + math.ceil(self.entries * bits / 8)
        self.noise = 0.5 / self._largest_integer
        self.step = min(1.0, self._largest_integer / 15)
        self.rounds = 6

    def encode(self, rows: Floats) -> Bytes:
        unit = abs(rows).max(axis=1, keepdims=True) / self._largest_integer
        # The unit of a zero matrix is zero, and must not divide.
        levels = (np.rint(rows / unit.clip(1e-300)) + self._largest_integer).astype(self._dtype)
        if self.bits % 8:
            # Only the low bits of each level are sent, without gaps between them.
            level_bytes = levels[..., None].view(np.uint8)
            bits = np.unpackbits(level_bytes, axis=-1, count=self.bits, bitorder="little")
            levels = np.packbits(bits.reshape(len(rows), -1), axis=1)
        return join_fields(unit, levels)

    def decode(self, payload: Bytes) -> Floats:
        unit = read_field(payload, 0, 1, np.float64)
        body = payload[:, 8:]
        if self.bits % 8:
            bits = np.unpackbits(body, axis=1, count=self.entries * self.bits)
            by_level = bits.reshape(len(payload), -1, self.bits)
            body = np.packbits(by_level, axis=-1, bitorder="little")
        levels = read_field(body.reshape(len(payload), -1), 0, self.entries, self._dtype)
        return (levels - float(self._largest_integer)) * unit


def compressor_named(spec: str, dimension: int) -> Compressor | None:
    """Return the compressor that `spec` names, such as ``"topk:0.1"``, or None for ``"none"``."""
    if spec == "none":
        return None
    name, _, text = spec.partition(":")
    if name == "topk":
        fraction = _parameter(text, default=0.1)
        if 0 < fraction <= 1:
            return TopK(dimension, fraction)
        expected = "a fraction above 0 and at most 1"
    elif name == "lowrank":
        rank = _parameter(text, default=math.ceil(dimension / 5))
        if 1 <= rank <= 1e9 and rank.is_integer():
            return LowRank(dimension, int(rank))
        expected = "a whole rank of 1 or more"
    elif name == "quantize":
        bits = _parameter(text, default=8)
        if 2 <= bits <= 16 and bits.is_integer():
            return Quantize(triangle_of(dimension).entries, int(bits))
        expected = "2 to 16 bits"
    else:
        raise unknown_name("`compress`", spec, ["none", "topk", "lowrank", "quantize"])
    raise InputError(f'`compress="{spec}"`: {name} takes {expected}')


def _parameter(text: str, default: float) -> float:
    """Return the number after the colon. What is no number gives NaN, which is in no range."""
    try:
        return float(text or default)
    except ValueError:
        return math.nan
