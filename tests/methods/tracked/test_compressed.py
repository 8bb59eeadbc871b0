"""``--compress`` in the default: the optimum under every mixer, and for fewer bytes."""

import json
from dataclasses import replace

import numpy as np
import pytest

import mpiopt
from mpiopt import InputError, Objective
from mpiopt.solver import choice
from tests.support import python, shared, toys
from tests.support.problems import fit, generated, geometric_mean, in_units

COMPRESSORS = ("lowrank", "topk", "quantize:3")
# The bytes of uncompressed runs with ten agents. They are fixed, so that the guard cannot drift.
DENSE_BYTES = {"a9a": 919e3, "mushrooms": 1387e3, "w8a": 5989e3, "covtype.binary.40k": 144e3}


def quadratics(hessians, solution):
    def one(matrix):
        return Objective(
            lambda x: (x - solution) @ matrix @ (x - solution) / 2,
            lambda x: matrix @ (x - solution),
            lambda x: matrix,
        )

    return list(map(one, hessians))


def spiked(dimension, agents=3):
    """Return quadratics with two large eigenvalues, known only by products and diagonals."""
    random = np.random.default_rng(0)
    spikes = random.standard_normal((2, dimension))

    def one(weight):
        def product(x, v):
            return weight * (v + (spikes @ v) @ spikes)

        return Objective(
            lambda x: (x - 1) @ product(x, x - 1) / 2,
            lambda x: product(x, x - 1),
            hessian_vector=product,
            hessian_diagonal=lambda x: weight * (1 + (spikes**2).sum(axis=0)),
        )

    return list(map(one, range(1, agents + 1)))


@pytest.mark.parametrize("mixing", ["tree", "chebyshev", "gossip"])
@pytest.mark.parametrize("compress", COMPRESSORS)
def test_the_optimum_is_reached_on_rows_sorted_by_label_in_any_units(compress, mixing):
    rows, labels = toys.classified(features=12)
    order = np.argsort(labels)
    objectives = toys.logistic(rows[order] + 1, labels[order], l2=1e-3)
    scaled = [in_units(each, 1.0, np.logspace(-6, 6, 12)) for each in objectives]
    result = mpiopt.solve(scaled, np.zeros(12), graph="path", compress=compress, mixing=mixing)
    assert (result.status, result.method) == ("converged", "tracked-compressed")
    assert result.objective == pytest.approx(toys.least_value(objectives, 12), abs=1e-13)
    assert result.iterations < 40


@pytest.mark.parametrize("compress", COMPRESSORS[:2])
def test_rosenbrocks_valley_is_followed(compress):
    problem = generated("rosenbrock", 6, agents=3)
    result = mpiopt.solve(list(problem.objectives), problem.x0, graph="path", compress=compress)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("mixing", ["tree", "chebyshev"])
def test_topk_finds_the_entries_that_only_one_agent_holds(mixing):
    """Each agent couples five pairs of unknowns."""
    hessians = np.zeros((4, 40, 40))
    for pair, coupling in enumerate(1 - np.logspace(-2, -0.3, 20)):
        block = slice(2 * pair, 2 * pair + 2)
        hessians[pair % 4, block, block] = [[1, coupling], [coupling, 1]]
    objectives = quadratics(hessians, np.sin(np.arange(40)))

    def gap(compress):
        how = {"mixing": mixing, "options": {"own_hessian": False}, "tol": 0, "max_iter": 3}
        result = mpiopt.solve(objectives, np.zeros(40), graph="path", compress=compress, **how)
        return result.objective

    assert gap("topk:0.025") < 1e-9 < 1e-4 < gap("topk:0.001")


def test_lowrank_needs_only_products_and_uses_them():
    compressed = mpiopt.solve(spiked(3000), np.zeros(3000), graph="path", compress="lowrank:2")
    assert compressed.status == "converged"
    np.testing.assert_allclose(compressed.x, 1, atol=1e-5)
    plain = mpiopt.solve(spiked(3000), np.zeros(3000), max_iter=3 * compressed.iterations)
    assert plain.status == "max_iter"


def test_lowrank_does_no_harm_on_data_of_few_rows():
    path = shared("data/papers/colon-cancer")
    plain = fit(path, {"method": "tracked-lbfgs"}, loss="squares")
    compressed = fit(path, {"compress": "lowrank", "max_iter": plain.iterations}, loss="squares")
    assert compressed.status == "converged"


