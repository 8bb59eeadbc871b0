"""The first release runs side by side with this one, so that both round alike."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpiopt
from tests.compatibility import runs
from tests.support import ROOT, python, summary

NAMES = [name for name, _, _ in runs.cases()]
DATASETS = (
    "x", "state/x", "edge_bytes", "evaluations", "history/iteration", "history/objective",
    "history/consensus", "history/bytes", "history/rounds",
)  # fmt: skip

# L-BFGS now learns its diagonal differently, so this run reaches the same answer by another path.
OTHER_PATH = "tracked-lbfgs.variant7"
# A tracked method now packs its votes more tightly, so it may send less.
BYTES = ("edge_bytes", "history/bytes")


def written(folder, stage, ranks=None, env=None):
    folder.mkdir(exist_ok=True)
    python(runs.__file__, folder, stage, ranks=ranks, env=env, timeout=280)
    return folder


def is_rounded_anew(result):
    """Whether it is Newton's method under inexact mixing, whose messages now have fewer digits."""
    is_newton = result.method == "tracked-newton" and result.settings["options"]["bits"] != "64"
    return is_newton and result.settings["mixing"] != "tree"


def differences(one, other):
    """Name what differs by even a bit between two result files, but for the changes above."""
    old, new = mpiopt.load(one), mpiopt.load(other)
    with h5py.File(one) as first, h5py.File(other) as second:
        found = [key for key in DATASETS if first[key][()].tobytes() != second[key][()].tobytes()]
        if old.method.startswith("tracked"):
            fewer = [key for key in BYTES if second[key][()].sum() <= first[key][()].sum()]
            found = [key for key in found if key not in fewer]
    if is_rounded_anew(old):
        falls = [result.history["objective"][0] - result.objective for result in (old, new)]
        found = [] if falls[1] == pytest.approx(falls[0], rel=1e-3) else ["objective"]
    settings = [result.settings["options"] for result in (old, new)]
    return found + [key for key in settings[0] if settings[0][key] != settings[1][key]]


def differences_above_rounding(one, other):
    """The same, but a tracked method is followed only until its gradient is mere rounding.

    There it keeps a least trust radius, which the first release let shrink to nothing.
    """
    old, new = mpiopt.load(one), mpiopt.load(other)
    (rounding,) = np.nonzero(old.history["gradient_norm"] < 1e-14)
    if not old.method.startswith("tracked") or not len(rounding):
        return differences(one, other)
    assert new.x == pytest.approx(old.x, abs=1e-13)
    if is_rounded_anew(old):
        return []
    rows = slice(rounding[0])
    assert (new.history["bytes"][rows] <= old.history["bytes"][rows]).all()
    keys = ("iteration", "objective", "consensus", "rounds")
    return [key for key in keys if (old.history[key][rows] != new.history[key][rows]).any()]


def assert_same_runs(expected, found):
    changed = {
        name: differences_above_rounding(expected / f"{name}.h5", found / f"{name}.h5")
        for name in NAMES
    }
    del changed[OTHER_PATH]
    old, new = (mpiopt.load(folder / f"{OTHER_PATH}.h5") for folder in (expected, found))
    assert new.x == pytest.approx(old.x, abs=1e-10)
    assert {name: keys for name, keys in changed.items() if keys} == {}


@pytest.fixture(scope="module")
def released_runs(first_release, tmp_path_factory):
    return written(tmp_path_factory.mktemp("released"), "whole", env=first_release)


def test_the_child_does_import_the_first_release(first_release):
    found = python("-c", "import mpiopt.solver.api as m; print(m.__file__)", env=first_release)
    assert Path(found.stdout.strip()).is_relative_to(first_release["PYTHONPATH"])


def test_every_method_iterates_as_it_did(released_runs, tmp_path):
    assert_same_runs(released_runs, written(tmp_path, "whole"))


@pytest.mark.launches
def test_every_method_iterates_as_it_did_on_three_ranks(first_release, tmp_path):
    expected = written(tmp_path / "old", "whole", ranks=3, env=first_release)
    assert_same_runs(expected, written(tmp_path / "new", "whole", ranks=3))


def test_its_checkpoints_resume_to_the_unbroken_run(first_release, released_runs, tmp_path):
    written(tmp_path, "paused", env=first_release)
    assert_same_runs(released_runs, written(tmp_path, "resumed"))


