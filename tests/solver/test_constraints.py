"""The options `l1`, `lower` and `upper`: what they mean, and what is refused."""

import numpy as np
import pytest

import mpiopt
from mpiopt.cli.options import run_parser, values_of
from mpiopt.options.requests import request_of
from mpiopt.options.table import OPTIONS, read_values
from mpiopt.studies.study_file import read_study
from tests.support import python

BOWLS = [mpiopt.Objective(lambda x: (x - 2) @ (x - 2), lambda x: 2 * (x - 2))] * 2
FEATURES = np.random.default_rng(0).standard_normal((50, 2))
LABELS = FEATURES @ [3, -3] - 10


def request(*words):
    return request_of(values_of(run_parser().read(words), OPTIONS.values()))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"lower": 1, "upper": 0}, "`lower` is above `upper`: 1 > 0"),
        ({"lower": [0, 0, 1], "upper": 0.5}, "`lower` is above `upper` at entry 2"),
        ({"lower": [0, 0]}, "`lower` has 2 entries, and the problem 3 unknowns"),
        ({"upper": [0, np.nan, 1]}, "`upper` is nan at entry 1"),
        ({"lower": np.inf}, "`lower` is inf"),
        ({"lower": "zero"}, "`lower` must be a number"),
        ({"lower": np.zeros((2, 3))}, "shape"),
        ({"l1": -1}, "`l1` must be a number of at least 0"),
        ({"l1": np.inf}, "`l1` must be finite"),
        ({"l1": 1, "method": "diging"}, "diging cannot use `l1`"),
        ({"upper": 1, "method": "disgrem"}, "disgrem cannot use `upper`"),
        ({"lower": 1, "compress": "lowrank:1"}, "cannot be combined with `lower`"),
    ],
)
def test_what_cannot_be_meant_is_refused(keywords, message):
    with pytest.raises(mpiopt.InputError, match=message.replace("`", "`?")):
        mpiopt.solve(BOWLS, np.zeros(3), **keywords)


def test_none_and_infinity_are_no_bounds():
    assert mpiopt.solve(BOWLS, np.zeros(3), upper=[1, None, np.inf]).x == pytest.approx([1, 2, 2])
    assert mpiopt.solve(BOWLS, np.zeros(3), lower=-np.inf, method="diging").status == "converged"


def test_a_number_leaves_the_intercept_free_and_a_vector_need_not():
    def fitted(lower):
        return mpiopt.fit(FEATURES, LABELS, loss="squares", intercept=True, lower=lower).x

    assert fitted(0)[1] == 0 and fitted(0)[2] < -9
    assert fitted([0, 0]).tolist() == fitted(0).tolist()
    assert fitted([0, 0, -1])[2] == -1


def test_bounds_on_scaled_features_get_a_warning(caplog):
    mpiopt.fit(FEATURES, LABELS, loss="squares", scale="standard", lower=0)
    assert "scaled" not in caplog.text
    mpiopt.fit(FEATURES, LABELS, loss="squares", scale="standard", upper=1)
    assert "coefficients of the scaled features" in caplog.text


def test_a_bound_for_each_feature_holds_for_every_class():
    classes = np.digitize(LABELS, [-12, -8])
    result = mpiopt.fit(FEATURES, classes, loss="softmax", intercept=True, upper=[0.25, np.inf])
    largest = result.model["coefficients"].max(axis=0)
    assert largest[0] == 0.25 < largest[1]


def test_a_study_finds_its_bounds_beside_its_file_or_in_a_list(tmp_path):
    (tmp_path / "lower.txt").write_text("0 1 2\n")
    lines = '[run]\nproblem = "ridge"\ndimension = 3\nlower = "lower.txt"\nupper = [5, 6, inf]\n'
    (tmp_path / "study.toml").write_text(lines)
    [point] = read_study(tmp_path / "study.toml").points
    found = request_of(point.values())
    assert (found.lower.tolist(), found.upper.tolist()) == ([0, 1, 2], [5, 6, np.inf])


def test_l1_alone_is_the_lasso():
    assert request("--data", "rows.csv", "--l1", "0.1").problem.l2 == 0
    assert request("--data", "rows.csv", "--l1", "0.1", "--l2", "0.5").problem.l2 == 0.5
    assert request("--data", "rows.csv", "--lower", "0").problem.l2 == 1e-4


def test_a_bound_is_a_number_a_file_or_a_list(tmp_path):
    (tmp_path / "upper.txt").write_text("1\ninf\n-2.5\n")
    found = request("--lower", "-1e-3", "--upper", str(tmp_path / "upper.txt"))
    assert (found.lower, found.upper.tolist()) == (-1e-3, [1, np.inf, -2.5])
    assert request("--lower", "-inf").lower == -np.inf
    assert request_of(read_values({"lower": [0, -np.inf]})).lower.tolist() == [0, -np.inf]
    with pytest.raises(mpiopt.InputError, match="a number or a file, and there is no file O"):
        request("--lower", "O")


@pytest.mark.parametrize("change", [{"l1": 0.2}, {"upper": [1, 1, 1.5]}, {"lower": 0}, {"l1": 0}])
def test_another_penalty_or_bound_refuses_the_resume(change, tmp_path):
    keywords = {"l1": 0.1, "upper": [1, 1, 1], "output": tmp_path / "run.h5", "resume": True}
    mpiopt.solve(BOWLS, np.zeros(3), **keywords, max_iter=1)
    with pytest.raises(mpiopt.InputError, match=f"{next(iter(change))} was"):
        mpiopt.solve(BOWLS, np.zeros(3), **keywords | change)


DIFFERENT_BOUNDS = """
import numpy as np, mpiopt
from mpi4py import MPI
upper = np.ones(2000)
upper[1000] += MPI.COMM_WORLD.rank
bowl = mpiopt.Objective(lambda x: x @ x, lambda x: 2 * x)
try:
    mpiopt.solve([bowl] * 3, 0 * upper, upper=upper)
except mpiopt.InputError as error:
    print("upper is 2000 numbers" in str(error) and "on rank 1" in str(error))
"""


@pytest.mark.launches
def test_bounds_that_differ_between_ranks_raise_on_every_rank():
    assert python("-c", DIFFERENT_BOUNDS, ranks=3).stdout.count("True") == 3
