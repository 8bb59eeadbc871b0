"""Rows in memory give what the same rows give in a file."""

import numpy as np
import pytest
from scipy import sparse

from mpiopt import InputError, solve
from mpiopt.data.readers.memory import RowsInMemory
from tests.data.support import held, problem_of

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(900, 30)) * (RANDOM.random((900, 30)) < 0.1)
CLASSES = RANDOM.integers(3, size=900)
WEIGHTS = RANDOM.random(900)


def solved(data, **options):
    """The result of a few iterations, and the model that it stands for."""
    problem = problem_of(data, 3, **options)
    result = solve(problem.objectives, problem.x0, graph="ring", max_iter=8)
    return result, problem.describe(result.x)


@pytest.mark.parametrize("storage", [np.asfortranarray, sparse.coo_matrix])
@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (CLASSES > 0, {"scale": "standard", "intercept": True}),
        (CLASSES, {"loss": "poisson", "partition": "contiguous"}),
        (np.array(["a", "b", "c"])[CLASSES], {"loss": "softmax", "partition": "by-label"}),
    ],
)
def test_the_result_is_that_of_a_file(labels, options, storage, tmp_path):
    features = storage(FEATURES)
    arrays = {"X": FEATURES}
    if sparse.issparse(features):
        parts = ("data", "indices", "indptr", "shape")
        arrays = {name: getattr(features.tocsr(), name) for name in parts}
    np.savez(tmp_path / "rows.npz", **arrays, y=labels, w=WEIGHTS)

    expected, expected_model = solved(tmp_path / "rows.npz", sample_weight="w", **options)
    found, model = solved(RowsInMemory(features, labels, WEIGHTS), **options)
    assert found.x.any()
    np.testing.assert_array_equal(found.x, expected.x)
    np.testing.assert_array_equal(found.history["bytes"], expected.history["bytes"])
    np.testing.assert_equal(model, expected_model)


def test_many_blocks_of_rows_have_the_identity_of_their_file(tmp_path):
    features = np.random.default_rng(1).integers(9, size=(40_000, 30))
    labels = features[:, 0] % 2
    np.savez(tmp_path / "rows.npz", X=features, y=labels)
    expected = problem_of(tmp_path / "rows.npz", 3)
    assert problem_of(RowsInMemory(features, labels), 3).identity == expected.identity


@pytest.mark.parametrize("storage", [np.array, sparse.csr_array])
def test_gaps_are_filled_in_a_copy(storage):
    features = storage([[1, 2], [np.nan, 4], [5, 6], [7, 8]])
    rows = RowsInMemory(features, ["no", "yes", "yes", None])
    matrix, targets = held(problem_of(rows, missing="mean"))
    assert matrix.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert targets.tolist() == [-1, 1, 1]
    assert np.isnan(features[1, 0])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (([1, 2], [0, 1]), r"X has shape \(2,\)"),
        (([[1], [2, 3]], [0, 1]), "rows of different lengths"),
        (([[1j], [2]], [0, 1]), "X holds complex128"),
        (([[1], [2]], [0, 1, 1]), "y has 3 values, but X has 2 rows"),
        (([[1], [2]], [0, 1j]), "y holds complex"),
        (([[1], [2]], [0, 1], [1]), "`sample_weight` has 1 value"),
        (([[1], [2]], [0, 1], [1, -1]), "row 1, weight: -1.0 cannot be used"),
        (([[1], [np.nan]], [0, 1]), "X, row 1, column 0: the value is missing"),
        ((np.empty((0, 2)), []), "X holds no rows"),
    ],
)
def test_refusals(arrays, message):
    with pytest.raises(InputError, match=message):
        problem_of(RowsInMemory(*arrays))


def test_a_column_name_is_refused_and_not_ignored():
    with pytest.raises(InputError, match="`sample_weight` name columns of a table"):
        problem_of(RowsInMemory(FEATURES, CLASSES > 0), sample_weight="w")
