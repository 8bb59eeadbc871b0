"""The regression table equals statsmodels' on the pooled rows, and says where it would mislead."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import mpiopt
from mpiopt import InputError
from mpiopt.cli.main import main
from mpiopt.models.selection.validation import Validation
from tests.support import run
from tests.support.problems import fit as fit_file

KINDS = ("model", "robust", "site")
LOG = sm.families.links.Log()
FAMILIES = {
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "squares": sm.families.Gaussian(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie:1.5": sm.families.Tweedie(LOG, 1.5),
}
ROWS = 600
SITES = 20
each_kind = pytest.mark.parametrize("kind", KINDS)


def sample(loss, seed=0):
    """Return a frame with a text column, and the rows' labels, offsets and sites."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": random.integers(20, 80, ROWS).astype(float),
            "region": random.choice(["east", "north", "west"], ROWS),
            "income": random.lognormal(10, 0.5, ROWS),
        }
    )
    offset = random.uniform(-0.5, 0.5, ROWS)
    margins = 0.01 * frame.age - 1e-5 * frame.income + 0.5 * (frame.region == "west") + offset
    mean = np.exp(margins.to_numpy())
    labels = {
        "logistic": margins + random.logistic(size=ROWS) > 0,
        "poisson": random.poisson(mean),
        "squares": margins + random.normal(size=ROWS),
        "gamma": random.gamma(2, mean / 2),
        "tweedie:1.5": random.gamma(random.poisson(mean), 1.0),
    }[loss]
    return frame, np.array(labels, float), offset, random.integers(SITES, size=ROWS)


def design_of(frame):
    levels = [frame.region == level for level in ("north", "west")]
    return np.column_stack([frame.age, *levels, frame.income, np.ones(len(frame))])


def reference(loss, kind, design, labels, sites=None, **arguments):
    """Return statsmodels' fit and its covariance."""
    model = sm.GLM(labels, design, FAMILIES[loss], **arguments)
    how = {"tol": 1e-13, "tol_criterion": "params"}
    if kind != "site":
        found = model.fit(cov_type="nonrobust" if kind == "model" else "HC0", **how)
        return found, found.cov_params()
    clusters = {"groups": sites, "use_correction": False}
    found = model.fit(cov_type="cluster", cov_kwds=clusters, **how)
    count = len(set(sites))
    return found, found.cov_params() * count / (count - 1)


def fit(features, labels, loss, kind="model", **keywords):
    if "sites" not in keywords:
        keywords.setdefault("agents", 3)
    keywords = {"intercept": True, "graph": "star", **keywords}
    return mpiopt.fit(features, labels, loss=loss, errors=kind, **keywords)


def estimates(model):
    return np.append(model["coefficients"], model["intercept"])


def assert_same_covariance(found, expected, tolerance=1e-7):
    errors = np.sqrt(expected.diagonal())
    assert_allclose(
        found / errors / errors[:, None], expected / errors / errors[:, None], 0, tolerance
    )


def caveat(model, words):
    """Return the one caveat with these words."""
    (found,) = [text for text in model["caveats"] if words in text]
    return found


@each_kind
@pytest.mark.parametrize("loss", FAMILIES)
def test_the_table_is_that_of_statsmodels(loss, kind):
    frame, labels, offset, sites = sample(loss)
    model = fit(frame, labels, loss, kind, offset=offset, sites=sites).model
    expected, covariance = reference(loss, kind, design_of(frame), labels, sites, offset=offset)
    assert model["features"] == ["age", "region=north", "region=west", "income"]
    assert model["references"] == ["region=east"]
    assert model["caveats"] == []
    assert_allclose(estimates(model), expected.params, rtol=1e-7)
    assert_same_covariance(model["covariance"], covariance)
    assert model["degrees_of_freedom"] == expected.df_resid
    assert_allclose(
        [model["deviance"], model["null_deviance"], model["dispersion"]],
        [expected.deviance, expected.null_deviance, expected.scale],
        rtol=1e-8,
    )
    if kind != "site":
        assert_allclose(model["z_values"], expected.tvalues, rtol=1e-6)
        assert_allclose(model["p_values"], expected.pvalues, rtol=1e-5)
        assert_allclose(model["intervals"], expected.conf_int(), rtol=1e-5)


