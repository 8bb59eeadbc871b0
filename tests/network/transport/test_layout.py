import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.transport.layout import Blocks, lay_out
from tests.network.transport.one_way import one_way_graph


@given(st.integers(1, 60), st.integers(1, 60))
def test_blocks_cover_the_agents_evenly(agents, ranks):
    blocks = Blocks(agents, min(agents, ranks))
    owners = [rank for rank in range(blocks.ranks) for _ in blocks.owned(rank)]
    assert blocks.owner(np.arange(agents)).tolist() == owners
    assert np.ptp(np.bincount(owners)) <= 1


@pytest.mark.parametrize(("family", "agents"), [("geometric", 30), ("grid", 225), ("path", 201)])
def test_the_tree_grows_from_the_centre_along_edges(family, agents):
    graph = build_graph(family, agents)
    links, (layout,) = nx.from_scipy_sparse_array(graph.weights), lay_out(graph, 1)
    assert layout.in_tree.height == nx.radius(links) and layout.diameter >= nx.diameter(links)
    assert len(layout.in_tree.edges) == agents - 1
    assert all(links.has_edge(*edge) for edge in layout.in_tree.edges)


@pytest.mark.parametrize("agents", [20, 200])
def test_the_diameter_holds_over_one_way_links(agents):
    # Agent 0 hears everyone at once, but is heard only along the ring.
    links = nx.cycle_graph(agents, nx.DiGraph)
    links.add_edges_from((sender, 0) for sender in range(1, agents))
    (layout,) = lay_out(one_way_graph(links), 1)
    assert layout.in_tree.height == 1
    assert layout.diameter >= nx.diameter(links) == agents - 1
