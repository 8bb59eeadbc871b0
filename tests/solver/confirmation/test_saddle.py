"""Maxima and inflections are told from flat minima, whatever the units and offsets of x and F."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyder, polyval

import mpiopt
from tests.support import toys

with_and_without = pytest.mark.parametrize("strip", [list, toys.without_hessians])

# Each is the coefficients of a polynomial in u, from the constant up, and a place to start.
NO_MINIMA = {
    "maximum": ([0, 0, -10, 0, 1], 0.0),
    "flat maximum": ([0, 0, 0, 0, -1, 0, 1], 0.0),
    "beside a flat maximum": ([0, 0, 0, 0, -1, 0, 1], 1e-9),
    "inflection": ([0, 0, 0, 1, 1], 0.0),
    "convex side of an inflection": ([0, 0, 0, 1, 1], 1e-9),
}
MINIMA = {
    "quartic": [0, 0, 0, 0, 1],
    "sextic": [0, 0, 0, 0, 0, 0, 1],
    "flat, with a deeper one beyond a hill": [0, 0, 0, 0, 1, 0, -4, 0, 1],
    "curved, with a deeper one beyond a hill": [0, 0, 0.2, 1, 1],
}
FRAMES = {
    "plain": {},
    "tiny F": {"height": 1e-12},
    "huge F": {"height": 1e12, "floor": 1.0},
    "offset in F": {"floor": -1e3},
    "offset in x": {"shift": 1e3},
    "both offsets": {"floor": 1.0, "shift": 1e6},
    "tiny x": {"unit": 1e-9, "floor": 1.0},
    "huge x": {"unit": 1e6, "floor": 1.0},
    "agents that pull apart": {"pull": 100.0},
    "among other unknowns": {"dimension": 12, "floor": 1.0},
    "rotated": {"dimension": 5, "floor": 1.0, "shift": 1e3, "is_rotated": True},
}


def problem(
    coefficients,
    start,
    height=1.0,
    floor=0.0,
    shift=0.0,
    unit=1.0,
    pull=0.0,
    dimension=1,
    is_rotated=False,
):
    """Agents whose mean is the polynomial in u[0] plus ‖u[1:]‖² / 2, and the x of `start`."""
    turn = np.eye(dimension)
    if is_rotated:
        turn = np.linalg.qr(np.random.default_rng(0).standard_normal(turn.shape))[0]
    change = turn / unit

    def agent(slope):
        def value(x):
            u = change @ (x - shift)
            return height * (polyval(u[0], coefficients) + slope * u[0] + u[1:] @ u[1:] / 2 + floor)

        def gradient(x):
            u = change @ (x - shift)
            return height * np.r_[polyval(u[0], polyder(coefficients)) + slope, u[1:]] @ change

        def hessian(x):
            curvatures = np.ones(dimension)
            curvatures[0] = polyval(change[0] @ (x - shift), polyder(coefficients, 2))
            return height * (change.T * curvatures) @ change

        return mpiopt.Objective(value, gradient, hessian)

    return [agent(pull * share) for share in (0.25, 0.75, -1)], shift + unit * start * turn[0]


@with_and_without
@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("shape", NO_MINIMA)
def test_a_point_from_which_the_objective_falls_is_no_solution(strip, shape, frame):
    objectives, start = problem(*NO_MINIMA[shape], **FRAMES[frame])
    assert mpiopt.solve(strip(objectives), start, max_iter=0).status == "max_iter"


@with_and_without
@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("shape", MINIMA)
def test_a_local_minimum_is_one_however_flat(strip, shape, frame):
    objectives, start = problem(MINIMA[shape], 0.0, **FRAMES[frame])
    assert mpiopt.solve(strip(objectives), start, max_iter=0).status == "converged"


def test_a_run_that_comes_down_to_an_inflection_names_it():
    objectives, start = problem([0, 0, 0, 1, 1], 0.5, floor=-1e3, shift=1e3)
    result = mpiopt.solve(objectives, start)
    assert (result.status, result.reason) == ("stalled", "saddle_point")
    assert 0.05 < result.gap <= 27 / 256


@pytest.mark.parametrize("place", range(4))
def test_an_inflection_is_found_among_flatter_minima(place):
    powers = np.where(np.arange(4) == place, 3, 4)
    objective = mpiopt.Objective(
        lambda x: 1 + np.sum(x**powers + x**4),
        lambda x: powers * x ** (powers - 1) + 4 * x**3,
        lambda x: np.diag(powers * (powers - 1) * x ** (powers - 2) + 12 * x**2),
    )
    result = mpiopt.solve([objective], np.full(4, 1e-9), max_iter=0)
    assert (result.status, result.reason) == ("max_iter", "saddle_point")


def test_a_well_is_found_again_from_far_out_in_its_tail():
    well = mpiopt.Objective(
        lambda x: 1 - np.exp(-x @ x),
        lambda x: 2 * x * np.exp(-x @ x),
        lambda x: np.diag((2 - 4 * x**2) * np.exp(-x @ x)),
    )
    assert mpiopt.solve([well], [3000.0], max_iter=0).status == "max_iter"
