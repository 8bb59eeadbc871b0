"""Rounding in the values neither rejects good steps nor hides bad ones."""

import numpy as np
import pytest

import mpiopt
from mpiopt.methods.tracked.acceptance import value_change
from tests.support import toys


def in_single_precision(objective, weight, l2):
    """Round x to singles, and then weight and penalise the results in doubles."""

    def member(name, x):
        return weight * np.float64(getattr(objective, name)(x.astype(np.float32)))

    return mpiopt.Objective(
        lambda x: member("value", x) + l2 * x @ x / 2,
        lambda x: member("gradient", x) + l2 * x,
        lambda x: member("hessian", x) + l2 * np.eye(len(x)),
    )


@pytest.mark.parametrize("mixing", ["tree", "chebyshev"])
@pytest.mark.parametrize("method", ["tracked-newton", "tracked-lbfgs"])
@pytest.mark.parametrize(("weight", "l2"), [(1, 0), (3.7, 0.01)])
def test_single_precision_is_driven_to_the_noise_of_its_gradient(weight, l2, method, mixing):
    rows, targets = (part.astype(np.float32) for part in toys.classified(rows=800, seed=2))
    objectives = [in_single_precision(f, weight, l2) for f in toys.squares(rows, targets)]
    rows = rows.astype(float)
    ridge = l2 * len(rows) / weight * np.eye(5)
    expected = np.linalg.solve(rows.T @ rows + ridge, rows.T @ targets)

    errors = []
    mpiopt.solve(
        objectives,
        np.zeros(5),
        graph="path",
        method=method,
        mixing=mixing,
        tol=0,
        max_iter=200,
        callback=lambda progress: errors.append(abs(progress.x - expected).max()),
    )
    # The values alone could place x only within the square root of their rounding, 3e-4.
    assert max(errors[25:]) < 3e-7


def test_a_large_x_does_not_hide_a_rise():
    # Far from zero, cancellation could cost the values a great deal. Here it costs them nothing.
    def root(x):
        return np.sqrt(1 + (x - 1e9) ** 2)

    objectives = toys.separable(
        lambda x: root(x) + 0.6 * (x - 1e9),
        lambda x: (x - 1e9) / root(x) + 0.6,
        lambda x: root(x) ** -3,
    )
    result = mpiopt.solve(objectives, [1e9 + 2], graph="path", tol=0, max_iter=12)
    assert np.diff(result.history["objective"]).max() < 1e-12
    assert result.x - 1e9 == pytest.approx(-0.75, abs=1e-6)


def test_slopes_stand_in_for_values_that_have_cancelled_to_zero():
    """So it is with 1 − exp(−x²) over the step from 2e-9 to 1e-9."""
    zero = np.zeros(1)
    slopes = np.array([-4e-18]), np.array([-2e-18])
    change = value_change((zero, zero), slopes, noise=zero - 200, precision=lambda _: 2e-16)
    assert change / 1e-18 == pytest.approx([-3])
