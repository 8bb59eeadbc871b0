"""A ridge penalty bounds the gap, so that a penalised fit is confirmed with next to no traffic."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from mpiopt.solver.confirmation.model import Point
from mpiopt.solver.confirmation.probe import Probe
from mpiopt.solver.confirmation.ridge import Ridge, RidgeBound
from tests.support import linear_judge, random_designs
from tests.support.random_designs import Case
from tests.support.verdicts import Verdict


def random_hessian(rng, intercepts):
    """A penalised Hessian of columns with large means, and its penalty."""
    columns = rng.integers(1, 6)
    rows = rng.standard_normal((8, columns)) + 10 ** rng.uniform(-1, 2, columns)
    rows *= 10 ** rng.uniform(-2, 2, columns)
    classes = max(intercepts, 1)
    convexity = 10 ** rng.uniform(-4, 0, classes * columns)
    hessian = np.diag(np.append(convexity, np.zeros(intercepts)))
    for row in rows:
        curvature = rng.random((1, 1))
        if classes > 1:
            # Classes that are seldom confused make the intercepts' block nearly singular.
            shares = rng.dirichlet(np.full(classes, 0.2)) + 1e-5
            curvature = np.diag(shares) - np.outer(shares, shares) / shares.sum()
        margins = np.hstack([np.kron(np.eye(classes), row), np.eye(classes, intercepts)])
        hessian += margins.T @ curvature @ margins
    return hessian, convexity


@pytest.mark.parametrize("intercepts", [0, 1, 2, 5])
def test_the_bound_is_above_the_newton_decrement_and_can_be_near_it(intercepts):
    rng = np.random.default_rng(intercepts)
    ratios = []
    for _ in range(300):
        hessian, convexity = random_hessian(rng, intercepts)
        zero = np.zeros(len(hessian))
        point = Point(zero, 1.0, zero, zero, 0.0, hessian.diagonal(), zero, 1.0, 0.0)
        function = SimpleNamespace(last_block=lambda size, h=hessian: h[-size:, -size:])
        # The bound is closest for a step along the flat directions.
        curvatures, vectors = np.linalg.eigh(hessian)
        is_real = np.arange(len(zero)) >= (intercepts > 1)
        step = vectors[:, is_real] @ (rng.standard_normal(is_real.sum()) / curvatures[is_real])
        gradient = hessian @ step
        bound = RidgeBound(Ridge(convexity), function, point)(gradient, np.inf)
        ratios.append(bound / (step @ gradient / 2))
    assert 1 - 1e-6 < min(ratios) < 3


@pytest.mark.parametrize("path", ["tree", "lbfgs"])
@pytest.mark.parametrize("l2", [1e-3, 1e-7])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_a_fit_is_confirmed_without_a_hessian_or_another_point(
    loss, intercept, l2, path, monkeypatch
):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((300, 6)) + np.array([0, 0, 0, 0, 8, 9])
    labels = (features[:, :4] + rng.gumbel(size=(300, 4))).argmax(axis=1)
    case = Case(features, 1.0 * labels, loss, l2=l2, intercept=intercept, path=path)
    if loss == "logistic":
        case = replace(case, labels=labels % 2.0)
    monkeypatch.delattr(Probe, "hessian")
    monkeypatch.delattr(Probe, "evaluate")
    result = random_designs.solve(case)
    assert linear_judge.judge(case, result).verdict == Verdict.SOLVED
    least = linear_judge.objective(case, linear_judge.minimiser(case))
    assert linear_judge.objective(case, result.x) - least <= result.gap + 1e-17
