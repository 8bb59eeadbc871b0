"""Stopping a cross-validation anywhere, and resuming it."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import mpiopt
from mpiopt import InputError
from mpiopt.models.running import run_fit
from mpiopt.network.transport.world import World
from mpiopt.options.requests import request_of
from mpiopt.solver.loop import Hooks
from mpiopt.studies.figures.traffic import read_traffic
from tests.support import ROOT

MACHINES = {"data": str(ROOT / "examples/machines.csv"), "intercept": True, "agents": 3, "folds": 2}


def run(values, polls=None, **changes):
    """Run until the loop asks whether to stop for the time after so many `polls`."""
    count = itertools.count()
    hooks = Hooks(interrupted=lambda: polls is not None and next(count) >= polls)
    with World() as world:
        return run_fit(world, replace(request_of(values), **changes), hooks)


def wide(folder):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((60, 1200), density=0.01, rng=rng).toarray()
    dump_svmlight_file(matrix, matrix.sum(axis=1) > 6, str(folder / "wide.svm"))
    return MACHINES | {"data": str(folder / "wide.svm"), "l2": "cv", "tol": 1e-4}


@pytest.mark.parametrize(
    "make, polls",
    [
        (lambda folder: MACHINES | {"l1": "cv", "tol": 1e-4}, 131),
        (wide, 211),
        (lambda folder: MACHINES | {"l2": 0.1, "scale": "standard", "method": "disgrem"}, 4),
    ],
    ids=["lasso", "wide", "disgrem"],
)
def test_a_job_that_is_stopped_again_and_again_ends_as_an_unbroken_one(make, polls, tmp_path):
    values = make(tmp_path)
    unbroken = run(values)
    path = tmp_path / "run.h5"
    launches = 0
    while (result := run(values, polls, output=path, resume=True)).status == "interrupted":
        launches += 1
        assert mpiopt.load(path).bytes == result.bytes and launches < 40
    assert launches >= 2 and result.status == "converged"
    np.testing.assert_array_equal(result.x, unbroken.x)
    assert (result.bytes, result.rounds) == (unbroken.bytes, unbroken.rounds)
    for name in unbroken.model.keys() - {"path_bytes"}:
        np.testing.assert_array_equal(mpiopt.load(path).model[name], unbroken.model[name])
    assert read_traffic(path).bytes.sum() == result.bytes

    written = path.read_bytes()
    assert run(values, 0, output=path, resume=True).status == "converged"
    assert path.read_bytes() == written


def test_a_finished_fold_survives_a_crash(tmp_path, caplog):
    values = MACHINES | {"l2": 0.1, "output": str(tmp_path / "run.h5"), "resume": True}
    caplog.set_level("INFO", "mpiopt")

    def crash():
        if "without fold 2" in caplog.text:
            raise MemoryError

    with pytest.raises(MemoryError), World() as world:
        run_fit(world, request_of(values), Hooks(interrupted=lambda: bool(crash())))
    assert mpiopt.load(values["output"]).status == "running"
    caplog.clear()
    resumed = run(values)
    assert "without fold 2" in caplog.text and "without fold 1" not in caplog.text
    unbroken = run(MACHINES | {"l2": 0.1})
    assert resumed.model["path_loss"] == unbroken.model["path_loss"]
    assert (resumed.bytes, resumed.monitor_bytes) == (unbroken.bytes, unbroken.monitor_bytes)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"folds": 3}, "folds was 2 and is now 3"),
        ({"l2": 0.1}, "cv was 'l2' and is now ''"),
        ({"scale": "standard"}, "scale was 'none'"),
        ({"l2": 0.1, "folds": None}, "cv was 'l2' and is now None"),
    ],
)
def test_another_cross_validation_cannot_resume_the_file(change, message, tmp_path):
    values = MACHINES | {"l2": "cv", "output": str(tmp_path / "run.h5"), "resume": True}
    assert run(values, 5).status == "interrupted"
    with pytest.raises(InputError, match=message):
        run(values | change)


def test_a_failed_cross_validation_is_repeated_only_under_other_limits(tmp_path):
    path = tmp_path / "run.h5"
    values = MACHINES | {"l2": "cv", "output": str(path), "resume": True}
    assert run(values, max_iter=0).status == "max_iter"
    written = path.read_bytes()
    assert run(values, max_iter=0).status == "max_iter" and path.read_bytes() == written
    assert run(values).status == "converged"
