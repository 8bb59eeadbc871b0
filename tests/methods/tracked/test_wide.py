"""``tracked-lbfgs`` on the agents' supports, which wide ridge fits get."""

import json
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

import mpiopt
from tests.support import python, random_designs, shared, summary
from tests.support.problems import fit
from tests.support.random_designs import Case
from tests.support.result_files import differences
from tests.support.wide_designs import save_sparse, sentences, word_counts

ROWS, COLUMNS, L2 = 240, 1500, 1e-2
RNG = np.random.default_rng(0)
WORDS = word_counts(RNG, ROWS, COLUMNS)
SIGNAL = WORDS @ RNG.standard_normal((COLUMNS, 3)) / 5
LABELS = {
    "logistic": 1.0 * (SIGNAL[:, 0] > RNG.logistic(size=ROWS)),
    "softmax": np.argmax(SIGNAL + RNG.gumbel(size=SIGNAL.shape), axis=1).astype(float),
    "squares": SIGNAL[:, 0] + 3,
    "poisson": RNG.poisson(np.exp(np.tanh(SIGNAL[:, 0]))).astype(float),
}


def case(loss="logistic", features=WORDS, **changes):
    found = Case(features, LABELS[loss], loss, l2=L2, agents=6, graph="path", sparse=True)
    return replace(found, **changes)


def central(case):
    """Return scikit-learn's x, in mpiopt's order."""
    how = {"fit_intercept": case.intercept, "tol": 1e-13, "max_iter": 10_000}
    if case.loss == "squares":
        model = Ridge(ROWS * case.l2, solver="svd", **how)
    elif case.loss == "poisson":
        model = PoissonRegressor(alpha=case.l2, **how)
    else:
        model = LogisticRegression(C=1 / (ROWS * case.l2), solver="newton-cg", **how)
    model.fit(case.features, case.labels)
    return np.append(model.coef_, model.intercept_ if case.intercept else [])


def assert_solves(case, *options, expected=None, within=2e-6):
    result = random_designs.solve(case, *options)
    assert (result.status, result.method) == ("converged", "tracked-lbfgs")
    assert result.settings["supports"]
    found = result.x.copy()
    if case.loss == "softmax" and case.intercept:
        # F does not change if all intercepts move alike.
        found[-3:] -= found[-3:].mean()
    assert found == pytest.approx(central(case) if expected is None else expected, abs=within)
    return result


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", LABELS)
def test_it_finds_what_scikit_learn_finds(loss, intercept):
    result = assert_solves(case(loss, intercept=intercept))
    assert result.settings["merged_columns"]
    assert result.monitor_bytes < 0.5 * result.bytes


def test_it_sends_a_small_part_of_what_whole_vectors_take():
    result = assert_solves(case())
    whole_vectors = result.iterations * 5 * 2 * 4 * COLUMNS
    assert result.bytes + result.monitor_bytes < whole_vectors / 3


@pytest.mark.parametrize(("pairs", "megabytes"), [(False, 32), (True, 31)])
def test_the_total_traffic_on_real_text_stays_small(pairs, megabytes, tmp_path):
    path = save_sparse(tmp_path / "text.npz", *sentences(shared("data/text"), pairs))
    result = fit(path, {"agents": 10, "graph": "erdos-renyi"})
    assert result.status == "converged"
    assert result.bytes + result.monitor_bytes < 1e6 * megabytes
    assert result.monitor_bytes < 0.3 * result.bytes


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_agents_may_hold_no_rows_or_no_entries(loss):
    features = WORDS.copy()
    features[:100] = 0
    assert_solves(case(loss, features, agents=250, graph="star", partition="contiguous"))


def test_a_column_of_years_is_centred_and_columns_stay_apart():
    features = WORDS.copy()
    features[:, 3] = 2000 + np.arange(ROWS) % 7
    result = assert_solves(case("squares", features, intercept=True), within=1e-4)
    assert not result.settings["merged_columns"]


def test_standardised_columns_are_all_shared():
    spreads = np.where(WORDS.any(axis=0), WORDS.std(axis=0), 1)
    expected = central(case(features=(WORDS - WORDS.mean(axis=0)) / spreads))
    assert_solves(case(), "--scale", "standard", expected=expected)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_labels_may_be_beyond_the_range_of_singles(unit):
    scaled = case("squares", labels=unit * LABELS["squares"])
    assert_solves(scaled, expected=unit * central(case("squares")), within=unit * 2e-6)


@pytest.mark.parametrize(("loss", "size"), [("logistic", 1e-3), ("logistic", 1e6), ("poisson", 5)])
def test_a_start_is_followed_or_left_for_zero(loss, size, tmp_path):
    np.save(tmp_path / "x0.npy", central(case(loss)) + size * np.sin(np.arange(COLUMNS)))
    result = assert_solves(case(loss), "--x0", str(tmp_path / "x0.npy"))
    assert result.iterations < 1.2 * random_designs.solve(case(loss)).iterations + 5


