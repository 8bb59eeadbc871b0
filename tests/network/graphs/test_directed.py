"""Directed graphs: the families, the files, and their weights."""

import json

import networkx as nx
import numpy as np
import pytest
from scipy.io import mmwrite
from scipy.sparse import coo_array

from mpiopt.errors import InputError
from mpiopt.network.graphs.sources import build_graph

ARROWS = [(0, 1), (0, 3), (1, 2), (2, 0), (2, 3), (3, 2), (3, 4), (4, 0)]
GRAPH = nx.empty_graph(5, nx.DiGraph)
GRAPH.add_edges_from(ARROWS)
MATRIX = nx.to_numpy_array(GRAPH, dtype=int)


def lines(pattern, first=0):
    return "".join(pattern.format(u + first, v + first) + "\n" for u, v in ARROWS)


def text(content):
    return lambda path: path.write_bytes(content.encode())


FILES = {
    "edges.txt": text("# directed\n" + lines("{} {}")),
    "excel.csv": text("\ufeff# Directed;\r\nsource;target\r\n" + lines("{};{}\r")),
    "signs.txt": text("#directed\n0 -> 1\n3 <- 0\n1 → 2\n2 -> 0\n2 <-> 3\n3 -> 4\n4 -> 0\n"),
    "tight.txt": text("# directed\n" + lines("{}->{}")),
    "receivers.csv": text("# directed\nreceiver,sender\n" + lines("{1},{0}")),
    "tails.csv": text("# directed\ntail,head,km\n" + lines("{},{},2.5")),
    "lists.adjlist": text("# directed\n0 1 3\n1 2\n2 0 3\n3 2 4\n4 0\n"),
    "arcs.net": text("*Vertices 5\n*Arcs\n" + lines("{} {}", 1)),
    "arcs.gr": text("p sp 5 8\n" + lines("a {} {} 1", 1)),
    "a.json": text(json.dumps(nx.node_link_data(GRAPH, edges="edges"))),
    "a.graphml": lambda path: nx.write_graphml(GRAPH, path),
    "a.gml": lambda path: nx.write_gml(GRAPH, path),
    "a.gexf": lambda path: nx.write_gexf(GRAPH, path),
    "matrix.txt": lambda path: np.savetxt(path, MATRIX, "%d"),
    "named.csv": lambda path: nx.to_pandas_adjacency(GRAPH).to_csv(path),
    "crosstab.csv": lambda path: nx.to_pandas_adjacency(GRAPH).T.to_csv(path, index_label="target"),
    "gephi.csv": text(
        "# directed\nSource,Target,Type\n"
        + lines("{},{},Directed").replace("2,3,Directed\n3,2,Directed", "2,3,Undirected")
    ),
    "a.mtx": lambda path: mmwrite(path, coo_array(MATRIX)),
}


def arrows(graph):
    return list(map(tuple, graph.links.tolist()))


@pytest.mark.parametrize("name", FILES)
def test_every_format_keeps_the_directions(name, tmp_path):
    FILES[name](tmp_path / name)
    graph = build_graph(tmp_path / name, None)
    assert graph.is_directed and arrows(graph) == ARROWS


def test_an_agent_pulls_and_pushes_equal_shares():
    graph = build_graph(GRAPH, None)
    hears = MATRIX.T + np.eye(5)
    assert np.array_equal(graph.weights.toarray(), hears / hears.sum(axis=1, keepdims=True))
    assert np.array_equal(graph.push_weights.toarray(), hears / hears.sum(axis=0))


@pytest.mark.parametrize("agents", [4, 8, 9, 10])
def test_the_families_have_their_arrows(agents):
    for family, steps in ("directed-ring", [1]), ("exponential", [1, 2, 4, 8]):
        expected = [(i, (i + k) % agents) for i in range(agents) for k in steps if k < agents]
        assert arrows(build_graph(family, agents)) == sorted(expected)


@pytest.mark.parametrize(("family", "agents"), [("directed-ring", 2), ("exponential", 3)])
def test_arrows_that_all_run_both_ways_are_an_undirected_graph(family, agents):
    graph = build_graph(family, agents, weights="lazy-metropolis")
    assert not graph.is_directed
    assert (
        graph.weights != build_graph("complete", agents, weights="lazy-metropolis").weights
    ).nnz == 0


def test_arrows_in_an_undeclared_list_stay_two_way_with_a_warning(tmp_path, caplog):
    (tmp_path / "ring.txt").write_text("a -> b\nb -> c\nc -> a\n")
    assert not build_graph(tmp_path / "ring.txt", None).is_directed
    assert "line 1: 'a -> b' is taken as a two-way link" in caplog.text


@pytest.mark.parametrize("source", [GRAPH, "exponential", MATRIX])
def test_a_weight_rule_is_refused(source):
    with pytest.raises(InputError, match="is a rule for two-way links"):
        build_graph(source, 5, weights="metropolis")


@pytest.mark.parametrize(
    ("content", "is_doubted"),
    [
        ("# Directed graph (each pair is saved once)\n" + lines("{} {}"), True),
        ("% asym unweighted\n" + lines("{} {}"), True),
        ("Source,Target,Type\n" + lines("{},{},Directed"), True),
        ("0: 1 3\n1: 2\n2: 0 3\n3: 2 4\n4: 0\n", True),
        (json.dumps(nx.to_dict_of_lists(GRAPH)), True),
        ("Source,Target,Type\n" + lines("{},{},Undirected"), False),
        ("# directed: false\n" + lines("{} {}"), False),
        ("# Directed graph\n" + lines("{0} {1}\n{1} {0}"), False),
    ],
)
def test_a_hint_at_directions_gets_a_warning(content, is_doubted, tmp_path, caplog):
    (tmp_path / "graph.txt").write_text(content)
    assert not build_graph(tmp_path / "graph.txt", None).is_directed
    assert ("for one-way links" in caplog.text) == is_doubted


def test_a_header_that_names_no_sender_gets_a_warning(tmp_path, caplog):
    (tmp_path / "graph.csv").write_text("# directed\nlistener,speaker\n" + lines("{},{}"))
    assert arrows(build_graph(tmp_path / "graph.csv", None)) == ARROWS
    assert "does not say which end sends" in caplog.text


def test_a_chain_of_arrows_is_refused(tmp_path):
    (tmp_path / "graph.txt").write_text("# directed\n0 -> 1 -> 2\n1 -> 2 -> 0\n2 -> 0 -> 1\n")
    with pytest.raises(InputError, match=r"line 2: .* is a chain"):
        build_graph(tmp_path / "graph.txt", None)