@each_kind
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("loss", ["gamma", "poisson"])
def test_weights_are_precisions_and_weightless_rows_do_not_count(loss, kind):
    frame, labels, _, sites = sample(loss)
    weights = np.random.default_rng(1).uniform(0.2, 1.5, ROWS) * (sites > 0)
    model = fit(frame, labels, loss, kind, sample_weight=weights, sites=sites).model
    kept = sites > 0
    rows = design_of(frame)[kept], labels[kept], sites[kept]
    expected, covariance = reference(loss, kind, *rows, var_weights=weights[kept])
    assert_same_covariance(model["covariance"], covariance)
    assert_allclose(model["deviance"], expected.deviance)
    assert_allclose(model["null_deviance"], expected.null_deviance)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"scale": "standard"}, {"scale": "maxabs"}, {"mixing": "chebyshev"}],
    ids=str,
)
def test_timestamps_keep_their_digits(keywords):
    frame, labels, _, _ = sample("logistic")
    design = design_of(frame)
    _, covariance = reference("logistic", "robust", design, labels)
    start = 1.7e9
    model = fit(frame.assign(age=frame.age + start), labels, "logistic", "robust", **keywords).model
    shift = np.eye(5)
    shift[-1, 0] = -start
    assert_same_covariance(model["covariance"], shift @ covariance @ shift.T, 1e-6)
    assert model["caveats"] == []


def test_a_published_method_in_the_users_coordinates_gets_the_same_table():
    frame, labels, _, _ = sample("poisson")
    model = fit(frame, labels, "poisson", method="ada-disgrem", scale="standard").model
    _, covariance = reference("poisson", "model", design_of(frame), labels)
    assert_same_covariance(model["covariance"], covariance, 1e-6)


def test_longley_has_its_certified_standard_errors():
    data = sm.datasets.longley.load_pandas()
    model = fit(data.exog, data.endog, "squares").model
    certified = [84.9149257747669, 0.334910077722432e-1, 0.488399681651699, 0.214274163161675]
    certified += [0.226073200069370, 455.478499142212, 890420.383607373]
    assert_allclose(model["standard_errors"], certified, rtol=1e-9)


@pytest.mark.parametrize("scale", ["none", "standard"])
def test_sparse_rows(scale):
    random = np.random.default_rng(2)
    features = sparse.random_array((2400, 30), density=0.1, rng=random, format="csr")
    labels = random.poisson(np.exp(features @ random.normal(0, 0.3, 30)))
    model = fit(features, labels, "poisson", "robust", scale=scale).model
    design = np.column_stack([features.toarray(), np.ones(2400)])
    assert_same_covariance(model["covariance"], reference("poisson", "robust", design, labels)[1])


def test_a_ridge_has_the_covariance_of_its_closed_form():
    frame, labels, _, _ = sample("squares")
    model = fit(frame, labels, "squares", l2=0.3).model
    design = design_of(frame)
    hat = np.linalg.solve(design.T @ design + ROWS * 0.3 * np.diag([1, 1, 1, 1, 0]), design.T)
    residuals = labels - design @ hat @ labels
    assert_same_covariance(model["covariance"], hat @ hat.T * (residuals @ residuals) / (ROWS - 5))
    assert "bias" in caveat(model, "ridge penalty")


@pytest.mark.parametrize("unit", [1.0, 1e9])
@pytest.mark.parametrize("scale", ["none", "standard"])
def test_a_coefficient_at_its_bound_is_taken_as_known(scale, unit):
    frame, labels, _, _ = sample("poisson")
    frame.age *= unit
    upper = np.array([0.002 / unit, *[np.inf] * 4])
    model = fit(frame, labels, "poisson", upper=upper, scale=scale).model
    offset = model["coefficients"][0] * frame.age
    _, covariance = reference("poisson", "model", design_of(frame)[:, 1:], labels, offset=offset)
    assert model["notes"] == ["at a bound", "", "", "", ""]
    assert np.isnan(model["covariance"][0]).all()
    assert_same_covariance(model["covariance"][1:, 1:], covariance, 1e-6)
    assert fit(frame, labels, "poisson", upper=10.0, scale=scale).model["caveats"] == []


