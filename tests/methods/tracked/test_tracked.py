import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiopt
from mpiopt.curvature.trust_region import bfgs_updated, bounded_step, positive_part
from mpiopt.triangles import triangle_of
from tests.support import python, shared, toys, traffic
from tests.support.disgrem_reference import load_problems
from tests.support.problems import from_file, geometric_mean, in_units

ROWS, LABELS = toys.classified()
ONES = np.ones((len(ROWS), 1))
both_mixers = pytest.mark.parametrize("mixing", ["tree", "chebyshev"])
both_methods = pytest.mark.parametrize("method", ["tracked-newton", "tracked-lbfgs"])


def solved(objectives, x0, **how):
    result = mpiopt.solve(objectives, x0, **{"graph": "path", **how})
    assert result.status == "converged"
    return result


@pytest.mark.parametrize(
    ("mixing", "least_savings"),
    [
        ("tree", {"total_bytes": 1450, "whole_bytes": 1200, "rounds": 60}),
        ("chebyshev", {"total_bytes": 68, "whole_bytes": 60, "rounds": 27}),
    ],
)
def test_it_sends_a_small_fraction_of_tuned_disgrems_traffic(mixing, least_savings):
    """Both counts of bytes include the monitor's."""
    problems = load_problems(shared("reference/disgrem.h5")).values()
    ours = [traffic.medians(problem, mixing=mixing) for problem in problems]
    theirs = [traffic.authors(problem, "disgrem") for problem in problems]
    assert np.isfinite(ours).all(), "a problem was lost"
    savings = traffic.Costs(*np.transpose(np.divide(theirs, ours)))
    for cost, least in least_savings.items():
        assert geometric_mean(getattr(savings, cost)) >= least, cost
    assert geometric_mean(costs.monitor_share for costs in ours) <= 0.3


@pytest.mark.parametrize("partition", ["shuffle", "by-label"])
def test_raw_data_reach_the_known_optima(partition):
    with open(shared("reference/logistic-optima.csv")) as file:
        known = list(csv.DictReader(file))
    for row in known:
        problem = from_file(shared("data") / row["file"], partition=partition)
        small = len(problem.x0) <= 300
        for mixing in [None, "chebyshev"] if small else [None]:
            result = solved(
                list(problem.objectives), problem.x0, graph="erdos-renyi", mixing=mixing
            )
            assert result.objective == pytest.approx(float(row["objective"]), abs=1e-9), row
            assert result.iterations <= 15 or not small, row


@both_mixers
def test_units_hardly_change_the_iteration_count(mixing):
    objectives, same = toys.logistic(ROWS, LABELS), np.ones(5)
    changes = [(1, same), (1e-6, same), (1e6, same), (1, 10.0 ** np.array([-4, 4, 0, 3, -2]))]
    counts = [
        solved([in_units(f, *change) for f in objectives], np.zeros(5), mixing=mixing).iterations
        for change in changes
    ]
    assert np.ptp(counts) <= 1


@both_mixers
@both_methods
@pytest.mark.parametrize(
    "columns",
    [
        np.column_stack([ROWS, ROWS[:, :2], ONES, 3 * ONES, 0 * ONES]),
        np.column_stack([ROWS[:, 1:], ROWS[:, 0] + 2000, ONES]),
        np.column_stack([ROWS[:, 1:], ROWS[:, 0] + 1e5, ONES]),
    ],
    ids=["duplicated, constant and zero", "a year", "a large offset"],
)
def test_degenerate_columns_give_the_same_fit(columns, method, mixing):
    least = toys.least_value(toys.logistic(np.column_stack([ROWS, ONES]), LABELS), 6)
    x0 = np.zeros(columns.shape[1])
    result = solved(toys.logistic(columns, LABELS), x0, method=method, mixing=mixing)
    assert result.objective == pytest.approx(least, abs=1e-10)


@both_mixers
@both_methods
def test_steps_that_leave_the_domain_or_raise_the_objective_are_rejected(method, mixing):
    objectives = [
        toys.separable(lambda x, c=c: c * x - np.log(x), lambda x, c=c: c - 1 / x, lambda x: x**-2)[
            0
        ]
        for c in (1, 50, 99)
    ]
    result = solved(objectives, [1, 10, 100], method=method, mixing=mixing)
    np.testing.assert_allclose(result.x, 1 / 50, rtol=1e-7)
    changes = np.diff(result.history["objective"])
    assert (changes == 0).any() and changes.max() < 1e-12


@both_mixers
def test_a_huge_first_gradient_leaves_no_trace_in_the_tracker(mixing):
    objectives = toys.separable(lambda x: np.exp(x) - x, np.expm1, np.exp)
    np.testing.assert_allclose(solved(objectives, [60, -30, 1], mixing=mixing).x, 0, atol=1e-8)


