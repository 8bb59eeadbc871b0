"""Cross-validation against scikit-learn on the same folds, and on data that strain it."""

import logging
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_svmlight_file
from sklearn.impute import SimpleImputer
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight

import mpiopt
from mpiopt import InputError
from mpiopt.models.selection import choice
from mpiopt.network.transport.network import Ledger
from mpiopt.solver.costs import Costs
from tests.support import shared

CHECKED = (0, 7, 21, 35, 49)
SITES = np.repeat(["north", "south", "west"], [30, 50, 40])


def rows(seed=0, features=4):
    """Return raw features that differ between the sites, and a margin that is linear in them."""
    rng = np.random.default_rng(seed)
    unit = rng.normal(size=(len(SITES), features)) + (SITES == "west")[:, None]
    margins = unit[:, :3] @ [1.0, -0.7, 0.4] + rng.normal(size=len(SITES))
    return unit * np.geomspace(0.01, 100, features) + 3, margins


def by_site(losses_of):
    """Return the losses of all rows, of which `losses_of(train, test)` gives a site's."""
    losses = np.empty(len(SITES))
    for site in np.unique(SITES):
        losses[site == SITES] = losses_of(site != SITES, site == SITES)
    return losses


def site_means(losses):
    return pd.Series(losses).groupby(SITES).mean().to_numpy()


def test_a_lasso_path_matches_a_pipeline_and_ends_in_a_plain_fit():
    X, y = rows()
    how = {"loss": "squares", "intercept": True, "scale": "standard", "sites": SITES, "l2": 0.01}
    result = mpiopt.fit(X, y, l1="cv", folds="sites", **how)
    model = result.model
    penalties = model["path_penalty"]
    largest = abs(StandardScaler().fit_transform(X).T @ (y - y.mean())).max() / len(y)
    np.testing.assert_allclose(penalties, np.geomspace(largest, 1e-4 * largest, 50), rtol=1e-8)
    assert model["path_nonzeros"][0] == 0 < model["path_nonzeros"][1]

    best = model["path_loss"].argmin()
    for index in (*CHECKED, best):
        l1 = penalties[index]
        net = ElasticNet(l1 + 0.01, l1_ratio=l1 / (l1 + 0.01), tol=1e-13, max_iter=10**5)
        pipeline = make_pipeline(StandardScaler(), net)

        def losses_of(train, test, pipeline=pipeline):
            return (pipeline.fit(X[train], y[train]).predict(X[test]) - y[test]) ** 2 / 2

        held_out = by_site(losses_of)
        assert model["path_loss"][index] == pytest.approx(held_out.mean(), rel=2e-6)
        fitted = losses_of(slice(None), slice(None))
        found = model["path_coefficients"][index] * pipeline[0].scale_
        np.testing.assert_allclose(found, net.coef_, atol=1e-5)
    np.testing.assert_allclose(model["site_loss"], site_means(held_out), rtol=1e-5)
    np.testing.assert_allclose(model["site_fit_loss"], site_means(fitted), rtol=1e-5)
    variance = np.average((site_means(held_out) - held_out.mean()) ** 2, weights=[30, 50, 40])
    assert model["path_standard_error"][best] == pytest.approx(np.sqrt(variance / 2), rel=1e-4)

    assert model["path_chosen"] == penalties[best]
    plain = mpiopt.fit(X, y, l1=model["path_chosen"], **how)
    assert result.status == "converged"
    np.testing.assert_array_equal(result.x, plain.x)
    assert result.bytes > plain.bytes + model["path_bytes"]


def test_means_scales_and_class_weights_are_learnt_inside_each_fold():
    X, margins = rows(1)
    y = margins > 1
    X[::7, 0] = np.nan
    how = {"scale": "standard", "missing": "mean", "class_weight": "balanced"}
    model = mpiopt.fit(X, y, l2="cv", intercept=True, sites=SITES, folds="sites", **how).model
    assert 0 < model["path_loss"].argmin() < 49
    for index in CHECKED:

        def losses_of(train, test, l2=model["path_penalty"][index]):
            settings = {"class_weight": "balanced", "solver": "newton-cholesky", "tol": 1e-12}
            logistic = LogisticRegression(C=1 / (l2 * train.sum()), **settings)
            pipeline = make_pipeline(SimpleImputer(), StandardScaler(), logistic)
            scores = pipeline.fit(X[train], y[train]).decision_function(X[test])
            return np.logaddexp(0, np.where(y[test], -scores, scores))

        expected = np.average(by_site(losses_of), weights=compute_sample_weight("balanced", y))
        assert model["path_loss"][index] == pytest.approx(expected, rel=2e-6)


def test_the_largest_l1_penalty_allows_for_the_offset_and_the_bounds():
    X, margins = rows(2)
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.1, 10, len(X))
    y = rng.poisson(exposure * np.exp(-margins / 2))
    how = {"loss": "poisson", "intercept": True, "scale": "standard", "agents": 2, "folds": 2}
    model = mpiopt.fit(X, y, l1="cv", lower=0, offset=np.log(exposure), **how).model
    residuals = y - exposure * y.sum() / exposure.sum()
    slopes = StandardScaler().fit_transform(X).T @ residuals / len(y)
    assert slopes.max() < abs(slopes).max()
    assert model["path_penalty"][0] == pytest.approx(slopes.max(), rel=1e-8)
    assert model["path_coefficients"].min() == 0


