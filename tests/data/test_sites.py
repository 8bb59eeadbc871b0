"""Sites that write the same data in different ways."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from mpiopt import InputError
from tests.data.random_tables import in_random_format, matrix_of, random_table
from tests.data.support import assert_holds, held, model_of, problem_of, write
from tests.data.tables import assert_rows, features_of, measurements, regression, saved
from tests.support import summary
from tests.support.wide_designs import save_sparse

FIRST, SECOND = measurements(40, seed=1), measurements(40, seed=2)
BOTH = pd.concat([FIRST, SECOND])
# Two agents have a file each, and three share the rows of both.
each_deal = pytest.mark.parametrize("agents", [2, 3])


def sites(folder, *frames, **dialect_of_the_last):
    for index, frame in enumerate(frames):
        dialect = dialect_of_the_last if index == len(frames) - 1 else {}
        saved(folder, frame, f"site{index}.csv", **dialect)
    return folder / "site*.csv"


def with_column(frame, values):
    return frame.assign(group=np.resize(values, len(frame)))[["group", *frame.columns]]


@each_deal
@pytest.mark.parametrize("delimiter", [";", "\t"])
def test_an_ambiguous_mark_is_the_one_that_matches_the_other_sites(agents, delimiter, tmp_path):
    whole = SECOND.round().astype(int)
    second = whole.assign(height=(abs(SECOND["height"]) + 1.001).round(3))
    dialect = {"sep": delimiter, "decimal": ",", "float_format": "%.3f"}
    data = sites(tmp_path, FIRST, second, **dialect)
    assert_rows(regression(data, agents), pd.concat([FIRST, second]))

    # The same text means thousands where the other site has thousands.
    first = FIRST.assign(height=FIRST["height"] * 1000 + 0.5)
    saved(tmp_path, first, "site0.csv")
    second["height"] = (second["height"] * 1000).round()
    assert_rows(regression(data, agents), pd.concat([first, second]))


def test_three_decimals_after_a_point_stay_decimals_beside_a_site_with_commas(tmp_path):
    first = (abs(FIRST) + 1.001).round(3)
    saved(tmp_path, first, "site0.csv", float_format="%.3f")
    saved(tmp_path, SECOND, "site1.csv", sep=";", decimal=",")
    assert_rows(regression(tmp_path, 2), pd.concat([first, SECOND]))


def test_a_mark_that_nothing_settles_is_refused(tmp_path):
    for site in "01":
        write(tmp_path, "a;y\n1,234;1\n2,345;2\n", site)
    with pytest.raises(InputError, match="decimals or thousands"):
        regression(tmp_path, 2)


@each_deal
def test_the_order_of_the_sites_does_not_choose_the_label(agents, tmp_path, caplog):
    turned = SECOND.iloc[:, ::-1]
    for frames in (FIRST, turned), (turned, FIRST):
        with pytest.raises(InputError, match=r"site0.csv ends in .*site1.csv ends in .*`label`"):
            regression(sites(tmp_path, *frames), agents)
    problem = regression(sites(tmp_path, FIRST, turned), agents, label="weight")
    assert_rows(problem, BOTH)
    assert not caplog.text
    by_majority = regression(sites(tmp_path, turned, FIRST, SECOND), agents)
    assert model_of(by_majority)["input_label"] == "weight"
    assert "'weight' is taken, as most files end in it" in caplog.text


@pytest.mark.parametrize("name", [None, "Unnamed: 0", "id"])
def test_an_index_at_one_site_only(name, tmp_path, caplog):
    data = sites(tmp_path, FIRST, SECOND, index=True, index_label=name)
    assert_rows(regression(data, 2), BOTH)
    assert "site1.csv" in caplog.text


@each_deal
@pytest.mark.parametrize(
    ("ours", "theirs"), [([1, 2], [1.0, 2.0]), ([False, True], ["FALSE", "TRUE"])]
)
def test_levels_that_programs_spell_differently_are_one(ours, theirs, agents, tmp_path, caplog):
    data = sites(tmp_path, with_column(FIRST, ours), with_column(SECOND, theirs))
    problem = regression(data, agents, categorical=("group",))
    second = np.resize([0, 1], len(BOTH))
    assert_rows(problem, np.column_stack([1 - second, second, BOTH]))
    classifier = problem_of(data, agents, label="group", categorical=("group",))
    assert sorted(held(classifier)[1]) == [-1] * 40 + [1] * 40
    assert not caplog.text


def test_a_lone_spelling_keeps_its_name(tmp_path):
    problem = regression(saved(tmp_path, with_column(FIRST, [1.0, 2.0])), categorical=("group",))
    assert features_of(problem)[:2] == ["group=1.0", "group=2.0"]


@each_deal
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["F", "M"], ["female", "male"]),
        (["F", "M", "F", "M", "other"], ["w", "h", "w", "h", "other"]),
        (["yes"] + ["no"] * 19, ["y"] + ["no"] * 19),
        ([0, 1], [1, 2]),
        ([0, 1, 1], [-1, 1, 1]),
    ],
)
def test_codes_that_set_a_site_apart_are_reported(ours, theirs, agents, tmp_path, caplog):
    data = sites(tmp_path, with_column(FIRST, ours), with_column(SECOND, theirs))
    regression(data, agents)
    [warning] = caplog.messages
    assert all(part in warning for part in ("'group'", "site0.csv", "site1.csv", "`ignore`"))


@pytest.mark.parametrize("theirs", [[1, 2, 3], ["Katze", "Hund", "Maus"]])
def test_so_are_labels(theirs, tmp_path, caplog):
    ours = [0, 1, 2] if 1 in theirs else ["cat", "dog", "mouse"]
    data = sites(tmp_path, with_column(FIRST, ours), with_column(SECOND, theirs))
    problem_of(data, 2, loss="softmax", label="group")
    assert "the label column 'group' has" in caplog.text


@each_deal
@pytest.mark.parametrize(
    ("column", "factor"), [("height", 1000), ("height", 0.01), ("length", 10), ("weight", 100)]
)
def test_a_unit_that_sets_a_site_apart_is_reported(column, factor, agents, tmp_path, caplog):
    odd = SECOND.assign(**{column: SECOND[column] * factor})
    regression(sites(tmp_path, FIRST, FIRST + 0.5, odd), agents)
    [warning] = caplog.messages
    assert f"column {column!r} is of size" in warning and "site2.csv, but" in warning


def test_so_are_ranges_with_a_space_between_them(tmp_path, caplog):
    ages, doses = np.linspace(20, 79, 40), np.linspace(0.6, 9, 40)
    regression(sites(tmp_path, with_column(FIRST, ages), with_column(SECOND, doses)), 2)
    assert "column 'group' is of size" in caplog.text


def test_periods_of_a_growing_series_get_no_warning(tmp_path, caplog):
    growth = np.exp(np.outer(np.linspace(0, 1, 200), [1.58, 1.86, 0.7, 1.2]))
    frame = pd.DataFrame(100 * growth, columns=["output", "prices", "people", "y"]).round(2)
    regression(sites(tmp_path, frame[:100], frame[100:]), 2)
    assert not caplog.messages


def with_body(frame, seed, mean, deviation):
    return with_column(frame, np.random.default_rng(seed).normal(mean, deviation, 40).round(1))


@pytest.mark.parametrize(
    ("mean", "deviation", "factor", "offset", "warnings"),
    [(75, 10, 2.2046, 0, 1), (170, 9, 1 / 2.54, 0, 1), (37, 0.5, 1.8, 32, 1), (170, 9, 1.9, 0, 0)],
)
def test_so_is_a_common_conversion(mean, deviation, factor, offset, warnings, tmp_path, caplog):
    theirs = with_body(SECOND, 1, mean * factor + offset, deviation * factor)
    regression(sites(tmp_path, with_body(FIRST, 0, mean, deviation), theirs), 2)
    assert len(caplog.messages) == caplog.text.count("column 'group' is of size") == warnings


@pytest.mark.parametrize("code", [-999, 9999])
def test_so_is_a_code_for_missing_values(code, tmp_path, caplog):
    theirs = SECOND.assign(height=SECOND["height"].mask(np.arange(40) % 10 == 3, code))
    regression(sites(tmp_path, FIRST, theirs), 2)
    [warning] = caplog.messages
    assert f"column 'height' reaches {code} in" in warning and "site1.csv" in warning


@each_deal
@pytest.mark.parametrize(("copy", "of"), [(FIRST[::-1], "site0.csv"), (BOTH, "all the other")])
def test_a_file_that_repeats_others_is_reported(copy, of, agents, tmp_path, caplog):
    regression(sites(tmp_path, FIRST, SECOND, copy), agents)
    [warning] = caplog.messages
    assert "site2.csv has the same number of rows" in warning and of in warning


@pytest.mark.parametrize("seed", range(25))
def test_sites_from_one_population_get_no_warning(seed, tmp_path, caplog):
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([30, 100, 600]))
    frame = pd.DataFrame(
        {
            "centred": rng.standard_normal(rows),
            "skewed": rng.lognormal(0, 4, rows),
            "rare": rng.binomial(1, 0.05, rows),
            "count": rng.poisson(2, rows),
            "kind": rng.choice(["oak", "ash", "elm", "yew"], rows, p=[0.6, 0.3, 0.07, 0.03]),
            "town": [f"town {number}" for number in rng.integers(rows // 5, size=rows)],
            "class": rng.integers(6, size=rows),
        }
    )
    if seed % 2:
        frame = frame.sort_values("class")
    cuts = np.sort(rng.choice(np.arange(1, rows), rng.integers(1, 6), replace=False))
    parts = [frame[start:stop] for start, stop in zip([0, *cuts], [*cuts, rows], strict=True)]
    named = [part.assign(site=f"site {index}") for index, part in enumerate(parts)]
    problem_of(sites(tmp_path, *named), len(parts), loss="softmax", label="class")
    # Two sites that share one class of their sorted rows cannot be told from shifted codes.
    assert [message for message in caplog.messages if "label" not in message] == []
    assert seed % 2 or not caplog.messages


def libsvm_sites(folder, matrices, zero_based):
    for index, (matrix, base) in enumerate(zip(matrices, zero_based, strict=True)):
        with open(folder / f"{index}.svm", "wb") as file:
            dump_svmlight_file(matrix[:, :-1], matrix[:, -1], file, zero_based=base)
    return folder


@each_deal
@pytest.mark.parametrize("zero_based", [(True, False), (False, True)])
@pytest.mark.parametrize("density", [1, 0.6])
def test_each_libsvm_file_has_its_own_base(density, zero_based, agents, tmp_path, caplog):
    rng = np.random.default_rng(0)
    matrices = rng.integers(1, 99, (2, 40, 6)) * (rng.random((2, 40, 6)) < density)
    data = libsvm_sites(tmp_path, matrices, zero_based)
    assert_rows(regression(data, agents), np.vstack(matrices))
    [warning] = caplog.messages
    assert f"{zero_based.index(False)}.svm count from 1" in warning
    assert len(features_of(regression(data, agents, index_base=0))) == 6


def test_a_site_that_lacks_the_first_feature_is_not_moved(tmp_path, caplog):
    matrices = np.random.default_rng(0).integers(1, 99, (2, 40, 6))
    matrices[1, :, 0] = 0
    assert_rows(regression(libsvm_sites(tmp_path, matrices, (True, True)), 2), np.vstack(matrices))
    assert not caplog.text


def check_split_table(seed, folder):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 5))
    table = random_table(rng, rows=20 * count)
    for site in range(count):
        part = table[20 * site : 20 * (site + 1)]
        write(folder, in_random_format(rng, part[rng.permutation(table.columns)]), f"site{site}")
    agents = int(rng.choice([count, 1]))
    problem = regression(folder, agents, label="y")
    assert_holds(problem, matrix_of(table, features_of(problem)), table["y"])


@pytest.mark.parametrize("seed", range(60))
def test_a_table_split_over_sites_in_random_dialects_comes_back_exactly(seed, tmp_path, caplog):
    check_split_table(seed, tmp_path)
    # Only a row index and a code page are worth a word.
    assert all("row index" in each or "cp1252" in each for each in caplog.messages)


def test_a_dense_site_and_a_sparse_one_make_one_data_set(tmp_path):
    features = np.random.default_rng(0).random((60, 4))
    labels = np.arange(60.0)
    np.savez(tmp_path / "a.npz", X=features[:30], y=labels[:30])
    save_sparse(tmp_path / "b.npz", sparse.csr_array(features[30:]), labels[30:])
    result = summary("--data", tmp_path, "--loss", "squares", "--l2", 0)
    assert result["x"] == pytest.approx(np.linalg.lstsq(features, labels)[0])
