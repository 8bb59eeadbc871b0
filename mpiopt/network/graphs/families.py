"""The named graphs, on the nodes 0 to N − 1.

A user writes a family's name, and for some families a parameter after a colon: ``ring``,
``erdos-renyi:0.3``, ``density:2/10``. A random family is drawn again until it is connected.

Importing networkx takes longer than a small solve, so the default and the simplest families do
without it.
"""

import math
import random
from collections.abc import Callable, Iterable
from itertools import chain, combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from mpiopt.arrays import Ints, generator
from mpiopt.errors import InputError
from mpiopt.network.graphs.weights import distinct_edges, weights_of

MAX_AGENTS = 100_000
MAX_EDGES = 5_000_000

Links = Iterable[tuple[int, int]]


class Family(NamedTuple):
    """A kind of graph.

    Attributes
    ----------
    draw
        Maps (agents, parameter, random stream) to the links of a graph, which may be disconnected.
    parameter
        What the number after the colon means, if the family takes one.
    default
        Maps the number of agents to that parameter.
    allows
        Whether a given parameter is in range.
    is_directed
        Whether a link (i, j) runs only from i to j. Such a family is always strongly connected.
    """

    draw: Callable[[int, float, random.Random], Links]
    parameter: str | None = None
    default: Callable[[int], float] = lambda agents: 0
    allows: Callable[[float], bool] = lambda value: False
    is_directed: bool = False


