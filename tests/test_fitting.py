"""`fit` in one process: against scikit-learn, and against the same rows in a file."""

import copy
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, LogisticRegression

import mpiopt
from mpiopt import InputError
from mpiopt.cli.main import main
from tests.support import ROOT, python, summary

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(120, 3)).astype(np.float32).astype(float)
Y = X[:, 0] + RANDOM.normal(size=120) > 0
CODES = RANDOM.integers(3, size=120)
TEXTS = np.array(["a", "b", "c"])[CODES]
FRAME = pd.DataFrame(X, columns=["u", "v", "w"])


def fit(features, labels=Y, /, **keywords):
    return mpiopt.fit(features, labels, **{"agents": 2, **keywords})


def test_a_weighted_logistic_fit_is_that_of_scikit_learn():
    weights = RANDOM.random(120)
    result = mpiopt.fit(X, Y, l2=0.01, intercept=True, sample_weight=weights)
    peer = LogisticRegression(C=100 / weights.sum(), solver="newton-cholesky", tol=1e-12)
    peer.fit(X, Y, sample_weight=weights)
    assert (result.status, result.agents) == ("converged", 10)
    np.testing.assert_allclose(result.x, [*peer.coef_[0], *peer.intercept_], atol=1e-7)
    np.testing.assert_allclose(result.predict_proba(X), peer.predict_proba(X), atol=1e-7)


def test_l1_alone_is_the_lasso():
    values = X @ [1, 0, -1] + 0.1 * CODES
    result = fit(X, values, loss="squares", l1=0.2, upper=[np.inf, 1, 0])
    expected = Lasso(0.2, fit_intercept=False, tol=1e-14).fit(X, values).coef_
    np.testing.assert_allclose(result.x, expected, atol=1e-8)
    assert result.x[1] == 0


@pytest.mark.parametrize("dealing", [{"agents": 3, "seed": 4}, {"sites": "type"}])
def test_a_frame_gives_the_bits_of_its_file(dealing):
    path = ROOT / "examples/machines.csv"
    flags = [f"--{name.replace('sites', 'site')}={value}" for name, value in dealing.items()]
    expected = summary("--data", path, "--intercept", "--scale", "standard", *flags)
    frame = pd.read_csv(path)
    labels = frame.pop("failed")
    result = mpiopt.fit(frame, labels, intercept=True, scale="standard", **dealing)
    assert result.x.tolist() == expected["x"]
    assert result.bytes == expected["bytes"]


CONTAINERS = {
    "lists": np.ndarray.tolist,
    "float32": lambda matrix: matrix.astype(np.float32),
    "objects": lambda matrix: matrix.astype(object),
    "fortran": np.asfortranarray,
    "masked": np.ma.masked_invalid,
    "csc": sparse.csc_matrix,
    "dok": sparse.dok_array,
    "frame": lambda matrix: pd.DataFrame(matrix, columns=[2, 0, ("a", 1)]),
    "nullable": lambda matrix: pd.DataFrame(matrix, dtype="Float64"),
    "arrow": lambda matrix: pa.concat_tables(
        pa.table(list(part.T), ["u", "v", "w"]) for part in (matrix[:50], matrix[50:])
    ),
    "dict": lambda matrix: dict(zip("uvw", matrix.T, strict=True)),
    "dicts": lambda matrix: pd.DataFrame(matrix).to_dict("records"),
    "records": lambda matrix: pd.DataFrame(matrix).to_records(index=False),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_same_model(kind):
    features = CONTAINERS[kind](X)
    result = fit(features)
    np.testing.assert_array_equal(result.x, fit(X).x)
    np.testing.assert_allclose(result.margins(features), X @ result.x, atol=1e-14)


def test_a_polars_frame_is_read_as_one_of_pandas():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"u": X[:, 0], "t": TEXTS, "c": CODES.astype(str)})
    frame = frame.with_columns(polars.col("c").cast(polars.Categorical))
    expected = fit(pd.DataFrame({"u": X[:, 0], "t": TEXTS, "c": pd.Categorical(CODES)})[7:], Y[7:])
    np.testing.assert_array_equal(fit(frame[7:], polars.Series(Y[7:])).x, expected.x)


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (TEXTS, "abc"),
        (pd.Series(TEXTS, dtype=object), "abc"),
        (pd.Categorical(TEXTS, ["unused", "c", "b", "a"]), "abc"),
        (pd.Categorical(CODES), "012"),
        (CODES.astype(str), "012"),
        (pd.cut(CODES, [-1, 0, 1, 2]), ["(-1, 0]", "(0, 1]", "(1, 2]"]),
        (pd.PeriodIndex.from_ordinals(CODES, freq="M"), ["1970-01", "1970-02", "1970-03"]),
    ],
)
def test_a_column_of_categories_has_an_indicator_for_each(column, levels):
    result = fit(FRAME.assign(k=column))
    assert result.model["features"] == ["u", "v", "w", *(f"k={level}" for level in levels)]
    np.testing.assert_allclose(result.x, fit(np.hstack([X, np.eye(3)[CODES]])).x, atol=1e-12)