def test_a_loose_mixing_does_not_repeat_a_rejected_step_for_ever():
    problem = generated("linlog", 10, agents=5, seed=2)
    how = {"graph": "path", "mixing": "gossip", "options": {"accuracy": 0.01}, "max_iter": 100}
    result = mpiopt.solve(list(problem.objectives), problem.x0, compress="lowrank", **how)
    assert result.status == "converged"


@pytest.mark.parametrize(("compress", "share"), [("lowrank:3", 0.35), ("topk:0.1", 0.45)])
def test_the_papers_data_sets_take_far_fewer_bytes(compress, share):
    how = {"agents": 10, "graph": "erdos-renyi", "compress": compress}
    results = {name: fit(shared(f"data/papers/{name}"), how) for name in DENSE_BYTES}
    assert {result.status for result in results.values()} == {"converged"}
    assert geometric_mean(results[name].bytes / DENSE_BYTES[name] for name in results) < share


@pytest.mark.parametrize("method", ["tracked-newton", "tracked-lbfgs"])
def test_a_tracked_method_that_is_told_to_compress_does(method):
    objectives = toys.logistic(*toys.classified())
    result = mpiopt.solve(objectives, np.zeros(5), method=method, compress="lowrank")
    assert (result.method, result.settings["compress"]) == ("tracked-compressed", "lowrank:3")


def test_without_a_hessian_there_is_nothing_to_compress():
    objectives = toys.without_hessians(toys.logistic(*toys.classified()))
    with pytest.raises(InputError, match="tracked-compressed needs a Hessian"):
        mpiopt.solve(objectives, np.zeros(5), compress="lowrank")


def test_auto_sends_no_entries_of_a_huge_hessian_and_resumes_so(tmp_path):
    objectives = [replace(each, hessian=pytest.fail) for each in spiked(2000)]
    how = {"compress": "topk", "output": tmp_path / "run.h5", "resume": True, "tol": 0}
    for limit in 2, 4:
        result = mpiopt.solve(objectives, np.zeros(2000), graph="path", max_iter=limit, **how)
        assert (result.method, result.settings["compress"]) == ("tracked-lbfgs", "none")
        assert result.iterations == limit


def test_a_named_method_is_refused_where_memory_is_short(monkeypatch):
    monkeypatch.setattr(choice, "available_bytes", lambda ranks: 1e6)
    how = {"graph": "path", "method": "tracked-compressed", "max_iter": 1}
    assert mpiopt.solve(spiked(500), np.zeros(500), compress="lowrank:2", **how).iterations == 1
    with pytest.raises(InputError, match=r"would need .* GB"):
        mpiopt.solve(spiked(500), np.zeros(500), compress="lowrank:400", **how)


def test_a_run_for_which_auto_chose_disgrem_resumes_with_it(tmp_path):
    objectives = toys.logistic(*toys.classified())
    how = {"compress": "lowrank", "output": tmp_path / "run.h5", "resume": True}
    mpiopt.solve(objectives, np.zeros(5), options={"lazy": 1}, max_iter=1, **how)
    result = mpiopt.solve(objectives, np.zeros(5), max_iter=2, **how)
    assert (result.method, result.iterations) == ("ce-ada-disgrem", 2)


ON_RANKS = """
import json
from mpi4py import MPI
from tests.methods.tracked.test_compressed import runs
found = runs()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def runs():
    logistic = toys.logistic(*toys.classified(features=9), agents=5)
    cases = [*((logistic, compress) for compress in COMPRESSORS), (spiked(9, 5), "lowrank:2")]
    found = []
    for objectives, compress in cases:
        for mixing in "tree", "chebyshev":
            how = {"graph": "path", "compress": compress, "mixing": mixing, "tol": 0}
            result = mpiopt.solve(objectives, np.zeros(9), max_iter=6, **how)
            found.append([result.bytes, *result.x.tolist()])
    return found


@pytest.mark.launches
def test_iterates_and_bytes_do_not_depend_on_the_ranks():
    assert json.loads(python("-c", ON_RANKS, ranks=3).stdout) == runs()
