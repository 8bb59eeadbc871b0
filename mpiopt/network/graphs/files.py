"""Telling the format of a graph file, and the formats that networkx and SciPy read whole."""

import io
import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse import load_npz

from mpiopt.data.cells import decode
from mpiopt.data.readers.streams import opened, text_blocks
from mpiopt.errors import InputError
from mpiopt.network.graphs.adjacency_lists import parse_adjacency_list, parse_metis
from mpiopt.network.graphs.dimacs import parse_dimacs
from mpiopt.network.graphs.directions import (
    doubt_neighbour_lists,
    is_declared_directed,
    with_spaced_arrows,
)
from mpiopt.network.graphs.edge_lists import parse_edge_list
from mpiopt.network.graphs.matrices import parse_matrix
from mpiopt.network.graphs.pajek import parse_pajek
from mpiopt.network.graphs.rows import split_rows

_NPY_START = b"\x93NUMPY"
_ZIP_START = b"PK\x03\x04"
_XML_START = re.compile(r"\s*<(\?xml|!--|graphml|gexf)")
_GML_START = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)
_PAJEK_START = re.compile(r"^[ \t]*\*vertices\b", re.MULTILINE | re.IGNORECASE)
_MATRIX_MARKET_START = re.compile(r"\s*%*+ ?Matrix ?Market matrix", re.IGNORECASE)
_JSON_START = re.compile(r'\s*\{\s*"')
# Formats whose lines could pass for edges, by their suffix and by how they start.
_UNREAD = {
    "Graphviz": ("dot gv", r"\s*(?:strict )?(?:di)?graph\b[^\n{]*\n?\{"),
    "UCINET": ("dl", r"(?i)\s*dl[\s,]+n\s*="),
    "Trivial Graph Format": ("tgf", None),
    "Excel": ("xls xlsx ods", None),
    "MATLAB": ("mat", "MATLAB "),
    "Parquet": ("parquet", "PAR1"),
    "pickle": ("pkl pickle gpickle", None),
}


def read_graph_file(path: Path) -> Any:
    """Return the networkx graph or the matrix in a file, whose content tells its format."""
    with opened(str(path)) as file:
        start = file.read(len(_NPY_START))
    suffixes = path.name.lower().split(".")[1:]
    _refuse_unread(path, suffixes)
    if start == _NPY_START:
        # Mapping the file means that a damaged header cannot ask for more memory than its size.
        return _parsed(path, "a .npy matrix", lambda: np.load(path, "r", allow_pickle=False))
    if start.startswith(_ZIP_START):
        return _parsed(path, "a matrix saved by scipy.sparse.save_npz", lambda: _sparse(path))
    if path.suffix.lower() in (".npy", ".npz"):
        raise InputError(f"{path} is not a NumPy file, despite its name")

    text = _text(path)
    _refuse_unread(path, suffixes, text)
    is_xml = _XML_START.match(text)
    if "gexf" in suffixes or (is_xml and "<gexf" in text):
        return _labelled(_parsed(path, "GEXF", lambda: nx.read_gexf(io.StringIO(text.lstrip()))))
    if "graphml" in suffixes or is_xml:
        return _labelled(_parsed(path, "GraphML", lambda: _graphml(text)))
    if "gml" in suffixes or _GML_START.search(text):
        return _labelled(_parsed(path, "GML", lambda: _gml(text)))
    if _PAJEK_START.search(text):
        return _labelled(parse_pajek(text, str(path)))
    if _MATRIX_MARKET_START.match(text):
        from mpiopt.network.graphs.matrix_market import parse_matrix_market

        matrix = _parsed(path, "Matrix Market", lambda: parse_matrix_market(text, str(path)))
        if matrix is not None:
            return matrix
    if "json" in suffixes or _JSON_START.match(text):
        return _parsed(path, "JSON", lambda: _json(text, path))
    return _from_lines(text, path, suffixes)


