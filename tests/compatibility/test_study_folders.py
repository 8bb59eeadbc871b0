"""A study that the first release began is continued, and none of its runs is done again."""

import shutil

import mpiopt
from tests.studies.study_support import study, table, without_matplotlib, written
from tests.support import ROOT, summary

STUDY = """
run = {agents = 3, MAX_ITER = 6e0, tol = 0}
[[problems]]
data = "machines.csv"
intercept = true
missing = "mean"
[[problems]]
problem = "ridge"
dimension = 4
graph = "links.txt"
[[methods]]
method = "disgrem"
grid.set.m-factor = [1, 3]
"""


def test_its_results_are_kept_and_its_checkpoint_is_continued(tmp_path, first_release):
    shutil.copy(ROOT / "examples/machines.csv", tmp_path)
    written(tmp_path, "0 1\n1 2\n", "links.txt")
    file = written(tmp_path, STUDY)
    for index in range(4):
        study(file, "--index", index, env=first_release)
    runs = tmp_path / "out/runs"
    last = max(runs.glob("*.h5"), key=lambda path: path.stat().st_mtime_ns)
    unbroken = mpiopt.load(last)

    # The last run is put back to how a kill after two iterations leaves it.
    last.unlink()
    last.with_suffix(".lock").touch()
    checkpoint = last.with_suffix(".0123abcd.running") / "run.h5"
    checkpoint.parent.mkdir()
    words = "--problem ridge --dimension 4 --agents 3 --method disgrem --set m_factor=3 --tol 0"
    files = ["--graph", tmp_path / "links.txt", "--output", checkpoint]
    summary(*words.split(), *files, "--max-iter", 2, env=first_release, code=3)
    seconds = mpiopt.load(checkpoint).history["seconds"][1]

    assert "1 of 4 runs to do" in study(file, env=without_matplotlib(tmp_path)).stderr
    continued = mpiopt.load(last)
    assert continued.x.tolist() == unbroken.x.tolist()
    assert continued.history["seconds"][1] == seconds
    assert {f"runs/{path.name}" for path in runs.iterdir()} == {row["file"] for row in table(file)}
    kept = table(file)[0]
    assert int(kept["total_bytes"]) == int(kept["bytes"]) + int(kept["monitor_bytes"])
    report = (tmp_path / "out/report.html").read_text()
    assert "Bytes without the monitor" in report
    assert "Bytes with the monitor" not in report
