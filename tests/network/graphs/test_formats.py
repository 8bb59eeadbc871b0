"""A graph in any format gives the weights that its plain edge list gives, or a refusal."""

import io
import json
import random
from contextlib import suppress

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.io import mmwrite

from mpiopt.errors import InputError
from mpiopt.network.graphs.sources import build_graph

KITE = nx.Graph([(0, 1), (0, 2), (0, 4), (1, 2), (1, 3), (2, 3), (3, 4), (4, 5), (5, 6)])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("graphs")

    def read(content, name="graph.txt", weights=None):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return build_graph(folder / name, None, weights=weights)

    return read


def metropolis(graph):
    """The weights by their definition, for a graph on the nodes 0 to N - 1."""
    weights = np.zeros((len(graph), len(graph)))
    for u, v in graph.edges:
        weights[u, v] = weights[v, u] = 1 / (1 + max(graph.degree[u], graph.degree[v]))
    return weights + np.diag(1 - weights.sum(axis=1))


def assert_is(found, graph, content=""):
    assert found.agents == len(graph), content
    assert np.allclose(found.weights.toarray(), metropolis(graph)), content


def random_graph(seed):
    """A connected graph, often with more than ten nodes, which it holds in no order."""
    stream = random.Random(seed)
    nodes = stream.randint(5, 14)
    edges = list(nx.random_labeled_tree(nodes, seed=seed).edges)
    edges += [stream.sample(range(nodes), 2) for _ in range(stream.randint(0, 2 * nodes))]
    stream.shuffle(edges)
    return nx.Graph(edges)


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue().decode()


def pairs(graph, form="{} {}", first=1):
    edges = sorted(map(sorted, graph.edges))
    return "".join(form.format(u + first, v + first) + "\n" for u, v in edges)


def neighbours(graph, form="{1}", first=1):
    lists = [" ".join(str(other + first) for other in graph[node]) for node in sorted(graph)]
    return "".join(form.format(node, text) + "\n" for node, text in enumerate(lists, first))


def counts(graph):
    return f"{len(graph)} {graph.size()}"


def weighted_metis(graph):
    lists = ("".join(f" {other + 1} 2" for other in graph[node]) for node in sorted(graph))
    return f"{counts(graph)} 011\n" + "".join(f"7{text}\n" for text in lists)


def edge_table(graph, ends=("source", "target")):
    table = pd.DataFrame(list(graph.edges), columns=ends)
    return table.assign(km=np.arange(len(table)) * 7 % 5 + 0.5)


def adjacency(graph, name=int):
    table = nx.to_pandas_adjacency(graph, sorted(graph), dtype=int)
    return table.rename(index=name, columns=name)


def city(node):
    return f"San {'zyxwvutsrqponm'[node]}o"


def as_r(table, separator=" "):
    """What ``write.table`` writes: quoted row names from 1, and no heading above them."""
    table = table.set_axis([str(row + 1) for row in range(len(table))])
    return table.to_csv(sep=separator, quoting=2, index_label=False)


def market(matrix, **how):
    return written(lambda file: mmwrite(file, matrix, **how))


def sparse(graph):
    return nx.to_scipy_sparse_array(graph, sorted(graph))


def vertices(graph, label='"v{}"'):
    lines = (f"{node + 1} {label.format(node)} 0.1 0.2\n" for node in sorted(graph))
    return f"*Vertices {len(graph)}\n" + "".join(lines)


