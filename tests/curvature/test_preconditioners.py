"""The stand-ins for a Hessian against their dense definitions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mpiopt.curvature import preconditioners
from mpiopt.triangles import triangle_of

SEEDS = st.integers(0, 2**32)


def correlation_matrix(random, dimension):
    return np.corrcoef(random.standard_normal((dimension, 4 * dimension)))


def indefinite(random, dimension):
    entries = random.standard_normal((dimension, dimension))
    return entries + entries.T


@given(SEEDS, st.integers(1, 3))
def test_nystrom_matches_the_probes_and_the_diagonal(seed, rank):
    random = np.random.default_rng(seed)
    matrix = correlation_matrix(random, 12)
    probes = preconditioners.orthonormal(random.standard_normal((rank, 12)))
    factor, remainder = preconditioners.nystrom(probes, probes @ matrix)
    np.testing.assert_allclose(probes @ factor.T @ factor, probes @ matrix, atol=1e-10)
    np.testing.assert_allclose((factor**2).sum(axis=0) + remainder, 1)


@given(SEEDS, st.integers(1, 8))
def test_woodbury_inverts_the_sketch_of_any_symmetric_matrix(seed, rank):
    random = np.random.default_rng(seed)
    probes = preconditioners.orthonormal(random.standard_normal((rank, 8)))
    factor, remainder = preconditioners.nystrom(probes, probes @ indefinite(random, 8))
    vectors = preconditioners.woodbury(factor, remainder)
    inverse = np.diag(1 / remainder) - vectors.T @ vectors
    matrix = factor.T @ factor + np.diag(remainder)
    np.testing.assert_allclose(inverse @ matrix, np.eye(8), atol=1e-8)


@given(SEEDS, st.integers(1, 8))
def test_every_blend_is_positive_definite(seed, dimension):
    random = np.random.default_rng(seed)
    triangle = triangle_of(dimension)
    mean, own = (triangle.pack(indefinite(random, dimension)) for _ in range(2))
    mean = preconditioners.made_definite(mean, dimension, 1e-4)
    for blend in preconditioners.blends(mean, own, dimension, is_tested=True):
        assert np.linalg.eigvalsh(triangle.unpack(blend))[0] > 0


@given(SEEDS)
def test_the_pairs_pick_a_multiple_of_the_true_hessian(seed):
    random = np.random.default_rng(seed)
    other, true = (correlation_matrix(random, 6) for _ in range(2))
    candidates = map(triangle_of(6).pack, (other, -true, 7 * true, np.eye(6)))
    steps = random.standard_normal((3, 6))
    factor = preconditioners.best_factor(candidates, steps, steps @ true)
    solution = preconditioners.factor_solve(factor, steps[0])
    np.testing.assert_allclose(7 * true @ solution, steps[0], atol=1e-10)
