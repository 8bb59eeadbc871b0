"""An agent's matrix of features A, stored dense or sparse, and the products a model needs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from mpiopt.arrays import Bools, Floats, Ints
from mpiopt.data.rows import Matrix, compact
from mpiopt.data.scaling import Moments, moments
from mpiopt.problems.glm.accurate import accurate_product
from mpiopt.problems.glm.gram import SparseGram, row_blocks
from mpiopt.triangles import triangle_of

# From this share of non-zeros on, dense products are faster and take at most twice the memory.
_DENSE_FROM = 1 / 3
# Up to this many entries, a product with a dense matrix costs less than a call to a sparse one.
_SMALL_MATRIX = 1 << 14
# The products of two entries that all agents together may keep for Hessians, at 12 bytes each.
_PAIR_BUDGET = 1 << 23


@dataclass(frozen=True, eq=False)
class DenseDesign:
    """A with n rows and d features, held as its transpose `columns`, of shape (d, n).

    Vectors may have a leading axis of K classes, except in `gram`.
    """

    columns: Floats

    @property
    def nonzeros(self) -> int:
        """How many entries of A are not zero."""
        return int(np.count_nonzero(self.columns))

    def margins(self, coefficients: Floats) -> Floats:
        """Return A x, from (d,) to (n,) or from (K, d) to (K, n)."""
        return coefficients @ self.columns

    def row_sum(self, weights: Floats) -> Floats:
        """Return Aᵀ w, from (n,) to (d,) or from (K, n) to (K, d)."""
        return weights @ self.columns.T

    def gram_diagonal(self, weights: Floats) -> Floats:
        """Return the diagonal of Aᵀ diag(w) A, in the shapes of `row_sum`."""
        total = np.zeros((*weights.shape[:-1], len(self.columns)))
        for rows in row_blocks(*self.columns.shape):
            total += weights[..., rows] @ np.square(self.columns[:, rows]).T
        return total

    def gram(self, weights: Floats) -> Floats:
        """Return the upper triangle of Aᵀ diag(w) A for w ≥ 0, of shape (d(d + 1)/2,)."""
        width = len(self.columns)
        roots = np.sqrt(weights)
        # BLAS updates a matrix in place only if it is in Fortran order.
        total = np.zeros((width, width), order="F")
        for rows in row_blocks(*self.columns.shape):
            scaled = self.columns[:, rows] * roots[rows]
            total = blas.dsyrk(1.0, scaled.T, 1.0, total, trans=1, lower=1, overwrite_c=1)
        return triangle_of(width).pack(total.T)

    def take(self, rows: Ints) -> Self:
        """Return the design of these rows."""
        return type(self)(self.columns.take(rows, axis=1))

    def touched(self) -> Bools:
        """Return which of the d columns are not all zero."""
        return np.asarray(self.columns.any(axis=1))

    def restricted(self, columns: Ints) -> Self:
        """Return the design of these `columns`, which ascend and include all that are `touched`."""
        if len(columns) == len(self.columns):
            return self
        return type(self)(self.columns[columns])

    def dense(self) -> Floats:
        """Return A itself, of shape (n, d)."""
        return self.columns.T

    def moments(self, weights: Floats) -> Moments:
        """Return the moments of A's columns, for these `weights` (n,) of the rows."""
        return moments(self.columns.T, weights)

    def times(self, transform: sparse.csr_array) -> Self:
        """Return the design A T, for a T (d, d) whose columns may cancel nearly all digits."""
        changed = _changed_columns(transform)
        if not len(changed):
            return self
        involved = np.unique(transform[:, changed].tocoo().row)
        factor = transform[involved][:, changed]
        columns = self.columns.copy()
        for rows in row_blocks(*columns.shape):
            columns[changed, rows] = accurate_product(self.columns[involved, rows].T, factor).T
        return type(self)(columns)