@pytest.mark.parametrize(("l1", "zeros"), [(0.08, [1]), (100.0, [0, 1, 2, 3])])
def test_a_lasso_has_errors_for_what_it_selects_and_no_tests(l1, zeros):
    frame, labels, _, _ = sample("squares")
    model = fit(frame, labels, "squares", l1=l1, scale="standard").model
    design = design_of(frame)
    kept = np.delete(np.arange(5), zeros)
    residuals = labels - design @ estimates(model)
    inverse = np.linalg.inv(design[:, kept].T @ design[:, kept])
    covariance = inverse * (residuals @ residuals) / (ROWS - len(kept))
    assert_same_covariance(model["covariance"][np.ix_(kept, kept)], covariance)
    assert np.isnan(model["standard_errors"][zeros]).all()
    assert np.isnan(model["p_values"]).all()
    assert caveat(model, "selects and shrinks")


def test_huber_has_the_sandwich_of_an_m_estimator_and_no_deviance():
    frame, labels, _, _ = sample("squares")
    model = fit(frame, labels, "huber", "robust").model
    design = design_of(frame)
    residuals = design @ estimates(model) - labels
    roots = np.hypot(1, residuals)
    influence = np.linalg.solve(design.T / roots**3 @ design, design.T * residuals / roots)
    assert_same_covariance(model["covariance"], influence @ influence.T)
    assert np.isnan([model["deviance"], model["dispersion"]]).all()


