"""Graphs with one-way links and unequal weights, so that a misplaced weight shows."""

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from mpiopt.network.graphs.graph import Graph


def one_way_graph(links):
    """Return the graph of a `networkx.DiGraph` on 0 to N − 1, with unequal weights."""
    agents = len(links)
    receives_from = nx.to_numpy_array(links, nodelist=range(agents)).T + np.eye(agents)
    weights = receives_from * np.random.default_rng(0).uniform(1, 2, (agents, agents))
    weights /= weights.sum(axis=1, keepdims=True)
    return Graph(csr_array(weights), tuple(map(str, range(agents))), "one-way", weights_named=True)
