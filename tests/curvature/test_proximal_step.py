import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiopt.curvature.matrices import DenseMatrix, LimitedMemoryMatrix
from mpiopt.curvature.proximal_step import proximal_point
from mpiopt.problems.nonsmooth import Nonsmooth

seeds = st.integers(0, 2**32)


def random_term(rng, size):
    lower = np.where(rng.random(size) < 0.5, rng.normal(-0.5, 0.5, size), -np.inf)
    upper = np.where(rng.random(size) < 0.5, lower.clip(-1) + rng.choice([0, 0.5, 2], size), np.inf)
    return Nonsmooth(rng.choice([0, 0.1, 1], size), lower, upper)


@given(seeds, st.integers(1, 60), st.sampled_from([1, 1e-8]))
def test_the_point_is_a_fixed_point_of_soft_thresholding(seed, size, floor):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((rng.integers(1, 2 * size + 1), size))
    matrix = rows.T @ rows / len(rows) + floor * np.eye(size)
    term = random_term(rng, size)
    x = term.project(rng.standard_normal(size) * (rng.random(size) < 0.5))
    gradient = rows.T @ rng.standard_normal(len(rows)) / np.sqrt(len(rows))
    roots = np.sqrt(matrix.diagonal())
    curvature = DenseMatrix(matrix / roots / roots[:, None], roots)

    point = proximal_point(curvature, roots**2, x, gradient, term, start=x)

    moved = point - (gradient + matrix @ (point - x))
    fixed = np.clip(np.sign(moved) * np.maximum(abs(moved) - term.l1, 0), term.lower, term.upper)
    assert point == pytest.approx(fixed, abs=1e-5)
    assert not term.is_outside(point)


@given(seeds, st.integers(1, 12), st.integers(0, 6))
def test_the_compact_matrix_is_the_bfgs_update(seed, size, pairs):
    rng = np.random.default_rng(seed)
    diagonal = rng.uniform(0.5, 2, size)
    steps = rng.standard_normal((pairs, size)) * 10.0 ** rng.integers(-9, 3, (pairs, 1))
    changes = steps * rng.uniform(0.1, 10, steps.shape)
    expected = np.diag(diagonal)
    for step, change in zip(steps, changes, strict=True):
        image = expected @ step
        expected += np.outer(change, change) / (step @ change)
        expected -= np.outer(image, image) / (step @ image)

    matrix = LimitedMemoryMatrix(diagonal, steps, changes)

    assert matrix.times(np.eye(size)) == pytest.approx(expected, abs=1e-9)
    entries = np.sort(rng.permutation(size)[: rng.integers(1, size + 1)])
    right = rng.standard_normal(len(entries))
    assert expected[np.ix_(entries, entries)] @ matrix.solve(entries, right) == pytest.approx(right)


@given(seeds)
def test_a_step_in_single_precision_still_lands_on_its_kinks(seed):
    rng = np.random.default_rng(seed)
    term = random_term(rng, 50)
    x = term.project(rng.standard_normal(50) * 10.0 ** rng.integers(-9, 3, 50))
    target = term.project(rng.standard_normal(50) * (rng.random(50) < 0.5))
    point = term.moved(x, (target - x).astype(np.float32).astype(float))
    is_at_kink = term.is_at_kink(target)
    assert point[is_at_kink].tolist() == target[is_at_kink].tolist()
    assert not term.is_outside(point)
