"""How rows of numbers are written into messages, exactly or at reduced precision."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpiopt.arrays import Bytes, Floats, consecutive_slices
from mpiopt.triangles import triangle_of

# `Singles` brings a row's largest entry near 2 to this power. That is well below float32's limit
# of 2¹²⁸, and leaves most of its range to the smaller entries.
_TARGET_EXPONENT = 64
# `ScaledTriangle` sends a scale c as the integer k with c = 2^(k / _STEPS_PER_OCTAVE).
_STEPS_PER_OCTAVE = 32
# Within these bounds, k fits 16 bits and the product of two scales is a normal double.
_SMALLEST_SCALE = 2.0**-480
_LARGEST_SCALE = 2.0**480


class Codec(Protocol):
    """Writes rows of numbers as rows of bytes, each row by itself. Nothing here communicates.

    Attributes
    ----------
    entries
        The numbers in a row.
    size
        The bytes in an encoded row. It is fixed, so a receiver knows the length of a message.
    noise
        The rounding error relative to the row's scale, which is 0 for an exact codec.
    """

    entries: int
    size: int
    noise: float

    def encode(self, rows: Floats) -> Bytes:
        """Map (rows, entries) to (rows, size)."""

    def decode(self, payload: Bytes) -> Floats:
        """Map (rows, size) to (rows, entries)."""


def join_fields(*fields: NDArray[Any]) -> Bytes:
    """Lay the bytes of arrays of shape (rows, any) side by side, as one payload."""
    return np.concatenate([np.ascontiguousarray(field).view(np.uint8) for field in fields], axis=1)


def read_field(payload: Bytes, start: int, count: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return a copy of the values that begin at byte `start` of each row, as (rows, count)."""
    stop = start + count * np.dtype(dtype).itemsize
    return payload[:, start:stop].copy().view(dtype)


class Plain:
    """Entries cast to `dtype`: exact for float64, or for small integers in an integer type."""

    def __init__(self, entries: int, dtype: DTypeLike = np.float64) -> None:
        self._dtype = np.dtype(dtype)
        self.entries = entries
        self.size = entries * self._dtype.itemsize
        self.noise = 0.0

    def encode(self, rows: Floats) -> Bytes:
        return np.ascontiguousarray(rows, self._dtype).view(np.uint8)

    def decode(self, payload: Bytes) -> Floats:
        return read_field(payload, 0, self.entries, self._dtype).astype(np.float64, copy=False)


class Singles:
    """Single precision with the range of double precision.

    A row v is sent as an exponent e of two bytes, and then v / 2ᵉ as float32.
    """

    def __init__(self, entries: int) -> None:
        self.entries = entries
        self.size = 2 + 4 * entries
        self.noise = 2.0**-24

    def encode(self, rows: Floats) -> Bytes:
        largest = abs(rows).max(axis=1, keepdims=True)
        exponent = np.frexp(largest)[1] - _TARGET_EXPONENT
        singles = np.ldexp(rows, -exponent).astype(np.float32)
        return join_fields(exponent.astype(np.int16), singles)

    def decode(self, payload: Bytes) -> Floats:
        exponent = read_field(payload, 0, 1, np.int16)
        singles = read_field(payload, 2, self.entries, np.float32)
        return np.ldexp(singles.astype(np.float64), exponent)


class _Integers:
    """Rows of whole numbers in 8, 12, 16 or 32 `bits` each.

    Of twelve bits, the upper eight go first. The lower four of the row's first half then share
    their bytes with those of its second half.
    """

    def __init__(self, entries: int, bits: int) -> None:
        self._entries = entries
        self._is_split = bits == 12
        self._dtype = np.dtype("int16" if self._is_split else f"int{bits}")
        self.size = (entries * bits + 7) // 8

    def pack(self, rows: Floats) -> Bytes:
        integers = rows.astype(self._dtype, order="C")
        if not self._is_split:
            return integers.view(np.uint8)
        half = self.size - self._entries
        lower = integers.astype(np.uint8) & 15
        lower[:, : self._entries - half] += 16 * lower[:, half:]
        return join_fields((integers >> 4).astype(np.int8), lower[:, :half])

    def unpack(self, payload: Bytes) -> NDArray[np.signedinteger]:
        if not self._is_split:
            return read_field(payload, 0, self._entries, self._dtype)
        half = self.size - self._entries
        integers = payload[:, : self._entries].view(np.int8) * np.int16(16)
        lower = payload[:, self._entries : self.size]
        integers[:, :half] += lower & 15
        integers[:, half:] += lower[:, : self._entries - half] >> 4
        return integers


class Shortened:
    """The leading `bits` of each double, rounded. They keep far more range than float32 has.

    Of 32 bits, six digits are left. Of 16, the error is up to 3%.
    """

    def __init__(self, entries: int, bits: int = 32) -> None:
        self._dtype = np.dtype(f"uint{bits}")
        self._dropped = 64 - bits
        self.entries = entries
        self.size = entries * self._dtype.itemsize
        self.noise = 2.0 ** (self._dropped - 53)

    def encode(self, rows: Floats) -> Bytes:
        words = np.ascontiguousarray(rows).view(np.uint64)
        # Rounding up could carry a NaN into the sign, and the largest doubles to infinity.
        words = np.where(abs(rows) < 1e308, words + 2 ** (self._dropped - 1), words)
        return np.ascontiguousarray(words >> self._dropped, self._dtype).view(np.uint8)

    def decode(self, payload: Bytes) -> Floats:
        leading = read_field(payload, 0, self.entries, self._dtype)
        return (leading.astype(np.uint64) << self._dropped).view(np.float64)


