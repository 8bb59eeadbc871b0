"""Cross-validation on raw columns and labels, and on fits that are flat in some direction."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import Ridge

import mpiopt
from mpiopt import InputError
from mpiopt.estimators import Regressor

SITES = np.arange(120) % 2
BY_SITE = {"intercept": True, "sites": SITES, "folds": "sites"}


def raw_rows():
    """Return a Unix time and two columns of unit size, and a margin that only those explain."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(len(SITES), 3))
    margins = X[:, 1] - X[:, 2] + rng.normal(size=len(SITES)) / 2
    X[:, 0] = 1.7e9 + 1e7 * X[:, 0]
    return X, margins


def test_a_rare_level_has_its_exact_loss_at_the_least_penalty():
    # The level's rows are all positive at one site and all negative at the other.
    X, margins = raw_rows()
    X[:, 1] *= 1e-4
    X = np.column_stack([X, np.arange(len(X)) < 4])
    y = np.where(X[:, 3], SITES, margins > 0)
    model = mpiopt.fit(X, y, l2="cv", **BY_SITE).model
    assert np.isfinite(model["path_fit_loss"]).all()

    A = np.column_stack([(X - X.mean(axis=0)) / X.std(axis=0), np.ones(len(X))])
    A[:, 3] = X[:, 3]
    ridge = model["path_penalty"][-1] * np.array([*X.std(axis=0)[:3] ** -2, 1, 0])
    signs = 2 * y - 1
    for site in 0, 1:
        train = (signs[:, None] * A)[site != SITES]
        x = np.zeros(5)
        for _ in range(100):
            p = expit(-train @ x)
            hessian = train.T * (p * (1 - p)) @ train / len(p) + np.diag(ridge)
            x -= np.linalg.solve(hessian, ridge * x - p @ train / len(p))
        expected = np.logaddexp(0, -signs * (A @ x))[site == SITES].mean()
        assert model["path_fold_loss"][site, -1] == pytest.approx(expected, rel=1e-5)


def test_a_fit_that_interpolates_has_its_exact_loss_without_hessians():
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(20, 60)), rng.normal(size=20)
    how = {"loss": "squares", "method": "tracked-lbfgs", **BY_SITE, "sites": SITES[:20]}
    found = mpiopt.fit(X, y, l2=1e-7, **how).model["site_loss"][0]
    predictions = Ridge(1e-6, solver="svd").fit(X[1::2], y[1::2]).predict(X[::2])
    # The ridge's bound vouches for four digits.
    assert found == pytest.approx(np.mean((predictions - y[::2]) ** 2) / 2, rel=1e-4)


def test_a_lasso_on_raw_columns_reaches_the_small_ones_and_warns(caplog):
    X, y = raw_rows()
    model = mpiopt.fit(X, y, loss="squares", l1="cv", mixing="chebyshev", **BY_SITE).model
    np.testing.assert_allclose(model["coefficients"][1:], [1, -1], atol=0.2)
    np.testing.assert_allclose(model["path_spread"], X.std(axis=0))
    assert model["path_fit_loss"][0] == pytest.approx(y.var() / 2)
    assert "scales differ" in caplog.text and "`scale" in caplog.text


def test_a_loss_that_always_overflows_ends_the_run():
    X, margins = raw_rows()
    y = np.round(np.exp(margins))
    X[0, 1], y[0] = 1e12, 0
    result = mpiopt.fit(X[:, 1:], y, loss="poisson", l2="cv", scale="standard", **BY_SITE)
    assert result.status == "diverged" and "path_loss" not in result.model
    assert "overflows at every penalty" in result.message


def test_a_huber_path_starts_near_the_null_model_in_any_units():
    X, margins = raw_rows()
    model = mpiopt.fit(X[:, 1:], 3e4 * margins, loss="huber", l2="cv", **BY_SITE).model
    first, last = abs(model["path_coefficients"][[0, -1]]).max(axis=1)
    assert first < 0.05 * last and last == pytest.approx(3e4, rel=0.2)


def test_sites_that_are_dealt_at_random_are_pointed_out(caplog):
    X, margins = raw_rows()
    mpiopt.fit(X, margins > 0, **BY_SITE)
    assert "dealt at random" not in caplog.text
    mpiopt.fit(X, margins > 0, agents=2, folds="sites")
    assert "dealt at random" in caplog.text


def test_an_array_of_folds_is_refused_in_brief():
    X, margins = raw_rows()
    with pytest.raises(InputError, match="pass the folds as `sites`"):
        mpiopt.fit(X, margins > 0, folds=SITES)


def test_an_estimator_has_the_penalties_that_were_used():
    X, y = raw_rows()
    lasso = Regressor(l1="cv", l2=0.01, folds=2, agents=1).fit(X[:, 1:], y)
    assert (lasso.l1_, lasso.l2_) == (lasso.result_.model["path_chosen"], 0.01)
