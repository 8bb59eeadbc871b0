"""Running studies for real: stops, kills, failures, indices and ranks."""

import os
import re
import signal
import time
from contextlib import ExitStack

import pytest

from mpiopt import load
from tests.studies.study_support import MPIOPT, study, table, without_matplotlib, written
from tests.support import ROOT, environment, started, summary

GRID = """
measure = "gap"
[run]
dimension = 4
agents = 3
max-iter = 10
[grid]
method = ["auto", "disgrem", "ada-disgrem", "extra"]
problem = ["ridge", "huber", "logistic"]
seed = [0, 1]
"""

# Each rank notes its process, and is slow for as long as the file `slow` exists.
OBJECTIVE = """
import os, time
from pathlib import Path
import numpy as np
import mpiopt

HERE = Path(__file__).parent

def local(agent, agents):
    def gradient(x):
        if (HERE / "slow").exists():
            (HERE / f"{os.getpid()}.pid").touch()
            time.sleep(0.08)
        return x - agent
    return mpiopt.Objective(lambda x: np.sum((x - agent) ** 2) / 2, gradient)

def crashing(agent, agents):
    if not (HERE / "mended").exists():
        os.kill(os.getpid(), 9)
    return local(agent, agents)

def raising(agent, agents):
    raise ValueError("no such luck")
"""
SLOW = """
[run]
objective = "objective.py:local"
dimension = 2
agents = 2
method = "diging"
set.step_size = 0.001
max-iter = 80
monitor-every = 5
checkpoint-every = 10
"""
CHECKPOINTS = "out/runs/*.running/run.h5"


def timeless(rows):
    return [{key: value for key, value in row.items() if "seconds" not in key} for row in rows]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the wait timed out"
        time.sleep(0.02)


def running(file, *options, env=None):
    return started(*MPIOPT, "study", file, "--output", file.parent / "out", *options, env=env)


def alive(process):
    try:
        with open(f"/proc/{process}/stat") as status:
            return status.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.fixture
def quick(tmp_path):
    """Variables that leave the figures out, with the objectives' file in place."""
    written(tmp_path, OBJECTIVE, "objective.py")
    return without_matplotlib(tmp_path)


def test_a_killed_study_restarts_to_the_table_of_an_unbroken_one(tmp_path, quick):
    (tmp_path / "whole").mkdir()
    whole, broken = written(tmp_path / "whole", GRID), written(tmp_path, GRID)
    study(whole, env=quick)
    with running(broken, env=quick) as process:
        wait_until(lambda: len(list(tmp_path.glob("out/runs/*.h5"))) >= 10)
        os.killpg(process.pid, signal.SIGKILL)
    kept = {file: file.stat().st_mtime_ns for file in tmp_path.glob("out/runs/*.h5")}
    assert len(kept) < 24
    damaged, _ = kept.popitem()
    damaged.write_bytes(damaged.read_bytes()[:100])
    next(iter(kept)).with_suffix(".0.running").mkdir()  # as if the kill came just after a result
    study(broken, env=quick)
    assert len(table(whole)) == 24
    assert timeless(table(broken)) == timeless(table(whole))
    assert kept == {file: file.stat().st_mtime_ns for file in kept}
    assert not list(tmp_path.glob("out/runs/*.running"))


def test_indices_share_the_work_and_a_changed_file_redoes_only_what_changed(tmp_path, quick):
    text = "[run]\nproblem = 'huber'\ndimension = 4\n[grid]\nmax-iter = [50, %d]"
    file = written(tmp_path, text % 2)
    assert study(file, "--count").stdout == "2\n"
    with ExitStack() as stack:
        copies = [stack.enter_context(running(file, "--index", index)) for index in (0, 1, 1)]
        assert [copy.wait(120) for copy in copies] == [0, 0, 0]
    assert not (tmp_path / "out/table.csv").exists()
    ended = study(file, env=quick)
    assert "0 of 2 runs to do" in ended.stderr
    assert "plot extra" in ended.stderr
    assert "plot extra" in (tmp_path / "out/report.html").read_text()

    written(tmp_path, text % 3)
    assert "1 of 2 runs to do" in study(file, env=quick).stderr
    solved, cut = table(file)
    assert (cut["iterations"], cut["success"], cut["bytes_to_target"]) == ("3", "0", "")
    alone = summary("--problem=huber", "--dimension=4", "--max-iter=50")
    assert (float(solved["objective"]), int(solved["bytes"])) == (
        alone["objective"],
        alone["bytes"],
    )
    history = load(tmp_path / "out" / solved["file"]).history
    assert int(solved["bytes_to_target"]) == history["bytes"][history["error"] <= 1e-6][0]
    monitor = load(tmp_path / "out" / solved["file"]).monitor_history[history["error"] <= 1e-6][0]
    assert int(solved["total_bytes_to_target"]) == int(solved["bytes_to_target"]) + monitor
    assert int(solved["total_bytes"]) == alone["bytes"] + alone["monitor_bytes"]
    assert "Bytes with the monitor" in (tmp_path / "out/report.html").read_text()


