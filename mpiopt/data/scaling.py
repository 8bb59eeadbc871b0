"""Scaling the features by statistics of all agents' rows, and keeping sparse matrices sparse."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpiopt.arrays import Floats
from mpiopt.data.rows import Matrix, compact

SCALINGS = ("none", "standard", "maxabs", "unit-rows")

# Merging moves one part's mean towards the other's. That loses the other's digits if the first part
# weighs next to nothing, so beyond this ratio of weights the two change places.
_LOPSIDED = 1e12


@dataclass(frozen=True, eq=False)
class Moments:
    """The statistics of rows with weights w, with one entry for each feature in every array.

    Attributes
    ----------
    weight
        Σ w, which for unweighted rows is their number.
    mean, squares, largest
        The weighted mean m, the sum Σ w (value − m)², and the largest √w |value|.
    """

    weight: float
    mean: Floats
    squares: Floats
    largest: Floats

    def merge(self, other: "Moments") -> "Moments":
        """Return the moments of both, by the pairwise update of Chan, Golub and LeVeque.

        With δ = m_b − m_a, the squares add up to S_a + S_b + δ² W_a W_b / (W_a + W_b). Unlike a
        sum of squared values, this loses no digits to a large mean.
        """
        if self.weight == 0:
            return other
        if other.weight == 0:
            return self
        if other.weight > _LOPSIDED * self.weight:
            return other.merge(self)
        weight = self.weight + other.weight
        delta = other.mean - self.mean
        with np.errstate(over="ignore"):
            between = delta**2 * (self.weight * other.weight / weight)
        return Moments(
            weight,
            self.mean + delta * (other.weight / weight),
            self.squares + other.squares + between,
            np.maximum(self.largest, other.largest),
        )


@np.errstate(over="ignore", invalid="ignore")
def moments(matrix: Matrix, weights: Floats | None = None) -> Moments:
    """Return the moments of one agent's `matrix` (n, features). The default `weights` are 1."""
    if weights is None:
        weights = np.ones(matrix.shape[0])
    if not weights.any():
        return Moments(0.0, np.empty(0), np.empty(0), np.empty(0))
    if sparse.issparse(matrix):
        return _sparse_moments(matrix, weights)
    return _dense_moments(matrix, weights)


def _dense_moments(matrix: Floats, weights: Floats) -> Moments:
    total = float(weights.sum())
    roots = np.sqrt(weights)[:, None]
    # Measured from one of the rows, the mean of a constant feature is exact.
    origin = matrix[weights.argmax()]
    # One array of the matrix's size serves all three statistics.
    work = matrix - origin
    work *= weights[:, None]
    mean = origin + work.sum(axis=0) / total

    np.subtract(matrix, mean, out=work)
    work *= roots
    squares = np.einsum("ij,ij->j", work, work)

    np.abs(matrix, out=work)
    work *= roots
    return Moments(total, mean, squares, work.max(axis=0))


def _sparse_moments(matrix: Matrix, weights: Floats) -> Moments:
    count, width = matrix.shape
    total = float(weights.sum())
    # NumPy would convert narrower indices in each of the calls below.
    columns = matrix.indices.astype(np.intp)
    values = matrix.data

    def weighted_sums(terms: Floats) -> Floats:
        """Return each column's Σ w t. A product with a matrix takes one pass, and no copy."""
        return compact(terms, matrix.indices, matrix.indptr, width).T @ weights

    # This is the weight of each column's zeros. Rounding must not give a full column any.
    is_full = np.bincount(columns, minlength=width) == count
    zeros = np.where(is_full, 0.0, np.maximum(total - weighted_sums(np.ones(len(values))), 0.0))
    mean = weighted_sums(values) / total
    # A second pass takes out the rounding of the first, so that a constant has no spread.
    mean += (weighted_sums(values - mean[columns]) - zeros * mean) / total
    squares = weighted_sums((values - mean[columns]) ** 2) + zeros * mean**2
    largest = np.zeros(width)
    sizes = np.repeat(np.sqrt(weights), np.diff(matrix.indptr)) * np.abs(values)
    np.maximum.at(largest, columns, sizes)
    return Moments(total, mean, squares, largest)


@dataclass(frozen=True, eq=False)
class Scaling:
    """Features become ``(value - centre) / spread``, or rows of length 1 under ``unit-rows``."""

    kind: str
    centre: Floats | None = None
    spread: Floats | None = None

    @classmethod
    def of(cls, kind: str, whole: Moments) -> "Scaling":
        """Return the ``standard`` or ``maxabs`` scaling for the moments of the `whole` data set.

        The first divides by the standard deviation, and the second by the largest magnitude. A
        feature for which that is zero, up to rounding, is not divided.
        """
        if kind == "maxabs":
            return cls(kind, None, np.where(whole.largest > 0, whole.largest, 1.0))
        spread = np.sqrt(whole.squares / whole.weight)
        constant = spread <= 4 * np.finfo(float).eps * whole.largest
        return cls(kind, whole.mean, np.where(constant, 1.0, spread))

    def apply(self, matrix: Matrix) -> tuple[Matrix, Floats | None]:
        """Scale `matrix`, in place where it can be.

        Centring would fill in a sparse matrix. So this returns a matrix and a shift, of shape
        (features,) or None, that has still to be subtracted from each of its rows.
        """
        if self.kind == "unit-rows":
            _to_unit_rows(matrix)
        if self.spread is None:
            return matrix, None
        if not sparse.issparse(matrix):
            if self.centre is not None:
                matrix -= self.centre
            matrix /= self.spread
            return matrix, None
        shift = None
        if self.centre is not None:
            # Subtracting later would cancel digits where the mean exceeds the spread. Such a
            # feature is non-zero in over half of the rows, so it costs little to store it centred.
            centre_now = np.abs(self.centre) > self.spread
            if centre_now.any():
                ones = sparse.csr_array(np.ones((matrix.shape[0], 1)))
                offsets = sparse.csr_array(np.where(centre_now, self.centre, 0)[None])
                matrix = matrix - ones @ offsets
            shift = np.where(centre_now, 0, self.centre / self.spread)
        matrix.data /= self.spread[matrix.indices]
        return matrix, shift


def _to_unit_rows(matrix: Matrix) -> None:
    """Divide each row that is not zero by its Euclidean length, in place."""
    # Lengths come from `hypot`, as squares overflow and underflow long before the values do.
    if not sparse.issparse(matrix):
        lengths = np.hypot.reduce(matrix, axis=1, initial=0.0)
        matrix /= np.where(lengths > 0, lengths, 1.0)[:, None]
        return
    counts = np.diff(matrix.indptr)
    lengths = np.hypot.reduceat(np.abs(matrix.data), matrix.indptr[:-1][counts > 0])
    matrix.data /= np.repeat(np.where(lengths > 0, lengths, 1.0), counts[counts > 0])