FORMS = {
    "pandas.csv": lambda g: edge_table(g).to_csv(),
    "pandas-shuffled.tsv": lambda g: edge_table(g).sample(frac=1, random_state=0).to_csv(sep="\t"),
    "pandas-no-names.csv": lambda g: pd.DataFrame(list(g.edges)).to_csv(),
    "pandas-other-names.csv": lambda g: edge_table(g, ("router", "peer")).to_csv(),
    "pandas-twice.csv": lambda g: edge_table(g, ("p", "q")).reset_index().to_csv(),
    "pandas-german.csv": lambda g: edge_table(g, ("von", "nach")).to_csv(sep=";", decimal=","),
    "pandas-floats.csv": lambda g: edge_table(g).astype(float).to_csv(sep=";", decimal=","),
    "own-numbers.csv": lambda g: edge_table(g, ("a_end", "z_end")).to_csv(index_label="circuit"),
    "own-names.csv": lambda g: edge_table(g).rename("e{}".format).to_csv(header=False),
    "weight-first.csv": lambda g: edge_table(g).iloc[:, ::-1].to_csv(header=False, index=False),
    "r.txt": lambda g: as_r(edge_table(g, ("from", "to"))),
    "r-default-names.txt": lambda g: as_r(edge_table(g, ("V1", "V2")).iloc[:, :2]),
    "totals.csv": lambda g: "from,to,km\n,,[km]\n" + pairs(g, "{},{},2.5") + "Total,,99\n",
    "remarks.csv": lambda g: pairs(g, "{},{},leased").replace("leased", "old; slow", 1),
    "arrows.txt": lambda g: pairs(g, "{} -- {}"),
    "bars.txt": lambda g: pairs(g, "{}|{}"),
    "single-quotes.csv": lambda g: pairs(g, "'{}','{}'"),
    "printed.txt": lambda g: str(np.array(g.edges)),
    "counts-from-0.txt": lambda g: f"{counts(g)}\n" + pairs(g, first=0),
    "counts-from-1.txt": lambda g: f"{counts(g)}\n" + pairs(g),
    "counts-and-weights.txt": lambda g: f"{counts(g)}\n" + pairs(g, "{} {} 0.5"),
    "counts-on-two-lines.txt": lambda g: f"{len(g)}\n{g.size()}\n" + pairs(g),
    "counts-in-words.txt": lambda g: f"nodes {len(g)}\nedges: {g.size()}\n" + pairs(g),
    "no-sizes.mtx": lambda g: f"%MatrixMarket matrix coordinate pattern\n%{counts(g)}\n" + pairs(g),
    "pandas-no-index.csv": lambda g: pd.DataFrame(list(g.edges), dtype=float).to_csv(index=False),
    "node-count.txt": lambda g: f"{len(g)}\n" + pairs(g),
    "edge-count.txt": lambda g: f"{g.size()}\n" + pairs(g),
    "no-banner.mtx": lambda g: f"{len(g)} {counts(g)}\n" + pairs(g),
    "dimacs.col": lambda g: f"c a, b\np edge {counts(g)}\n" + pairs(g, "e {} {}"),
    "dimacs.gr": lambda g: f"p sp {len(g)} {2 * g.size()}\n" + pairs(g, "a {0} {1} 3\na {1} {0} 3"),
    "pace.gr": lambda g: f"p tw {counts(g)}\n" + pairs(g),
    "metis.txt": lambda g: f"% mesh\n{counts(g)}\n" + neighbours(g),
    "metis.graph": weighted_metis,
    "neighbours.txt": lambda g: neighbours(g, "{} {}", first=0),
    "colons.txt": lambda g: neighbours(g, "{}: {}"),
    "networkx-lists.txt": lambda g: written(lambda file: nx.write_adjlist(g, file)),
    "multiline.txt": lambda g: written(lambda file: nx.write_multiline_adjlist(g, file)),
    "a.gexf": lambda g: written(lambda file: nx.write_gexf(g, file)),
    "node-link.json": lambda g: json.dumps(nx.node_link_data(g, edges="edges")),
    "d3.json": lambda g: json.dumps(nx.node_link_data(g, edges="links"), indent=1),
    "adjacency.json": lambda g: json.dumps(nx.adjacency_data(g)),
    "lists.json": lambda g: json.dumps(nx.to_dict_of_lists(g)),
    "pairs.json": lambda g: json.dumps(list(g.edges)),
    "matrix.csv": lambda g: adjacency(g).to_csv(),
    "matrix-as-held.csv": lambda g: nx.to_pandas_adjacency(g).to_csv(),
    "matrix-bare.txt": lambda g: adjacency(g).to_csv(sep=" ", header=False, index=False),
    "matrix-size.txt": lambda g: f"{len(g)}\n" + adjacency(g).to_csv(header=False, index=False),
    "matrix-header.csv": lambda g: adjacency(g).to_csv(index=False),
    "matrix-index.csv": lambda g: adjacency(g).to_csv(header=False),
    "matrix-cities.tsv": lambda g: "Our sites\n\n" + adjacency(g, city).to_csv(sep="\t"),
    "matrix-cities-header.csv": lambda g: adjacency(g, city).to_csv(index=False),
    "matrix-cities-index.csv": lambda g: adjacency(g, city).to_csv(header=False),
    "matrix-default-index.csv": lambda g: adjacency(g, city).reset_index(drop=True).to_csv(),
    "matrix-rows-sorted.csv": lambda g: adjacency(g, city).sort_index().to_csv(index_label="site"),
    "matrix-text-order.csv": lambda g: (
        adjacency(g, "n{}".format).sort_index().sort_index(axis=1).to_csv()
    ),
    "matrix-r.txt": lambda g: as_r(adjacency(g, lambda node: f"V{node + 1}")),
    "matrix-r-names.csv": lambda g: adjacency(g).add_prefix("X").iloc[::-1].to_csv(quoting=2),
    "matrix-true-false.csv": lambda g: adjacency(g).astype(bool).to_csv(),
    "matrix-blanks.csv": lambda g: adjacency(g, city).replace(0, np.nan).to_csv(),
    "matrix-triangle.csv": lambda g: pd.DataFrame(np.triu(adjacency(g))).to_csv(),
    "matrix-margins.csv": lambda g: pd.crosstab(
        *np.array(g.to_directed().edges).T, margins=True
    ).to_csv(),
    "weights.csv": lambda g: pd.DataFrame(metropolis(g)).iloc[::-1].to_csv(sep=";", decimal=","),
    "weights-r.txt": lambda g: as_r(pd.DataFrame(metropolis(g))).replace(".", ","),
    "pattern.mtx": lambda g: market(sparse(g), field="pattern", symmetry="symmetric"),
    "general.mtx": lambda g: market(sparse(g), symmetry="general"),
    "real.mtx": lambda g: market(sparse(g) * 2.5, symmetry="symmetric", comment="in km"),
    "array.mtx": lambda g: market(metropolis(g), symmetry="general"),
    "array-symmetric.mtx": lambda g: market(metropolis(g), symmetry="symmetric"),
    "sloppy.mtx": lambda g: (
        f"%MatrixMarket matrix coordinate pattern symmetric \n{len(g)} {counts(g)}\n"
        + pairs(g, "{}\t{} 1")
    ),
    "networkx.net": lambda g: written(lambda file: nx.write_pajek(g, file)),
    "labels.net": lambda g: "*Network x\n" + vertices(g) + "*Arcs\n*Edges\n" + pairs(g, "{} {} 1"),
    "same-labels.net": lambda g: vertices(g, '"a b"') + "% links\n*edges\n" + pairs(g),
    "no-labels.net": lambda g: f"*Vertices {len(g)}\n*Arcs\n" + pairs(g, "{0} {1}\n{1} {0}"),
    "lists.net": lambda g: vertices(g) + "*Edgeslist\n" + neighbours(g, "{} {}"),
    "matrix.net": lambda g: (
        vertices(g) + "*Matrix\n" + adjacency(g).to_csv(sep=" ", header=False, index=False)
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_random_graphs_in_every_form(read, name, caplog):
    for graph in [KITE, *map(random_graph, range(8))]:
        content = FORMS[name](graph)
        assert_is(read(content, name), graph, content)
    assert not caplog.records


@pytest.mark.parametrize("name", FORMS)
def test_damage_gives_a_graph_or_an_input_error(read, name):
    stream = random.Random(name)
    content = FORMS[name](KITE)
    noises = [
        "",
        "\n",
        " ",
        ",",
        "\t",
        '"',
        "0",
        "-1",
        "9" * 30,
        "1e999",
        "nan",
        "*",
        "x",
        "\0",
        "²",
    ]
    for _ in range(25):
        start = stream.randrange(len(content))
        end = start + stream.choice([0, 1, 1, 5, 10_000])
        with suppress(InputError):
            found = read(content[:start] + stream.choice(noises) + content[end:], name)
            assert np.allclose(found.weights.sum(axis=1), 1)
            assert np.allclose(found.push_weights.sum(axis=0), 1)


@pytest.mark.parametrize("unit", [" {", "(", '"', '" ', "1 ", "1,1 ", " ", "%", "[", "a:", "\t"])
def test_a_very_long_line_is_refused(read, unit):
    with pytest.raises(InputError):
        read("0 1\n2 3\n" + unit * 50_000 + "x\n")


def test_a_column_of_numbers_without_a_header_is_never_misread(read, caplog):
    """It comes first and numbers the edges, or last and weighs them."""
    outcomes = []
    for seed in range(100):
        graph = random_graph(seed)
        table = pd.DataFrame(list(graph.edges), index=range(1, graph.size() + 1))
        weighted = table.assign(weight=np.random.default_rng(seed).integers(1, 9, len(table)))
        for content in (table.to_csv(header=False), weighted.to_csv(header=False, index=False)):
            try:
                assert_is(read(content), graph, content)
                outcomes.append("read")
            except InputError as error:
                assert "columns 1 and 2, or in 2 and 3" in str(error)
                outcomes.append("refused")
    assert outcomes.count("read") > 180


@pytest.mark.parametrize("nodes", range(3, 9))
@pytest.mark.parametrize(
    "family", [nx.cycle_graph, nx.path_graph, nx.complete_graph, nx.star_graph]
)
def test_small_regular_graphs(read, family, nodes):
    """Their lines have equal lengths, so that one format can look like another."""
    graph = family(nodes)
    names = ["metis.graph", "colons.txt", "pandas-no-names.csv", "own-numbers.csv", "r.txt"]
    names += ["neighbours.txt", "counts-and-weights.txt", "matrix.csv", "matrix-header.csv"]
    for name in [*names, "matrix-index.csv", "matrix-bare.txt", "weights.csv"]:
        content = FORMS[name](graph)
        assert_is(read(content, name), graph, content)
    for content in (pairs(graph), pairs(graph, "{} {} 1"), pairs(graph, "{} {} 0.5 7", first=0)):
        assert_is(read(content), graph, content)
    assert_is(read(f"{counts(graph)}\n" + neighbours(graph), "a.graph"), graph)


def test_names_are_kept(read):
    cities = tuple(map(city, range(7)))
    assert read(FORMS["matrix-rows-sorted.csv"](KITE)).names == cities
    assert read(FORMS["labels.net"](KITE)).names == tuple(f"v{node}" for node in range(7))
    table = edge_table(nx.relabel_nodes(nx.path_graph(7), city), ("Standort", "Partner"))
    for content in (table.to_csv(), table.to_csv(index=False), table.to_csv(header=False)):
        assert read(content).names == cities


@pytest.mark.parametrize("write", [lambda w: pd.DataFrame(w).to_csv(), market])
def test_a_stochastic_matrix_is_used_as_it_is(read, write):
    lazy = (np.eye(7) + metropolis(KITE)) / 2
    assert np.allclose(read(write(lazy)).weights.toarray(), lazy)
    assert_is(read(write(lazy), weights="metropolis"), KITE)


def test_a_doubt_about_the_first_column_is_a_warning(read, caplog):
    found = read("1 0 1\n2 0 2\n3 1 1\n4 2 3\n")
    assert_is(found, nx.Graph([(1, 0), (2, 0), (3, 1), (4, 2)]))
    assert "if column 1 holds row numbers" in caplog.text


def test_one_word_among_numbers_is_a_warning(read, caplog):
    assert "7x" in read(pairs(KITE) + "7x 1\n").names
    assert "line 10: '7x' is taken as a node" in caplog.text


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("4 5\n3 4\n1 2\n2 3\n4 1\n1 3\n", "line 1: '4 5' may be an edge, or the numbers"),
        ("7 10\n" + pairs(KITE), "line 1: .* have 7 nodes and 9 edges"),
        ("8 9\n" + pairs(KITE), "line 1: .* have 7 nodes and 9 edges"),
        ("8\n" + pairs(KITE), "line 1: .* have 7 nodes and 9 edges"),
        ("5 5\n2 5\n1 3\n2 4\n3 5\n1 4\n", "as METIS does"),
        ("4 9\n2\n1 3\n2 4\n3\n", "gives 9 edges, but there are 3"),
        ("1 0 1\n2 0 3\n3 1 2\n4 1 4\n5 2 3\n6 3 4\n7 4 5\n", "columns 1 and 2, or in 2 and 3"),
        ("a pp b\nb pp c\nc pd a\nc pp d\n", "either may hold an edge's other end"),
        ("Stadt,Partner\nUlm,Bonn\nBonn,Kiel\n", "line 1: .* a header or the graph is disconn"),
        ("0,1,2\n" + pairs(KITE, "{},{},0.5"), "line 1: .* the header that pandas gives"),
        ("1,2\n2,NA\n2,3\n", "line 2: 'NA' stands where a node's number should"),
        ("998;999\n999;1.000\n", "line 2: '1.000' seems to have a mark"),
        (adjacency(KITE).stack().to_csv(header=False), "line 4: every pair of nodes is listed"),
        (adjacency(KITE).iloc[:-1].to_csv(), "seems to be a matrix"),
        (adjacency(KITE).iloc[:-2].to_csv(header=False), "seems to be a matrix"),
        (adjacency(KITE).iloc[:3].to_csv(header=False, index=False), "seems to be a matrix"),
        (adjacency(KITE).to_csv().replace("\n3,0", "\n3,n/a"), "line 5: entry 1 .* 'n/a'"),
        (adjacency(KITE).to_csv().replace("\n3,0", "\n3,"), "line 5: entry 1 .* ''"),
        (",a,b,c\na,0,1,1\nb,1,0,1\nd,1,1,0\n", "line 4: no column of the matrix is called 'd'"),
        (",a,b,c\na,0,1,1\nb,1,0,1\nc,0,0,0\n", "one-way links: a -> c, b -> c"),
        ("p edge 3 3\ne 1 2\ne 2 3\n", "line 1: 3 edges are announced, but 2 follow"),
        ("p edge 3 2\ne 1 2\ne 2 4\n", "line 3: .* nodes 1 to 3"),
        ("p edge 4 2\ne 1 2\ne 2 3\n", r"disconnected.*\{4\}"),
        ("p edge 999999999999 0\n", "more than the limit"),
        (MARKET + "3 3 3\n1 2 1\n2 3 1\n", "line 2: 3 entries are announced, but 2 follow"),
        (MARKET + "3 3 2\n0 1 1\n1 2 1\n", "line 3: rows and columns count from 1 to 3"),
        (MARKET + "3 3 2\n1 2 0,5\n2 3 1\n", "line 3: '1 2 0,5' is no entry"),
        (MARKET + "3 4 2\n1 2 1\n2 3 1\n", "not 3 by 4"),
        (MARKET + "4 4 2\n1 2 1\n2 3 1\n", r"disconnected.*\{4\}"),
        (MARKET + "3 3 3\n1 2 1\n2 1 1\n2 3 1\n", r"not strongly connected.*\{1, 2\}, \{3\}"),
        ("# directed\na b\nb c\n", "one-way links: a -> b, b -> c"),
        ('*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n*Edges\n1 2\n', r"disconnected.*\{c\}"),
        ("*Vertices 3\n*Edges\n1 2\n*Arcs\n2 3\n", "one-way links: 2 -> 3"),
        ("*Vertices 2\n*Edges\n1 2\n2 3\n", "line 2: this section links vertex 3"),
        ("*Vertices 2\n*Edges\n1 2\n2\n", "line 4: '2' does not link"),
        ("*Vertices 2\n*Edges\n1 2\n*Vertices 3\n", "line 4: .* holds one network"),
        ("graph G {\n0 -- 1;\n}\n", "not read from Graphviz"),
        ('{"edges": [[0, 1]]}', "needs the keys"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
