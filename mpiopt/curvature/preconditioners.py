"""Positive definite stand-ins for a Hessian of which only a part is known.

Every matrix here is *equilibrated*: its rows and columns are scaled to a diagonal of about one.
A symmetric matrix is `packed` as its triangle, and vectors are rows. Nothing here is collective.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import lapack, solve_triangular

from mpiopt.arrays import Floats, dot
from mpiopt.curvature.newton import cholesky, cholesky_solve, least_eigenvalue
from mpiopt.curvature.trust_region import equilibrated, positive_part, product
from mpiopt.triangles import triangle_of

# What a low-rank part leaves of the diagonal is a difference of rounded numbers, so has a floor.
_LEAST_REMAINDER = 1e-3
_SHIFT_MARGIN = 1.2  # A shift of only −λ_min would leave the matrix singular.
_ROUNDING = 1e-10  # An eigenvalue this little below zero is no sign of negative curvature.
# Subspace iteration runs on H + 0.1 I, so that a singular H cannot make the probes dependent.
_PROBE_SHIFT = 0.1
# The shares of the compressed mean in a blend.
_SMALL_SHARES = (0.01, 1e-4)
_SHARES = (0.6, 0.25, 0.06, *_SMALL_SHARES)
_FIRST_SHARE = 0.25


def nystrom(probes: Floats, images: Floats) -> tuple[Floats, Floats]:
    """Return U (r, d) and e (d,) with H ≈ UᵀU + diag(e), from `probes` Ω and `images` Y = ΩH.

    UᵀU is the Nyström approximation Yᵀ(ΩYᵀ)⁻¹Y, and e > 0 fills the diagonal up to one.
    """
    core = probes @ images.T
    values, vectors = np.linalg.eigh((core + core.T) / 2)
    images = vectors.T @ images
    # For a semidefinite H, (Hω)_j² ≤ ωᵀHω. Imposing that tames an indefinite or a noisy one.
    values = np.maximum(abs(values), (images**2).max(axis=1))
    factor = images / np.sqrt(values.clip(_LEAST_REMAINDER))[:, None]
    return factor, (1 - (factor**2).sum(axis=0)).clip(_LEAST_REMAINDER)


def next_probes(probes: Floats, images: Floats) -> Floats:
    """Return the probes (r, d) after one step of subspace iteration."""
    return orthonormal(images + _PROBE_SHIFT * probes)


def orthonormal(rows: Floats) -> Floats:
    """Return the Gram-Schmidt basis of `rows`. Its signs are fixed, so it is continuous in them."""
    basis, triangle = np.linalg.qr(rows.T)
    return np.ascontiguousarray((basis * np.copysign(1.0, triangle.diagonal())).T)


def woodbury(factor: Floats, diagonal: Floats) -> Floats:
    """Return W with (UᵀU + diag(e))⁻¹ = diag(1/e) − WᵀW. U and W are (r, d), e is (d,) or (1,)."""
    scaled = factor / diagonal
    capacitance = np.eye(len(factor)) + scaled @ factor.T
    return solve_triangular(np.linalg.cholesky(capacitance), scaled, lower=True)


def made_definite(packed: Floats, dimension: int, floor: float) -> Floats:
    """Return H shrunk towards the identity, far enough to undo what dropping entries has done.

    Negative eigenvalues show how large that error is, and `floor` is the least that it can be.
    """
    shift = max(-_SHIFT_MARGIN * least_eigenvalue(packed, dimension), 0.0) + floor
    shifted = packed.copy()
    shifted[triangle_of(dimension).diagonal] += shift
    return shifted / (1 + shift)


def blends(mean: Floats, own: Floats, dimension: int, is_tested: bool) -> Iterator[Floats]:
    """Yield mixtures of the compressed `mean` Hessian and one agent's `own`, all packed.

    Unless the best is then picked, as `is_tested` says, there is only one, which is cautious.
    """
    if cholesky(own, dimension, _ROUNDING) is None:
        own = positive_part(own, np.ones(dimension), _ROUNDING)
    # A sample shows the correlations better than the sizes, so it is given the mean's diagonal.
    places = triangle_of(dimension).diagonal
    correlations = equilibrated(own, own[places].clip(_ROUNDING))
    correlations[places] = 1.0
    if not is_tested:
        yield _FIRST_SHARE * mean + (1 - _FIRST_SHARE) * correlations
        return
    yield mean
    for share in _SHARES:
        yield share * mean + (1 - share) * correlations
    # That rescaling bends the flat directions which all agents have in common, as in softmax.
    for share in _SMALL_SHARES:
        yield share * mean + (1 - share) * own


def best_factor(candidates: Iterable[Floats], steps: Floats, changes: Floats) -> Floats:
    """Return the packed Cholesky factor of the candidate B that best fits the pairs (m, d).

    The misfit is (Σ sᵀBs)(Σ yᵀB⁻¹y) over pairs scaled to sᵀy = 1. It ignores the size of B, and
    is least where y is proportional to Bs. If no candidate has a factor, the identity stands in.
    """
    dimension = steps.shape[1]
    sizes = np.sqrt(dot(steps, changes))[:, None]
    steps = steps / sizes
    changes = changes / sizes
    best = np.eye(dimension)
    least_misfit = np.inf
    for packed in candidates:
        factor = cholesky(packed, dimension)
        if factor is None:
            continue
        direct = sum(step @ product(packed, step) for step in steps)
        inverse = sum(change @ cholesky_solve(factor, change) for change in changes)
        if direct * inverse < least_misfit:
            best = factor
            least_misfit = direct * inverse
    return lapack.dtrttp(best, uplo="L")[0]


def factor_solve(factor: Floats, right: Floats) -> Floats:
    """Solve B s = `right`, for a `factor` from `best_factor`."""
    return lapack.dpptrs(len(right), factor, right[:, None], lower=1)[0][:, 0]
