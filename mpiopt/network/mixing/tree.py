"""Sweeps up and down a spanning tree of the graph's own edges, and the mixer made of them."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Floats, Ints
from mpiopt.network.mixing.codecs import Codec, Joined, Plain
from mpiopt.network.mixing.mixers import Mixer
from mpiopt.network.transport.network import Ledger, Network
from mpiopt.network.transport.route import Route


class Tree:
    """A rank's part of the spanning tree, whose links must run both ways.

    A sweep is collective and takes `height` rounds. It is told which ledger to count in, because
    the monitor's traffic is kept apart from the method's.

    Attributes
    ----------
    root
        The root's index among this rank's agents, of shape (1,) where it lives and (0,) elsewhere.
    """

    def __init__(self, network: Network) -> None:
        layout = network.layout
        self.height = layout.height
        self._edges = network.agents - 1
        self.root = np.flatnonzero(layout.parent < 0)
        # A rank takes part at the depths of its own agents and at those of their children.
        child_depths = layout.depth[layout.tree_edges[:, 1] - network.owned.start] + 1
        depths = np.union1d(layout.depth[layout.depth > 0], child_depths)
        self._levels = [
            _plan_level(network, depth, layout.tree_edges[child_depths == depth])
            for depth in depths
        ]

    def up(
        self,
        values: Floats,
        ledger: Ledger,
        codec: Codec | None = None,
        merge: np.ufunc = np.add,
    ) -> Floats:
        """Merge rows (a, n) towards the root, each parent taking its children in agent order.

        Returns rows (a, n), of which the root's is the total. With a `codec`, every other row is
        left with what rounding kept its agent from sending, so the sum of all rows is unchanged.
        """
        start = perf_counter()
        held = values.copy()
        for level in reversed(self._levels):
            payload: NDArray[Any] = held[level.children]
            if codec is not None:
                payload = codec.encode(payload)
            pool = level.up.send(payload)
            ledger.on_each[level.up_edges] += payload.shape[1] * payload.itemsize
            if codec is not None:
                pool = codec.decode(pool)
                held[level.children] -= pool[level.up.own]
            for parents, child_rows in level.merges:
                held[parents] = merge(held[parents], pool[child_rows])
        ledger.on_tree += self._edges * (codec.size if codec else held[0].nbytes)
        ledger.count_rounds(self.height, start)
        return held

    def down(self, message: Floats, ledger: Ledger, agents: int, codec: Codec | None) -> Floats:
        """Give each of this rank's `agents` the root's `message`, bit for bit, as rows (a, n).

        `message` has shape (1, n) where the root lives and (0, n) elsewhere. The root too gets
        it as the `codec` rounded it.
        """
        start = perf_counter()
        payload: NDArray[Any] = message
        if codec is not None:
            payload = codec.encode(message)
        held: NDArray[Any] = np.empty((agents, payload.shape[1]), payload.dtype)
        held[self.root] = payload
        for level in self._levels:
            pool = level.down.send(held[level.parents])
            held[level.children] = pool[level.parent_rows]
            ledger.on_each[level.down_edges] += held[0].nbytes
        ledger.on_tree += self._edges * held[0].nbytes
        ledger.count_rounds(self.height, start)
        if codec is not None:
            return codec.decode(held)
        return held


class TreeMixer(Mixer):
    """Exact sums up and down the spanning tree, over N − 1 of the graph's links."""

    name = "tree"
    exact = True

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._tree = Tree(network)
        self.roots = self._tree.root
        self.share = 1 / network.agents

    def mix(self, values: Floats, depth: int = 1) -> Floats:
        if depth == 0:
            return values
        return self._all_reduce(values, np.add) * self.share

    def contraction(self, depth: int = 1) -> float:
        return 0.0

    def maximum(self, values: Floats) -> Floats:
        return self._all_reduce(values, np.maximum)

    def sum(self, values: Floats, codec: Codec, accuracy: float) -> Floats:
        return self._tree.up(values, self.network.ledger, codec)

    def noise_gain(self, accuracy: float) -> float:
        return 1.0

    def broadcast(
        self,
        header: Floats,
        rows: Floats,
        codec: Codec,
        accuracy: float,
        header_codec: Codec | None = None,
    ) -> tuple[Floats, Floats]:
        width = header.shape[1]
        message_codec = Joined([header_codec or Plain(width, np.float32), codec])
        message = self._down(np.column_stack([header, rows]), message_codec)
        return message[:, :width], message[:, width:]

    def _all_reduce(self, values: Floats, merge: np.ufunc) -> Floats:
        held = self._tree.up(values, self.network.ledger, merge=merge)
        return self._down(held[self.roots], codec=None)

    def _down(self, message: Floats, codec: Codec | None) -> Floats:
        network = self.network
        return self._tree.down(message, network.ledger, len(network.owned), codec)


@dataclass(frozen=True, eq=False)
class _Level:
    """This rank's part in the links between the agents at one depth and their parents.

    Attributes
    ----------
    children, parents
        Those that live on this rank, as indices among its agents.
    up, down
        The routes from the children to the parents, and back.
    up_edges, down_edges
        The ledger's indices of the edges that leave this rank's agents on those routes.
    merges
        Entry k holds the parents that have a k-th child, and those children's rows in the pool of
        `up`. No parent stands twice in an entry, so each is one array operation.
    parent_rows
        For each of `children`, its parent's row in the pool of `down`.
    """

    children: Ints
    parents: Ints
    up: Route
    down: Route
    up_edges: Ints
    down_edges: Ints
    merges: list[tuple[Ints, Ints]]
    parent_rows: Ints


def _plan_level(network: Network, depth: int, incoming: Ints) -> _Level:
    """Plan the level of `depth`. `incoming` has its (child, parent) pairs of a local parent."""
    layout = network.layout
    first = network.owned.start
    children = np.flatnonzero(layout.depth == depth)
    their_parents = layout.parent[children]
    parents = np.unique(incoming[:, 1])

    up_edges = np.column_stack([children + first, their_parents])
    down_edges = incoming[:, ::-1]
    up = network.route(senders=children + first, edges=up_edges, sources=incoming[:, 0])
    down = network.route(senders=parents, edges=down_edges, sources=their_parents)

    # Sorting by parent and then by child puts siblings side by side, in agent order.
    child, parent = incoming[np.lexsort(incoming.T)].T
    sibling_index = np.arange(len(child)) - np.searchsorted(parent, parent)
    child_rows = np.searchsorted(up.pool_agents, child)
    merges = [
        (parent[sibling_index == k] - first, child_rows[sibling_index == k])
        for k in np.unique(sibling_index)
    ]
    return _Level(
        children=children,
        parents=parents - first,
        up=up,
        down=down,
        up_edges=network.edge_index(up_edges),
        down_edges=network.edge_index(down_edges),
        merges=merges,
        parent_rows=np.searchsorted(down.pool_agents, their_parents),
    )