class Bits:
    """Up to eight entries in one byte. Each arrives as 1 unless it is 0."""

    size = 1
    noise = 0.0

    def __init__(self, entries: int) -> None:
        self.entries = entries

    def encode(self, rows: Floats) -> Bytes:
        return np.packbits(rows != 0, axis=1)

    def decode(self, payload: Bytes) -> Floats:
        return np.unpackbits(payload, axis=1, count=self.entries).astype(float)


class ScaledTriangle:
    """A packed symmetric matrix H as integers of 8, 12, 16 or 32 `bits`, after diagonal scaling.

    With M the largest such integer, entry (j, k) is sent as

        round(M H_jk / (c_j c_k)),   where c_j is √|H_jj|, rounded up.

    So the rounding does not depend on the units of the unknowns. For a semidefinite H the integers
    fit, because |H_jk| ≤ √(H_jj H_kk). The d scales go first, in two bytes each.
    """

    def __init__(self, dimension: int, bits: int) -> None:
        self._triangle = triangle_of(dimension)
        self._largest_integer = 2.0 ** (bits - 1) - 1
        self.entries = self._triangle.entries
        self._integers = _Integers(self.entries, bits)
        self.size = 2 * dimension + self._integers.size
        self.noise = 0.5 / self._largest_integer

    def encode(self, rows: Floats) -> Bytes:
        log_scales = _log_scales(np.sqrt(abs(rows[:, self._triangle.diagonal])))
        scaled = rows / self._units(log_scales)
        # A matrix that is not semidefinite can have entries above its diagonal's scale.
        for row in np.flatnonzero(abs(scaled).max(axis=1) > self._largest_integer):
            log_scales[row] = _log_scales(self._equilibrating_scales(rows[row]))
            scaled[row] = rows[row] / self._units(log_scales[row, None])[0]
        return join_fields(log_scales, self._integers.pack(np.rint(scaled, out=scaled)))

    def decode(self, payload: Bytes) -> Floats:
        dimension = self._triangle.dimension
        rows = self._units(read_field(payload, 0, dimension, np.int16))
        rows *= self._integers.unpack(payload[:, 2 * dimension :])
        return rows

    def _units(self, log_scales: NDArray[np.int16]) -> Floats:
        """Return c_j c_k / M, packed, which is what the integer 1 stands for in each entry."""
        scales = np.exp2(log_scales / _STEPS_PER_OCTAVE)
        return self._triangle.outer(scales / np.sqrt(self._largest_integer))

    def _equilibrating_scales(self, packed: Floats) -> Floats:
        """Return scales with |H_jk| ≤ c_j c_k everywhere, by two steps of Ruiz's equilibration."""
        matrix = abs(self._triangle.unpack(packed))
        scales = np.sqrt(matrix.diagonal())
        scales = np.where(scales > 0, scales, np.sqrt(matrix.max(axis=1))).clip(_SMALLEST_SCALE)
        for _ in range(2):
            row_maxima = (matrix / scales).max(axis=1) / scales
            scales = (scales * np.sqrt(row_maxima)).clip(_SMALLEST_SCALE)
        return scales


class TriangleFromBelow(ScaledTriangle):
    """A `ScaledTriangle` that arrives as a matrix M ⪯ H, so that a sum of them is a lower bound.

    The sender knows its rounding error. It adds a float32 λ, the least eigenvalue of that error
    after scaling, and the receiver adds λ c_j² to the diagonal. λ is NaN if H is not finite.
    """

    def __init__(self, dimension: int, bits: int) -> None:
        super().__init__(dimension, bits)
        self.size += 4

    def encode(self, rows: Floats) -> Bytes:
        payload = super().encode(rows)
        errors = (rows - super().decode(payload)) / self._triangle.outer(self._scales(payload))
        shifts = np.full((len(rows), 1), np.nan, np.float32)
        for row in np.flatnonzero(np.isfinite(errors).all(axis=1)):
            shifts[row] = np.linalg.eigvalsh(self._triangle.lower(errors[row]))[0]
        return join_fields(payload, np.nextafter(shifts, np.float32(-np.inf)))

    def decode(self, payload: Bytes) -> Floats:
        rows = super().decode(payload)
        shifts = read_field(payload, self.size - 4, 1, np.float32)
        rows[:, self._triangle.diagonal] += shifts * self._scales(payload) ** 2
        return rows

    def _scales(self, payload: Bytes) -> Floats:
        log_scales = read_field(payload, 0, self._triangle.dimension, np.int16)
        return np.exp2(log_scales / _STEPS_PER_OCTAVE)


def _log_scales(scales: Floats) -> NDArray[np.int16]:
    """Return the integers k that stand for `scales`, rounded up."""
    octaves = np.log2(np.clip(scales, _SMALLEST_SCALE, _LARGEST_SCALE))
    # The margin keeps the result above the scale even if the logarithm was rounded down.
    return (np.floor(_STEPS_PER_OCTAVE * octaves + 1e-6) + 1).astype(np.int16)


class Joined:
    """Several codecs side by side, so that their rows travel as one message."""

    def __init__(self, parts: Sequence[Codec]) -> None:
        self._parts = list(parts)
        self._entries_of = consecutive_slices([part.entries for part in parts])
        self._bytes_of = consecutive_slices([part.size for part in parts])
        self.entries = sum(part.entries for part in parts)
        self.size = sum(part.size for part in parts)
        self.noise = max(part.noise for part in parts)

    def encode(self, rows: Floats) -> Bytes:
        if not len(rows):
            return np.empty((0, self.size), np.uint8)
        parts = zip(self._parts, self._entries_of, strict=True)
        return np.concatenate([part.encode(rows[:, where]) for part, where in parts], axis=1)

    def decode(self, payload: Bytes) -> Floats:
        parts = zip(self._parts, self._bytes_of, strict=True)
        return np.concatenate([part.decode(payload[:, where]) for part, where in parts], axis=1)
