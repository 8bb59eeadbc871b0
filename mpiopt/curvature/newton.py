"""Regularised Newton systems (H + shift·I) s = r.

A symmetric H is `packed` as its triangle, of shape (d(d + 1)/2,). Nothing here is collective.
"""

import numpy as np
from scipy.linalg import lapack

from mpiopt.arrays import Floats
from mpiopt.triangles import triangle_of

# The relative rounding error of a factorisation: a few times the machine epsilon.
_ROUNDING = 1e-15
# Stands in for that error where both the matrix and the shift are zero.
_TINY = 1e-300
# The multiples of that error that are added to a shift, in turn, until a factorisation succeeds.
_MARGINS = (0.0, 1e1, 1e4, 1e7)


def cholesky(packed: Floats, dimension: int, shift: float = 0.0) -> Floats | None:
    """Return the lower Cholesky factor of H + shift·I, or None if that is not positive definite."""
    matrix = triangle_of(dimension).lower(packed)
    # The matrix is in Fortran order, so its transpose flattens without a copy.
    diagonal = matrix.T.reshape(-1)[:: dimension + 1]
    diagonal += shift
    factor, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1, clean=0)
    return None if failed else factor


def cholesky_solve(factor: Floats, right: Floats) -> Floats:
    """Solve L Lᵀ s = `right`, for a `factor` L from `cholesky`."""
    return lapack.dpotrs(factor, right, lower=1)[0]


def least_eigenvalue(packed: Floats, dimension: int) -> float:
    """Return λ_min(H), or NaN if H is not finite."""
    return _eigenvalue(packed, dimension, 1)


def spectral_norm(packed: Floats, dimension: int) -> float:
    """Return ‖H‖₂, or NaN if H is not finite."""
    least = least_eigenvalue(packed, dimension)
    largest = _eigenvalue(packed, dimension, dimension)
    return max(-least, largest)


def shifted_solve(packed: Floats, right: Floats, shift: float, delta_factor: float = 1.0) -> Floats:
    """Solve (H + (shift + delta_factor·δ) I) s = `right`, where δ = max(0, −λ_min(H)).

    A Cholesky factor of H proves δ = 0, so an eigenvalue is computed only where none exists. The
    result is NaN if even the shifted matrix has no factor.
    """
    dimension = len(right)
    if not right.any():
        return np.zeros(dimension)

    # A δ below the rounding error cannot be told from 0, and a singular H should not cost an
    # eigenvalue.
    rounding = _ROUNDING * abs(packed[triangle_of(dimension).diagonal]).max()
    if cholesky(packed, dimension, rounding) is None:
        delta = max(0.0, -least_eigenvalue(packed, dimension))
        shift += delta_factor * delta

    # As the shift falls to δ the matrix turns singular, and rounding may leave it indefinite.
    rounding = max(rounding, _ROUNDING * shift, _TINY)
    for margin in _MARGINS:
        factor = cholesky(packed, dimension, shift + margin * rounding)
        if factor is not None:
            return cholesky_solve(factor, right)
    return np.full(dimension, np.nan)


class LocalNewton:
    """The agents' systems H_i + shift_i·I, factorised once for any number of solves.

    `hessians` has shape (a, d(d + 1)/2), and `shifts` has shape () or (a,). A system that is not
    positive definite gets the further shift 2|λ_min(H_i)|, which mirrors that eigenvalue.
    """

    def __init__(self, hessians: Floats, dimension: int, shifts: Floats | float) -> None:
        shifts = np.broadcast_to(shifts, len(hessians))
        self._systems = [
            (packed, shift, cholesky(packed, dimension, shift))
            for packed, shift in zip(hessians, shifts, strict=True)
        ]

    def solve(self, rights: Floats) -> Floats:
        """Return each agent's solution for its row of `rights`, of shape (a, d)."""
        solutions = []
        for (packed, shift, factor), right in zip(self._systems, rights, strict=True):
            if factor is None:
                solutions.append(shifted_solve(packed, right, shift, delta_factor=2.0))
            else:
                solutions.append(cholesky_solve(factor, right))
        return np.array(solutions)


def _eigenvalue(packed: Floats, dimension: int, rank: int) -> float:
    """Return only the `rank`-th smallest eigenvalue, counted from 1. NaN if H is not finite."""
    if not np.isfinite(packed).all():
        return np.nan
    matrix = triangle_of(dimension).lower(packed)
    values, *_ = lapack.dsyevr(
        matrix, compute_v=0, range="I", lower=1, il=rank, iu=rank, overwrite_a=1
    )
    return float(values[0])
