"""From what the user names as a graph to a checked `Graph`. Only rank 0 imports this."""

from numbers import Integral
from typing import Any

from mpiopt.errors import InputError, unknown_name
from mpiopt.network.graphs.families import FAMILIES, check_size, family_graph
from mpiopt.network.graphs.graph import Graph
from mpiopt.network.graphs.weights import RULES


def build_graph(
    source: Any,
    agents: int | None,
    *,
    weights: str | None = None,
    seed: int = 0,
    default_agents: int = 10,
) -> Graph:
    """Build and check the graph of a run. Not collective.

    Parameters
    ----------
    source
        A family's name with an optional parameter, a path, a networkx graph, or a weight matrix
        (dense, nested lists or SciPy sparse).
    agents
        The number of agents, if the user gave one. Otherwise a family has `default_agents`, and
        any other source its own number of nodes.
    weights
        A rule's name. Without one a matrix is used as it is, and any other source gets Metropolis
        weights. With one, a matrix gives only the edges. A directed graph takes none.
    seed
        Seeds the random families.
    """
    if weights is not None and not (isinstance(weights, str) and weights in RULES):
        raise unknown_name("weight rule", weights, RULES)
    if agents is not None:
        _check_count(agents)
    if not (isinstance(source, str) and source.partition(":")[0] in FAMILIES):
        from mpiopt.network.graphs.given import given_graph

        return given_graph(source, agents, weights)
    count = _check_count(default_agents if agents is None else agents)
    matrix, description = family_graph(source, count, seed, weights)
    names = tuple(map(str, range(count)))
    return Graph(matrix, names, description, weights_named=weights is not None)


def _check_count(agents: object) -> int:
    if isinstance(agents, bool) or not isinstance(agents, Integral) or int(agents) < 1:
        raise InputError(f"the number of agents must be a whole number from 1, not {agents!r}")
    check_size(int(agents))
    return int(agents)
