"""Which rank owns which agents, and the part of the graph that each rank is told."""

from dataclasses import dataclass, replace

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
class TreeView:
    """What a rank with a agents knows of a spanning tree.

    Attributes
    ----------
    parent, depth
        Its agents' places in the tree, of shape (a,). The root's parent is -1.
    edges
        The (child, parent) pairs whose parent it owns, in the children's order: (children, 2).
    height, most_children
        The greatest depth in the whole tree, and the most children that any agent has.
    """

    parent: Ints
    depth: Ints
    edges: Ints
    height: int
    most_children: int

    def restricted(self, agents: range) -> "TreeView":
        """Cut the view of these `agents` out of that of the whole tree."""
        own = slice(agents.start, agents.stop)
        parents = self.edges[:, 1]
        edges = self.edges[(agents.start <= parents) & (parents < agents.stop)]
        return replace(self, parent=self.parent[own], depth=self.depth[own], edges=edges)


@dataclass(frozen=True, eq=False)
class Layout:
    """The view of the graph that a rank with a agents has.

    Attributes
    ----------
    weights, push_weights
        Its agents' rows of W and of C, of shape (a, N). Their entries name the in-neighbours.
    out_edges
        The (sender, receiver) pairs of its agents' columns of W, sorted, of shape (edges, 2).
    in_tree, out_tree
        In the first, each child has a link to its parent, and in the second from it. They have
        the same root, and are the same tree unless the graph `is_directed`.
    diameter
        A number of hops that leads from any agent to any other. It is the least such number on
        a small graph, and at most twice that on a large one.
    most_neighbours
        The most in-neighbours that any agent has.
    """

    blocks: Blocks
    weights: csr_array
    push_weights: csr_array
    out_edges: Ints
    in_tree: TreeView
    out_tree: TreeView
    is_directed: bool
    diameter: int
    most_neighbours: int


def lay_out(graph: Graph, ranks: int) -> list[Layout]:
    """Grow breadth-first trees from the graph's centre, and cut the graph into `ranks` views."""
    if ranks > graph.agents:
        raise InputError(
            f"{ranks} ranks for {graph.agents} agents: every rank needs an agent, so start at "
            f"most {graph.agents} ranks or use more agents"
        )
    blocks = Blocks(graph.agents, ranks)
    links = graph.links
    push_weights = graph.push_weights
    is_directed = graph.is_directed
    most_neighbours = int(np.diff(graph.weights.indptr).max()) - 1

    senders = _pattern(graph.weights)
    root, diameter = _centre_and_diameter(senders, is_directed)
    in_tree = _spanning_tree(senders, root)
    out_tree = _spanning_tree(senders.T.tocsr(), root) if is_directed else in_tree

    def view(rank: int) -> Layout:
        owned = blocks.owned(rank)
        own = slice(owned.start, owned.stop)
        first, last = np.searchsorted(links[:, 0], [owned.start, owned.stop])
        return Layout(
            blocks=blocks,
            weights=graph.weights[own],
            push_weights=push_weights[own],
            out_edges=links[first:last],
            in_tree=in_tree.restricted(owned),
            out_tree=out_tree.restricted(owned),
            is_directed=is_directed,
            diameter=diameter,
            most_neighbours=most_neighbours,
        )

    return [view(rank) for rank in range(ranks)]


def _pattern(weights: csr_array) -> csr_array:
    """Return ones in the places of the `weights`, with the 32-bit indices of SciPy's searches."""
    links = csr_array((np.ones(weights.nnz), weights.indices, weights.indptr), shape=weights.shape)
    links.indices = links.indices.astype(np.int32)
    links.indptr = links.indptr.astype(np.int32)
    return links


def _spanning_tree(links: csr_array, root: int) -> TreeView:
    """Return the whole breadth-first tree in which a parent's row of `links` names its children."""
    from scipy.sparse.csgraph import breadth_first_order

    _, predecessors = breadth_first_order(links, root)
    # SciPy marks the root with -9999.
    parent = np.maximum(predecessors.astype(np.int64), -1)
    depth = _hops(links, root)
    children = np.flatnonzero(parent >= 0)
    return TreeView(
        parent=parent,
        depth=depth,
        edges=np.column_stack([children, parent[children]]),
        height=int(depth.max()),
        most_children=int(np.bincount(parent[children]).max(initial=0)),
    )


def _centre_and_diameter(links: csr_array, is_directed: bool) -> tuple[int, int]:
    """Return an agent of least eccentricity and the diameter, or estimates on a large graph.

    An agent's eccentricity is its distance from the farthest one, plus that to the farthest one.
    The estimate of the diameter is never too small.
    """
    agents = links.shape[0]
    if agents <= _ALL_PAIRS_UP_TO:
        distances = _hops(links, None)
        eccentricities = distances.max(axis=0) + distances.max(axis=1)
        return int(eccentricities.argmin()), int(distances.max())

    # Any search bounds every eccentricity from below, and one from a remote agent does so best.
    lower_bounds = np.zeros(agents, np.int64)
    eccentricity = {}
    for _ in range(_CENTRE_CANDIDATES):
        candidate = int(lower_bounds.argmin())
        distances = _hops(links, candidate)
        way_out = _hops(links.T, candidate) if is_directed else distances
        eccentricity[candidate] = int(distances.max() + way_out.max())
        from_farthest = _hops(links, int(distances.argmax()))
        lower_bounds = np.maximum.reduce([lower_bounds, distances, from_farthest])
    centre = min(eccentricity, key=eccentricity.__getitem__)
    # A path can always pass through the centre.
    return centre, eccentricity[centre]


def _hops(links: csr_array, start: int | None) -> Ints:
    """Return the distances (N,) from `start`, or for None those (N, N) between all pairs."""
    from scipy.sparse.csgraph import shortest_path

    return shortest_path(links, method="D", unweighted=True, indices=start).astype(np.int64)
