import numpy as np
import pytest

from mpiopt.curvature.compact_lbfgs import CompactPairs

DIMENSION = 12


def inverse_bfgs(initial, pairs):
    """The textbook's update of a dense matrix."""
    matrix = np.diag(initial)
    for step, change in pairs:
        projection = np.eye(len(step)) - np.outer(step, change) / (step @ change)
        matrix = projection @ matrix @ projection.T + np.outer(step, step) / (step @ change)
    return matrix


@pytest.mark.parametrize("memory", [1, 3, 20])
@pytest.mark.parametrize("widened_at", [0, 4, None])
def test_steps_are_those_of_the_dense_update(memory, widened_at):
    rng = np.random.default_rng(memory)
    root = rng.standard_normal((30, DIMENSION))
    inverse = rng.uniform(0.5, 2, DIMENSION)
    gradient = rng.standard_normal(DIMENSION)
    compact, kept = CompactPairs.empty(1, memory, DIMENSION), []
    for iteration in range(9):
        if iteration == widened_at:
            compact.widen(gradient)
        expected = -inverse_bfgs(0.03 * inverse, kept[-memory:]) @ gradient
        error = np.linalg.norm(compact.step(gradient, inverse, 0.03) - expected)
        assert error <= (1e-13 if widened_at == 0 else 1e-5) * np.linalg.norm(expected)

        step = rng.standard_normal(DIMENSION)
        change = root.T @ (root @ step)
        gradient = gradient + change
        is_skipped = iteration == 5
        compact.move_to(gradient, None if is_skipped else (step, change, step @ change))
        kept += [] if is_skipped else [(step, change)]
