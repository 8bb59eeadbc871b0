"""``tracked-newton`` where a plain Newton step fails: flat directions, saddles, curved valleys."""

from dataclasses import replace

import numpy as np
import pytest

import mpiopt
from tests.support import linear_judge, python, random_designs, toys

both_mixers = pytest.mark.parametrize("mixing", ["tree", "chebyshev"])


def reached(objectives, x0, iterations, **how):
    """The result of a fixed number of iterations, so that the stop test plays no part."""
    how = {"graph": "path", "method": "tracked-newton", "tol": 0, **how}
    return mpiopt.solve(objectives, x0, max_iter=iterations, monitor_every=iterations, **how)


def offset_designs(offset, spread):
    """Rows with a column of ones and one of whole numbers, with and without its offset."""
    rows, labels = toys.classified()
    centred = np.column_stack([np.round(spread * rows[:, 0]), rows[:, 1:], np.ones(len(rows))])
    return centred + offset * np.eye(6)[0], centred, labels


@both_mixers
@pytest.mark.parametrize("loss", [toys.squares, toys.logistic])
@pytest.mark.parametrize(
    ("offset", "spread"),
    [(20240115, 1), (1.7e9, 3600), (1.7e9, 3)],
    ids=["days", "hours", "seconds"],
)
def test_a_column_of_times_may_stand_beside_a_column_of_ones(offset, spread, loss, mixing):
    raw, centred, labels = offset_designs(offset, spread)
    x = reached(loss(raw, labels), np.zeros(6), 60, mixing=mixing).x
    x[-1] += offset * x[0]
    objectives = loss(centred, labels)
    gap = np.mean([f.value(x) for f in objectives]) - toys.least_value(objectives, 6)
    assert gap < 1e-11


@both_mixers
def test_an_unknown_that_the_objective_ignores_stays_where_it_began(mixing):
    rows, targets = toys.classified()
    ones = np.ones(len(rows))
    design = np.column_stack([rows[:, :2], 0 * ones, rows[:, 2:], ones, 3 * ones])
    x = reached(toys.squares(design, targets), np.full(8, 0.5), 10, mixing=mixing).x
    assert x[2] == pytest.approx(0.5)
    np.testing.assert_allclose(design @ x, design @ np.linalg.lstsq(design, targets)[0], atol=1e-8)


@both_mixers
def test_a_long_run_does_not_drift_along_exactly_collinear_columns(mixing):
    case = replace(random_designs.draw(247), path="tree")
    how = {"graph": case.graph, "mixing": mixing}
    x = reached(random_designs.objectives(case), np.zeros(case.design.shape[1]), 150, **how).x
    least = linear_judge.objective(case, linear_judge.minimiser(case))
    assert linear_judge.objective(case, x) - least < 1e-8 * abs(least)


def quartic(quadratic):
    """Three copies of x ↦ xᵀQx / 2 + ‖x‖⁴ / 4, whose least value is −λ² / 4 for Q's least λ."""
    objective = mpiopt.Objective(
        lambda x: x @ quadratic @ x / 2 + (x @ x) ** 2 / 4,
        lambda x: quadratic @ x + (x @ x) * x,
        lambda x: quadratic + (x @ x) * np.eye(len(x)) + 2 * np.outer(x, x),
    )
    return [objective] * 3


@both_mixers
@pytest.mark.parametrize(
    ("quadratic", "start"),
    [
        ([[-1, 0], [0, -1]], [0, 0]),
        ([[2, 0], [0, -3]], [0, 0]),
        ([[0, 1], [1, 0]], [0, 0]),
        ([[2, 0], [0, -3]], [1, 0]),
    ],
    ids=["a maximum", "a saddle", "a saddle with no diagonal", "on the way to a saddle"],
)
def test_it_leaves_a_stationary_point_along_negative_curvature(quadratic, start, mixing):
    result = reached(quartic(np.array(quadratic, float)), start, 25, mixing=mixing)
    assert result.objective == pytest.approx(-(np.linalg.eigvalsh(quadratic)[0] ** 2) / 4)