@pytest.mark.parametrize("mixing", ["tree", "chebyshev", "gossip"])
@pytest.mark.parametrize(
    ("graph", "agents"), [("path", 1), ("path", 2), ("ring", 20), ("star", 16)]
)
def test_the_graph_hardly_changes_the_iteration_count(graph, agents, mixing):
    order = np.argsort(LABELS)
    objectives = toys.logistic(ROWS[order], LABELS[order], agents, l2=1e-4)
    complete = solved(objectives, np.zeros(5), graph="complete", mixing=mixing)
    result = solved(objectives, np.zeros(5), graph=graph, mixing=mixing)
    assert result.iterations <= 2 * complete.iterations
    assert result.objective == pytest.approx(toys.least_value(objectives, 5), abs=1e-12)


UNLIKE_HARDWARE = """
import numpy as np
from mpi4py import MPI
import mpiopt
from mpiopt.methods.tracked import acceptance, hessian_bits, lbfgs, newton, trust_region
from tests.support import toys

random = np.random.default_rng(0)

def distort(module, name, change):
    exact = getattr(module, name)
    setattr(module, name, lambda *arguments: change(exact(*arguments)))

def rough(found):
    return found * (1 + 1e-7 * random.standard_normal(np.shape(found)))

def stricter(factors):
    return np.where(random.random() < 0.2, 2.0, factors)

objectives = toys.logistic(*toys.classified(), l2=1e-3)
least = toys.least_value(objectives, 5)
if MPI.COMM_WORLD.rank == 1:
    for name in ("bounded_step", "bfgs_updated", "positive_part", "dot"):
        distort(newton, name, rough)
    distort(lbfgs, "two_loop", rough)
    distort(acceptance, "dot", rough)
    # Tests too come out differently here, so this rank's votes really differ from the others'.
    distort(trust_region, "armijo_test", stricter)
    distort(hessian_bits, "cholesky", lambda factor: factor if random.random() < 0.5 else None)
for method in ("tracked-newton", "tracked-lbfgs"):
    for mixing in ("tree", "chebyshev"):
        result = mpiopt.solve(objectives, [3] * 5, graph="path", method=method, mixing=mixing)
        assert result.status == "converged", (method, mixing, result)
        assert abs(result.objective - least) < 1e-12 and result.consensus < 1e-8
"""


@pytest.mark.launches
def test_a_rank_that_rounds_differently_breaks_neither_consensus_nor_decisions():
    python("-c", UNLIKE_HARDWARE, ranks=3)


def draw(seed, dimension):
    random = np.random.default_rng(seed)
    root = random.standard_normal((dimension, dimension))
    return root, random.standard_normal(dimension), np.exp(random.uniform(-3, 3, dimension))


@given(st.integers(0, 2**32), st.integers(1, 8), st.sampled_from([1e-3, 0.3, np.inf]))
def test_a_bounded_step_solves_a_shifted_system_within_the_radius(seed, dimension, radius):
    root, gradient, metric = draw(seed, dimension)
    matrix = root @ root.T + 1e-3 * np.eye(dimension)
    step = bounded_step(triangle_of(dimension).pack(matrix), gradient, metric, radius)
    shift = -(matrix @ step + gradient) @ step / (metric @ step**2)
    np.testing.assert_allclose((matrix + shift * np.diag(metric)) @ step, -gradient, atol=1e-8)
    length = np.sqrt(metric @ step**2)
    assert length <= 1.1 * radius and (abs(shift) < 1e-8 or length >= 0.999 * radius)


@given(st.integers(0, 2**32), st.integers(1, 8))
def test_the_positive_part_mirrors_the_eigenvalues(seed, dimension):
    root, _, metric = draw(seed, dimension)
    triangle, units = triangle_of(dimension), np.sqrt(np.outer(metric, metric))
    found = triangle.unpack(positive_part(triangle.pack((root + root.T) * units), metric, 0.01))
    expected = np.sort(np.maximum(abs(np.linalg.eigvalsh(root + root.T)), 0.01))
    np.testing.assert_allclose(np.linalg.eigvalsh(found / units), expected, 1e-9)


@given(st.integers(0, 2**32), st.integers(1, 8))
def test_the_bfgs_update_stays_definite_and_meets_the_secant_equation(seed, dimension):
    root, step, _ = draw(seed, dimension)
    triangle, matrix = triangle_of(dimension), root @ root.T + np.eye(dimension)
    for change, meets in ((matrix + np.eye(dimension)) @ step, True), (-step, False):
        updated = triangle.unpack(bfgs_updated(triangle.pack(matrix), step, change))
        assert np.linalg.eigvalsh(updated)[0] > 0
        assert np.allclose(updated @ step, change) == meets


@pytest.mark.parametrize("name", ["huber", "linlog"])
def test_mixing_that_is_far_too_loose_costs_iterations_but_not_the_answer(name):
    problem = load_problems(shared("reference/disgrem.h5"))[name]
    how = {"graph": problem.runs[0].W, "mixing": "chebyshev", "options": {"accuracy": 0.2}}
    result = solved(problem.objectives, problem.runs[0].x0, **how)
    assert result.objective == pytest.approx(problem.f_opt, abs=1e-10)
