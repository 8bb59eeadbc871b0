"""The published methods over one-way and lossy links, against recursions with whole matrices."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpiopt
from mpiopt.methods.registry import REGISTRY
from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.transport.faults.models import LinkStates, parse_links
from mpiopt.problems.problem import Problem
from mpiopt.testing.checks import logistic_shard
from tests.support.digraphs import random_digraph
from tests.support.stepping import optimum

N, STEPS, ALPHA, SEED = 6, 12, 0.02, 5
OBJECTIVES = [logistic_shard(agent) for agent in range(N)]
STARTS = np.random.default_rng(0).normal(size=(N, 5)) / 10
DIRECTED = random_digraph(N, seed=1)
HEARS = nx.to_numpy_array(DIRECTED).T + np.eye(N)
R = HEARS / HEARS.sum(axis=1, keepdims=True)
C = HEARS / HEARS.sum(axis=0)
BEST, _ = optimum(Problem(OBJECTIVES, np.zeros(5)))
PUSH = ["push-diging", "push-pull"]


def grad(x):
    return np.array([f.gradient(row) for f, row in zip(OBJECTIVES, x, strict=True)])


def in_round(matrix, graph, links, time):
    """Move the weight of each message that is lost in this round to the diagonal."""
    if links is None:
        return matrix
    pairs = build_graph(graph, N).links
    lost = pairs[~LinkStates(parse_links(links), pairs, N, SEED).at(time)]
    changed = matrix.copy()
    for sender, receiver in lost:
        changed[receiver, receiver] += changed[receiver, sender]
        changed[receiver, sender] = 0
    return changed


def assert_ends_at(x, method, graph, links, **options):
    how = {"options": {"step_size": ALPHA, **options}, "max_iter": STEPS, "tol": 0, "seed": SEED}
    result = mpiopt.solve(OBJECTIVES, STARTS, graph=graph, links=links, method=method, **how)
    assert_allclose(result.x, x.mean(axis=0), atol=1e-14)
    assert result.consensus == pytest.approx(np.sqrt(x.var(axis=0).sum()), rel=1e-10)
    return result


@pytest.mark.parametrize("links", [None, "drop:0.3"])
def test_push_diging(links):
    u, x, v, y = STARTS, STARTS, np.ones((N, 1)), grad(STARTS)
    for time in range(STEPS):
        now = in_round(C, DIRECTED, links, time)
        u, v = now @ (u - ALPHA * y), now @ v
        x, y = u / v, now @ y + grad(u / v) - grad(x)
    result = assert_ends_at(x, "push-diging", DIRECTED, links)
    assert result.bytes == STEPS * DIRECTED.number_of_edges() * 8 * (2 * 5 + 1)


@pytest.mark.parametrize("links", [None, "drop:0.3"])
def test_push_pull(links):
    x, y = STARTS, grad(STARTS)
    for time in range(STEPS):
        new = in_round(R, DIRECTED, links, time) @ (x - ALPHA * y)
        x, y = new, in_round(C, DIRECTED, links, time) @ y + grad(new) - grad(x)
    assert_ends_at(x, "push-pull", DIRECTED, links)


def test_push_pull_that_pushes_the_change():
    x, y = STARTS, grad(STARTS)
    for _ in range(STEPS):
        new = R @ (x - ALPHA * y)
        x, y = new, C @ (y + grad(new) - grad(x))
    assert_ends_at(x, "push-pull", DIRECTED, None, push_change=True)


@pytest.mark.parametrize("links", ["drop:0.3", "outage:0.3:4", "churn:0.2:4"])
def test_a_missing_neighbours_weight_goes_to_the_agent_itself(links):
    weights = build_graph("ring", N).weights.toarray()
    x, y, lost = STARTS, grad(STARTS), 0
    for time in range(STEPS):
        now = in_round(weights, "ring", links, time)
        lost += np.count_nonzero(weights) - np.count_nonzero(now)
        new = now @ x - ALPHA * y
        x, y = new, now @ y + grad(new) - grad(x)
    result = assert_ends_at(x, "diging", "ring", links)
    assert (result.lost_messages, result.repeated_messages) == (lost, 0)
    assert lost > 0 and result.rounds == STEPS
    assert result.bytes == STEPS * 2 * N * 8 * 2 * 5


@pytest.mark.parametrize("graph", [DIRECTED, "exponential", "ring"], ids=str)
@pytest.mark.parametrize("method", PUSH)
def test_the_push_methods_solve_with_no_settings(method, graph):
    result = mpiopt.solve(OBJECTIVES, np.zeros(5), graph=graph, method=method, tol=1e-5)
    assert result.status == "converged"
    assert_allclose(result.x, BEST, atol=1e-3)


def test_a_method_that_drops_have_led_astray_says_so_and_survives_outages():
    def run(links):
        return mpiopt.solve(OBJECTIVES, np.zeros(5), method="ada-disgrem", links=links)

    astray = run("drop:0.1")
    assert astray.status == "stalled" and abs(astray.x - BEST).max() > 1e-4
    assert f"{astray.lost_messages:,} messages were lost" in astray.message
    arrived = run("outage:0.1:5")
    assert arrived.status == "converged"
    assert_allclose(arrived.x, BEST, atol=1e-6)


@pytest.mark.parametrize("method", [name for name in REGISTRY if not name.startswith("tracked")])
def test_every_method_runs_under_faults_and_takes_or_refuses_a_directed_graph(method):
    how = {"method": method, "max_iter": 3, "tol": 0}
    lossy = mpiopt.solve(OBJECTIVES, STARTS, links="drop:0.3", **how)
    assert lossy.iterations == 3 and lossy.lost_messages > 0
    if method not in PUSH:
        with pytest.raises(mpiopt.InputError, match=f"^{method} needs two-way links"):
            mpiopt.solve(OBJECTIVES, STARTS, graph="exponential", **how)


def test_on_the_tree_a_published_method_needs_neither_two_way_nor_sound_links():
    how = {"graph": DIRECTED, "mixing": "tree", "links": "drop:0.3"}
    result = mpiopt.solve(OBJECTIVES, np.zeros(5), method="ada-disgrem", **how)
    assert result.status == "converged"
    assert_allclose(result.x, BEST, atol=1e-6)
    with pytest.raises(mpiopt.InputError, match="ce-disgrem needs two-way links"):
        mpiopt.solve(OBJECTIVES, np.zeros(5), method="ce-disgrem", **how)


def test_a_method_that_waits_for_no_message_still_names_a_lasting_split():
    how = {"method": "diging", "options": {"step_size": ALPHA}, "graph": "ring", "links": "drop:1"}
    result = mpiopt.solve(OBJECTIVES, np.zeros(5), max_iter=1000, monitor_every=100, **how)
    assert (result.status, result.parts) == ("disconnected", tuple((i,) for i in range(N)))
    assert mpiopt.solve(OBJECTIVES, np.zeros(5), max_iter=20, **how).status == "max_iter"