def test_folds_with_a_fixed_penalty_report_the_held_out_loss():
    X, margins = rows(3)
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.1, 10, len(X))
    y = rng.poisson(exposure * np.exp(margins / 2))
    how = {"loss": "poisson", "l2": 0.1, "intercept": True, "offset": np.log(exposure)}
    model = mpiopt.fit(X, y, sites=SITES, folds="sites", weighting="agents", **how).model

    def losses_of(train, test):
        # Each site weighs the same, and a rate weighs as much as its exposure.
        shares = 1 / pd.Series(SITES).map(pd.Series(SITES).value_counts()).to_numpy() / 2
        weights = (shares * exposure)[train]
        poisson = PoissonRegressor(alpha=0.1 / weights.sum(), solver="newton-cholesky", tol=1e-12)
        poisson.fit(X[train], (y / exposure)[train], weights)
        means = exposure[test] * poisson.predict(X[test])
        return means - y[test] * np.log(means)

    assert model["path_penalty"].tolist() == [0.1]
    assert model["path_loss"][0] == pytest.approx(site_means(by_site(losses_of)).mean(), rel=2e-6)


def test_random_folds_of_a_softmax_model_match_scikit_learn(monkeypatch):
    X, margins = rows(4)
    X = StandardScaler().fit_transform(X)
    y = np.digitize(margins, [-0.5, 1.0])
    made = []
    make_folds = choice.make_folds
    monkeypatch.setattr(choice, "make_folds", lambda *a: made.append(make_folds(*a)) or made[0])
    model = mpiopt.fit(X, y, loss="softmax", l2=0.02, intercept=True, sites=SITES, folds=4).model
    folds = np.concatenate(made[0].of_rows)
    for fold, found in enumerate(model["path_fold_loss"][:, 0]):
        train, test = folds != fold, folds == fold
        softmax = LogisticRegression(C=1 / (0.02 * train.sum()), tol=1e-12).fit(X[train], y[train])
        assert found == pytest.approx(log_loss(y[test], softmax.predict_proba(X[test])), rel=3e-6)


def test_a_wide_path_keeps_its_largest_coefficients():
    rng = np.random.default_rng(5)
    X = sparse.random_array((len(SITES), 5100), density=0.0005, rng=rng).tocsr()
    y = X @ rng.normal(size=5100)
    result = mpiopt.fit(X, y, loss="squares", l2="cv", intercept=True, sites=SITES, folds="sites")
    model = result.model
    assert result.settings["merged_columns"] and "path_coefficients" not in model
    for index in CHECKED:

        def ridge(train, l2=model["path_penalty"][index]):
            return Ridge(l2 * len(y[train])).fit(X[train].toarray(), y[train])

        losses = by_site(lambda train, test: (ridge(train).predict(X[test]) - y[test]) ** 2 / 2)
        assert model["path_loss"][index] == pytest.approx(losses.mean(), rel=2e-6)
        expected = ridge(slice(None)).coef_
        found = model["path_largest"][index]
        np.testing.assert_allclose(found, expected[model["path_largest_index"][index]], atol=1e-4)
        assert abs(found).max() == pytest.approx(abs(expected).max(), rel=1e-4)


def test_other_methods_find_the_same_losses():
    X, y = rows(6)
    fit = partial(mpiopt.fit, X, y, loss="squares", l2="cv", scale="standard", agents=3, folds=2)
    expected = fit().model["path_loss"]
    for how in {"mixing": "chebyshev"}, {"compress": "lowrank:2"}:
        np.testing.assert_allclose(fit(**how).model["path_loss"], expected, rtol=3e-6)


def test_a_lasso_path_sends_less_than_ten_cold_fits():
    X, y = load_svmlight_file(shared("data/papers/covtype.binary.40k"))
    fit = partial(mpiopt.fit, X[::10], y[::10], intercept=True, agents=2)
    model = fit(l1="cv", folds=2).model
    cold = fit(l1=model["path_penalty"][25])
    assert model["path_bytes"] < 10 * (cold.bytes + cold.monitor_bytes)


def test_a_level_or_a_column_that_only_one_site_has_is_no_obstacle():
    X, y = rows(7)
    frame = pd.DataFrame({"a": X[:, 0], "only_west": np.where(SITES == "west", X[:, 1], np.nan)})
    frame["kind"] = np.where(SITES == "north", "rare", np.where(y > 0, "high", "low"))
    how = {"loss": "squares", "intercept": True, "scale": "standard", "missing": "mean", "l2": 0.1}
    model = mpiopt.fit(frame, y, sites=SITES, folds="sites", **how).model
    train, test = SITES != "west", SITES == "west"
    others = frame.drop(columns="only_west")
    fitted = mpiopt.fit(others[train], y[train], **how)
    expected = np.mean((fitted.predict(others[test]) - y[test]) ** 2) / 2
    assert np.isfinite(model["site_loss"]).all()
    assert model["site_loss"][2] == pytest.approx(expected, rel=2e-6)