def test_a_failed_run_is_recorded_and_the_study_goes_on(tmp_path, quick):
    names = [f"objective.py:{name}" for name in ("crashing", "raising", "local")]
    file = written(tmp_path, f"run.dimension = 2\ngrid.objective = {names}")
    assert "2 of 3 runs failed" in study(file, code=1, env=quick).stderr
    crashed, raised, sound = table(file)
    assert [row["status"] for row in table(file)] == ["failed", "failed", "converged"]
    assert crashed["message"] == "the run was ended by signal 9"
    assert "no such luck" in raised["message"]
    assert float(sound["objective"]) == pytest.approx(8.25)  # the variance of 0, ..., 9

    (tmp_path / "mended").touch()
    assert "0 of 3 runs to do" in study(file, code=1, env=quick).stderr
    study(file, "--retry", code=1, env=quick)
    assert [row["status"] for row in table(file)] == ["converged", "failed", "converged"]


@pytest.mark.parametrize(
    ("ranks", "number"),
    [
        (1, signal.SIGTERM),
        pytest.param(2, signal.SIGINT, marks=pytest.mark.launches),
        pytest.param(2, signal.SIGKILL, marks=pytest.mark.launches),
    ],
)
def test_a_run_ends_with_its_study_and_is_continued(tmp_path, quick, ranks, number):
    file = written(tmp_path, f"{SLOW}ranks = {ranks}")
    (tmp_path / "slow").touch()
    with running(file, env=quick) as process:
        wait_until(lambda: any(load(path).iterations for path in tmp_path.glob(CHECKPOINTS)))
        assert len(list(tmp_path.glob("*.pid"))) == ranks
        process.send_signal(number)
        assert process.wait(60) == (-number if number == signal.SIGKILL else 75)
        ranks_alive = lambda: any(alive(mark.stem) for mark in tmp_path.glob("*.pid"))  # noqa: E731
        wait_until(lambda: not ranks_alive(), seconds=15)
    assert not list(tmp_path.glob("out/runs/*.h5"))
    (tmp_path / "slow").unlink()
    (checkpoint,) = map(load, tmp_path.glob(CHECKPOINTS))
    assert checkpoint.iterations < 80, "the run outlived the study"
    study(file, env=quick)
    (row,) = table(file)
    assert (row["status"], row["iterations"]) == ("max_iter", "80")
    times = load(tmp_path / "out" / row["file"]).history["seconds"]
    assert times[1] == checkpoint.history["seconds"][1], "the run began again"


@pytest.mark.launches
def test_one_file_runs_on_one_two_four_and_ten_ranks(tmp_path, quick):
    text = "run = {agents = 10, dimension = 4, problem = 'huber'}\ngrid.ranks = [1, 2, 4, 10]"
    file = written(tmp_path, text)
    # The study has to allow more ranks than cores by itself.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tests.support.environment", _without_oversubscription(quick))
        study(file)
    rows = table(file)
    assert [load(tmp_path / "out" / row["file"]).ranks for row in rows] == [1, 2, 4, 10]
    assert len({(row["status"], row["objective"], row["bytes"]) for row in rows}) == 1
    assert "Efficiency" in (tmp_path / "out/report.html").read_text()


def _without_oversubscription(extra):
    variables = {k: v for k, v in environment(**extra).items() if "_MCA_rmaps" not in k}
    return lambda: variables


@pytest.mark.launches
def test_your_own_method_runs_and_an_edit_redoes_its_runs(tmp_path, quick):
    source = (ROOT / "examples/own_method.py").read_text()
    # Neither printing nor starting MPI as the file is imported may disturb the study.
    written(tmp_path, f"{source}\nfrom mpi4py import MPI\nprint('chatter')", "mine.py")
    file = written(
        tmp_path,
        """
        run = {agents = 3, dimension = 4, max-iter = 5}
        [[methods]]
        method = "mine.py:GradientTracking"
        set.step_size = 0.05
        grid.ranks = [1, 2]
        [[methods]]
        method = "extra"
        """,
    )
    assert study(file, "--count").stdout == "3\n"
    study(file, env=quick)
    *own, _ = table(file)
    words = "--method mine.py:GradientTracking --set step_size=0.05 --agents 3 --dimension 4"
    alone = summary(*words.split(), "--max-iter", 5, cwd=tmp_path, code=3)
    assert {row["method"] for row in own} == {"mine.py:GradientTracking step_size=0.05"}
    assert [float(row["objective"]) for row in own] == [alone["objective"]] * 2

    written(tmp_path, source, "mine.py")
    assert "2 of 3 runs to do" in study(file, env=quick).stderr
    written(tmp_path, "raise OSError('no such luck')", "mine.py")
    assert "no such luck" in study(file, code=2).stderr


def test_a_refused_run_names_its_options_as_the_file_does(tmp_path, quick):
    written(tmp_path, "1 2 3", "start.txt")
    file = written(tmp_path, "run = {x0 = 'start.txt', dimension = 2}")
    study(file, code=1, env=quick)
    assert re.match(r"x0 \S*start.txt has 3 entries", table(file)[0]["message"])