def test_the_reference_level_is_known_to_prediction(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame, labels, _, _ = sample("poisson")
    fit(frame, labels, "poisson", scale="standard", output="run.h5")
    expected, _ = reference("poisson", "model", design_of(frame), labels)
    is_east = (frame.region == "east").to_numpy()
    frame[is_east].to_csv("east.csv", index=False)
    assert main(["predict", "run.h5", "--data", "east.csv"]) == 0
    out, err = capsys.readouterr()
    assert_allclose(np.array(out.split()[1:], float), expected.fittedvalues[is_east])
    assert err == ""


def test_a_new_level_is_said_to_count_as_the_reference(caplog):
    frame, labels, _, _ = sample("poisson")
    result = fit(frame, labels, "poisson")
    new, east = result.predict(frame.iloc[[0, 0]].assign(region=["south", "east"]))
    assert new == east
    assert caplog.messages[0].endswith("is predicted as the reference level 'east'")


@pytest.mark.parametrize("keywords", [{}, {"missing": "mean", "scale": "standard"}], ids=str)
def test_levels_that_are_numbers_ascend_from_the_reference(keywords):
    frame, labels, _, _ = sample("poisson")
    frame.insert(1, "dose", np.resize([20, 5, 100, -2.5, 10], ROWS))
    keywords = {"categorical": "dose", **keywords}
    result = fit(frame, labels, "poisson", **keywords)
    doses = [frame.dose == dose for dose in (5, 10, 20, 100)]
    design = np.column_stack([frame.age, *doses, design_of(frame)[:, 1:]])
    expected, _ = reference("poisson", "model", design, labels)

    def levels(names):
        return [float(name.removeprefix("dose=")) for name in names if "dose" in name]

    assert levels(result.model["references"]) == [-2.5]
    assert levels(result.model["features"]) == [5, 10, 20, 100]
    assert_allclose(estimates(result.model), expected.params, rtol=1e-6)
    assert_allclose(result.predict(frame), expected.fittedvalues)
    plain = fit(frame, labels, "poisson", None, **keywords).model
    assert levels(plain["features"]) == [-2.5, 10, 100, 20, 5]


def test_a_reference_level_without_an_intercept_is_pointed_out():
    frame, labels, _, _ = sample("squares")
    assert "region=east" in caveat(
        fit(frame, labels, "squares", intercept=False).model, "intercept"
    )
    assert fit(frame.assign(one=1.0), labels, "squares", intercept=False).model["caveats"] == []


@pytest.mark.parametrize("scale", ["none", "standard"])
def test_collinear_columns_have_no_errors_and_leave_the_others_theirs(scale, caplog):
    frame, labels, _, _ = sample("gamma")
    model = fit(frame.assign(born=2024 - frame.age), labels, "gamma", scale=scale).model
    _, covariance = reference("gamma", "model", design_of(frame), labels)
    assert model["notes"] == ["collinear", "", "", "", "collinear", "collinear"]
    assert np.isnan(model["covariance"][[0, 4, 5]]).all()
    assert_same_covariance(model["covariance"][1:4, 1:4], covariance[1:4, 1:4])
    assert caveat(model, "'age', 'born', the intercept") in caplog.messages


@pytest.mark.parametrize(
    ("loss", "kind"), [("logistic", "robust"), ("poisson", "site"), ("tweedie:1.5", "model")]
)
def test_a_level_without_events_has_no_errors_and_the_rest_are_those_without_it(loss, kind):
    frame, labels, _, sites = sample(loss)
    kept = (frame.region != "north").to_numpy()
    model = fit(frame, labels * kept, loss, kind, sites=sites).model
    others = [0, 2, 3, 4]
    design = design_of(frame)[kept][:, others]
    expected, covariance = reference(loss, kind, design, labels[kept], sites[kept])
    assert "region=north" in caveat(model, "separation")
    assert np.isnan([model["standard_errors"][1], model["p_values"][1]]).all()
    if kind == "model":
        covariance = covariance * model["dispersion"] / expected.scale
    assert_same_covariance(model["covariance"][np.ix_(others, others)], covariance, 1e-4)


def test_separation_within_a_full_set_of_indicators_leaves_the_other_errors():
    frame, labels, _, _ = sample("logistic")
    features = np.column_stack([frame.age, pd.get_dummies(frame.region)]).astype(float)
    model = fit(features, labels * (frame.region != "north"), "logistic").model
    assert caveat(model, "separation")
    assert np.isfinite(model["standard_errors"]).tolist() == [True, False, False, False, False]


def test_complete_separation_leaves_no_errors():
    frame, _, _, _ = sample("logistic")
    model = fit(frame, frame.age > 50, "logistic", "robust").model
    assert caveat(model, "separation")
    assert np.isnan(model["covariance"]).all()


@pytest.mark.parametrize(
    "limit", [{"max_iter": 1}, {"tol": 0.1, "method": "tracked-lbfgs"}], ids=str
)
def test_a_fit_that_stops_short_has_no_errors(limit):
    frame, labels, _, _ = sample("poisson")
    model = fit(frame, 1e6 * labels, "poisson", **limit).model
    assert set(model["notes"]) == {"not converged"}
    assert np.isnan(model["covariance"]).all()


@each_kind
def test_an_exact_fit_has_no_errors(kind):
    frame, labels, _, sites = sample("squares")
    model = fit(frame.assign(copy=2 * labels + 1), labels, "squares", kind, sites=sites).model
    assert caveat(model, "the fit is exact")
    assert np.isnan(model["p_values"]).all()


def test_a_saturated_model_has_errors_only_if_its_dispersion_is_known():
    features = np.array([[0.0], [1.0]])
    model = fit(features, [4.0, 9.0], "poisson", agents=2).model
    assert_allclose(model["standard_errors"], np.sqrt([1 / 4 + 1 / 9, 1 / 4]))
    for loss, kind in ("squares", "model"), ("poisson", "robust"):
        model = fit(features, [4.0, 9.0], loss, kind, agents=2).model
        assert caveat(model, "no residual degrees of freedom")
        assert np.isnan(model["standard_errors"]).all()


def test_doubtful_sites_are_pointed_out():
    frame, labels, _, sites = sample("squares")
    model = fit(frame, labels, "squares", "site", sites=sites % 3).model
    assert set(model["notes"]) == {"few sites; singular covariance"}
    assert np.isfinite(model["covariance"]).all()
    assert caveat(fit(frame, labels, "squares", "site", agents=SITES).model, "dealt out")


@pytest.mark.parametrize("codes", [(0, 1), (1, 0), (1, 2), (2024e9, 2023e9)], ids=str)
@pytest.mark.parametrize("case", ["row", "site", "large site"])
def test_a_feature_that_marks_one_site_or_row_is_pointed_out_in_any_coding(case, codes):
    frame, labels, _, sites = sample("poisson")
    if case == "large site":
        sites[150:] = 3
    is_marked = np.arange(ROWS) == labels.argmax() if case == "row" else sites == 3
    features = frame[["age"]].assign(own=np.take(codes, 1 * is_marked))
    model = fit(
        features, labels, "poisson", "robust" if case == "row" else "site", sites=sites
    ).model
    assert model["notes"][1] == f"one {case.split()[-1]}"
    assert case == "large site" or not model["notes"][0]


def test_a_dominant_site_is_pointed_out():
    frame, labels, _, sites = sample("poisson")
    sites[:] = np.minimum(np.arange(ROWS), 21)
    model = fit(frame[["age"]], labels, "poisson", "site", sites=sites).model
    assert model["notes"] == ["one site"] * 2


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_the_effective_number_of_sites_is_that_of_the_partial_leverages(storage):
    frame, labels, _, sites = sample("squares")
    others = design_of(frame)
    treated = 1.0 * (sites < 3)
    residuals = sm.OLS(treated, others).fit().resid
    leverages = np.bincount(sites, residuals**2) / (residuals @ residuals)
    features = storage(np.c_[treated, others[:, :-1]])
    model = fit(features, labels, "squares", "site", sites=sites, scale="standard").model
    assert model["notes"] == ["leverage", *[""] * 5]
    assert caveat(model, f"as few as {1 / (leverages @ leverages):.1f} of {SITES}")


@pytest.mark.parametrize("kind", ["robust", "site"])
@pytest.mark.parametrize("seed", range(3))
def test_sites_of_ordinary_unequal_sizes_get_no_caveat(seed, kind):
    frame, labels, _, _ = sample("poisson", seed)
    sizes = np.linspace(1, 8, 25)
    sites = np.random.default_rng(seed).choice(25, ROWS, p=sizes / sizes.sum())
    model = fit(frame.assign(treated=sites % 2), labels, "poisson", kind, sites=sites).model
    assert model["caveats"] == []


@pytest.mark.parametrize(
    ("level", "noted"), [("abroad", [1, 2, 3, 5]), ("unknown", [2])], ids=["reference", "other"]
)
def test_a_level_of_one_row_is_pointed_out_for_robust_errors(level, noted):
    frame, labels, _, _ = sample("squares")
    frame.loc[0, "region"] = level
    model = fit(frame, labels, "squares", "robust").model
    assert [index for index, note in enumerate(model["notes"]) if note == "one row"] == noted


def test_a_fit_that_diverges_is_not_called_exact():
    frame, labels, _, _ = sample("squares")
    result = fit(frame, labels, "squares", method="extra", options={"step_size": 1.0})
    assert result.status == "diverged"
    assert set(result.model["notes"]) == {"not converged"}
    assert np.isnan(result.model["covariance"]).all()


def test_the_sites_own_means_have_no_clustered_variance():
    _, labels, _, sites = sample("squares")
    features = np.eye(SITES)[sites, 1:]
    model = fit(features, labels, "squares", "site", sites=sites).model
    assert np.isnan(model["standard_errors"]).all()


def test_overdispersed_counts_are_pointed_out_for_model_based_errors():
    frame, labels, _, _ = sample("poisson")
    assert caveat(fit(frame, 4 * labels, "poisson").model, "overdispersion")
    assert fit(frame, 4 * labels, "poisson", "robust").model["caveats"] == []


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"loss": "softmax"}, "softmax"),
        ({"loss": "huber"}, "huber"),
        ({"class_weight": "balanced"}, "class_weight"),
        ({"weighting": "agents"}, "weighting"),
        ({"nonconvex": 0.1}, "nonconvex"),
        ({"scale": "standard", "intercept": False}, "needs `intercept`"),
        ({"kind": "site", "agents": 1}, "only one has rows"),
        ({"kind": "robustt"}, "did you mean 'robust'"),
    ],
)
def test_what_can_have_no_table_is_refused(keywords, words):
    frame, labels, _, _ = sample("logistic")
    with pytest.raises(InputError, match=words):
        fit(frame, labels, **{"loss": "logistic", **keywords})


