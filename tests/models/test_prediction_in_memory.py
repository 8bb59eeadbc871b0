"""`Result.predict` and its two siblings, against the coefficients applied by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit, softmax

import mpiopt
from mpiopt import InputError
from tests.compatibility.write_fixtures import FIXTURES, write_data

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(100, 2))
CODES = RANDOM.integers(3, size=100)
FRAME = pd.DataFrame({"u": X[:, 0], "t": np.array(["a", "b", "c"])[CODES], "v": X[:, 1]})
ENCODED = np.column_stack([X[:, 0], np.eye(3)[CODES], X[:, 1]])
COUNTS = RANDOM.poisson(np.exp(X[:, 0] / 2))


def by_hand(result, encoded):
    return encoded @ result.model["coefficients"].T + result.model["intercept"]


@pytest.fixture(scope="module")
def classifier():
    labels = np.array(["none", "one", "several"])[COUNTS.clip(max=2)]
    return mpiopt.fit(FRAME, labels, loss="softmax", scale="standard", intercept=True, agents=2)


def test_a_frame_is_matched_by_name(classifier):
    margins = by_hand(classifier, ENCODED)
    frame = FRAME[["v", "t", "u"]].assign(other=1).astype({"t": "category"})
    np.testing.assert_allclose(classifier.margins(frame), margins, atol=1e-12)
    np.testing.assert_allclose(classifier.predict_proba(frame), softmax(margins, axis=1))
    expected = np.array(classifier.model["classes"])[margins.argmax(axis=1)]
    assert classifier.predict(frame).tolist() == expected.tolist()
    assert classifier.predict(frame[:1]).tolist() == expected[:1].tolist()
    assert classifier.predict_proba(frame[:0]).shape == (0, 3)


def test_one_case_may_be_a_row_or_a_record(classifier):
    row = FRAME.iloc[5]
    for case in row, row.to_dict(), [row.to_dict()]:
        np.testing.assert_allclose(classifier.margins(case), by_hand(classifier, ENCODED[5:6]))


@pytest.mark.parametrize("fitted", [bool, int])
@pytest.mark.parametrize("given", [bool, int])
def test_booleans_and_zeros_and_ones_stand_for_each_other(fitted, given):
    frame = pd.DataFrame({"u": X[:, 0], "flag": CODES > 0})
    result = mpiopt.fit(frame.astype({"flag": fitted}), COUNTS, loss="squares", agents=1)
    levels = [CODES == 0] if fitted is bool else []
    expected = by_hand(result, np.column_stack([X[:, 0], *levels, CODES > 0]))
    frame = frame.astype({"flag": given})
    np.testing.assert_allclose(result.predict(frame), expected)
    renamed = frame.set_axis(["a", "b"], axis=1)
    np.testing.assert_allclose(result.predict(renamed, features=["a", "b"]), expected)


def test_an_unseen_level_counts_as_none_with_a_warning(classifier, caplog):
    expected = by_hand(classifier, ENCODED * [1, 0, 0, 0, 1])
    np.testing.assert_allclose(classifier.margins(FRAME.assign(t="new")), expected, atol=1e-12)
    assert "'new' in column 't' is new to the model" in caplog.text


def test_a_dropped_row_keeps_its_place(classifier):
    frame = FRAME.assign(u=[np.nan, *X[1:, 0]])
    found = classifier.predict(frame, missing="drop")
    assert found.tolist() == [None, *classifier.predict(FRAME)[1:]]


@pytest.mark.parametrize(
    ("features", "keywords", "message"),
    [
        (FRAME[["u", "t"]], {}, "X has no column 'v'"),
        ([{"u": 1, "t": "a", "v": 2}, {"t": "a", "v": 2}], {}, "row 1, column 'u': the value is"),
        (X[0], {}, r"a single row `.reshape\(1, -1\)`"),
        (X, {}, "X has 2 columns"),
        (FRAME.assign(u=np.nan), {}, "row 0, column 'u': the value is missing"),
        (FRAME, {"offset": 0}, "fitted with one"),
        (FRAME, {"label": "u"}, "unknown keyword 'label'"),
    ],
)
def test_refusals(classifier, features, keywords, message):
    with pytest.raises(InputError, match=message):
        classifier.predict(features, **keywords)


def test_a_model_with_an_offset_never_predicts_without_one():
    frame = FRAME.assign(years=1 + CODES)
    offsets = np.log(frame["years"])
    result = mpiopt.fit(FRAME, COUNTS, loss="poisson", offset=offsets, agents=2)
    rates = np.exp(by_hand(result, ENCODED))
    np.testing.assert_allclose(result.predict(FRAME, offset=0), rates)
    np.testing.assert_allclose(result.predict(FRAME, offset=offsets), rates * (1 + CODES))
    named = result.predict(FRAME.assign(logs=offsets), offset="logs")
    np.testing.assert_allclose(named, rates * (1 + CODES))
    # The series of logarithms is called "years" too, but that column is not its values.
    for features in frame, FRAME.to_numpy():
        with pytest.raises(InputError, match="offset"):
            result.predict(features)
    with pytest.raises(InputError, match="the offset is missing"):
        result.predict(FRAME, offset=np.nan)
    with pytest.raises(InputError, match="no classes"):
        result.predict_proba(FRAME, offset=0)


@pytest.mark.parametrize("folder", ["format-1", "format-2"])
def test_the_result_of_an_older_release_predicts(folder, tmp_path):
    write_data(tmp_path)
    frame = pd.read_csv(tmp_path / "data.csv")
    matrix = frame[["größe", "weight"]].to_numpy()
    result = mpiopt.load(FIXTURES / folder / "model.h5")
    expected = expit(by_hand(result, matrix))
    for features in frame, matrix, sparse.csr_array(matrix):
        np.testing.assert_allclose(result.predict_proba(features)[:, 1], expected)
    assert result.predict(frame).tolist() == np.where(expected > 0.5, "yes", "no").tolist()


def test_a_model_from_a_libsvm_file_takes_a_matrix():
    result = mpiopt.load(FIXTURES / "format-2/supports.h5")
    matrix = sparse.random_array((5, len(result.model["features"])), density=0.5, rng=0)
    np.testing.assert_allclose(result.margins(matrix), by_hand(result, matrix))


def test_a_result_without_a_model_says_so():
    result = mpiopt.solve([mpiopt.Objective(lambda x: x @ x, lambda x: 2 * x)], [1.0, 1.0])
    with pytest.raises(InputError, match="holds no model"):
        result.predict(X)