def family_graph(source: str, agents: int, seed: int, rule: str | None) -> tuple[csr_array, str]:
    """Draw a connected graph such as ``"erdos-renyi:0.3"``.

    Returns its weights by `rule`, and its name with the parameter.
    """
    name, colon, text = source.partition(":")
    family = FAMILIES[name]
    value = _parameter(name, text) if colon else family.default(agents)
    description = f"{name}:{value:g}" if family.parameter else name
    stream = random.Random(int(generator(seed, "graph").integers(2**63)))
    # A large graph is slow to draw, and one draw of it is much like another.
    draws = max(3, min(2000, 100_000 // agents))
    for _ in range(draws):
        edges = distinct_edges(agents, family.draw(agents, value, stream), family.is_directed)
        if _is_connected(agents, edges):
            check_size(agents, len(edges))
            return weights_of(agents, edges, family.is_directed, rule, description), description
    raise InputError(
        f"graph {description} on {agents} agents was disconnected in each of {draws} draws; "
        f"raise its parameter (the default is {family.default(agents):.3g})"
    )


def check_size(agents: int, edges: float = 0) -> None:
    """Refuse a graph beyond the limits, before it is built."""
    if agents > MAX_AGENTS:
        raise InputError(f"{agents:,} agents are more than the limit of {MAX_AGENTS:,}")
    if edges > MAX_EDGES:
        raise InputError(
            f"this graph on {agents:,} agents has about {edges:,.0f} edges, more than the limit "
            f"of {MAX_EDGES:,}; choose a sparser one, such as expander"
        )


def _parameter(name: str, text: str) -> float:
    """Read and check the parameter of a family, which may be a fraction such as 2/10."""
    family = FAMILIES[name]
    if family.parameter is None:
        raise InputError(f"graph {name!r} takes no parameter, but got {text!r}")
    try:
        numerator, slash, denominator = text.partition("/")
        value = float(numerator) / (float(denominator) if slash else 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not (math.isfinite(value) and family.allows(value)):
        raise InputError(f"the parameter of graph {name!r} is {family.parameter}, not {text!r}")
    return value


def _is_connected(agents: int, edges: Ints) -> bool:
    # SciPy's graph routines take only 32-bit indices.
    rows, columns = edges.astype(np.int32).T
    links = coo_array((np.ones(len(edges)), (rows, columns)), shape=(agents, agents))
    return connected_components(links, directed=False, return_labels=False) == 1


def _pairs(agents: int) -> int:
    return agents * (agents - 1) // 2


def _connection_threshold(agents: int) -> float:
    """Return log N / N, scaled to be 1 for up to ten agents.

    A random graph becomes connected where the probability of an edge is of this order. Defaults
    that follow it give connected graphs whose degrees grow only as log N.
    """
    if agents <= 10:
        return 1.0
    return 10 * math.log10(agents) / agents


def _erdos_renyi(agents: int, probability: float, stream: random.Random) -> Links:
    """Link each pair of agents with this `probability`.

    The pairs (i, j) with j < i are taken in order, and the number that is passed over before each
    link is geometric. So the time grows with the edges (Batagelj and Brandes, 2005).
    """
    pairs = _pairs(agents)
    check_size(agents, probability * pairs)
    if probability == 1:
        return _complete(agents)
    log_miss = math.log1p(-probability)
    linked = []
    position = -1
    while True:
        passed_over = math.log(1 - stream.random()) / log_miss
        position += 1 + int(min(passed_over, pairs))
        if position >= pairs:
            break
        linked.append(position)
    first_of_row = np.cumsum(np.arange(agents)) - np.arange(agents)
    rows = np.searchsorted(first_of_row, linked, side="right") - 1
    columns = np.array(linked, np.int64) - first_of_row[rows]
    return zip(rows.tolist(), columns.tolist(), strict=True)


def _geometric(agents: int, radius: float, stream: random.Random) -> Links:
    """Place the agents at random in the unit square, and link those within `radius`."""
    import networkx as nx

    # Any larger radius gives the same complete graph, and its square might overflow.
    radius = min(radius, 2.0)
    check_size(agents, min(1.0, math.pi * radius**2) * _pairs(agents))
    return nx.random_geometric_graph(agents, radius, seed=stream).edges


def _density(agents: int, density: float, stream: random.Random) -> Links:
    """Link the share `density` of all pairs, by a random spanning tree and further random edges.

    The tree comes first because few edges drawn at random would almost never be connected.
    """
    import networkx as nx

    edges = math.floor(density * _pairs(agents) + 0.5)
    check_size(agents, edges)
    if edges < agents - 1:
        raise InputError(
            f"graph density:{density:g} has {edges} edges, too few to connect {agents} agents; "
            f"the least density is 2/{agents}"
        )
    graph = nx.random_labeled_tree(agents, seed=stream)
    candidates = nx.gnm_random_graph(agents, edges, stream).edges
    extra = [edge for edge in candidates if not graph.has_edge(*edge)]
    stream.shuffle(extra)
    graph.add_edges_from(extra[: edges - (agents - 1)])
    return graph.edges


def _expander(agents: int, parameter: float, stream: random.Random) -> Links:
    """Draw a regular graph, whose spectral gap most likely stays large as N grows."""
    import networkx as nx

    degree = min(int(parameter), agents - 1)
    check_size(agents, degree * agents / 2)
    if degree * agents % 2:
        raise InputError(f"graph expander:{degree} needs an even number of agents, not {agents}")
    if 2 * degree < agents:
        return nx.random_regular_graph(degree, agents, stream).edges
    # Pairing edge ends at random seldom succeeds on a dense graph, so draw the missing edges.
    return nx.complement(nx.random_regular_graph(agents - 1 - degree, agents, stream)).edges


def _complete(agents: int) -> Links:
    check_size(agents, _pairs(agents))
    return combinations(range(agents), 2)


def _ring(agents: int) -> Links:
    return pairwise(chain(range(agents), [0]))


def _exponential(agents: int) -> Links:
    """Link each agent i to i + 1, i + 2, i + 4 and so on, modulo N, for all steps below N."""
    steps = [2**power for power in range((agents - 1).bit_length())]
    return ((agent, (agent + step) % agents) for agent in range(agents) for step in steps)


def _lattice(agents: int, rows: int, periodic: bool) -> Links:
    """Return a grid, or a torus if `periodic`, with the agents numbered row by row."""
    import networkx as nx

    if agents % rows:
        raise InputError(f"{agents} agents do not fill {rows} equal rows of a grid or torus")
    graph = nx.grid_2d_graph(rows, agents // rows, periodic=periodic)
    return nx.convert_node_labels_to_integers(graph, ordering="sorted").edges


def _squarest_rows(agents: int) -> int:
    """Return the largest divisor of N that is at most √N."""
    return max(rows for rows in range(1, math.isqrt(agents) + 1) if agents % rows == 0)


def _lattice_family(periodic: bool) -> Family:
    return Family(
        draw=lambda agents, rows, _: _lattice(agents, int(rows), periodic),
        parameter="the number of rows",
        default=_squarest_rows,
        allows=lambda rows: rows >= 1 and rows.is_integer(),
    )


FAMILIES = {
    "erdos-renyi": Family(
        draw=_erdos_renyi,
        parameter="an edge's probability, above 0 and at most 1",
        default=lambda agents: 0.5 * _connection_threshold(agents),
        allows=lambda probability: 0 < probability <= 1,
    ),
    "geometric": Family(
        draw=_geometric,
        parameter="a radius above 0",
        default=lambda agents: 0.5 * math.sqrt(_connection_threshold(agents)),
        allows=lambda radius: radius > 0,
    ),
    "density": Family(
        draw=_density,
        parameter="the share of all pairs that are linked, above 0 and at most 1",
        default=lambda agents: 0.5 * _connection_threshold(agents),
        allows=lambda density: 0 < density <= 1,
    ),
    "expander": Family(
        draw=_expander,
        parameter="the degree, a whole number from 3",
        default=lambda agents: 4,
        allows=lambda degree: degree >= 3 and degree.is_integer(),
    ),
    "ring": Family(lambda agents, *_: _ring(agents)),
    "path": Family(lambda agents, *_: pairwise(range(agents))),
    "star": Family(lambda agents, *_: ((0, leaf) for leaf in range(1, agents))),
    "grid": _lattice_family(periodic=False),
    "torus": _lattice_family(periodic=True),
    "complete": Family(lambda agents, *_: _complete(agents)),
    "directed-ring": Family(lambda agents, *_: _ring(agents), is_directed=True),
    "exponential": Family(lambda agents, *_: _exponential(agents), is_directed=True),
}