def test_a_covariance_beyond_the_memory_is_refused():
    with pytest.raises(InputError, match="covariance of 300,001 coefficients needs"):
        fit(sparse.eye_array(6, 300_000), np.arange(6) % 2, "logistic")


def test_refusals_come_before_any_cross_validation(monkeypatch):
    monkeypatch.setattr(Validation, "run", lambda _: pytest.fail("the path has begun"))
    frame, labels, _, _ = sample("logistic")
    with pytest.raises(InputError, match="only one has rows"):
        fit(frame, labels, "logistic", "site", agents=1, l2="cv")
    with pytest.raises(InputError, match="covariance of 300,001 coefficients needs"):
        fit(sparse.eye_array(6, 300_000), np.arange(6) % 2, "logistic", folds=2)


def test_proportions_are_refused_with_the_way_to_give_grouped_counts():
    random = np.random.default_rng(3)
    dose = random.normal(size=(40, 1))
    trials = random.integers(1, 9, 40)
    events = random.binomial(trials, 1 / (1 + np.exp(-dose[:, 0])))
    for shares in events / trials, random.random(2000), np.resize([0, 0.5, 1], 40):
        with pytest.raises(InputError, match="proportions, give each group two rows"):
            fit(np.resize(dose, (len(shares), 1)), shares, "logistic")
    with pytest.raises(InputError, match="softmax") as refusal:
        fit(dose, events, "logistic")
    assert "proportions" not in str(refusal.value)

    counts = np.array([events, trials - events])
    rows = np.vstack([dose, dose]), np.repeat([1, 0], 40)
    model = fit(*rows, "logistic", sample_weight=counts.ravel()).model
    expected, covariance = reference("logistic", "model", np.c_[dose, np.ones(40)], counts.T)
    assert_allclose(estimates(model), expected.params, rtol=1e-7)
    assert_same_covariance(model["covariance"], covariance)


