"""A column of sites gives the agents what one file a site gives them."""

import json
import os
import signal

import numpy as np
import pytest

import mpiopt
from mpiopt import InputError
from mpiopt.cli.main import main
from tests.data.support import model_of, problem_of
from tests.support import run, started
from tests.support.policies import FEATURES, REGIONS, SUFFIXES, policies, saved
from tests.support.problems import fit
from tests.support.processes import wait_until
from tests.support.result_files import differences

MODEL = {"loss": "poisson", "offset": "log_years", "intercept": True}
OPEN = {"agents": None}


def assert_follows(problem, frame, sites):
    for term, site in zip(problem.data_terms, sites, strict=True):
        own = frame[frame["region"] == site]
        np.testing.assert_array_equal(term.design.dense()[:, :-1], own[FEATURES])
        np.testing.assert_array_equal(term.offsets, own["log_years"])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_each_value_is_an_agent_in_sorted_order(tmp_path, suffix):
    frame = policies()
    problem = problem_of(saved(frame, tmp_path, suffix), 3, site="region", **MODEL)
    assert_follows(problem, frame, REGIONS)
    assert model_of(problem)["sites"] == REGIONS

    frame["region"] = frame["region"].map({"east": 10.0, "north": 9.0, "west": -2.5})
    problem = problem_of(saved(frame, tmp_path, suffix), 3, site="region", block_bytes=999, **MODEL)
    assert_follows(problem, frame, [-2.5, 9, 10])
    assert model_of(problem)["sites"] == ["-2.5", "9", "10"]


def test_several_files_are_one_data_set(tmp_path):
    frame = policies()
    paths = [saved(frame[100 * i : 100 * i + 100], tmp_path, name=str(i)) for i in range(3)]
    problem = problem_of(tuple(map(str, paths)), 3, site="region", **MODEL)
    assert_follows(problem, frame, REGIONS)


def test_the_run_is_that_of_one_file_a_site_or_of_folders(tmp_path):
    frame = policies()
    frame.to_parquet(tmp_path / "folders", partition_cols=["region"], index=False)
    (tmp_path / "files").mkdir()
    for region, own in frame.groupby("region"):
        saved(own.drop(columns="region"), tmp_path / "files", name=region)
    by_files = fit(tmp_path / "files", OPEN, **MODEL)
    assert list(by_files.model["sites"]) == [f"{region}.csv" for region in REGIONS]
    for data in saved(frame, tmp_path), tmp_path / "folders":
        by_column = fit(data, OPEN, site="region", **MODEL)
        np.testing.assert_array_equal(by_column.x, by_files.x)
        assert list(by_column.model["sites"]) == REGIONS


def test_one_site_is_one_agent(tmp_path):
    result = fit(saved(policies().assign(region="all"), tmp_path), OPEN, site="region", **MODEL)
    assert (result.status, result.settings["agents"]) == ("converged", 1)


def test_sites_are_compared(tmp_path, caplog):
    frame = policies()
    problem_of(saved(frame, tmp_path), 3, site="region", **MODEL)
    assert "is of size" not in caplog.text
    frame.loc[frame["region"] == "west", "value"] /= 1000
    problem_of(saved(frame, tmp_path), 3, site="region", **MODEL)
    assert "column 'value' is of size 14 in site 'west'" in caplog.text


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_a_missing_site_is_refused_or_dropped(tmp_path, caplog, suffix):
    frame = policies()
    frame.loc[7, "region"] = ""
    path = saved(frame, tmp_path, suffix)
    with pytest.raises(
        InputError, match=r"(line 9, column 'region'|row 7, site): the value is mis"
    ):
        problem_of(path, 3, site="region", **MODEL)
    assert_follows(problem_of(path, 3, site="region", missing="drop", **MODEL), frame, REGIONS)
    assert "left out 1 of 300 rows" in caplog.text


def test_conflicts_get_one_clear_message(tmp_path):
    frame = policies(rows=1200)
    path = saved(frame, tmp_path)
    many = saved(frame.assign(region=range(1200)), tmp_path, name="many")
    frame.loc[3, "region"] = "North"
    for data, solver, options, message in [
        (path, {"agents": 4}, {}, r"3 sites \('east', 'north', 'west'\).* `agents` is 4"),
        (path, OPEN | {"graph": np.full((2, 2), 0.5)}, {}, "3 sites .* the graph has 2 nodes"),
        (path, OPEN, {"partition": "by-label"}, "`site` and `partition` exclude"),
        (path, OPEN, {"label": "region"}, "`site` names the label"),
        (tmp_path / "{agent}.csv", OPEN, {}, "gives each agent its own"),
        (many, OPEN, {}, "more than 1,000 values"),
        (saved(frame, tmp_path, name="spelt"), OPEN, {}, "both 'North' and 'north'"),
    ]:
        with pytest.raises(InputError, match=message):
            fit(data, solver, site="region", **MODEL, **options)


def test_inspect_describes_each_site(tmp_path, capsys):
    frame = policies()
    options = ["--site", "region", "--offset", "log_years", "--json"]
    assert main(["inspect", str(saved(frame, tmp_path)), *options]) == 0
    found = json.loads(capsys.readouterr().out)
    rows = {site["name"]: site["rows"] for site in found["sites"]}
    assert rows == frame["region"].value_counts().to_dict()
    assert (found["offset"], found["features"], found["columns_left_out"]) == ("log_years", 3, {})


def test_a_killed_run_resumes_on_other_ranks_as_if_unbroken(tmp_path):
    frame = policies("tweedie")
    path = saved(frame, tmp_path)
    model = MODEL | {"loss": "tweedie:1.5", "site": "region", "scale": "standard"}
    options = ["--data", path, "--loss", "tweedie:1.5", "--offset", "log_years", "--intercept"]
    options += ["--site", "region", "--scale", "standard", "--graph", "path", "--tol", 0]
    output = tmp_path / "parts.h5"
    options += ["--output", output, "--resume", "--quiet"]
    with started("-m", "mpiopt.run", *options, "--max-iter", 10**6, "--checkpoint-every", 2) as job:
        wait_until(output.exists, "a checkpoint", job)
        os.kill(job.pid, signal.SIGKILL)
    limit = mpiopt.load(output).iterations + 5
    run(*options, "--max-iter", limit, ranks=2, code=3)

    solver = OPEN | {"tol": 0, "max_iter": limit, "resume": True}
    fit(path, solver | {"output": tmp_path / "whole.h5"}, **model)
    assert differences(tmp_path / "whole.h5", output) == []
    stored = mpiopt.load(output).model
    assert (list(stored["sites"]), stored["power"]) == (REGIONS, 1.5)

    frame.loc[5, "log_years"] += 1e-9
    with pytest.raises(InputError, match="data was"):
        fit(saved(frame, tmp_path), solver | {"output": output}, **model)


def test_more_ranks_than_sites(tmp_path):
    path = saved(policies().assign(region="all"), tmp_path)
    errors = run("--data", path, "--site", "region", ranks=2, code=2).stderr
    assert errors.count("has 1 site ('all'), one an agent, but there are 2 ranks") == 1
