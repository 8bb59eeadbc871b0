"""The monitor that reads a tracked method's sums."""

import h5py
import numpy as np
import pytest

import mpiopt
from tests.support import shared
from tests.support.problems import fit, generated


@pytest.mark.parametrize("method", ["tracked-newton", "tracked-lbfgs"])
@pytest.mark.parametrize("name", ["logistic", "rosenbrock"])
def test_every_row_of_the_history_describes_its_iterate(name, method):
    problem = generated(name, dimension=8, agents=5)
    seen = []
    result = mpiopt.solve(list(problem.objectives), problem.x0, method=method, callback=seen.append)
    values, gradients = zip(*(mean_at(problem, shown.x) for shown in seen), strict=True)
    norms = np.linalg.norm(gradients, axis=1)
    history = result.history
    assert history["objective"] == pytest.approx(values, rel=1e-14)
    # A sum in single precision is off by a small share of the gradient before it.
    slack = 1e-5 * np.maximum.accumulate(norms)
    slack[2:] = 1e-4 * np.maximum(norms[2:], np.maximum(norms[1:-1], norms[:-2]))
    assert (abs(history["gradient_norm"] - norms) <= slack).all()
    assert result.gradient_norm == pytest.approx(norms[-1], abs=1e-13)


def test_the_rounding_of_a_huge_gradient_does_not_pass_for_the_next():
    seen = []
    how = {"method": "tracked-lbfgs", "callback": seen.append}
    centre = np.arange(6.0)
    objectives = [
        mpiopt.Objective(
            lambda x, k=k: k * (x - centre) @ (x - centre) / 2,
            lambda x, k=k: k * (x - centre),
            lambda x, k=k: k * np.eye(6),
        )
        for k in (1, 2, 4, 1)
    ]
    result = mpiopt.solve(objectives, 1e9 * np.sin(np.arange(1.0, 7)), **how)
    norms = [2 * np.linalg.norm(shown.x - centre) for shown in seen]
    assert result.history["gradient_norm"] == pytest.approx(norms, rel=0.02, abs=1e-14)
    assert [shown.monitor_bytes for shown in seen[:-1]] == result.monitor_history[:-1].tolist()


def mean_at(problem, x):
    values, gradients = zip(*(f.value_and_gradient(x) for f in problem.objectives), strict=True)
    return np.mean(values), np.mean(gradients, axis=0)


def test_an_iteration_costs_the_monitor_the_same_few_bytes_at_any_dimension():
    for dimension in 5, 150:
        problem = generated("logistic", dimension=dimension, agents=5)
        how = {"method": "tracked-lbfgs", "tol": 0, "max_iter": 10}
        result = mpiopt.solve(list(problem.objectives), problem.x0, **how)
        assert np.median(np.diff(result.monitor_history)) == 34 * 4


def test_the_counts_are_those_of_all_agents(tmp_path):
    problem = generated("logistic", agents=7)
    result = mpiopt.solve(list(problem.objectives), problem.x0, output=tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5") as file:
        assert result.bytes == file["edge_bytes"][()].sum()
        counted = file["evaluations"][()].sum(axis=0).tolist()
    kinds = ("function", "gradient", "sample_gradient", "hessian")
    assert [result.history[f"{kind}_evaluations"][-1] for kind in kinds] == counted


@pytest.mark.parametrize("method", ["tracked-newton", "tracked-lbfgs"])
def test_the_monitor_sends_a_small_share(method):
    how = {"agents": 10, "graph": "erdos-renyi", "method": method}
    result = fit(shared("data/papers/svmguide3"), how)
    assert result.status == "converged"
    assert result.monitor_bytes <= 0.3 * result.bytes
