"""L1 penalties and bounds, against glum, SciPy and closed forms."""

import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.datasets import load_svmlight_file

import mpiopt
from tests.support import nonsmooth_designs, shared, summary
from tests.support.result_files import differences
from tests.support.verdicts import Verdict

WAYS = {
    "newton": {},
    "chebyshev": {"mixing": "chebyshev"},
    "lbfgs": {"method": "tracked-lbfgs"},
    "lbfgs-chebyshev": {"method": "tracked-lbfgs", "mixing": "chebyshev"},
}
each_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def split(value, gradient, hessian, lower, upper, agents=4):
    """Return agents whose mean is the function. They fail the test if called beyond the bounds."""
    tilts = np.random.default_rng(0).standard_normal((agents, len(lower)))
    tilts -= tilts.mean(axis=0)

    def inside(x):
        # The stop test passes over an `Exception`, but not over this.
        if (x < lower).any() or (x > upper).any():
            pytest.fail(f"called at {x}")
        return x

    return [
        mpiopt.Objective(
            lambda x, tilt=tilt: value(inside(x)) + tilt @ x,
            lambda x, tilt=tilt: gradient(inside(x)) + tilt,
            hessian and (lambda x: hessian(inside(x))),
        )
        for tilt in tilts
    ]


def quadratic(matrix, slope):
    return lambda x: x @ matrix @ x / 2 + slope @ x, lambda x: matrix @ x + slope, lambda x: matrix


def logistic_by_glum(features, labels, l1, l2):
    """Return glum's coefficients, and F there."""
    from glum import GeneralizedLinearRegressor

    how = {"alpha": l1 + l2, "l1_ratio": l1 / (l1 + l2), "gradient_tol": 1e-11, "max_iter": 500}
    model = GeneralizedLinearRegressor(family="binomial", **how).fit(features, labels)
    x = model.coef_
    margins = features @ x + model.intercept_
    loss = np.mean(np.logaddexp(0, margins) - labels * margins)
    return x, loss + l1 * abs(x).sum() + l2 / 2 * x @ x


@pytest.mark.parametrize(
    ("name", "l1", "l2", "keywords"),
    [
        ("svmguide3", 1e-3, 0, {}),
        ("svmguide3", 1e-3, 1e-3, {"mixing": "chebyshev", "partition": "by-label"}),
        ("cod-rna", 1e-2, 0, {"partition": "by-label"}),
        ("colon-cancer", 3e-2, 0, {"partition": "by-label"}),
        ("colon-cancer", 3e-2, 1e-2, {"mixing": "chebyshev", "agents": 4}),
    ],
)
def test_a_logistic_fit_has_the_objective_and_the_zeros_of_glum(name, l1, l2, keywords):
    features, labels = load_svmlight_file(shared(f"data/papers/{name}"))
    features = features.toarray()
    labels = 1.0 * (labels == labels.max())
    expected, least = logistic_by_glum(features, labels, l1, l2)
    result = mpiopt.fit(features, labels, l1=l1, l2=l2, intercept=True, **keywords)
    assert result.status == "converged"
    assert result.objective == pytest.approx(least, rel=1e-9)
    assert np.flatnonzero(result.x[:-1]).tolist() == np.flatnonzero(expected).tolist()
    assert 0 < np.count_nonzero(expected) < len(expected)


@each_way
def test_bounded_least_squares_is_that_of_scipy(way):
    rng = np.random.default_rng(1)
    units = 10.0 ** rng.integers(-4, 5, 12)
    features = (rng.standard_normal((200, 12)) + rng.standard_normal((200, 1)) + 30) * units
    labels = features @ (rng.standard_normal(12) / units) + rng.standard_normal(200)
    lower = np.append(-0.3 / units, -np.inf)
    upper = np.append(0.7 / units, np.inf)
    design = np.column_stack([features, np.ones(200)])
    expected = optimize.lsq_linear(design, labels, (lower, upper), method="bvls", tol=1e-15)
    keywords = {"loss": "squares", "l2": 0, "intercept": True, "lower": lower[:-1], "upper": upper}
    result = mpiopt.fit(features, labels, **keywords, **way)
    assert result.status == "converged"
    assert result.x == pytest.approx(expected.x, rel=1e-6)
    assert (1 * (result.x == upper) - (result.x == lower)).tolist() == expected.active_mask.tolist()