@dataclass(frozen=True, eq=False)
class SparseDesign:
    """A = M − 1 sᵀ, with the methods and shapes of `DenseDesign`.

    Centring the features would fill the matrix, so A is never formed.

    Attributes
    ----------
    matrix
        M, a CSR matrix of shape (n, d) with sorted indices.
    shift
        s, of shape (d,), or None for zero.
    pair_budget
        How many products of two entries `SparseGram` may keep.
    """

    matrix: Matrix
    shift: Floats | None
    pair_budget: int = 0

    @property
    def nonzeros(self) -> int:
        """How many entries of A are not zero. With a shift, all count."""
        return self.matrix.nnz if self.shift is None else math.prod(self.matrix.shape)

    @cached_property
    def _transposed(self) -> Matrix:
        return self.matrix.T

    @cached_property
    def _is_binary(self) -> bool:
        return bool((self.matrix.data == 1).all())

    @cached_property
    def _gram(self) -> SparseGram:
        return SparseGram(self.matrix, self.pair_budget)

    def margins(self, coefficients: Floats) -> Floats:
        """Return A x = M x − (sᵀx) 1."""
        margins = np.ascontiguousarray((self.matrix @ coefficients.T).T)
        if self.shift is None:
            return margins
        return margins - (coefficients @ self.shift)[..., None]

    def row_sum(self, weights: Floats) -> Floats:
        """Return Aᵀ w = Mᵀ w − (Σ w) s."""
        total = (self._transposed @ weights.T).T
        if self.shift is None:
            return total
        return total - weights.sum(-1)[..., None] * self.shift

    def gram_diagonal(self, weights: Floats) -> Floats:
        """Return the diagonal of Aᵀ diag(w) A."""
        squared = self._transposed
        if not self._is_binary:
            squared = squared.power(2)
        total = (squared @ weights.T).T
        if self.shift is not None:
            # The difference is a sum of squares, which only rounding can make negative.
            total = np.maximum(total - 2 * self.shift * self._centring_vector(weights), 0)
        return total

    def gram(self, weights: Floats) -> Floats:
        """Return the upper triangle of Aᵀ diag(w) A."""
        total = self._gram(weights)
        if self.shift is not None:
            u = self._centring_vector(weights)
            total = blas.dspr2(len(u), -1.0, self.shift, u, total, lower=1)
        return total

    def take(self, rows: Ints) -> Self:
        """Return the design of these rows."""
        return type(self)(self.matrix[rows], self.shift)

    def touched(self) -> Bools:
        """Return which columns have an entry or a shift."""
        mask = np.zeros(self.matrix.shape[1], bool) if self.shift is None else self.shift != 0
        mask[self.matrix.indices] = True
        return mask

    def restricted(self, columns: Ints) -> Self:
        """Return the design of these `columns`. It shares the entries, and renumbers them."""
        matrix = self.matrix
        if len(columns) == matrix.shape[1]:
            return self
        places = np.empty(matrix.shape[1], matrix.indices.dtype)
        places[columns] = np.arange(len(columns))
        narrow = compact(matrix.data, places.take(matrix.indices), matrix.indptr, len(columns))
        return type(self)(narrow, None if self.shift is None else self.shift[columns])

    def dense(self) -> Floats:
        """Return A itself."""
        if self.shift is None:
            return self.matrix.toarray()
        return self.matrix.toarray() - self.shift

    def moments(self, weights: Floats) -> Moments:
        """Return the moments of A's columns, with an upper bound for the largest entries."""
        found = moments(self.matrix, weights)
        if self.shift is None or not found.weight:
            return found
        largest = found.largest + np.sqrt(weights.max()) * abs(self.shift)
        return replace(found, mean=found.mean - self.shift, largest=largest)

    def times(self, transform: sparse.csr_array) -> Self:
        """Return the design A T. Only the columns that T changes can fill up."""
        changed = _changed_columns(transform)
        if not len(changed):
            return self
        product = accurate_product(self.matrix, transform)
        shift = self.shift
        if shift is not None:
            # A changed column may be small beside its shift, so that is subtracted at once.
            subtracted = np.zeros(len(shift))
            subtracted[changed] = (shift @ transform)[changed]
            ones = sparse.csr_array(np.ones((product.shape[0], 1)))
            product = product - ones @ sparse.csr_array(subtracted[None])
            shift = shift.copy()
            shift[changed] = 0.0
        product.eliminate_zeros()
        return replace(self, matrix=_sorted(product), shift=shift)

    def _centring_vector(self, weights: Floats) -> Floats:
        """Return u = Mᵀw − (Σ w) s/2, so that Aᵀ diag(w) A = Mᵀ diag(w) M − s uᵀ − u sᵀ."""
        return (self._transposed @ weights.T).T - weights.sum(-1)[..., None] / 2 * self.shift


Design = DenseDesign | SparseDesign


def make_design(matrix: Matrix, shift: Floats | None, intercept: bool, agents: int) -> Design:
    """Store A = `matrix` − 1 `shift`ᵀ dense or sparse, whichever makes its products faster.

    With an `intercept`, A gains a last column of ones. The memory that speeds up sparse Hessians
    is divided by the number of all `agents`, so that the arithmetic does not depend on the ranks.
    """
    count, width = matrix.shape
    if sparse.issparse(matrix):
        matrix.eliminate_zeros()
        nonzeros = matrix.nnz
    else:
        nonzeros = np.count_nonzero(matrix != 0)
    if count * width <= _SMALL_MATRIX or nonzeros >= _DENSE_FROM * count * width:
        return _dense_design(matrix, shift, intercept)
    return _sparse_design(matrix, shift, intercept, _PAIR_BUDGET // agents)


def _dense_design(matrix: Matrix, shift: Floats | None, intercept: bool) -> DenseDesign:
    count, width = matrix.shape
    columns = np.empty((width + intercept, count))
    columns[width:] = 1
    # Copying block by block needs no second matrix of the full size.
    for rows in row_blocks(width, count):
        block = matrix[rows]
        if sparse.issparse(block):
            block = block.toarray()
        if shift is not None:
            block = block - shift
        columns[:width, rows] = block.T
    return DenseDesign(columns)


def _sparse_design(
    matrix: Matrix, shift: Floats | None, intercept: bool, pair_budget: int
) -> SparseDesign:
    if not sparse.issparse(matrix):
        matrix = _compressed(matrix)
    if intercept:
        ones = sparse.csr_array(np.ones((matrix.shape[0], 1)))
        matrix = sparse.hstack([matrix, ones], format="csr")
        if shift is not None:
            shift = np.append(shift, 0.0)
    return SparseDesign(_sorted(matrix), shift, pair_budget)


def _compressed(dense: Floats) -> Matrix:
    """Return the CSR form of a matrix. SciPy goes by way of coordinates, which is slower."""
    count, width = dense.shape
    places = np.flatnonzero(dense != 0)
    starts = np.searchsorted(places, width * np.arange(count + 1))
    return compact(dense.take(places), places % width, starts, width)


def _sorted(matrix: sparse.csr_array) -> Matrix:
    matrix.sort_indices()
    return compact(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])


def _changed_columns(transform: sparse.csr_array) -> Ints:
    """Return the columns in which `transform` differs from the identity."""
    return np.unique((transform != sparse.eye_array(transform.shape[0])).tocoo().col)