def test_an_array_may_have_texts_or_codes():
    expected = fit(FRAME.assign(k=TEXTS))
    rows = FRAME.assign(k=TEXTS).to_numpy()
    result = fit(rows.tolist())
    np.testing.assert_array_equal(result.x, expected.x)
    np.testing.assert_array_equal(result.margins(rows), expected.margins(FRAME.assign(k=TEXTS)))
    np.testing.assert_array_equal(fit(np.c_[X, CODES], categorical=[3]).x, expected.x)


@pytest.mark.parametrize("features", [X, FRAME], ids=["array", "frame"])
@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(Y, dtype="boolean"),
        np.where(Y, "yes", "no"),
        np.where(Y, "1", "0"),
        np.where(Y, 10, 9).astype(object),
        pd.Series(pd.Categorical(np.where(Y, 10, 9))),
    ],
)
def test_predictions_are_labels_of_the_kind_given(features, labels):
    result = fit(features, labels)
    np.testing.assert_array_equal(result.x, fit(X).x)
    np.testing.assert_array_equal(result.predict(features) == labels, (X @ result.x > 0) == Y)


def test_vectors_may_name_columns():
    vectors = {"sample_weight": 1.0 + CODES, "offset": X[:, 1] / 2, "sites": TEXTS}
    expected = mpiopt.fit(X, Y, **vectors)
    frame = FRAME.assign(out=Y, **vectors)
    result = mpiopt.fit(frame, "out", **{name: name for name in vectors})
    np.testing.assert_array_equal(result.x, expected.x)
    assert result.model["sites"] == expected.model["sites"] == ["a", "b", "c"]
    assert result.model["classes"].tolist() == [0, 1]


def test_masked_and_null_entries_are_missing():
    is_gap = X > 1.5
    complete = ~is_gap.any(axis=1)
    expected = fit(X[complete], Y[complete]).x
    for features in np.ma.array(X, mask=is_gap), FRAME.astype("Float64").mask(is_gap):
        np.testing.assert_allclose(fit(features, missing="drop").x, expected, atol=1e-8)


def test_the_callers_data_stay_as_they_were():
    gappy = np.where(X > 1.5, np.nan, X)
    # Its indices are out of order, which SciPy would mend in place.
    unsorted = sparse.csr_array((gappy.ravel(), np.tile([2, 0, 1], 120), 3 * np.arange(121)))
    frame = pd.DataFrame(gappy).assign(t=np.where(CODES, "True", "TRUE"))
    given = [gappy, unsorted, frame]
    before = copy.deepcopy(given)
    for features in given:
        fit(features, missing="mean", scale="standard").predict(features)
    np.testing.assert_array_equal(gappy, before[0])
    np.testing.assert_array_equal(unsorted.data, before[1].data)
    np.testing.assert_array_equal(unsorted.indices, before[1].indices)
    pd.testing.assert_frame_equal(frame, before[2])


@pytest.mark.parametrize(
    ("features", "labels", "keywords", "message"),
    [
        (X, Y[1:], {}, "y has 119 values, but X has 120 rows"),
        (X[:, 0], Y, {}, r"X has shape \(120,\)"),
        (X[:0], Y[:0], {}, "X holds no data"),
        (X + 1j, Y, {}, "complex"),
        (FRAME + 1j, Y, {}, "complex"),
        ("rows.csv", Y, {}, "must be an array or a data frame"),
        (X, "u", {}, "X is no data frame"),
        (FRAME, "z", {}, "y: unknown column 'z'"),
        (X, None, {}, "y is None"),
        (X, TEXTS, {"loss": "squares"}, "needs numbers as labels"),
        (FRAME, TEXTS, {}, "has 3 values"),
        (np.where(X > 2, np.inf, X), Y, {}, r"X, row \d+, column 1: inf"),
        (FRAME.assign(t=[None, *TEXTS[1:]]), Y, {}, "row 0, column 't': the value is missing"),
        (FRAME.assign(t=pd.date_range("2024", periods=120)), Y, {}, "'t' holds dates"),
        (FRAME.assign(t=[[1]] * 120), Y, {}, "holds lists"),
        (FRAME[["u", "u"]], Y, {}, "several columns called 'u'"),
        (FRAME.assign(U=1), Y, {}, "the columns 'u' and 'U'"),
        (FRAME, pd.Series(Y)[::-1], {}, "X and y have different indexes"),
        (X, pd.Series(Y), {"offset": FRAME["u"][::-1]}, "y and `offset` have different indexes"),
        (FRAME.assign(out=Y), pd.Series(Y, name="out"), {}, "X holds y"),
        (X, Y, {"sample_weight": TEXTS}, "`sample_weight` holds texts"),
        (X, Y, {"sample_weight": 0 * CODES}, "every weight is zero"),
        (X, Y, {"sites": TEXTS}, "`sites`.* 3 sites .* `agents` is 2"),
        (sparse.csr_array(X), Y, {"categorical": 0}, "sparse X"),
        (X, Y, {"intercep": True}, "did you mean 'intercept'"),
        (X, Y, {"delimiter": ","}, "unknown keyword 'delimiter'"),
        (X, Y, {"l2": [1, 2]}, "`l2` takes a single value"),
        (FRAME["u"], Y, {}, "to_frame"),
        (X, Y, {"weights": FRAME["u"]}, "^`weights` is the rule.*`sample_weight`$"),
        (FRAME, Y, {"weights": "w"}, "`sample_weight`"),
        (X, Y, {"loss": "Gaussian"}, '`loss="squares"`'),
        (X, Y, {"loss": "binomial"}, '`loss="logistic"`'),
        (X, Y, {"loss": "multinomial"}, '`loss="softmax"`'),
        (FRAME, Y, {"lower": {"z": 0}}, "`lower`: unknown feature 'z'"),
        (FRAME, Y, {"upper": {"u": 0, "U": 1}}, "`upper` names the feature 'u' twice"),
        (FRAME, Y, {"lower": pd.Series({"u": np.nan})}, "nan for 'u', which is no number"),
        (X, Y, {"x0": FRAME.mean()}, "`x0`: unknown feature 'u'"),
        (X, Y, {"lower": 1, "upper": 0}, "`lower`.*`upper`"),
    ],
)
def test_bad_input_is_refused_in_the_words_of_python(features, labels, keywords, message):
    with pytest.raises(InputError, match=message) as caught:
        fit(features, labels, **keywords)
    assert not re.search(r"--|\bfiles?\b|`label`|`data`", str(caught.value))


