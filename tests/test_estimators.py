"""The estimators keep scikit-learn's conventions, and find its coefficients."""

import pickle
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

import mpiopt
from mpiopt.estimators import Classifier, Regressor
from mpiopt.options.table import DATA_OPTIONS, FORMAT_OPTIONS
from mpiopt.solver.request import Request

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(120, 3))
COUNTS = RANDOM.poisson(np.exp(X[:, 0] / 2))
CLASSES = np.array(["none", "One", " several"])[COUNTS.clip(max=2)]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [Classifier, Regressor])
def test_the_checks_of_scikit_learn_pass(kind):
    check_estimator(kind(agents=2))
    check_dataframe_column_names_consistency(kind.__name__, kind(agents=2))


def test_the_parameters_are_the_keywords_of_fit():
    keywords = {option.keyword for option in DATA_OPTIONS if option not in FORMAT_OPTIONS}
    keywords |= {field.name for field in fields(Request)} | {"callback", "comm"}
    keywords -= {"data", "label", "sample_weight", "offset", "site", "problem", "x0_name"}
    assert mpiopt.estimators.Classifier().get_params().keys() == keywords


@pytest.mark.parametrize("labels", [COUNTS > 0, CLASSES], ids=["two", "three"])
def test_a_classifier_is_logistic_regression(labels):
    by_class = {labels[0]: 3.0}
    weight = len(X) + 2 * (labels == labels[0]).sum()
    found = Classifier(l2=1 / weight, class_weight=by_class, agents=2).fit(X, labels)
    peer = LogisticRegression(class_weight=by_class, solver="newton-cg", tol=1e-12).fit(X, labels)
    np.testing.assert_array_equal(found.classes_, peer.classes_)
    np.testing.assert_array_equal(found.predict(X), peer.predict(X))
    np.testing.assert_allclose(found.coef_, peer.coef_, atol=1e-6)
    np.testing.assert_allclose(found.intercept_, peer.intercept_, atol=1e-6)
    for method in "decision_function", "predict_proba", "predict_log_proba":
        np.testing.assert_allclose(getattr(found, method)(X), getattr(peer, method)(X), atol=1e-6)


def test_every_column_of_a_frame_has_its_coefficients():
    frame = pd.DataFrame({"id": np.arange(120), "flag": X[:, 0] > 0, "kind": CLASSES[::-1]})
    found = Regressor(loss="poisson", l2=0.1, agents=2).fit(frame, pd.Series(COUNTS)[::-1])
    encoded = pd.get_dummies(frame.assign(kind=frame["kind"].str.strip()), prefix_sep="=")
    encoded = encoded[found.feature_names_]
    peer = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12)
    peer.fit(encoded, COUNTS[::-1])
    assert found.coef_.shape == (5,)
    np.testing.assert_allclose(found.coef_, peer.coef_, atol=1e-7)
    np.testing.assert_allclose(found.predict(frame), peer.predict(encoded), rtol=1e-6)


def test_a_search_over_a_pipeline_in_two_processes():
    def search(estimator, name, values, jobs):
        steps = make_pipeline(StandardScaler(), clone(estimator))
        return GridSearchCV(steps, {name: values}, cv=2, n_jobs=jobs).fit(X, COUNTS)

    found = search(Regressor(agents=2), "regressor__l2", [0.01, 1], jobs=2)
    peer = search(Ridge(), "ridge__alpha", [0.6, 60], jobs=1)
    scores = [each.cv_results_["mean_test_score"] for each in (found, peer)]
    np.testing.assert_allclose(*scores, atol=1e-7)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).predict(X), found.predict(X))


def test_a_fit_that_does_not_converge_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert Classifier(max_iter=1).fit(X, CLASSES).n_iter_ == 1


@pytest.mark.parametrize("estimator", [Classifier(loss="squares"), Regressor(loss="logistic")])
def test_a_loss_of_the_other_kind_is_refused(estimator):
    with pytest.raises(mpiopt.InputError, match="`loss"):
        estimator.fit(X, COUNTS > 0)


def test_a_weight_for_a_misspelt_class_is_refused():
    with pytest.raises(mpiopt.InputError, match="'one', which is no class"):
        Classifier(class_weight={"one": 2}).fit(X, CLASSES)


def test_class_weights_allow_no_model_based_errors():
    with pytest.raises(mpiopt.InputError, match="needs a likelihood"):
        Classifier(class_weight={True: 10}, errors="model").fit(X, COUNTS > 0)
    Classifier(class_weight={True: 1}, errors="model", agents=2).fit(X, COUNTS > 0)


@pytest.mark.parametrize(
    ("labels", "keywords"),
    [
        (1 + (COUNTS > 0), {}),
        (CLASSES, {}),
        (np.where(COUNTS, "a", "B"), {"l2": "cv", "folds": 2}),
    ],
)
def test_a_saved_classifier_predicts_its_labels(labels, keywords, tmp_path):
    frame = pd.DataFrame({"u": X[:, 0], "flag": X[:, 1] > 0})
    found = Classifier(output=tmp_path / "run.h5", agents=1, **keywords).fit(frame, labels)
    loaded = mpiopt.load(tmp_path / "run.h5")
    assert list(loaded.model["classes"]) == sorted(set(labels))
    np.testing.assert_array_equal(loaded.predict(frame), found.predict(frame))
    np.testing.assert_array_equal(loaded.predict_proba(frame), found.predict_proba(frame))
    np.testing.assert_array_equal(found.predict(frame.iloc[3]), found.predict(frame)[3:4])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_classifier_keeps_its_labels_if_cross_validation_is_cut_short():
    found = Classifier(l2="cv", max_time=0, agents=1).fit(X, CLASSES)
    assert found.classes_.tolist() == found.result_.model["classes"] == sorted(set(CLASSES))


def test_a_class_that_is_dropped_leaves_the_others_their_labels():
    gappy = np.where((CLASSES == "One")[:, None], np.nan, X)
    found = Classifier(missing="drop", agents=1).fit(gappy, CLASSES)
    assert found.classes_.tolist() == found.result_.model["classes"] == [" several", "none"]


def test_offsets_reach_the_score():
    frame = pd.DataFrame(X, columns=["u", "v", "logs"])
    features, offsets = X[:, :2], X[:, 2]
    expected = []
    for train, test in KFold(2).split(X):
        peer = Ridge(6).fit(features[train], (COUNTS - offsets)[train])
        expected.append(r2_score(COUNTS[test], peer.predict(features[test]) + offsets[test]))
    search = GridSearchCV(Regressor(agents=1), {"l2": [0.1]}, cv=2)
    assert search.fit(frame, COUNTS, offset="logs").best_score_ == pytest.approx(np.mean(expected))
    with config_context(enable_metadata_routing=True):
        search.fit(features, COUNTS, offset=offsets)
    assert search.best_score_ == pytest.approx(np.mean(expected))
    with pytest.raises(mpiopt.InputError, match="enable_metadata_routing"):
        search.best_estimator_.score(features, COUNTS)

    offsets = np.where(COUNTS > 0, 9.0, -9.0)
    classifier = Classifier(agents=1).fit(features, COUNTS > 0, offset=0 * offsets)
    assert classifier.score(features, COUNTS > 0, offset=offsets) == 1
