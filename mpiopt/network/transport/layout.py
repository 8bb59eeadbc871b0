"""Which rank owns which agents, and the part of the graph that each rank is told."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from mpiopt.arrays import Ints
from mpiopt.errors import InputError
from mpiopt.network.graphs.graph import Graph

# Up to this many agents, the distances between all pairs give the exact centre and diameter.
_ALL_PAIRS_UP_TO = 128
# On a larger graph, this many candidates for the centre are tried, at two searches each.
_CENTRE_CANDIDATES = 6


@dataclass(frozen=True)
class Blocks:
    """Contiguous blocks of agents, one a rank, whose sizes differ by at most one."""

    agents: int
    ranks: int

    def owned(self, rank: int) -> range:
        """Return the agents of `rank`."""
        return range(rank * self.agents // self.ranks, (rank + 1) * self.agents // self.ranks)

    def owner(self, agents: Ints) -> Ints:
        """Return the rank of each of `agents`."""
        return ((agents + 1) * self.ranks - 1) // self.agents

    def name(self, rank: int) -> str:
        """Return what messages call `rank`."""
        owned = self.owned(rank)
        if len(owned) == 1:
            return f"agent {owned[0]} (rank {rank})"
        return f"agents {owned[0]} to {owned[-1]} (rank {rank})"


@dataclass(frozen=True, eq=False)
class Layout:
    """The view of the graph that a rank with a agents has.

    Attributes
    ----------
    weights
        Its agents' rows of W, of shape (a, N). Their entries name the in-neighbours.
    out_edges
        The (sender, receiver) pairs of its agents' columns of W, sorted, of shape (edges, 2).
    parent, depth
        Its agents' places in the spanning tree, of shape (a,). The root's parent is -1.
    tree_edges
        The (child, parent) pairs whose parent it owns, of shape (children, 2).
    height
        The greatest depth in the tree.
    diameter
        A number of hops that leads from any agent to any other. It is the least such number on
        a small graph, and at most twice that on a large one.
    most_neighbours, most_children
        The most in-neighbours, and the most children in the tree, that any agent has.
    """

    blocks: Blocks
    weights: csr_array
    out_edges: Ints
    parent: Ints
    depth: Ints
    tree_edges: Ints
    height: int
    diameter: int
    most_neighbours: int
    most_children: int


def lay_out(graph: Graph, ranks: int) -> list[Layout]:
    """Grow a breadth-first tree from the graph's centre, and cut the graph into `ranks` views."""
    if ranks > graph.agents:
        raise InputError(
            f"{ranks} ranks for {graph.agents} agents: every rank needs an agent, so start at "
            f"most {graph.agents} ranks or use more agents"
        )
    blocks = Blocks(graph.agents, ranks)
    columns = graph.weights.T.tocsr()
    parent, depth, diameter = _spanning_tree(graph.weights)
    children = np.flatnonzero(parent >= 0)
    tree_edges = np.column_stack([children, parent[children]])
    parent_rank = blocks.owner(tree_edges[:, 1])

    height = int(depth.max())
    most_neighbours = int(np.diff(graph.weights.indptr).max()) - 1
    most_children = int(np.bincount(tree_edges[:, 1]).max(initial=0))

    def view(rank: int) -> Layout:
        owned = blocks.owned(rank)
        own = slice(owned.start, owned.stop)
        return Layout(
            blocks=blocks,
            weights=graph.weights[own],
            out_edges=_out_edges(owned, columns[own]),
            parent=parent[own],
            depth=depth[own],
            tree_edges=tree_edges[parent_rank == rank],
            height=height,
            diameter=diameter,
            most_neighbours=most_neighbours,
            most_children=most_children,
        )

    return [view(rank) for rank in range(ranks)]


def _out_edges(agents: range, columns: csr_array) -> Ints:
    """Return the (sender, receiver) pairs of `agents`, given their columns of W as rows (a, N)."""
    senders = np.repeat(agents, np.diff(columns.indptr))
    pairs = np.column_stack([senders, columns.indices])
    return pairs[senders != columns.indices]


def _spanning_tree(weights: csr_array) -> tuple[Ints, Ints, int]:
    """Return each agent's parent and depth, and a bound on the diameter.

    The search follows the rows of W, so every child has a link to its parent.
    """
    from scipy.sparse.csgraph import breadth_first_order

    # SciPy's graph routines take only 32-bit indices.
    links = csr_array((np.ones(weights.nnz), weights.indices, weights.indptr), shape=weights.shape)
    links.indices = links.indices.astype(np.int32)
    links.indptr = links.indptr.astype(np.int32)

    root, diameter = _centre_and_diameter(links)
    _, predecessors = breadth_first_order(links, root)
    # SciPy marks the root with -9999.
    parent = np.maximum(predecessors.astype(np.int64), -1)
    return parent, _hops(links, root), diameter


def _centre_and_diameter(links: csr_array) -> tuple[int, int]:
    """Return an agent of least eccentricity and the diameter, or estimates on a large graph.

    An agent's eccentricity is its distance from the farthest one. The estimate of the diameter is
    never too small.
    """
    agents = links.shape[0]
    if agents <= _ALL_PAIRS_UP_TO:
        eccentricities = _hops(links, None).max(axis=1)
        return int(eccentricities.argmin()), int(eccentricities.max())

    # Any search bounds every eccentricity from below, and one from a remote agent does so best.
    lower_bounds = np.zeros(agents, np.int64)
    eccentricity = {}
    for _ in range(_CENTRE_CANDIDATES):
        candidate = int(lower_bounds.argmin())
        distances = _hops(links, candidate)
        eccentricity[candidate] = int(distances.max())
        from_farthest = _hops(links, int(distances.argmax()))
        lower_bounds = np.maximum.reduce([lower_bounds, distances, from_farthest])
    centre = min(eccentricity, key=eccentricity.__getitem__)
    # A path can always pass through the centre. Over one-way links, the way out is another one.
    way_out = int(_hops(links.T, centre).max())
    return centre, eccentricity[centre] + way_out


def _hops(links: csr_array, start: int | None) -> Ints:
    """Return the distances (N,) from `start`, or for None those (N, N) between all pairs."""
    from scipy.sparse.csgraph import shortest_path

    return shortest_path(links, method="D", unweighted=True, indices=start).astype(np.int64)