def test_a_site_that_alone_has_a_class_is_not_held_out(caplog):
    X, margins = rows(8)
    y = np.where((SITES == "north") & (margins > 0), "rare", np.where(margins > 1, "high", "low"))
    model = mpiopt.fit(
        X, y, loss="softmax", l2=0.1, intercept=True, sites=SITES, folds="sites"
    ).model
    assert "site 'north' has every row with class 'rare'" in caplog.text
    assert np.isnan(model["site_loss"]).tolist() == [True, False, False]
    assert model["path_loss"][0] == pytest.approx(
        np.average(model["site_loss"][1:], weights=[5, 4])
    )


def test_a_fold_that_is_separable_without_a_penalty_has_no_loss(caplog):
    X = np.tile([[-2.0], [-1.0], [1.0], [2.0]], (3, 1))
    y = X[:, 0] > 0
    y[-1] = False
    result = mpiopt.fit(X, y, l2=0, sites=np.repeat([0, 1, 2], 4), folds="sites")
    assert result.status == "converged"
    assert np.isnan(result.model["site_loss"]).tolist() == [False, False, True]
    assert np.isnan(result.model["path_loss"]).all()
    assert "no held-out loss, since a fit did not converge" in caplog.text


def test_fits_that_do_not_converge_do_not_count(caplog):
    X, margins = rows(9)
    how = {"l2": "cv", "agents": 2, "folds": 2, "scale": "standard"}
    failed = mpiopt.fit(X, margins > 0, max_iter=1, **how)
    assert failed.status == "max_iter" and "path_loss" not in failed.model
    assert "no penalty whose fits converged" in failed.message

    # Four steps are enough under the largest penalties alone.
    model = mpiopt.fit(X, margins > 0, method="tracked-lbfgs", max_iter=4, **how).model
    is_lost = np.isnan(model["path_loss"])
    assert is_lost.any() and model["path_chosen"] in model["path_penalty"][~is_lost]
    assert f"{is_lost.sum()} of the 50 penalties could not be chosen" in caplog.text


@pytest.mark.parametrize("noise, end", [(0.0, "least"), (1e6, "largest")])
def test_a_best_penalty_at_an_end_of_the_path_is_pointed_out(noise, end, caplog):
    # The noise has opposite signs at the two sites, so no slope carries from one to the other.
    x = np.tile(np.arange(-3.0, 4.0), 2)
    sites = np.repeat([-1, 1], 7)
    how = {"loss": "squares", "l2": "cv", "sites": sites, "folds": "sites"}
    with caplog.at_level(logging.INFO, "mpiopt"):
        mpiopt.fit(x[:, None], x * (1 + noise * (sites + 0.1)), **how)
    assert f"is the {end} on the path" in caplog.text
    assert "cross-validation: without site '1' (3 of 3), penalty 1 of 50" in caplog.text


def test_the_result_counts_the_traffic_of_every_fit(monkeypatch):
    ledgers = []
    empty = Ledger.empty
    monkeypatch.setattr(Ledger, "empty", lambda edges: ledgers.append(empty(edges)) or ledgers[-1])
    X, y = rows()
    how = {"loss": "squares", "l2": 0.1, "intercept": True, "agents": 4, "folds": 3}
    result = mpiopt.fit(X, y, **how)
    # Without the totals that it takes over, each ledger holds what its own fit has sent.
    ledgers.clear()
    monkeypatch.setattr(Costs, "enter", lambda *_: None)
    mpiopt.fit(X, y, **how)
    assert result.bytes + result.monitor_bytes == sum(each.edge_bytes.sum() for each in ledgers)


def test_a_table_says_that_its_penalty_was_chosen():
    X, y = rows()
    model = mpiopt.fit(X, y, loss="squares", l2="cv", errors="model", agents=1, folds=2).model
    assert any("cross-validation chose the penalty" in text for text in model["caveats"])


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"l1": "cv", "l2": "cv"}, "exclude each other"),
        ({"l2": "best"}, "a number or cv"),
        ({"l2": "cv", "folds": 1}, "at least 2, or sites"),
        ({"l2": "cv", "folds": 2.5}, "at least 2, or sites"),
        ({"l2": "cv", "folds": 121}, "too many for 120 rows"),
        ({"l2": "cv", "folds": "sites", "agents": 1}, "two sites or more"),
        ({"l2": "cv", "nonconvex": 0.1}, "leave out `nonconvex`"),
        ({"l2": "cv", "x0": np.zeros(9)}, "has 9 entries"),
        ({"l1": "cv", "method": "disgrem"}, "disgrem cannot use `l1`"),
        ({"l1": "cv", "lower": 0, "upper": 0}, "no feature can lower the loss"),
        ({"l1": "cv", "folds": "sites", "sites": rows()[1] > 0}, "cannot cross-validate"),
    ],
)
def test_what_cannot_be_cross_validated_is_refused(keywords, message):
    X, margins = rows()
    with pytest.raises(InputError, match=message):
        mpiopt.fit(X, margins > 0, **keywords)
