import random

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiopt.errors import InputError
from mpiopt.network.graphs.families import FAMILIES
from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.graphs.weights import RULES


def degrees(graph):
    return np.diff(graph.weights.indptr) - 1


def assert_mixes(graph):
    weights, agents = graph.weights.toarray(), graph.agents
    assert np.array_equal(weights, weights.T)
    assert weights.min() >= 0
    assert np.allclose(weights.sum(axis=1), 1, rtol=0, atol=1e-14)
    assert np.linalg.norm(weights - 1 / agents, 2) < 1 - 1e-6
    assert graph.weights.has_canonical_format
    assert graph.weights.nnz == np.count_nonzero(weights + np.eye(agents))


@pytest.mark.parametrize("family", [name for name in FAMILIES if not FAMILIES[name].is_directed])
@pytest.mark.parametrize("rule", RULES)
def test_every_family_mixes_at_every_small_size(family, rule):
    for agents in range(1, 14):
        graph = build_graph(family, agents, weights=rule)
        assert graph.names == tuple(map(str, range(agents)))
        assert_mixes(graph)


@given(st.integers(2, 30), st.floats(0, 1), st.integers(0, 2**40))
def test_density_gives_a_connected_graph_with_that_share_of_the_pairs(agents, share, seed):
    pairs = agents * (agents - 1) // 2
    edges = round(agents - 1 + share * (pairs - agents + 1))
    graph = build_graph(f"density:{edges}/{pairs}", agents, seed=seed)
    assert degrees(graph).sum() == 2 * edges
    assert_mixes(graph)


@given(st.integers(1, 40), st.floats(1e-3, 1), st.integers(0, 2**40))
def test_erdos_renyi_draws_what_networkx_does(agents, probability, seed):
    """Earlier releases drew it with networkx, and their runs resume only on the same graph."""
    ours, theirs = random.Random(seed), random.Random(seed)
    for _ in range(3):
        links = FAMILIES["erdos-renyi"].draw(agents, probability, ours)
        expected = nx.fast_gnp_random_graph(agents, probability, theirs).edges
        assert set(map(frozenset, links)) == set(map(frozenset, expected))


@pytest.mark.parametrize(
    ("source", "agents", "edges"),
    [
        ("density:0.36", 10, 16),
        ("density:0.56", 10, 25),
        ("density:0.5", 20, 95),
        ("grid", 12, 17),
        ("grid:2", 12, 16),
        ("grid", 7, 6),
        ("torus", 7, 7),
        ("torus", 6, 9),
        ("torus", 16, 32),
        ("star", 5, 4),
        ("ring", 5, 5),
        ("path", 5, 4),
        ("expander", 11, 22),
        ("expander:17", 20, 170),
        ("erdos-renyi:1", 5, 10),
        ("geometric:1e200", 5, 10),
    ],
)
def test_edge_counts(source, agents, edges):
    assert degrees(build_graph(source, agents)).sum() == 2 * edges


@pytest.mark.parametrize("family", ["ring", "torus"])
def test_a_side_of_two_is_one_edge(family):
    assert np.array_equal(build_graph(family, 2).weights.toarray(), np.full((2, 2), 0.5))


def test_the_rules_match_their_formulas():
    graph = nx.Graph([(0, 1), (0, 2), (0, 3), (3, 4)])
    row = {rule: build_graph(graph, None, weights=rule).weights.toarray()[3] for rule in RULES}
    assert row["metropolis"] == pytest.approx([1 / 4, 0, 0, 5 / 12, 1 / 3])
    assert row["max-degree"] == pytest.approx([1 / 4, 0, 0, 1 / 2, 1 / 4])
    assert row["lazy-metropolis"] == pytest.approx([1 / 8, 0, 0, 17 / 24, 1 / 6])


def test_defaults_are_the_papers():
    graph = build_graph("erdos-renyi", None)
    assert (graph.agents, graph.description, graph.weights_named) == (10, "erdos-renyi:0.5", False)
    assert build_graph("geometric", None).description == "geometric:0.5"
    assert build_graph("ring", None, default_agents=3, weights="metropolis").agents == 3
    assert build_graph("ring", 3, weights="metropolis").weights_named


@pytest.mark.parametrize("family", ["erdos-renyi", "geometric", "density", "expander"])
def test_random_families_follow_the_seed_and_stay_sparse(family):
    first, again, other = (build_graph(family, 20, seed=seed).weights for seed in (1, 1, 2))
    assert (first != again).nnz == 0 < (first != other).nnz
    assert degrees(build_graph(family, 1024)).mean() < 25


@pytest.mark.parametrize(
    ("source", "agents", "message"),
    [
        ("rnig", 4, "did you mean 'ring'"),
        ("erdos-reny:0.3", 4, "did you mean 'erdos-renyi'"),
        ("ring:2", 4, "takes no parameter"),
        ("erdos-renyi:1.5", 4, "at most 1"),
        ("erdos-renyi:", 4, "probability"),
        ("geometric:nan", 4, "radius"),
        ("erdos-renyi:0.0001", 2000, "disconnected in each of 50 draws"),
        ("erdos-renyi:1e-320", 1000, "disconnected in each"),
        ("density:0.1", 10, "least density is 2/10"),
        ("expander:3", 7, "even number"),
        ("grid:5", 12, "5 equal rows"),
        ("ring", 0, "whole number from 1"),
        ("ring", 2.5, "whole number from 1"),
        ("ring", 10**12, "limit of 100,000"),
        ("complete", 50_000, "limit of 5,000,000"),
        (None, 4, "not NoneType"),
    ],
)
def test_refusals(source, agents, message):
    with pytest.raises(InputError, match=message):
        build_graph(source, agents)


def test_an_unknown_rule_gets_the_nearest():
    with pytest.raises(InputError, match="did you mean 'metropolis'"):
        build_graph("ring", 4, weights="metropolys")
