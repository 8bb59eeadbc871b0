"""Tests that run inside every rank: ``mpirun -n 3 python -m pytest --with-mpi FILE``."""

import tracemalloc
from contextlib import contextmanager

import networkx as nx
import numpy as np
import pytest

from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.mixing.mixers import mixer_class
from mpiopt.network.mixing.tree import Tree
from mpiopt.network.transport.network import Network
from mpiopt.network.transport.world import World
from tests.network.transport.one_way import one_way_graph

pytestmark = pytest.mark.mpi(min_size=3)

ROW_BYTES = 5 * 8
TWO_WAY = {
    f"{family} of {agents}": build_graph(family, agents)
    for family, agents in [("erdos-renyi", 10), ("ring", 3), ("star", 7), ("grid", 11)]
}
ONE_WAY = {
    "directed ring of 3": one_way_graph(nx.cycle_graph(3, nx.DiGraph)),
    "directed ring of 8": one_way_graph(nx.cycle_graph(8, nx.DiGraph)),
    # On a ring, every agent has as many edges in as out. Here they differ.
    "directed ring with chords": one_way_graph(
        nx.DiGraph([*nx.cycle_graph(8, nx.DiGraph).edges, (0, 3), (0, 4), (0, 6), (2, 6)])
    ),
}


def on(graphs):
    return pytest.mark.parametrize("graph", graphs.values(), ids=graphs)


@contextmanager
def connected(graph):
    with World() as world:
        yield Network(world, graph if world.rank == 0 else None)


@pytest.fixture
def network(graph):
    with connected(graph) as network:
        yield network


@pytest.fixture
def values(graph):
    return np.random.default_rng(0).standard_normal((graph.agents, 5))


def links(graph):
    """Return the matrix whose entry (i, j) says whether agent j sends to agent i."""
    return (graph.weights.toarray() != 0) & ~np.eye(graph.agents, dtype=bool)


def pool_agents(graph, network):
    return np.union1d(network.owned, np.nonzero(links(graph)[network.owned])[1])


def all_edge_bytes(network):
    return np.concatenate(network.world.allgather(network.ledger.edge_bytes)).tolist()


@on(TWO_WAY | ONE_WAY)
def test_the_communicator_has_the_graphs_sources_and_destinations(graph, network):
    owner = network.layout.blocks.owner
    own_rank = {network.world.rank}
    senders = np.nonzero(links(graph)[network.owned])[1]
    receivers = np.nonzero(links(graph)[:, network.owned])[0]
    sources, destinations, _ = network.world.links.Get_dist_neighbors()
    assert set(sources) == set(owner(senders)) - own_rank
    assert set(destinations) == set(owner(receivers)) - own_rank


@on(TWO_WAY | ONE_WAY)
def test_an_exchange_brings_the_in_neighbours_rows_and_counts_out_edges(graph, network, values):
    pool = network.exchange(values[network.owned])
    assert np.array_equal(pool, values[pool_agents(graph, network)])
    out_degree = links(graph).sum(axis=0)[network.owned]
    sent = np.bincount(network.edge_agent, network.ledger.edge_bytes)
    assert np.array_equal(sent, ROW_BYTES * out_degree)
    assert network.ledger.rounds == 1


@on(TWO_WAY | ONE_WAY)
def test_an_average_equals_the_serial_one_to_the_bit(graph, network, values):
    own = network.owned
    assert np.array_equal(network.average(values[own]), (graph.weights @ values)[own])
    assert all_edge_bytes(network) == [ROW_BYTES] * links(graph).sum()


@on(TWO_WAY | ONE_WAY)
def test_sums_and_maxima_follow_the_links(graph, network, values):
    own = network.owned
    assert np.array_equal(network.degree, links(graph).sum(axis=1)[own])
    np.testing.assert_allclose(network.neighbour_sum(values[own]), (links(graph) @ values)[own])
    assert (network.flood_maximum(values[own]) == values.max(axis=0)).all()


@on(TWO_WAY | ONE_WAY)
def test_agents_that_do_not_send_cost_nothing(graph, network, values):
    own = network.owned
    sending = np.arange(graph.agents) % 3 != 1
    pool, sent = network.exchange_some(values[own], sending[own])
    expected = values * sending[:, None]
    assert np.array_equal(pool, expected[pool_agents(graph, network)])
    assert np.array_equal(network.weights @ pool, (graph.weights @ expected)[own])
    assert np.array_equal(sent, sending[pool_agents(graph, network)])
    senders, _ = np.nonzero(links(graph).T)
    assert all_edge_bytes(network) == (ROW_BYTES * sending[senders]).tolist()
    assert network.ledger.rounds == 1


@on(TWO_WAY | ONE_WAY)
def test_tree_sweeps_bring_everyone_the_sum(graph, network, values):
    own = network.owned
    tree = Tree(network)
    at_root = tree.up(values[own], network.ledger)[tree.root]
    total = tree.down(at_root, network.ledger, len(own), None)
    np.testing.assert_allclose(total, np.tile(values.sum(axis=0), (len(own), 1)), atol=1e-14)
    assert sum(all_edge_bytes(network)) == 2 * ROW_BYTES * (graph.agents - 1)


@on(TWO_WAY)
def test_a_fold_runs_in_agent_order(graph, network):
    own = [[agent] for agent in network.owned]
    assert network.world.fold(own, lambda left, right: left + right) == list(range(graph.agents))


@on(TWO_WAY)
@pytest.mark.parametrize("name", ["gossip", "chebyshev", "tree"])
def test_a_mixer_works_and_counts_afresh_after_a_reset(name, network, values):
    mixer = mixer_class(name)(network)
    first = mixer.mix(values[network.owned], 3)
    old = network.ledger
    counted = (old.edge_bytes.tolist(), old.rounds)
    requests = list(network.world.persistent)

    network.reset()
    # A request that has been freed is null, and so false.
    assert requests and not any(requests)
    assert not network.world.persistent

    assert np.array_equal(mixer.mix(values[network.owned], 3), first)
    assert network.ledger is not old
    for ledger in (old, network.ledger):
        assert (ledger.edge_bytes.tolist(), ledger.rounds) == counted


@pytest.mark.parametrize("name", ["gossip", "tree"])
def test_a_reset_frees_the_buffers_of_every_length(name):
    length = 50_000
    with connected(build_graph("ring", 7)) as network:
        mixer = mixer_class(name)(network)
        tracemalloc.start()
        for extra in range(4):
            mixer.mix(np.ones((len(network.owned), length + extra)))
        before, _ = tracemalloc.get_traced_memory()
        network.reset()
        after, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    one_row = 8 * length
    assert before > 4 * one_row
    assert after < one_row