def _from_lines(text: str, path: Path, suffixes: list[str]) -> Any:
    """Read the formats that are only lines of fields, from the most distinctive to the least."""
    if is_declared_directed(text):
        text = with_spaced_arrows(text)
    rows = split_rows(text)
    name = str(path)
    readers: list[Callable[[], Any]] = [
        lambda: parse_dimacs(rows, name),
        lambda: parse_metis(rows, suffixes, name),
        lambda: _parsed(
            path, "adjacency lists", lambda: parse_adjacency_list(text, rows, suffixes, name)
        ),
        lambda: parse_matrix(rows, name),
    ]
    for read in readers:
        found = read()
        if found is not None:
            return found
    return parse_edge_list(rows, text, name)


def _refuse_unread(path: Path, suffixes: list[str], text: str = "") -> None:
    for kind, (endings, start) in _UNREAD.items():
        if set(suffixes[-1:]) & set(endings.split()) or (start and re.match(start, text)):
            raise InputError(
                f"{path}: graphs are not read from {kind} files; save it as GraphML, or as text "
                "with one edge a line"
            )


def _text(path: Path) -> str:
    """Return the file's text, of which some parts may be UTF-8 and others cp1252."""

    def as_utf8(run: re.Match[bytes]) -> bytes:
        # The brackets keep `decode` from trimming a no-break space that separates two fields.
        return decode(b"(%s)" % run[0])[1:-1].encode()

    raw = b"".join(text_blocks(str(path), encoding=None))
    # Each run of bytes beyond ASCII is decoded by itself, so that a stray one spoils no other name.
    return re.sub(rb"[\x80-\xff]+", as_utf8, raw).decode()


def _parsed(path: Path, kind: str, parse: Callable[[], Any]) -> Any:
    """Call another library's parser, and turn its failure into an `InputError`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse()
    except InputError:
        raise
    # These parsers meet damaged input with exceptions of many types, and document none.
    except Exception as error:
        raise InputError(f"cannot read {path} as {kind}: {error}") from None


def _sparse(path: Path) -> Any:
    matrix = load_npz(path)
    # SciPy trusts the stored indices, and would read out of bounds through damaged ones.
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _graphml(text: str) -> nx.Graph:
    return nx.parse_graphml(text.lstrip(), force_multigraph=True)


def _gml(text: str) -> nx.Graph:
    # networkx refuses repeated edges unless the file declares them, which few files do.
    return nx.parse_gml(_GML_START.sub("graph [ multigraph 1 ", text, count=1), label="id")


def _json(text: str, path: Path) -> Any:
    """Read networkx's node-link and adjacency forms, lists of neighbours, or a table's rows."""
    data = json.loads(text)
    if isinstance(data, list) and all(isinstance(row, list) for row in data):
        lines = (",".join(json.dumps(cell, ensure_ascii=False) for cell in row) for row in data)
        return _from_lines("\n".join(lines), path, [])
    if isinstance(data, dict):
        if "nodes" in data and "adjacency" in data:
            return _labelled(nx.adjacency_graph(data))
        for key in ("edges", "links"):
            if "nodes" in data and key in data:
                return _labelled(nx.node_link_graph(data, edges=key))
        if all(isinstance(others, list) for others in data.values()):
            # The keys of a JSON object are text, even where the nodes are numbers.
            neighbours = {node: list(map(str, others)) for node, others in data.items()}
            if all(data.keys() >= set(others) for others in neighbours.values()):
                cure = "for one-way links, write what networkx.node_link_data gives for a DiGraph"
                doubt_neighbour_lists(nx.DiGraph(neighbours), str(path), cure)
                return nx.Graph(neighbours)
    raise ValueError("it needs the keys 'nodes' and 'edges', as networkx.node_link_data writes")


def _labelled(graph: nx.Graph) -> nx.Graph:
    """Name the nodes by their labels, where each has one of its own."""
    labels = {node: str(label) for node, label in graph.nodes(data="label", default="")}
    if all(labels.values()) and len(set(labels.values())) == len(labels):
        return nx.relabel_nodes(graph, labels)
    return graph
