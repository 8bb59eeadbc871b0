"""What ``auto`` takes for a fit whose Hessian could be sent whole."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from tests.support import shared
from tests.support.problems import fit
from tests.support.wide_designs import save_sparse, word_counts

RNG = np.random.default_rng(0)
WORDS = word_counts(RNG, 900, 300) / 2
DENSE = RNG.standard_normal((1300, 400)) / 10


def saved(folder, features):
    labels = features[:, :5].sum(axis=1) + np.sin(np.arange(len(features))) > 0
    return save_sparse(folder / "data.npz", sparse.csr_array(features), labels), labels


@pytest.mark.parametrize(
    ("features", "solver", "options", "method"),
    [
        (WORDS, {"agents": 20}, {}, "tracked-lbfgs"),
        (WORDS, {}, {"loss": "softmax"}, "tracked-lbfgs"),
        (WORDS[:, :150], {}, {}, "tracked-newton"),
        (WORDS, {}, {"l2": 1e-5}, "tracked-newton"),
        (WORDS, {}, {"loss": "squares"}, "tracked-newton"),
        (WORDS, {}, {"scale": "standard"}, "tracked-newton"),
        (WORDS, {"mixing": "chebyshev"}, {}, "tracked-newton"),
        (WORDS, {"compress": "none"}, {}, "tracked-newton"),
        (WORDS, {"options": {"bits": "32"}}, {}, "tracked-newton"),
        (DENSE, {}, {}, "tracked-compressed"),
        (DENSE, {"agents": 4}, {}, "tracked-newton"),
        (DENSE * 10, {}, {}, "tracked-newton"),
        (DENSE, {}, {"l2": 0}, "tracked-newton"),
    ],
)
def test_the_choice(features, solver, options, method, tmp_path):
    path, _ = saved(tmp_path, features)
    assert fit(path, {"max_iter": 0, "tol": 0, **solver}, **options).method == method


@pytest.mark.parametrize("features", [WORDS, DENSE], ids=["sparse", "dense"])
def test_it_sends_less_than_newton_and_resumes_to_the_same_answer(features, tmp_path):
    path, labels = saved(tmp_path, features)
    output = {"output": tmp_path / "run.h5", "resume": True}
    fit(path, {"max_iter": 5, **output})
    result = fit(path, output)
    central = LogisticRegression(C=1e4 / len(labels), fit_intercept=False, tol=1e-12)
    expected = central.set_params(solver="newton-cholesky").fit(features, labels).coef_[0]
    assert result.status == "converged"
    assert result.x == pytest.approx(expected, abs=1e-4)
    assert result.bytes < fit(path, {"compress": "none"}).bytes / 2


def test_w8a_costs_a_small_part_of_its_hessians():
    result = fit(shared("data/papers/w8a"), {"agents": 10, "graph": "erdos-renyi"})
    assert result.status == "converged"
    assert result.bytes + result.monitor_bytes < 1.3e6