@pytest.fixture
def table_file(tmp_path, monkeypatch):
    """A file with a collinear column, whose name a spreadsheet would take for a formula."""
    monkeypatch.chdir(tmp_path)
    frame, labels, _, _ = sample("gamma")
    frame.assign(**{"=twice": 2 * frame.age, "cost": labels}).to_csv("rows.csv", index=False)
    return "rows.csv"


def test_ranks_and_a_resume_give_the_same_table(table_file, capsys):
    options = {"loss": "gamma", "intercept": True, "l2": 0.0, "errors": "site"}
    whole = fit_file(table_file, **options).model
    stored = {"output": "run.h5", "resume": True}
    assert "covariance" not in fit_file(table_file, {**stored, "max_time": 0}, **options).model
    assert main(["show", "run.h5"]) == 0
    assert "no regression table until" in capsys.readouterr().err

    flags = (
        "--loss gamma --intercept --errors site --agents 3 --graph path --output run.h5 --resume"
    )
    resumed = run("--data", table_file, *flags.split(), ranks=2)
    assert "clustered by 3 sites" in resumed.stdout
    assert resumed.stderr.count("mpiopt: warning: too few sites") == 1
    found = mpiopt.load("run.h5").model
    for name, value in whole.items():
        assert_array_equal(found[name], value, name)
    with pytest.raises(InputError, match="errors was 'site' and is now 'model'"):
        fit_file(table_file, stored, **{**options, "errors": "model"})


def test_show_prints_the_table_and_writes_it_as_csv(table_file, capsys):
    model = fit(pd.read_csv(table_file), "cost", "gamma", output="run.h5").model

    def show(*arguments, code=0):
        assert main(["show", *arguments]) == code
        return capsys.readouterr()

    lines = {line.split()[0]: line.split()[1:] for line in show("run.h5").out.splitlines() if line}
    columns = [model[name] for name in ("standard_errors", "z_values", "p_values", "intervals")]
    numbers = np.column_stack([estimates(model), *columns])
    assert_allclose(np.array(lines["region=west"], float), numbers[2], rtol=5e-3)
    assert lines["age"][1:] == ["-"] * 5 + ["collinear"]
    assert_allclose(float(lines["deviance"][0]), model["deviance"])
    assert lines["caveat"][0] == "collinear"
    assert json.loads(show("run.h5", "--json").out)["model"]["standard_errors"][0] is None

    assert "collinear" in show("run.h5", "--csv", "table.csv").err
    with open("table.csv") as file:
        text = file.read()
    _, *rows = csv.reader(text.splitlines())
    assert [row[0] for row in rows[-2:]] == ["'=twice", "(intercept)"]
    assert_array_equal([[float(cell or "nan") for cell in row[1:-1]] for row in rows], numbers)
    assert show("--csv", "run.h5").out == text
    assert "--overwrite" in show("run.h5", "--csv", "table.csv", code=2).err
    assert "replace the result" in show("run.h5", "--csv", "run.h5", "--overwrite", code=2).err
