import logging

import numpy as np
import pytest
from scipy import sparse

import mpiopt
from mpiopt import InputError, Objective, ObjectiveError
from mpiopt.solver import choice
from tests.support import python, toys

OBJECTIVES, START = toys.logistic(*toys.classified()), np.zeros(5)


def test_the_summary_describes_the_mean_iterate():
    result = mpiopt.solve(OBJECTIVES, START, graph="path", method="disgrem", max_iter=2)
    gradient = np.mean([f.gradient(result.x) for f in OBJECTIVES], axis=0)
    assert result.objective == pytest.approx(np.mean([f.value(result.x) for f in OBJECTIVES]))
    assert result.gradient_norm == pytest.approx(np.linalg.norm(gradient))
    assert (result.status, result.agents, result.dimension) == ("max_iter", 4, 5)
    assert result.history["objective"][0] == pytest.approx(np.log(2))
    assert result.history["bytes"][-1] == result.bytes and "samples" not in result.summary()


def test_consensus_is_the_agents_distance_from_their_mean(tmp_path):
    import h5py

    how = {"graph": "path", "method": "disgrem", "options": {"max_rounds": 1}, "max_iter": 2}
    result = mpiopt.solve(OBJECTIVES, START, output=tmp_path / "run.h5", **how)
    with h5py.File(tmp_path / "run.h5") as file:
        iterates = file["state/x"][()]
    np.testing.assert_allclose(result.x, iterates.mean(axis=0))
    assert result.consensus == pytest.approx(np.sqrt(iterates.var(axis=0).sum()))


def test_the_last_iteration_is_always_recorded():
    result = mpiopt.solve(OBJECTIVES, START, tol=0, max_iter=7, monitor_every=3)
    assert result.history["iteration"].tolist() == [0, 3, 6, 7]


def test_looking_more_or_less_often_changes_no_iterate():
    runs = [mpiopt.solve(OBJECTIVES, START, tol=0, max_iter=4, monitor_every=k) for k in (1, 4)]
    assert np.array_equal(runs[0].x, runs[1].x) and runs[0].bytes == runs[1].bytes


def test_a_combined_callable_is_called_once_a_point():
    points = []

    def both(x):
        points.append(x.tobytes())
        return ((x - 1) ** 4 + x**2).sum(), 4 * (x - 1) ** 3 + 2 * x

    result = mpiopt.solve([Objective(value_and_gradient=both)], [3.0, -2.0])
    assert (result.status, result.method) == ("converged", "tracked-lbfgs")
    # The stop test adds a few points of its own.
    assert len(points) == len(set(points)) <= result.iterations + 15
    points.clear()
    result = mpiopt.solve([Objective(value_and_gradient=both)], [3.0, -2.0], tol=0, max_iter=10)
    assert len(points) == len(set(points)) <= result.iterations + 5


def test_objectives_and_callbacks_may_spoil_or_keep_their_arguments():
    buffer, kept = np.empty(5), []

    def careless(f):
        def gradient(x):
            buffer[:] = f.gradient(x)
            x[:] = np.nan
            return buffer

        return Objective(f.value, gradient, lambda x: sparse.csr_array(f.hessian(x)))

    def callback(progress):
        kept.append(progress.x)
        progress.x[:] = progress.iteration

    result = mpiopt.solve([careless(f) for f in OBJECTIVES], START, callback=callback)
    assert np.array_equal(result.x, mpiopt.solve(OBJECTIVES, START).x)
    assert [x[0] for x in kept] == list(range(result.iterations + 1))


def test_a_callback_can_end_the_run():
    result = mpiopt.solve(OBJECTIVES, START, callback=lambda progress: progress.iteration == 2)
    assert (result.status, result.iterations) == ("interrupted", 2)


@pytest.mark.parametrize(
    ("objectives", "how", "method", "why"),
    [
        (OBJECTIVES, {}, "tracked-newton", "has a Hessian"),
        (toys.without_hessians(OBJECTIVES), {}, "tracked-lbfgs", "no Hessian"),
        (OBJECTIVES, {"compress": "topk"}, "tracked-compressed", "as topk"),
        (OBJECTIVES, {"compress": "topk", "options": {"lazy": 2}}, "ce-ada-disgrem", "settings"),
    ],
)
def test_auto_says_what_it_chose_and_why(objectives, how, method, why, caplog):
    with caplog.at_level(logging.INFO, "mpiopt"):
        assert mpiopt.solve(objectives, START, **how).method == method
    (line,) = caplog.messages
    assert method in line and why in line


def test_auto_gives_way_when_memory_is_short(monkeypatch):
    monkeypatch.setattr(choice, "available_bytes", lambda ranks: 100.0)
    assert mpiopt.solve(OBJECTIVES, START).method == "tracked-lbfgs"


def test_hessians_that_cannot_fit_are_refused_before_one_is_formed():
    huge = [Objective(lambda x: (x - 1) @ (x - 1), lambda x: 2 * (x - 1), pytest.fail)] * 2
    with pytest.raises(InputError, match=r"GB.*tracked-lbfgs"):
        mpiopt.solve(huge, np.zeros(10**6), method="disgrem")
    np.testing.assert_allclose(mpiopt.solve(huge, np.zeros(10**5)).x, 1)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"method": "disgram"}, "did you mean 'disgrem'"),
        ({"method": "disgrem", "options": {"m": 1}}, "did you mean 'M'"),
        ({"method": "disgrem", "options": {"M": -1}}, "M must be a number above 0"),
        ({"method": "disgrem", "options": {"lazy": 1.5}}, "lazy must be a whole number"),
        ({"method": "diging", "compress": "topk"}, "cannot use `compress"),
        ({"method": "tracked-compressed", "compress": "none"}, "that is tracked-newton"),
        ({"compress": "topk", "options": {"memry": 5}}, "did you mean 'memory'"),
        ({"mixing": "chebychev"}, "did you mean 'chebyshev'"),
        ({"agents": 3}, "4 objectives"),
        ({"tol": -1}, "`tol`"),
        ({"max_iter": 2.5}, "`max_iter`"),
        ({"resume": True}, "`output`"),
        ({"x0": [[[0.0] * 5]]}, "`x0` must be a vector"),
        ({"x0": [0, np.nan]}, "entry 1"),
        ({"x0": "zero"}, "real numbers"),
        ({"objectives": OBJECTIVES[0]}, "a list"),
        ({"objectives": lambda agent: None}, "agent 0: expected an mpiopt.Objective"),
    ],
)
def test_bad_arguments_are_named(how, message):
    with pytest.raises(InputError, match=message):
        mpiopt.solve(**{"objectives": OBJECTIVES, "x0": START, **how})


@pytest.mark.parametrize(
    ("member", "bad", "message"),
    [
        ("gradient", np.zeros(4), r"gradient returned shape \(4,\), expected \(5,\)"),
        ("gradient", np.zeros(5, complex), "not real numbers"),
        ("hessian", np.zeros(5), "hessian returned shape"),
        ("hessian", np.full((5, 5), np.nan), "Hessian is NaN"),
        ("value", None, "value returned NoneType"),
        ("value", np.inf, "infinite at the start"),
    ],
)
def test_a_bad_return_value_names_the_agent(member, bad, message):
    spoilt = Objective(**{**vars(OBJECTIVES[2]), member: lambda x: bad})
    with pytest.raises(ObjectiveError, match=f"agent 2: .*{message}"):
        mpiopt.solve([*OBJECTIVES[:2], spoilt], START)


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, mpiopt; mpiopt.method_names(); print(*sys.modules)"
    assert not {"numpy", "mpi4py"} & set(python("-c", code).stdout.split())
