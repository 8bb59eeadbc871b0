"""Files with a line for each node that lists its neighbours: METIS and adjacency lists.

Such lines can look like edges with weights. So they are read only where the file says what it
is, or where the lines agree with each other in a way that edges do not.
"""

import re

import networkx as nx

from mpiopt.errors import InputError
from mpiopt.network.graphs.directions import doubt_neighbour_lists, is_declared_directed
from mpiopt.network.graphs.rows import Row, integers, line_error, split_rows

# networkx starts its adjacency lists with the command line and the time.
_NETWORKX_START = re.compile(r"#.*\n# GMT ")
_NODE_AND_COLON = re.compile(r"^([^\s:#%]+) ?:(?=\s|$)", re.MULTILINE)


def parse_adjacency_list(
    text: str, rows: list[Row], suffixes: list[str], path: str
) -> nx.Graph | None:
    """Return the graph if each row is a node and its neighbours, and otherwise None."""
    kind = nx.DiGraph if is_declared_directed(text) else nx.Graph
    is_declared = "adjlist" in suffixes or bool(_NETWORKX_START.match(text))
    if is_declared and re.search(r"\}$", text, re.MULTILINE):
        return nx.parse_multiline_adjlist(filter(None, text.split("\n")), create_using=kind)
    without_colons, colons = _NODE_AND_COLON.subn(r"\1 ", text)
    if rows and colons == len(rows):
        rows = split_rows(re.sub(r"[,\[\]]", " ", without_colons))
    elif not (is_declared or _are_adjacency_lists(rows)):
        return None
    graph = nx.empty_graph((row.fields[0] for row in rows), nx.DiGraph)
    for row in rows:
        graph.add_edges_from((row.fields[0], name) for name in row.fields[1:] if name)
    if kind is nx.Graph:
        doubt_neighbour_lists(graph, path)
    return kind(graph)


def parse_metis(rows: list[Row], suffixes: list[str], path: str) -> nx.Graph | None:
    """Return the graph if the rows are "N E [fmt [ncon]]" and the neighbours of N nodes."""
    header = integers(rows[0].fields) if rows else None
    if not header or not 2 <= len(header) <= 4 or not 2 <= header[0] == len(rows) - 1:
        return None
    neighbours = _metis_neighbours(header, rows[1:])
    if not neighbours or not any(neighbours.values()) or not _is_mutual(neighbours):
        return None
    graph = nx.Graph(neighbours)
    is_declared = bool({"graph", "metis"}.intersection(suffixes))
    if all(len(row.fields) == 2 for row in rows) and not is_declared:
        # The lines of a ring in METIS are also a list of edges below their counts.
        as_edges = nx.Graph(map(tuple, neighbours.values()))
        if nx.is_connected(as_edges) and not nx.utils.edges_equal(as_edges.edges, graph.edges):
            raise InputError(
                f"{path} may list edges, or each node's two neighbours as METIS does; end its "
                "name in .graph for METIS, or replace the first line by 'source target'"
            )
    if graph.number_of_edges() != header[1]:
        problem = f"METIS's header gives {header[1]} edges, but there are {graph.number_of_edges()}"
        raise line_error(path, rows[0], problem)
    return graph


def _metis_neighbours(header: list[int], rows: list[Row]) -> dict[int, list[int]] | None:
    """Return each node's neighbours, without the sizes and weights that the header announces."""
    flags = f"{header[2]:03d}" if len(header) > 2 else "000"
    if not re.fullmatch("[01]{3}", flags):
        return None
    has_size, has_node_weights, has_edge_weights = map(int, flags)
    node_weights = header[3] if len(header) > 3 else has_node_weights
    lists = []
    for row in rows:
        numbers = integers(row.fields[has_size + node_weights :: 1 + has_edge_weights])
        if numbers is None:
            return None
        lists.append(numbers)
    # METIS counts from 1, but other programs write the same from 0.
    first = 0 if any(0 in numbers for numbers in lists) else 1
    return dict(enumerate(lists, start=first))


def _are_adjacency_lists(rows: list[Row]) -> bool:
    """Whether every node starts one row, and each edge stands in both its rows or in just one."""
    widths = {len(row.fields) for row in rows}
    if max(widths, default=0) < 3:
        return False
    neighbours = {row.fields[0]: row.fields[1:] for row in rows}
    if len(neighbours) < len(rows):
        return False
    if _is_mutual(neighbours):
        return True
    # With each edge once, the last node has no neighbour left to list.
    edges = [frozenset((node, other)) for node in neighbours for other in neighbours[node]]
    is_simple = len(set(edges)) == len(edges) and all(len(edge) == 2 for edge in edges)
    has_all_nodes = all(neighbours.keys() >= edge for edge in edges)
    return is_simple and has_all_nodes and 1 in widths and len(widths) > 2


def _is_mutual(neighbours: dict[str, list[str]] | dict[int, list[int]]) -> bool:
    """Whether each node is listed once by every node that it lists, and not by itself."""
    arcs = [(node, other) for node, others in neighbours.items() for other in others]
    distinct = set(arcs)
    return len(distinct) == len(arcs) and all(u != v and (v, u) in distinct for u, v in arcs)
