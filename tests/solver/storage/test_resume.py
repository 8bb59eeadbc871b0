"""A resumed run is the unbroken run, and any other run is refused."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiopt
from mpiopt import InputError
from mpiopt.solver.storage.checkpoint import _boxes
from tests.support import run, summary
from tests.support.faulty import finite_sum
from tests.support.result_files import differences


def solve(output, objectives=finite_sum, **changes):
    settings = {"agents": 5, "graph": "ring", "method": "disgrem", "tol": 0, "max_iter": 4}
    return mpiopt.solve(objectives, np.ones(4), output=output, resume=True, **settings | changes)


def assert_resumes_exactly(folder, **settings):
    solve(folder / "whole.h5", max_iter=18, **settings)
    for limit in 0, 7, 16, 18:
        solve(folder / "parts.h5", max_iter=limit, **settings)
    assert differences(folder / "whole.h5", folder / "parts.h5") == []


@pytest.mark.parametrize("method", mpiopt.method_names())
def test_every_method_resumes_bit_for_bit(tmp_path, method):
    assert_resumes_exactly(tmp_path, method=method)


@pytest.mark.parametrize(
    "settings",
    [
        {"compress": "topk:0.3"},
        {"compress": "lowrank:2", "options": {"lazy": 2}},
        {"mixing": "chebyshev", "monitor_every": 7},
        {"mixing": "tree"},
        {"method": "auto", "compress": "topk:0.3", "mixing": "chebyshev"},
    ],
    ids=str,
)
def test_every_part_resumes_bit_for_bit(tmp_path, settings):
    assert_resumes_exactly(tmp_path, **settings)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"method": "ada-disgrem"}, "method was 'disgrem' and is now 'ada-disgrem'"),
        ({"options": {"m_factor": 2}}, "m_factor was 1.0 and is now 2.0"),
        ({"compress": "topk:0.5"}, "compress was 'none' and is now 'topk:0.5'"),
        ({"mixing": "tree"}, "mixing was 'gossip' and is now 'tree'"),
        ({"agents": 6}, "agents was 5 and is now 6"),
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"graph": "star"}, r"graph or its weights differ \(was ring, now star\)"),
        ({"weights": "lazy-metropolis"}, "graph or its weights differ"),
        ({"objectives": lambda i: finite_sum(9 if i == 2 else i)}, "data of agent 2 differs"),
    ],
)
def test_another_run_is_refused_by_name(tmp_path, changes, named):
    path = tmp_path / "run.h5"
    solve(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=named):
        solve(path, max_iter=9, **changes)
    assert path.read_bytes() == before


def test_data_may_move_but_not_change(tmp_path):
    data, moved = tmp_path / "data.txt", tmp_path / "moved.txt"
    data.write_text("".join(f"{row % 2} 1:{row % 7} 2:{row % 5}\n" for row in range(40)))
    options = ["--method", "disgrem", "--agents", 2, "--output", tmp_path / "run.h5", "--resume"]
    run(*options, "--data", data, "--max-iter", 1, code=3)
    moved.write_text(data.read_text())
    assert "from iteration 1" in run(*options, "--data", moved, "--max-iter", 2, code=3).stderr
    data.write_text(data.read_text().replace("1:6", "1:7", 1))
    refusal = run(*options, "--data", data, "--l2", 0.5, code=2).stderr
    assert "l2 was 0.0001 and is now 0.5; data was 'sha256:" in refusal


def test_a_finished_run_does_no_work_until_the_tolerance_is_tightened(tmp_path):
    path, calls = tmp_path / "run.h5", []
    first = solve(path, tol=1e-3, max_iter=500)
    written = path.stat().st_mtime_ns
    again = solve(path, lambda agent: finite_sum(agent, calls), tol=1e-2, max_iter=1)
    assert again.summary() == first.summary()
    assert (first.status, calls, path.stat().st_mtime_ns) == ("converged", [], written)
    tighter = solve(path, tol=1e-9, max_iter=500)
    assert (tighter.status, tighter.iterations > first.iterations) == ("converged", True)


@pytest.mark.parametrize(
    ("changes", "status"),
    [({}, "max_iter"), ({"max_iter": 2}, "max_iter"), ({"tol": 1e9, "max_iter": 9}, "converged")],
)
def test_a_limit_that_is_already_met_takes_no_step(tmp_path, changes, status):
    first = solve(tmp_path / "run.h5")
    again = solve(tmp_path / "run.h5", **changes)
    assert (again.status, again.iterations, again.bytes) == (status, 4, first.bytes)


def test_the_file_can_be_held_open_while_the_job_runs(tmp_path):
    path, readers = tmp_path / "run.h5", []

    def read(progress):
        if path.exists():
            readers.append(h5py.File(path))

    solve(path, checkpoint_every=1, callback=read)
    assert [len(file["history/iteration"]) for file in readers] == [2, 3, 4]
    assert {file.attrs["status"] for file in readers} == {"running"}


@pytest.mark.launches
def test_the_agent_count_outlasts_the_rank_count(tmp_path):
    options = ["--method", "disgrem", "--output", tmp_path / "run.h5", "--resume"]
    run(*options, "--max-iter", 2, ranks=3, code=3)
    found = summary(*options, "--max-iter", 4, code=3)
    assert (found["agents"], found["ranks"], found["iterations"]) == (3, 1, 4)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.data())
def test_boxes_cover_any_run_of_entries(shape, data):
    whole = np.arange(np.prod(shape)).reshape(shape)
    start = data.draw(st.integers(0, whole.size))
    piece = np.full(data.draw(st.integers(0, whole.size - start)), -1)
    for box, part in _boxes(whole.shape, start, piece):
        part[...] = whole[box]
    assert piece.tolist() == list(range(start, start + len(piece)))
