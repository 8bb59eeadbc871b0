from functools import reduce

import numpy as np
import pytest
from scipy import sparse

from mpiopt.data.readers.memory import RowsInMemory
from mpiopt.models.training import DataOptions, data_problem
from mpiopt.problems.glm.singletons import merge_singletons
from tests.support.wide_designs import word_counts


def fold(items, merge):
    return reduce(merge, items)


def merged(features, labels, agents=3, **options):
    rows = RowsInMemory(sparse.csr_array(features), labels)
    problem = data_problem(DataOptions(rows, **options), agents, range(agents), fold)
    return problem, *merge_singletons(problem, range(agents), fold)


def value_and_gradient(problem, x):
    values, gradients = zip(*(f.value_and_gradient(x) for f in problem.objectives), strict=True)
    return np.mean(values), np.mean(gradients, axis=0)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("softmax", 3), ("squares", 9)])
@pytest.mark.parametrize("rows", [16, 90], ids=["some agents dense", "all sparse"])
def test_the_merged_problem_is_the_same_function(loss, classes, intercept, rows):
    rng = np.random.default_rng(rows)
    features = word_counts(rng, rows, 3000) * rng.standard_normal((rows, 3000))
    whole, fewer, columns = merged(
        features, np.arange(rows) % classes, loss=loss, intercept=intercept, l2=0.3
    )
    z = rng.standard_normal(len(fewer.x0))
    x = columns.to_user(z)
    assert len(z) < len(x) / 5
    assert columns.from_user(x) == pytest.approx(z)
    value, gradient = value_and_gradient(whole, x)
    merged_value, merged_gradient = value_and_gradient(fewer, z)
    assert merged_value == pytest.approx(value, rel=1e-13)
    # So the whole gradient has no part that the merged one misses.
    assert columns.to_user(merged_gradient) == pytest.approx(gradient, abs=1e-13)


def test_entries_whose_squares_underflow_keep_their_shares():
    features = np.zeros((40, 3000))
    features[:, 0] = 1
    features[7, [5, 9]] = -3e-200, 4e-200
    _, fewer, columns = merged(features, np.arange(40) % 2, agents=1)
    assert len(fewer.x0) == 2
    assert columns.to_user(np.ones(2))[[0, 5, 9]] == pytest.approx([1, -0.6, 0.8])


@pytest.mark.parametrize("options", [{"nonconvex": 1e-5}, {"scale": "standard"}])
def test_nothing_is_merged_where_that_would_change_the_problem(options):
    features = np.eye(200)[:, np.arange(600) % 200]
    whole, fewer, columns = merged(features, np.arange(200) % 2, **options)
    assert fewer is whole and columns is None