def test_a_start_at_the_minimiser_takes_no_step(tmp_path):
    np.save(tmp_path / "x0.npy", central(case("squares")))
    assert assert_solves(case("squares"), "--x0", str(tmp_path / "x0.npy")).iterations == 0


def test_an_earlier_result_is_a_start_that_keeps_its_columns_merged(tmp_path):
    np.save(tmp_path / "x0.npy", random_designs.solve(case(intercept=True)).x)
    result = assert_solves(case(intercept=True), "--x0", str(tmp_path / "x0.npy"))
    assert (result.iterations, result.settings["merged_columns"]) == (0, True)


def test_a_step_that_overflows_is_cut_back():
    counts = case("poisson", labels=1e6 * LABELS["poisson"], l2=1e4, intercept=True)
    result = assert_solves(counts, within=1e-5)
    assert (np.diff(result.history["objective"]) == 0).any()


def test_a_run_that_is_cut_short_reports_the_true_gradient():
    result = random_designs.solve(case("squares"), "--max-iter", "5")
    residuals = WORDS @ result.x - LABELS["squares"]
    gradient = WORDS.T @ residuals / ROWS + L2 * result.x
    value = np.mean(residuals**2) / 2 + L2 / 2 * result.x @ result.x
    assert result.status == "max_iter"
    assert result.gradient_norm == pytest.approx(np.linalg.norm(gradient), rel=1e-12)
    assert result.objective == pytest.approx(value, rel=1e-12)


def test_without_a_tolerance_it_stays_at_the_minimiser():
    result = random_designs.solve(case("squares"), "--tol", "0", "--max-iter", "400")
    assert result.x == pytest.approx(central(case("squares")), abs=1e-12)


@pytest.mark.launches
def test_a_run_is_the_same_on_any_ranks_and_across_a_resume(tmp_path):
    wide = case("softmax", intercept=True, graph="ring", agents=7)
    wide.save(tmp_path / "data.npz")
    words = ["--data", "data.npz", *wide.options()]
    summary(*words, "--output", "whole.h5", cwd=tmp_path)
    words += ["--output", "parts.h5", "--resume"]
    summary(*words, "--max-iter", 23, ranks=3, cwd=tmp_path, code=3)
    summary(*words, ranks=2, cwd=tmp_path)
    assert differences(tmp_path / "whole.h5", tmp_path / "parts.h5") == []
    assert mpiopt.load(tmp_path / "parts.h5").status == "converged"
    with h5py.File(tmp_path / "parts.h5") as file:
        assert file["state/x"][()].tolist() == [file["x"][()].tolist()] * 7


RECORDED = """
import json, sys
from mpi4py import MPI
from mpiopt.models.training import DataOptions
from mpiopt.network.transport.recording import recorded
from mpiopt.network.transport.world import World
from mpiopt.solver.driver import run_request
from mpiopt.solver.loop import Hooks
from mpiopt.solver.request import Request

calls, found = [], []
with recorded(MPI.COMM_WORLD, calls) as comm, World(comm) as world:
    for path in sys.argv[1:]:
        request = Request(problem=DataOptions(path, l2=0.01, intercept=True), graph="path")
        result = run_request(world, request, Hooks(announce=lambda plan: calls.clear()))
        assert all(abs(call.peer - world.rank) == 1 for call in calls if call.sent)
        sent = sum(MPI.COMM_WORLD.allgather(sum(call.sent for call in calls)))
        found.append([result.method, sent, result.bytes + result.monitor_bytes])
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.launches
def test_the_bytes_counted_are_those_that_mpi_sent(tmp_path):
    case().save(tmp_path / "wide.npz")
    np.savez(tmp_path / "narrow.npz", X=SIGNAL, y=LABELS["logistic"])
    done = python("-c", RECORDED, "wide.npz", "narrow.npz", ranks=4, cwd=tmp_path)
    methods, sent, counted = zip(*json.loads(done.stdout), strict=True)
    assert methods == ("tracked-lbfgs", "tracked-newton")
    assert sent == counted


def test_memory_does_not_grow_with_agents_times_columns(tmp_path):
    columns, agents = 200_000, 40
    matrix = sparse.random_array((400, columns), density=1e-4, rng=RNG, format="csr")
    matrix = sparse.vstack([matrix, matrix], format="csr")
    save_sparse(tmp_path / "data.npz", matrix, np.arange(800) % 2)
    tracemalloc.start()
    try:
        result = fit(tmp_path / "data.npz", {"agents": agents, "graph": "star"})
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert result.status == "converged"
    assert peak < 8 * agents * columns