@each_way
@pytest.mark.parametrize("has_hessian", [True, False])
def test_a_bounded_valley_ends_where_lbfgsb_does(way, has_hessian):
    lower = np.array([-2, -np.inf, 0.2, -2, 0.1, 0.3])
    upper = np.array([0.8, 2, np.inf, 2, 0.1, 2])
    hessian = optimize.rosen_hess if has_hessian else None
    objectives = split(optimize.rosen, optimize.rosen_der, hessian, lower, upper)
    how = {"jac": optimize.rosen_der, "method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 1e-12}}
    bounds = optimize.Bounds(lower, upper)
    expected = optimize.minimize(optimize.rosen, np.full(6, 3.0), bounds=bounds, **how)
    keywords = {"lower": lower, "upper": upper, "check_derivatives": True}
    result = mpiopt.solve(objectives, np.full(6, 3.0), **keywords, **way)
    assert result.status == "converged"
    assert result.x == pytest.approx(expected.x, abs=1e-7)


@each_way
def test_a_separable_lasso_is_soft_thresholding(way):
    centre = np.array([3, -0.5, 0.99, -1.01, 0, 7])
    bounds = np.full(6, -np.inf), np.full(6, 4.0)
    starts = np.random.default_rng(0).standard_normal((4, 6))
    objectives = split(*quadratic(np.eye(6), -centre), *bounds)
    result = mpiopt.solve(objectives, starts, l1=1, upper=4, **way)
    assert result.status == "converged" and result.consensus == 0
    assert result.x == pytest.approx([2, 0, 0, -0.01, 0, 4], rel=1e-7, abs=0)
    assert result.objective == pytest.approx(-2 - 0.00005 - 16)


@each_way
def test_a_linear_objective_ends_at_its_vertex(way):
    bounds = np.array([-1, 0.1, 2]), np.array([5, 0.7, 3])
    objectives = split(*quadratic(np.zeros((3, 3)), np.array([1, -2, 1e-6])), *bounds)
    result = mpiopt.solve(objectives, [0, 0.5, 2.5], lower=bounds[0], upper=bounds[1], **way)
    assert (result.status, result.x.tolist()) == ("converged", [-1, 0.7, 2])


@each_way
def test_a_saddle_on_a_bound_is_not_called_a_minimum(way):
    bounds = np.zeros(3), np.ones(3)
    objectives = split(*quadratic(np.diag([1.0, -1, 2]), np.zeros(3)), *bounds, agents=1)
    result = mpiopt.solve(objectives, np.zeros(3), lower=0, upper=1, **way)
    assert result.reason == "saddle_point" or result.x == pytest.approx([0, 1, 0])


@pytest.mark.parametrize("has_hessian", [True, False])
@pytest.mark.parametrize(("size", "corner"), [(2, 0), (3, 7), (12, -1)])
def test_a_way_down_within_the_bounds_is_found_without_an_eigenvector(size, corner, has_hessian):
    matrix = np.full((size, size), 3.0)
    matrix[:2, :2] = [[0, -0.5], [-0.5, 0]]
    value, gradient, hessian = quadratic(matrix, np.zeros(size))
    functions = lambda x: 1 + value(x - corner), lambda x: gradient(x - corner)
    lower = np.full(size, corner)
    objectives = split(*functions, hessian if has_hessian else None, lower, lower + 1, agents=1)
    result = mpiopt.solve(objectives, lower, lower=lower, upper=lower + 1)
    assert result.reason == "saddle_point" or result.objective == 0.5


def test_a_corner_is_a_minimum_if_only_moves_beyond_the_bounds_lead_down():
    bounds = np.zeros(2), np.ones(2)
    objectives = split(*quadratic(np.array([[1.0, 3], [3, 1]]), np.zeros(2)), *bounds, agents=1)
    assert mpiopt.solve(objectives, np.zeros(2), lower=0, upper=1).status == "converged"


@each_way
@pytest.mark.parametrize("least", [1e-12, 1e-30, 1e-300])
def test_a_bound_that_guards_a_logarithm_does_not_trap_it(way, least):
    counts = np.array([1, 1e-3, 50])
    functions = lambda x: (x - counts * np.log(x)).sum(), lambda x: 1 - counts / x
    bounds = np.full(3, least), np.full(3, np.inf)
    objectives = split(*functions, lambda x: np.diag(counts / x**2), *bounds)
    result = mpiopt.solve(objectives, np.ones(3), lower=least, **way)
    assert result.status == "converged" and result.x == pytest.approx(counts)


def test_rare_words_that_nearly_separate_the_classes_do_not_stall_it():
    rng = np.random.default_rng(1)
    counts = sparse.random_array((300, 1200), density=0.01, rng=rng, format="csr")
    labels = rng.integers(3, size=300)
    result = mpiopt.fit(counts, labels, loss="softmax", l1=1e-5, agents=2, max_iter=1500)
    assert result.status == "converged"
    slopes = counts.T @ (result.predict_proba(counts) - np.eye(3)[labels]) / 300
    assert abs(slopes).max() == pytest.approx(1e-5, rel=1e-5)


def test_negative_curvature_on_a_bound_does_not_slow_newton():
    matrix = np.array([[1, 0.5, 2], [0.5, 1, -1], [2, -1, -3]])
    bounds = np.array([-9, -9, 0]), np.array([9, 9, 1])
    objectives = split(*quadratic(matrix, np.array([-1, 1, -1])), *bounds)
    result = mpiopt.solve(objectives, [0, 0, 1], lower=bounds[0], upper=bounds[1])
    assert result.x == pytest.approx([-4 / 3, 2 / 3, 1]) and result.iterations <= 4


def test_a_slope_that_only_a_nearly_flat_direction_shows_is_not_missed():
    # At the start only the second entry has a slope, of 1e-9. The minimiser is a thousand away.
    root = np.array([[1, -1], [0, 1e-6]])
    matrix = root.T @ root
    bounds = np.zeros(2), np.full(2, np.inf)
    value, gradient, hessian = quadratic(matrix, np.array([-1, 1 - 1e-9]))
    objectives = split(value, gradient, hessian, *bounds, agents=1)
    assert mpiopt.solve(objectives, [1, 0], lower=0, max_iter=0).status == "max_iter"
    assert mpiopt.solve(objectives, [1, 0], lower=0).x == pytest.approx([1001, 1000], rel=1e-2)


def test_separable_classes_have_no_minimiser_within_a_sign_constraint():
    features = np.random.default_rng(0).standard_normal((80, 3))
    result = mpiopt.fit(features, features[:, 0] > 0, l2=0, lower=0)
    assert (result.status, result.reason) == ("stalled", "separation")
    assert mpiopt.fit(features, features[:, 0] > 0, l2=0, lower=0, upper=5).x[0] == 5


@pytest.mark.parametrize("seed", [*range(12), 31, 110, 176])
def test_raw_designs_are_solved(seed):
    case = nonsmooth_designs.draw(seed)
    verdict = nonsmooth_designs.judge(case, nonsmooth_designs.solve(case)).verdict
    assert verdict in (Verdict.SOLVED, Verdict.RIGHTLY_REFUSED)


def least_squares(design, labels):
    def value(x):
        return np.mean((design @ x - labels) ** 2) / 2

    def gradient(x):
        return design.T @ (design @ x - labels) / len(labels)

    return mpiopt.Objective(value, gradient, lambda x: design.T @ design / len(labels))


def test_a_users_unix_times_beside_a_column_of_ones_are_solved():
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 100, 200)
    other = rng.standard_normal(200)
    labels = 0.05 * times - other + rng.standard_normal(200)
    design = np.column_stack([1.7e9 + times, np.ones(200), other])
    objectives = list(map(least_squares, np.split(design, 4), np.split(labels, 4)))
    result = mpiopt.solve(objectives, np.zeros(3), lower=[0, -np.inf, 0])
    assert result.status == "converged" and result.x[2] == 0
    assert result.x[0] == pytest.approx(np.polyfit(times, labels, 1)[0], rel=1e-4)


