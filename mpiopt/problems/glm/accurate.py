"""Matrix products that keep their digits when the terms cancel.

Both factors are split into a leading part on a coarse grid and a remainder, as in Ozaki, Ogita,
Oishi and Rump, "Error-free transformations of matrix multiplication" (2012). The product of the
leading parts is exact in double precision, so only the small rest is rounded.
"""

import numpy as np
from scipy import sparse

from mpiopt.arrays import Floats
from mpiopt.data.rows import Matrix

# Two numbers of this many bits have an exact product, and 2¹³ such products have an exact sum.
_BITS = 20


def power_of_two(sizes: Floats) -> Floats:
    """Return the least power of two above each size, by which scaling is exact. Zero gives 1."""
    return np.ldexp(1.0, np.frexp(sizes)[1].clip(-1000, 1000))


def accurate_product(left: Matrix, right: sparse.csr_array) -> Matrix:
    """Return `left` (n, d) times `right` (d, k), which is sparse if `left` is.

    Beside the final rounding, an entry's error is about 2⁻⁷³ of the largest term of its column.
    """
    diagonal = right.diagonal()
    if right.shape == (len(diagonal),) * 2 and right.nnz == np.count_nonzero(diagonal):
        # A diagonal factor adds nothing up, so nothing can cancel.
        return _with_columns_scaled(left, diagonal)
    left_scales = power_of_two(_largest_in_columns(left))
    left = _with_columns_scaled(left, 1 / left_scales)
    right = sparse.csr_array(sparse.diags_array(left_scales) @ right)
    right_scales = power_of_two(_largest_in_columns(right))
    factor = _with_columns_scaled(right, 1 / right_scales)
    if not sparse.issparse(left) and 20 * right.nnz > right.shape[0] * right.shape[1]:
        factor = factor.toarray()

    left_lead = _leading_part(left)
    right_lead = _leading_part(factor)
    rest = left_lead @ (factor - right_lead) + (left - left_lead) @ factor
    return _with_columns_scaled(left_lead @ right_lead + rest, right_scales)


def _largest_in_columns(matrix: Matrix) -> Floats:
    if not sparse.issparse(matrix):
        return abs(matrix).max(axis=0, initial=0.0)
    largest = np.zeros(matrix.shape[1])
    np.maximum.at(largest, matrix.indices, abs(matrix.data))
    return largest


def _with_columns_scaled(matrix: Matrix, factors: Floats) -> Matrix:
    if not sparse.issparse(matrix):
        return matrix * factors
    scaled = sparse.csr_array(matrix, copy=True)
    scaled.data *= factors[scaled.indices]
    return scaled


def _leading_part(matrix: Matrix) -> Matrix:
    """Round entries of at most 1 to multiples of 2^−`_BITS`."""
    if not sparse.issparse(matrix):
        return np.rint(matrix * 2.0**_BITS) * 2.0**-_BITS
    lead = matrix.copy()
    lead.data = _leading_part(lead.data)
    return lead
