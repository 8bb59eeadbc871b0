"""Sites whose offsets or weights are in other units, and sites that differ honestly in them."""

import numpy as np
import pandas as pd
import pytest

from tests.data.support import problem_of
from tests.support.policies import FEATURES, policies, saved

LOSSES = ["poisson", "gamma", "tweedie:1.5", "logistic", "squares"]


def sites_of(loss, rows=900):
    return policies(loss, rows).sort_values("region", kind="stable")


def at_north(frame, column, change):
    return frame.assign(**{column: frame[column].where(frame.region != "north", change)})


@pytest.fixture(params=["column", "files", "dealt files", "arrays"])
def warnings_of(request, tmp_path, caplog):
    """Read a frame's regions as sites, in each of the ways to give them."""

    def read(frame, **options):
        caplog.clear()
        options = {"label": "y", **options}
        if request.param == "column":
            problem_of(saved(frame, tmp_path), 3, site="region", **options)
            return caplog.messages
        suffix = "npz" if request.param == "arrays" else "csv"
        for name, site in frame.groupby("region"):
            saved(site.drop(columns="region"), tmp_path, suffix, name)
        problem_of(tmp_path, 2 if request.param == "dealt files" else 3, **options)
        return caplog.messages

    return read


@pytest.mark.parametrize("loss", LOSSES)
def test_offsets_in_other_units_are_reported(warnings_of, loss):
    frame = sites_of(loss)
    assert not warnings_of(frame, loss=loss, offset="log_years")
    for days in 365, 1 / 365:
        moved = at_north(frame, "log_years", frame.log_years + np.log(days))
        (warning,) = warnings_of(moved, loss=loss, offset="log_years")
        assert "north" in warning and "same units" in warning


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (np.exp, "exposure itself"),
        (lambda o: 365 * np.exp(o), "are logs"),
        (lambda o: o + np.log(12), "same units"),
    ],
    ids=["years", "days", "log months"],
)
def test_an_exposure_without_its_log_at_one_site_is_reported(warnings_of, change, words):
    frame = sites_of("poisson")
    moved = at_north(frame, "log_years", change(frame.log_years))
    (warning,) = warnings_of(moved, loss="poisson", offset="log_years")
    assert "north" in warning and words in warning


def test_weights_in_other_units_are_reported(warnings_of):
    frame = sites_of("poisson")
    frame["years"] = np.exp(frame.pop("log_years"))
    options = {"loss": "poisson", "sample_weight": "years"}
    assert not warnings_of(at_north(frame, "years", 4 * frame.years), **options)
    (warning,) = warnings_of(at_north(frame, "years", 365 * frame.years), **options)
    assert warning.startswith("the weight is of size") and "north" in warning
    assert not warnings_of(at_north(frame, "years", 365.0), weighting="agents", **options)


@pytest.mark.parametrize("loss", ["poisson", "logistic", "squares"])
def test_honest_differences_in_exposure_are_not_reported(tmp_path, caplog, loss):
    """The sites have 1 to 400 rows, exposures 100-fold apart, and rates that differ too."""
    random = np.random.default_rng(0)
    for intercept in -4, -2, 0:
        sites = np.repeat(np.arange(60), np.geomspace(1, 400, 60).astype(int))
        offsets = random.uniform(-2.3, 2.3, 60)[sites] + random.normal(0, 0.5, len(sites))
        margins = intercept + offsets + random.normal(0, 0.3, 60)[sites]
        labels = {
            "poisson": random.poisson(np.exp(margins)),
            "logistic": np.where(margins + random.logistic(size=len(sites)) > 0, "yes", "no"),
            "squares": margins + random.normal(0, 0.3, len(sites)),
        }[loss]
        frame = pd.DataFrame(random.normal(size=(len(sites), 3)), columns=FEATURES)
        path = saved(frame.assign(site=sites, o=offsets, y=labels), tmp_path)
        problem_of(path, 60, loss=loss, site="site", offset="o")
    assert not [text for text in caplog.messages if "offset" in text]