def test_labels_among_the_features_get_a_warning(caplog):
    fit(FRAME.assign(copy=Y), ignore="copy")
    assert not caplog.messages
    fit(np.c_[X, Y])
    fit(FRAME, FRAME["u"] > 0)
    assert "column '3' of X equals y" in caplog.messages[0]
    assert "y has the name of the feature 'u'" in caplog.messages[1]


@pytest.mark.parametrize("keyword", ["sample_weight", "offset", "sites"])
def test_so_do_weights_offsets_and_sites(keyword, caplog):
    frame = FRAME.assign(k=1 + CODES, ones=1, zeros=0)
    for keywords in {"ignore": 3}, {"features": ["u", "v"]}, {keyword: "k"}:
        fit(frame, agents=3, **{keyword: frame["k"], **keywords})
    fit(frame, sample_weight=np.ones(120), offset=np.zeros(120))
    assert not caplog.messages
    for features in frame, frame.to_numpy():
        fit(features, agents=3, **{keyword: frame["k"]})
    found = [message.partition(",")[0] for message in caplog.messages]
    assert found == [f"column {name!r} of X equals `{keyword}`" for name in "k3"]


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_bounds_and_starts_go_by_name(kind, caplog):
    frame = FRAME.assign(k=TEXTS, id=np.arange(120))
    named = {"lower": kind({"k=b": 2, "V": 1}), "upper": kind({"(intercept)": -3})}
    result = fit(frame, intercept=True, **named)
    assert len(caplog.messages) == 1
    lower, upper = [None, 1, None, None, 2, None, None], [*[None] * 6, -3]
    np.testing.assert_array_equal(result.x, fit(frame, intercept=True, lower=lower, upper=upper).x)
    start = kind({"(intercept)": 3, "w": 2})
    result = fit(FRAME, CODES, loss="softmax", intercept=True, x0=start, max_iter=0)
    np.testing.assert_allclose(result.x, [0, 0, 2] * 3 + [3] * 3, atol=1e-12)


def test_a_series_without_names_goes_by_position():
    lower = pd.Series([9, -9, -9])
    assert fit(FRAME, lower=lower, sites=TEXTS, agents=3).x[0] == 9
    assert fit(pd.DataFrame(X, columns=[2, 0, 1]), lower=lower).x[1] == 9


def test_the_command_predicts_with_a_model_from_a_frame(tmp_path, capsys):
    frame = FRAME.assign(k=pd.Categorical(CODES), flag=CODES > 0, out=Y)
    result = fit(frame, "out", intercept=True, output=tmp_path / "run.h5")
    frame[frame.columns[::-1]].to_csv(tmp_path / "rows.csv")
    output = tmp_path / "predictions.csv"
    arguments = [tmp_path / "run.h5", "--data", tmp_path / "rows.csv", "--output", output]
    assert main(["predict", *map(str, arguments)]) == 0
    assert f"accuracy {(result.predict(frame) == Y).mean():.6g}" in capsys.readouterr().err
    np.testing.assert_allclose(pd.read_csv(output).iloc[:, 1:], result.predict_proba(frame))


def test_arrays_need_no_optional_library():
    code = (
        "import sys, mpiopt; mpiopt.fit([[1], [2], [3]], [0, 1, 0]).predict([[1]]);"
        "print(sorted({'pandas', 'sklearn', 'polars'} & set(sys.modules)))"
    )
    assert python("-c", code).stdout == "[]\n"


@pytest.mark.launches
def test_the_cases_for_several_ranks_pass():
    done = python("-m", "mpi4py", ROOT / "tests/fitting_on_ranks.py", ranks=3, timeout=120)
    assert done.stdout.count("passed") == 3