DATA = "--data machines.csv --agents 4"


@pytest.mark.parametrize(
    "options",
    [
        f"{DATA} --intercept --scale standard",
        f"{DATA} --intercept --method ce-ada-disgrem",
        f"{DATA} --intercept --scale standard --nonconvex 0.1 --method gt-saga",
        f"{DATA} --loss softmax --intercept --scale maxabs --method vr-lbfgs",
        f"{DATA} --class-weight balanced --weighting agents --method tracked-lbfgs",
        f"{DATA} --l2 0.5 --nonconvex 0.1 --scale standard --method ada-disgrem",
        "--problem linlog --l2 0.1 --mixing chebyshev --set bits=64",
        "--problem rosenbrock --mixing gossip",
        "--problem sparse-logistic:2000 --dimension 150 --method tracked-lbfgs",
        "--problem huber --nonconvex 0.2 --method sonata",
    ],
)
def test_a_command_gives_what_it_gave(options, first_release, tmp_path):
    shutil.copy(ROOT / "examples/machines.csv", tmp_path)
    words = [*options.split(), "--tol", "0", "--max-iter", "8"]
    how = {"cwd": tmp_path, "code": 3}
    old = summary(*words, "--output", "old.h5", env=first_release, **how)
    new = summary(*words, "--output", "new.h5", **how)
    assert differences(tmp_path / "old.h5", tmp_path / "new.h5") == []
    changed = {"seconds", "monitor_bytes"}
    if old["method"].startswith("tracked"):
        changed.add("bytes")
    if is_rounded_anew(mpiopt.load(tmp_path / "old.h5")):
        changed |= {"x", "objective", "gradient_norm", "consensus", "error"}
    for key in old.keys() - changed:
        assert json.dumps(new[key]) == json.dumps(old[key]), key
    before, after = (mpiopt.load(tmp_path / name).settings for name in ("old.h5", "new.h5"))
    assert before.items() <= after.items()


def test_a_linear_model_resumes_in_the_coordinates_that_it_began_in(first_release, tmp_path):
    shutil.copy(ROOT / "examples/machines.csv", tmp_path)
    words = [*DATA.split(), "--intercept", "--output", "old.h5"]
    summary(*words, "--max-iter", "3", env=first_release, cwd=tmp_path, code=3)
    resumed = summary(*words, "--resume", cwd=tmp_path)
    afresh = summary(*DATA.split(), "--intercept", cwd=tmp_path)
    assert resumed["x"] == pytest.approx(afresh["x"], rel=1e-6)
    with h5py.File(tmp_path / "old.h5") as file:
        assert file["state/x"][0].tolist() == resumed["x"]


def test_a_wide_fit_resumes_with_the_whole_vectors_that_it_began_with(first_release, tmp_path):
    words = ["--problem", "sparse-logistic:300", "--dimension", "2000", "--agents", "4"]
    how = {"cwd": tmp_path, "env": first_release}
    unbroken = summary(*words, **how)
    summary(*words, "--output", "old.h5", "--max-iter", "3", code=3, **how)
    resumed = summary(*words, "--output", "old.h5", "--resume", cwd=tmp_path)
    afresh = summary(*words, cwd=tmp_path)
    assert not mpiopt.load(tmp_path / "old.h5").settings["supports"]
    assert afresh["method"] == resumed["method"] == unbroken["method"]
    for found in resumed, afresh:
        assert found["x"] == pytest.approx(unbroken["x"], abs=1e-5)


def test_a_false_claim_in_an_old_file_does_not_survive_a_resume(first_release, tmp_path):
    days = np.arange(200) % 5
    targets = 1.5 * days + np.sin(np.arange(200)) / 10
    np.savez(tmp_path / "days.npz", X=20240301.0 + days[:, None], y=targets)
    words = ["--data", "days.npz", "--loss", "squares", "--intercept", "--output", "old.h5"]
    assert summary(*words, env=first_release, cwd=tmp_path)["objective"] > 1
    python("-m", "mpiopt.run", *words, "--resume", cwd=tmp_path, code=None)
    resumed = mpiopt.load(tmp_path / "old.h5")
    assert resumed.status != "converged" or resumed.objective < 0.003