def test_a_users_lasso_with_a_repeated_column_is_no_plateau():
    column = np.random.default_rng(0).standard_normal(50)
    objective = least_squares(np.column_stack([column, column]), 3 * column)
    result = mpiopt.solve([objective], [0.1, 5], l1=0.1)
    assert result.status == "converged"
    assert result.x.sum() == pytest.approx(3 - 0.1 / np.mean(column**2))


def test_the_judge_notices_a_point_that_is_short_of_the_minimum():
    case = nonsmooth_designs.draw(2)
    early = nonsmooth_designs.solve(case, max_iter=1)
    object.__setattr__(early, "status", "converged")
    assert nonsmooth_designs.judge(case, early).verdict == Verdict.FALSE_CONVERGENCE


@pytest.mark.launches
@pytest.mark.parametrize("way", [[], ["--method", "tracked-lbfgs", "--mixing", "chebyshev"]])
def test_a_run_is_the_same_on_any_ranks_and_across_a_resume(way, tmp_path):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((300, 8))
    labels = features[:, :4].sum(axis=1) + rng.logistic(size=300) > 0
    np.savez(tmp_path / "data.npz", X=features + np.arange(8), y=1.0 * labels)
    words = ["--data", "data.npz", "--intercept", "--agents", 5, *way]
    words += ["--l1", 0.02, "--lower", "-1e-2", "--upper", 0.7]
    x = summary(*words, "--output", "whole.h5", cwd=tmp_path)["x"]
    assert 0 in x and 0.7 in x
    words += ["--output", "parts.h5", "--resume"]
    summary(*words, "--max-iter", 3, ranks=3, cwd=tmp_path, code=3)
    summary(*words, ranks=2, cwd=tmp_path)
    assert differences(tmp_path / "whole.h5", tmp_path / "parts.h5") == []
