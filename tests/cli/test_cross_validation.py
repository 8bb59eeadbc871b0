"""Cross-validation on the command line: its summary and plot, and real ranks that are stopped."""

import os
import signal

import numpy as np
import pytest

import mpiopt
from mpiopt.cli.main import main
from tests.support import ROOT, started
from tests.support.processes import ranks_of

DATA = ["--data", str(ROOT / "examples/machines.csv"), "--intercept", "--scale", "standard"]


def test_the_summary_and_the_plot_show_how_the_model_carries_to_each_site(command, capsys):
    command(*DATA, "--l1", "cv", "--site", "type", "--folds", "sites", "--output", "run.h5")
    model = mpiopt.load("run.h5").model
    assert main(["show", "run.h5"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["penalty", "l1", "=", f"{model['path_chosen']:.6g},"] in [line[:4] for line in lines]
    losses = [f"{model[name][1]:.6g}" for name in ("site_loss", "site_fit_loss")]
    assert ["fan", *losses] in [line[:3] for line in lines]

    assert main(["plot", "run.h5", "--output", "path.svg"]) == 0
    with open("path.svg") as file:
        drawn = file.read()
    assert all(word in drawn for word in ("held out", "vibration", "compressor", "chosen l1"))


def test_a_run_that_has_no_time_can_be_resumed_and_has_no_path_to_draw(command, capsys):
    found = command(*DATA, "--l2", "cv", "--max-time", 0, "--output", "run.h5", code=75)
    assert found["status"] == "max_time"
    assert main(["plot", "run.h5", "--path", "--output", "path.svg"]) == 2
    assert "has no path of penalties" in capsys.readouterr().err
    assert "cross-validation" not in command(*DATA, "--l2", "cv", "--output", "run.h5", code=2)
    assert "needs --data" in command("--problem", "ridge", "--l2", "cv", code=2)


@pytest.mark.launches
def test_two_ranks_stop_on_a_signal_and_one_finishes_their_work(command):
    options = [*DATA, "--l1", "cv", "--agents", 2, "--folds", 2]
    unbroken = command(*options, "--output", "unbroken.h5")
    with started("-m", "mpiopt.run", *options, "--output", "run.h5", ranks=2) as job:
        assert any("without fold 1" in line for line in job.stderr)
        os.kill(ranks_of(job)[1], signal.SIGTERM)
        assert job.wait(timeout=60) == 75
    assert "cross-validation has not finished" in mpiopt.load("run.h5").message
    resumed = command(*options, "--output", "run.h5", "--resume")
    assert (resumed["x"], resumed["bytes"]) == (unbroken["x"], unbroken["bytes"])
    losses = [mpiopt.load(name).model["path_fold_loss"] for name in ("run.h5", "unbroken.h5")]
    np.testing.assert_array_equal(*losses)
