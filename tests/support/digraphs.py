"""Random strongly connected graphs, whose agents differ in their numbers of links."""

import networkx as nx
import numpy as np


def random_digraph(agents, seed):
    random = np.random.default_rng(seed)
    graph = nx.empty_graph(agents, nx.DiGraph)
    nx.add_cycle(graph, random.permutation(agents).tolist())
    graph.add_edges_from(random.integers(agents, size=(agents, 2)).tolist())
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    return graph


def leaky_chain(agents):
    """Each agent passes half as much on as it gets, so push-sum's weights span 2^N."""
    graph = nx.cycle_graph(agents, nx.DiGraph)
    graph.add_edges_from((agent, 0) for agent in range(1, agents))
    return graph
