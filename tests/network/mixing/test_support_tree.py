import networkx as nx
import numpy as np
import pytest

from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.mixing.support_tree import Copies, SupportTree
from mpiopt.network.transport.network import Network
from mpiopt.network.transport.world import World

DIMENSION = 37


@pytest.fixture(params=range(12))
def tree_and_masks(request):
    rng = np.random.default_rng(request.param)
    agents = int(rng.integers(1, 12))
    graph = nx.random_labeled_tree(agents, seed=request.param)
    masks = rng.random((agents, DIMENSION)) < rng.choice([0, 0.1, 0.3, 1], (agents, 1))
    with World() as world:
        network = Network(world, build_graph(graph, agents))
        yield SupportTree(network, masks, DIMENSION), network, masks, rng


def test_a_support_is_what_the_subtree_touches(tree_and_masks):
    tree, network, masks, _ = tree_and_masks
    below = masks.copy()
    for agent in np.argsort(-network.layout.in_tree.depth)[:-1]:
        below[network.layout.in_tree.parent[agent]] |= below[agent]
    below[tree.root] = True
    assert [own.tolist() for own in tree.supports] == [np.flatnonzero(m).tolist() for m in below]


def test_what_singles_lose_in_one_sum_arrives_with_the_next(tree_and_masks):
    tree, network, masks, rng = tree_and_masks
    rows = masks * rng.standard_normal(masks.shape)
    headers = rng.standard_normal((len(rows), 2))
    copies = tree.no_copies()
    for tolerance in 1e-5, 1e-11, 1e-14:
        vectors = [row[support] for row, support in zip(rows, tree.supports, strict=True)]
        new = Copies(np.empty_like(copies.sent), np.empty_like(copies.received))
        total = tree.sum(headers, vectors, 4, network.ledger, (copies, new))
        assert total == pytest.approx(headers.sum(axis=0), abs=1e-14)
        assert vectors[tree.root] == pytest.approx(rows.sum(axis=0), abs=tolerance)
        copies = new
    assert network.ledger.on_tree == network.ledger.edge_bytes.sum()


@pytest.mark.parametrize("entry_bytes", [0, 4, 8])
def test_a_broadcast_gives_each_agent_its_entries_and_sends_no_others(tree_and_masks, entry_bytes):
    tree, network, _, rng = tree_and_masks
    vector = rng.standard_normal(DIMENSION)
    before = network.ledger.on_tree
    header, parts = tree.broadcast(np.array([np.pi]), 1, vector, entry_bytes, network.ledger)
    assert header.tolist() == [np.pi]
    for part, support in zip(parts, tree.supports, strict=True):
        expected = vector[support].astype(f"f{entry_bytes}") if entry_bytes else np.empty(0)
        assert part.tolist() == expected.tolist()
    entries = sum(map(len, tree.supports)) - DIMENSION
    assert network.ledger.on_tree - before == 16 * (network.agents - 1) + entry_bytes * entries
    assert network.ledger.on_tree == network.ledger.edge_bytes.sum()
