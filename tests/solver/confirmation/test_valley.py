"""Points at which F is flat along every straight line, and yet is no minimum."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import mpiopt
from tests.support import nist, shared

FREQUENCIES = 32768 + np.linspace(-1000, 1000, 60)
NOISE = 1 + 0.01 * np.random.default_rng(0).standard_normal(60)
RESPONSE = NOISE / (1 + ((FREQUENCIES - 32768) / 200) ** 2)


def residuals(x):
    return x[0] / (1 + ((FREQUENCIES - x[1]) / x[2]) ** 2) - RESPONSE


def jacobian(x):
    distance = (FREQUENCIES - x[1]) / x[2]
    peak = 1 / (1 + distance**2)
    slope = 2 * x[0] * peak**2 * distance / x[2]
    return np.column_stack([peak, slope, slope * distance])


LORENTZIAN = mpiopt.Objective(
    lambda x: residuals(x) @ residuals(x) / 2, lambda x: residuals(x) @ jacobian(x)
)


def test_a_valley_that_bends_and_leads_down_is_no_minimum():
    """Far in its tail, a peak fits the mean and the slope of the data, and barely their shape."""
    start = np.array([13.1667183, 2.56277719e6, 3.66533112e5])
    result = mpiopt.solve([LORENTZIAN] * 2, start, max_iter=60)
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    better = least_squares(residuals, result.x, jacobian, method="lm", max_nfev=20000, **tight)
    assert better.cost < 1e-3 * result.objective
    assert result.status != "converged"


def test_the_peak_itself_is_one():
    result = mpiopt.solve([LORENTZIAN] * 2, np.array([1.0, 32700, 150]))
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, [1, 32768, 200], rtol=0.01)


def test_a_mixture_whose_means_coincide_is_at_a_saddle():
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(8, 1, 150), rng.normal(12, 1, 150)])

    def value_and_gradient(x):
        z = (values[:, None] - x[:2]) * np.exp(-x[2])
        logs = -(z**2) / 2 - x[2]
        total = np.logaddexp(*logs.T)
        shares = np.exp(logs - total[:, None])
        by_means = (shares * z).mean(axis=0) * np.exp(-x[2])
        return -total.mean(), -np.append(by_means, (shares * (z**2 - 1)).sum(axis=1).mean())

    objective = mpiopt.Objective(
        lambda x: value_and_gradient(x)[0], lambda x: value_and_gradient(x)[1]
    )
    stuck = mpiopt.solve([objective] * 2, np.array([10.0, 10, 0]))
    assert (stuck.status, stuck.reason) == ("stalled", "saddle_point")
    apart = mpiopt.solve([objective] * 2, np.array([9.0, 11, 0]))
    assert apart.status == "converged" and apart.objective < stuck.objective - 0.1


def test_a_bent_valley_of_minimisers_is_accepted():
    objective = mpiopt.Objective(
        lambda x: 1 + (x[0] * x[1] - 6) ** 2, lambda x: 2 * (x[0] * x[1] - 6) * x[::-1]
    )
    result = mpiopt.solve([objective] * 2, np.array([1.0, 2.0]))
    assert result.status == "converged" and result.x.prod() == pytest.approx(6)


@pytest.mark.parametrize("seed", [0, 4])
def test_the_rounding_of_a_mean_excuses_no_slope_in_the_deviation(seed):
    values = 1.7e12 + 0.01 * np.random.default_rng(seed).standard_normal(300)

    def scores(x):
        return (values - x[0]) * np.exp(-x[1])

    objective = mpiopt.Objective(
        lambda x: x[1] + np.mean(scores(x) ** 2) / 2,
        lambda x: np.array([-scores(x).mean() * np.exp(-x[1]), 1 - np.mean(scores(x) ** 2)]),
    )
    result = mpiopt.solve([objective] * 2, np.zeros(2), max_iter=400)
    least = np.log(np.mean((values - result.x[0]) ** 2)) / 2 + 0.5
    assert result.status != "converged" or result.objective <= least + 1e-8 * abs(least)


def test_a_valley_between_two_large_terms_that_cancel_is_followed():
    """Two exponentials have all but merged, and F falls by 1e-6 as their amplitudes shrink."""
    problem = nist.read(shared("reference/nist/MGH17.dat"))
    amplitudes = [0.38224130015406826, -1245.1828582137978, 1245.648957510982]
    start = np.array([*amplitudes, 0.01670440453443944, 0.016692431132549132])
    result = nist.solve(problem, start, max_iter=0)
    assert (result.status, result.reason) == ("max_iter", "saddle_point")
