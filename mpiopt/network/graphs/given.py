"""Checking a graph that the user gives: a file, a networkx graph or a weight matrix."""

import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from mpiopt.errors import InputError, first_few, unknown_name
from mpiopt.network.graphs.families import FAMILIES, check_size
from mpiopt.network.graphs.graph import Graph, NamedMatrix
from mpiopt.network.graphs.weights import (
    TOLERANCE,
    distinct_edges,
    given_weights,
    square_matrix,
    weights_of,
)


def given_graph(source: Any, agents: int | None, weights: str | None) -> Graph:
    """Do as `build_graph`, for a `source` that is no family's name."""
    source, description = _open(source)
    if isinstance(source, nx.Graph):
        _check_nodes(len(source), agents, description)
        return _from_links(source, weights, description)
    names = None
    if isinstance(source, NamedMatrix):
        names = source.names
        source = source.entries
    entries = square_matrix(source, description)
    _check_nodes(entries.shape[0], agents, description)
    names = names or [str(node) for node in range(entries.shape[0])]
    check_size(entries.shape[0], (entries.nnz - entries.shape[0]) / 2)
    if weights is not None:
        return _from_links(_links(entries, names, nx.DiGraph), weights, description)
    return _from_weights(given_weights(entries, description), names, description)


def _open(source: Any) -> tuple[Any, str]:
    """Return a networkx graph or a matrix, and what to call it."""
    if isinstance(source, nx.Graph):
        return source, "networkx graph"
    if isinstance(source, str | os.PathLike):
        path = os.fsdecode(source)
        # A bare word that names no file is more likely a misspelt family.
        name = path.partition(":")[0]
        looks_like_path = re.search(r"[./\\]", name)
        if isinstance(source, str) and not looks_like_path and not os.path.exists(path):
            raise unknown_name("graph", name, FAMILIES)
        from mpiopt.network.graphs.files import read_graph_file

        return read_graph_file(Path(path)), Path(path).name
    if issparse(source) or isinstance(source, list | tuple) or hasattr(source, "__array__"):
        return source, "weight matrix"
    raise InputError(
        "graph must be a name, a path, a networkx graph or a weight matrix, "
        f"not {type(source).__name__}"
    )


def _check_nodes(nodes: int, agents: int | None, description: str) -> None:
    if nodes == 0:
        raise InputError(f"{description} has no nodes")
    check_size(nodes)
    if agents is not None and agents != nodes:
        raise InputError(
            f"{description} has {nodes} nodes, but {agents} agents were asked for; "
            "leave out `agents` to take the graph's count"
        )


def _from_links(graph: nx.Graph, rule: str | None, description: str) -> Graph:
    """Check the links of a networkx graph, and weight them by `rule`."""
    nodes = _agent_order(graph)
    _check_connected(graph, nodes, description)
    agent_of = {node: index for index, node in enumerate(nodes)}
    links = ((agent_of[u], agent_of[v]) for u, v in graph.edges())
    directed = graph.is_directed()
    edges = distinct_edges(len(nodes), links, directed)
    check_size(len(nodes), len(edges) / (1 + directed))
    weights = weights_of(len(nodes), edges, directed, rule, description)
    return Graph(weights, tuple(map(str, nodes)), description, weights_named=rule is not None)


def _from_weights(weights: csr_array, names: list[str], description: str) -> Graph:
    """Check that the powers of a stochastic matrix tend to the mean, and keep it as W."""
    graph = _links(weights.tocoo(), names, nx.Graph)
    _check_connected(graph, list(graph), description)
    # By Perron and Frobenius, this is the only other way for a stochastic matrix not to mix.
    if weights.diagonal().max() <= TOLERANCE and nx.is_bipartite(graph):
        raise InputError(
            f"{description} does not mix: its graph is bipartite and its diagonal is zero, so "
            "values swing between the two sides for ever; use (I + W)/2"
        )
    return Graph(weights, tuple(names), description, weights_named=True)


def _links(entries: coo_array, names: list[str], kind: type[nx.Graph]) -> nx.Graph:
    """Return the graph with a link for each stored entry off the diagonal."""
    graph = nx.empty_graph(names, kind)
    pairs = np.array(names, dtype=object)[np.column_stack(entries.coords)]
    graph.add_edges_from(pairs[entries.row != entries.col].tolist())
    return graph


def _agent_order(graph: nx.Graph) -> list[Hashable]:
    """Return the nodes by value if all are named by integers, and otherwise as they came."""
    if all(re.fullmatch(r"[+-]?\d{1,40}", str(node)) for node in graph):
        return sorted(graph, key=lambda node: int(str(node)))
    return list(graph)


def _check_connected(graph: nx.Graph, nodes: list[Hashable], description: str) -> None:
    """Refuse a graph in which some agent cannot reach another, along the arrows if it has any."""
    position = {node: index for index, node in enumerate(nodes)}

    def named(components: list[set[Hashable]]) -> str:
        parts = sorted(components, key=len, reverse=True)
        return first_few(
            "{" + first_few(sorted(part, key=position.__getitem__)) + "}" for part in parts
        )

    components = list(nx.connected_components(graph.to_undirected(as_view=True)))
    if len(components) > 1:
        raise InputError(
            f"{description} is disconnected; its {len(components)} components are "
            f"{named(components)}"
        )
    if graph.is_directed() and not nx.is_strongly_connected(graph):
        components = list(nx.strongly_connected_components(graph))
        part_of = {node: index for index, part in enumerate(components) for node in part}
        no_way_back = (f"{u} -> {v}" for u, v in graph.edges() if part_of[u] != part_of[v])
        raise InputError(
            f"{description} is not strongly connected: its parts are {named(components)}, and no "
            f"path leads back over these one-way links: {first_few(no_way_back)}; add links, "
            "or make the graph undirected"
        )