def test_an_unknown_with_neither_slope_nor_curvature_may_be_coupled_to_another():
    # F = (x y − 2)² / 2 + (y − 1)⁴ / 4 has its minimum at (2, 1).
    def hessian(z):
        x, y = z
        return np.array([[y**2, 2 * x * y - 2], [2 * x * y - 2, x**2 + 3 * (y - 1) ** 2]])

    objective = mpiopt.Objective(
        lambda z: (z.prod() - 2) ** 2 / 2 + (z[1] - 1) ** 4 / 4,
        lambda z: (z.prod() - 2) * z[::-1] + [0, (z[1] - 1) ** 3],
        hessian,
    )
    np.testing.assert_allclose(reached([objective] * 2, [1, 0], 100).x, [2, 1], atol=1e-3)


def narrow_valley():
    """Rosenbrock's function with walls 1e6 times as steep. Its minimum is at (1, 1)."""
    steep = 1e8

    def gradient(z):
        height = z[1] - z[0] ** 2
        return np.array([z[0] - 1 - 2 * steep * z[0] * height, steep * height])

    def hessian(z):
        coupling = -2 * steep * z[0]
        return np.array([[1 + steep * (6 * z[0] ** 2 - 2 * z[1]), coupling], [coupling, steep]])

    return mpiopt.Objective(
        lambda z: (steep * (z[1] - z[0] ** 2) ** 2 + (z[0] - 1) ** 2) / 2, gradient, hessian
    )


@both_mixers
def test_corrections_follow_a_narrow_curved_valley(mixing):
    result = reached([narrow_valley()] * 3, [-1.2, 1], 400, mixing=mixing)
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


HARD_RUNS = """
import sys
import numpy as np
from mpi4py import MPI
from tests.methods.tracked.test_newton import narrow_valley, offset_designs, reached, toys

raw, _, labels = offset_designs(1.7e9, 3)
runs = [(toys.logistic(raw, labels), np.zeros(6)), ([narrow_valley()] * 4, [-1.2, 1])]
for number, (objectives, start) in enumerate(runs):
    how = {"mixing": "chebyshev", "output": f"{sys.argv[1]}{number}.h5"}
    for stop in map(int, sys.argv[2:]):
        result = reached(objectives, start, stop, resume=stop > int(sys.argv[2]), **how)
    if MPI.COMM_WORLD.rank == 0:
        print(result.x.tobytes().hex(), result.bytes)
"""


@pytest.mark.launches
def test_pairs_and_corrections_depend_neither_on_the_ranks_nor_on_a_resume(tmp_path):
    whole = python("-c", HARD_RUNS, tmp_path / "whole", 40)
    broken = python("-c", HARD_RUNS, tmp_path / "broken", 12, 25, 26, 27, 40, ranks=3)
    assert broken.stdout == whole.stdout != ""


@pytest.mark.parametrize(("mixing", "graph"), [("tree", "ring"), ("chebyshev", "path")])
@pytest.mark.parametrize("size", [10, 1e3, 1e5])
def test_indefinite_hessians_that_cancel_get_the_bits_that_their_mean_needs(mixing, graph, size):
    rng = np.random.default_rng(0)
    axes, _ = np.linalg.qr(rng.standard_normal((10, 10)))
    mean = axes * np.logspace(0, -2, 10) @ axes.T
    noise = rng.standard_normal((12, 10, 10))
    noise += noise.transpose(0, 2, 1)
    slope = rng.standard_normal(10)
    objectives = [
        mpiopt.Objective(
            lambda x, h=h: x @ h @ x / 2 + slope @ x, lambda x, h=h: h @ x + slope, lambda x, h=h: h
        )
        for h in (mean + mean.T) / 2 + size * (noise - noise.mean(axis=0))
    ]
    result = mpiopt.solve(objectives, np.zeros(10), graph=graph, mixing=mixing)
    assert result.status == "converged" and result.iterations <= 15
    assert result.x == pytest.approx(-np.linalg.solve(mean, slope), abs=1e-3)
