"""Offsets, and the Gamma and Tweedie losses, against statsmodels and scikit-learn."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

import mpiopt
from mpiopt import InputError
from mpiopt.cli.main import main
from tests.data.support import problem_of, write
from tests.support.policies import FEATURES, SUFFIXES, policies, saved
from tests.support.problems import fit

LOG = sm.families.links.Log()
FAMILIES = {
    "logistic": sm.families.Binomial(),
    "squares": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie:1.4": sm.families.Tweedie(LOG, var_power=1.4),
}
MODEL = {"offset": "log_years", "intercept": True, "l2": 0}


def plain(loss="poisson", **options):
    return policies(loss, **options).drop(columns="region")


def reference(frame, loss):
    design = sm.add_constant(frame[FEATURES], prepend=False)
    model = sm.GLM(frame["y"], design, FAMILIES[loss], offset=frame["log_years"])
    return model.fit(tol=1e-12, tol_criterion="params")


@pytest.mark.parametrize("mixing", ["tree", "chebyshev"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_coefficients_are_those_of_statsmodels(tmp_path, loss, mixing):
    frame = plain(loss)
    result = fit(saved(frame, tmp_path), {"mixing": mixing}, loss=loss, **MODEL)
    assert result.status == "converged"
    assert list(result.model["features"]) == FEATURES
    np.testing.assert_allclose(result.x, reference(frame, loss).params, rtol=1e-7)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_format_delivers_offsets(tmp_path, suffix):
    frame = plain()
    (term,) = problem_of(saved(frame, tmp_path, suffix), loss="poisson", **MODEL).data_terms
    np.testing.assert_array_equal(term.offsets, frame["log_years"])
    np.testing.assert_array_equal(term.design.dense()[:, :-1], frame[FEATURES])


@pytest.mark.parametrize(("loss", "power"), [("gamma", 2), ("tweedie:1.7", 1.7), ("tweedie:1", 1)])
def test_a_penalty_means_what_it_does_in_scikit_learn(tmp_path, loss, power):
    frame = plain(loss).drop(columns="log_years")
    result = fit(saved(frame, tmp_path), loss=loss, l2=0.3, intercept=True)
    peer = TweedieRegressor(power=power, alpha=0.3, solver="newton-cholesky", tol=1e-8)
    peer.fit(frame[FEATURES], frame["y"])
    np.testing.assert_allclose(result.x, [*peer.coef_, peer.intercept_], rtol=1e-6)
    assert result.model["loss"] == loss.partition(":")[0]
    assert result.model.get("power", 2) == power


@pytest.mark.parametrize(("unit", "shift"), [(1e-9, 20), (1e6, -20)])
@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie:1.4"])
def test_units_and_large_offsets_move_only_the_intercept(tmp_path, loss, unit, shift):
    frame = plain(loss)
    expected = reference(frame, loss).params + np.array([0, 0, 0, np.log(unit) - shift])
    moved = frame.assign(y=unit * frame["y"], log_years=frame["log_years"] + shift)
    result = fit(saved(moved, tmp_path), loss=loss, **MODEL)
    assert result.status == "converged"
    assert result.iterations < 15
    np.testing.assert_allclose(result.x, expected, rtol=1e-6)


def test_hubers_offset_is_a_change_of_labels_in_every_derivative(tmp_path):
    frame = plain("huber")
    moved = frame.assign(y=frame["y"] - frame["log_years"]).drop(columns="log_years")
    problem = problem_of(saved(frame, tmp_path), loss="huber:0.5", offset="log_years")
    (term,) = problem.data_terms
    (twin,) = problem_of(saved(moved, tmp_path), loss="huber:0.5").data_terms
    x, rows = np.array([0.01, -1e-5, 0.2]), np.array([7, 3, 250])
    calls = {"residuals": [], "gradient": [], "packed_hessian": [], "smoothed_hessian": [9 * x]}
    for name, more in (calls | {"batch_gradient": [rows], "sample_gradients": [rows]}).items():
        found, expected = (getattr(each, name)(x, *more) for each in (term, twin))
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert problem.describe(x)["delta"] == 0.5


def test_a_wide_fit_with_merged_columns_has_the_offsets(tmp_path):
    random = np.random.default_rng(1)
    matrix = sparse.random_array((200, 3000), density=0.003, format="csr", rng=random)
    offsets = random.normal(3, 1, 200)
    labels = random.gamma(2, np.exp(offsets))
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    np.savez(tmp_path / "wide.npz", y=labels, o=offsets, **parts)
    result = fit(tmp_path / "wide.npz", loss="gamma", offset="o", l2=1e-3, intercept=True)
    assert result.status == "converged"
    assert result.settings["merged_columns"]
    slopes = 1 - labels / np.exp(matrix @ result.x[:-1] + result.x[-1] + offsets)
    gradient = np.append(matrix.T @ slopes / 200 + 1e-3 * result.x[:-1], slopes.mean())
    assert abs(gradient).max() < 1e-7


@pytest.mark.parametrize(
    ("suffix", "value", "message"),
    [
        ("csv", -np.inf, "line 9, column 'log_years': the offset is -inf, as the log of a zero"),
        ("csv", np.nan, "line 9, column 'log_years': the offset is missing"),
        ("parquet", np.inf, "row 8, column 'log_years': the offset is inf"),
        ("npz", -np.inf, "row 7: the offset is -inf"),
    ],
)
def test_an_unusable_offset_is_refused_or_dropped(tmp_path, suffix, value, message):
    frame = plain()
    frame.loc[7, "log_years"] = value
    path = saved(frame, tmp_path, suffix)
    with pytest.raises(InputError, match=message):
        problem_of(path, loss="poisson", **MODEL)
    for missing in "drop", "mean":
        (term,) = problem_of(path, loss="poisson", missing=missing, **MODEL).data_terms
        np.testing.assert_array_equal(term.offsets, frame["log_years"].drop(7))


def test_a_word_among_the_offsets_is_never_dropped(tmp_path):
    frame = plain().astype({"log_years": object})
    frame.loc[7, "log_years"] = "long"
    with pytest.raises(InputError, match=r"line 9.*'long' is not a number"):
        problem_of(saved(frame, tmp_path), loss="poisson", missing="drop", **MODEL)


def test_offsets_that_cannot_apply_are_refused(tmp_path):
    path = saved(plain(), tmp_path)
    for options, message in [
        ({"loss": "softmax"}, "`offset` needs one margin"),
        ({"label": "log_years"}, "`offset` names the label"),
        ({"features": ("age,log_years",)}, "`offset` and `features` both"),
    ]:
        with pytest.raises(InputError, match=message):
            problem_of(path, **MODEL, **options)
    with pytest.raises(InputError, match="`offset` needs a table"):
        problem_of(write(tmp_path, "1 1:2\n0 2:1\n"), offset="1")


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "arff", "parquet", "npz"])
def test_a_label_outside_the_domain_is_refused_with_its_place(tmp_path, suffix):
    frame = plain("gamma").assign(w=1.0)
    frame.loc[7, "y"] = 0
    place = {"csv": "line 9", "jsonl": "line 8", "arff": "line 16", "parquet": "row 8"}
    options = {"loss": "gamma", "label": "y", "sample_weight": "w"}
    with pytest.raises(InputError, match=f"{place.get(suffix, 'row 7')}: .* above 0, not 0"):
        problem_of(saved(frame, tmp_path, suffix), 3, **options)
    frame.loc[7, "w"] = 0
    assert problem_of(saved(frame, tmp_path, suffix), **options).data_terms[0].samples == 299


def test_tweedie_labels_without_a_minimiser(tmp_path):
    options = {"loss": "tweedie:1.5", "intercept": True, "l2": 0}
    with pytest.raises(InputError, match=r"line 3: .* at least 0, not -2"):
        problem_of(write(tmp_path, "1 1:2\n\n-2 2:1\n"), **options)
    with pytest.raises(InputError, match="every label is zero"):
        problem_of(saved(plain().assign(y=0.0), tmp_path), **options)
    frame = plain("tweedie")
    frame.insert(0, "parked", (frame["y"] == 0) & (frame["age"] > 70))
    result = fit(saved(frame.astype(float), tmp_path), offset="log_years", **options)
    assert (result.status, result.reason) == ("stalled", "separation")
    assert "label of zero" in result.message
    assert "parked" in result.message


@pytest.mark.parametrize(
    ("change", "is_doubted"),
    [
        (np.exp, True),
        (lambda o: 365 * np.exp(o), True),
        (lambda o: o, False),
        (lambda o: o + 9, False),
    ],
    ids=["years", "days", "log", "positive log"],
)
def test_an_exposure_in_place_of_its_log_gets_a_warning(tmp_path, caplog, change, is_doubted):
    frame = plain(rows=5000)
    frame.insert(0, "time", change(frame.pop("log_years")))
    problem_of(saved(frame, tmp_path), 2, loss="poisson", offset="time")
    assert ("looks like an exposure" in caplog.text) == is_doubted


@pytest.fixture
def predict(tmp_path, capsys):
    """Fit a Tweedie model to `training`, and run ``mpiopt predict`` on `data`."""

    def run(training, data, *options, offset="log_years", code=0):
        output = tmp_path / "run.h5"
        solver = {"output": output, "overwrite": True}
        fit(training, solver, loss="tweedie:1.4", **MODEL | {"offset": offset})
        capsys.readouterr()
        assert main(["predict", str(output), "--data", str(data), *options]) == code
        out, err = capsys.readouterr()
        if code:
            return err
        return json.loads(out) if "--json" in options else pd.Series(out.split()[1:]).astype(float)

    return run


@pytest.mark.parametrize(("trained", "given"), [("csv", "parquet"), ("csv", "npz"), ("h5", "csv")])
def test_predictions_have_the_offset(tmp_path, predict, trained, given):
    frame = plain("tweedie")
    paths = saved(frame, tmp_path, trained), saved(frame, tmp_path, given)
    expected = reference(frame, "tweedie:1.4").fittedvalues
    np.testing.assert_allclose(predict(*paths), expected, rtol=1e-7)
    deviance = mean_tweedie_deviance(frame["y"], expected, power=1.4)
    assert predict(*paths, "--json")["mean_deviance"] == pytest.approx(deviance)


def test_predictions_never_lose_the_offset_silently(tmp_path, predict):
    frame = plain("tweedie")
    training = saved(frame, tmp_path)
    expected = reference(frame, "tweedie:1.4").fittedvalues
    renamed = saved(frame.rename(columns={"log_years": "o"}), tmp_path, name="renamed")
    assert "offset 'log_years', which is not found" in predict(training, renamed, code=2)
    np.testing.assert_allclose(predict(training, renamed, "--offset", "o"), expected, rtol=1e-7)
    rates = expected / np.exp(frame["log_years"])
    np.testing.assert_allclose(predict(training, renamed, "--no-offset"), rates, rtol=1e-7)
    libsvm = write(tmp_path, "1 1:30 2:9000 3:1\n")
    assert "needs an offset" in predict(training, libsvm, code=2)

    def headless(columns):
        return write(tmp_path, frame[columns].to_csv(index=False, header=False), str(len(columns)))

    for source, offset in (training, "log_years"), (headless(frame.columns), "1"):
        for columns, options in (frame.columns, []), (frame.columns[:-1], ["--offset", "1"]):
            found = predict(source, headless(columns), *options, offset=offset)
            np.testing.assert_allclose(found, expected, rtol=1e-7)
        assert "not found" in predict(source, headless(FEATURES), offset=offset, code=2)
    # As many columns as the features and the offset, but the label stands in for the offset.
    swapped = write(tmp_path, frame[[*FEATURES, "y"]].to_csv(index=False, header=False), "swapped")
    assert "--offset" in predict(training, swapped, code=2)


@pytest.mark.parametrize("loss", ["poisson", "gamma", "logistic", "squares"])
def test_offsets_to_predict_with_are_compared_with_those_of_training(caplog, loss):
    frame = plain(loss)
    result = mpiopt.fit(frame, "y", loss=loss, agents=1, **MODEL)
    rows = plain(loss, seed=1)
    logs = rows["log_years"]

    def warnings(offset, chosen=slice(None)):
        caplog.clear()
        result.predict(rows[chosen], offset=offset[chosen] if np.ndim(offset) else offset)
        result.predict(rows.assign(log_years=offset)[chosen])
        assert len(caplog.messages) in (0, 2)
        return "".join(caplog.messages)

    for offset in logs, 0, 0 * logs, np.log(2), np.log(1 / 12), logs + 0.5:
        assert not warnings(offset)
    for chosen in slice(1), slice(5, 8), logs > -0.5, logs < -1.5:
        assert not warnings(logs, chosen)
    assert "same units" in warnings(365 * np.exp(logs))
    assert "same units" in warnings(1000 * logs if loss == "squares" else logs + np.log(365))
    if loss in ("poisson", "gamma"):
        assert "give their logs" in warnings(np.exp(logs))
        assert "give their logs" in warnings(np.exp(logs), slice(3))
        assert "give their logs" in warnings(1)


def test_the_command_doubts_an_exposure_but_not_the_lack_of_an_offset(tmp_path, capsys):
    frame = plain()
    output = tmp_path / "run.h5"
    fit(saved(frame, tmp_path), {"output": output}, loss="poisson", **MODEL)
    path = saved(frame.assign(years=np.exp(frame["log_years"])), tmp_path)
    for options in [], ["--no-offset"], ["--offset", "years"]:
        assert main(["predict", str(output), "--data", str(path), *options]) == 0
        assert ("warning" in capsys.readouterr().err) == ("years" in options)
