"""Sweeps up and down a spanning tree of the graph's own edges, and the mixer made of them."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Floats, Ints
from mpiopt.network.mixing.codecs import Codec, Joined, Plain
from mpiopt.network.mixing.mixers import Mixer
from mpiopt.network.transport.layout import TreeView
from mpiopt.network.transport.network import Ledger, Network


class _Sender(Protocol):
    """What a level needs of a `Route`."""

    pool_agents: Ints
    own: slice

    def send(self, rows: NDArray[Any]) -> NDArray[Any]: ...


@dataclass(frozen=True, eq=False)
class _Level:
    """This rank's part in the links between the agents at one depth and their parents.

    Attributes
    ----------
    senders
        Those that live on this rank, as indices among its agents.
    arrivals
        Entry k holds the agents that have a k-th sender, and those senders' rows in the pool of
        the `route`. No agent stands twice in an entry, so each is one array operation.
    """

    senders: Ints
    route: _Sender
    arrivals: list[tuple[Ints, Ints]]


@dataclass(frozen=True, eq=False)
class Sweep:
    """A rank's `levels` in the order of one pass, and the ledger's indices of the `edges` used."""

    levels: list[_Level]
    edges: Ints
    rounds: int


class Tree:
    """A rank's part of the in-tree, which sums go up, and of the out-tree for broadcasts.

    A sweep is collective, and takes a round for each level. It is told which ledger to count in,
    because the monitor's traffic is kept apart from the method's.

    Attributes
    ----------
    root
        The root's index among this rank's agents, of shape (1,) where it lives and (0,) elsewhere.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self.root = np.flatnonzero(network.layout.in_tree.parent < 0)
        self._up = self._plan(network.layout.in_tree, upwards=True)
        self._down = self._plan(network.layout.out_tree, upwards=False)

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
        for level in self._up.levels:
            payload: NDArray[Any] = held[level.senders]
            if codec is not None:
                payload = codec.encode(payload)
            pool = level.route.send(payload)
            if codec is not None:
                pool = codec.decode(pool)
                held[level.senders] -= pool[level.route.own]
            for parents, child_rows in level.arrivals:
                held[parents] = merge(held[parents], pool[child_rows])
        self._count(self._up, codec.size if codec else held[0].nbytes, ledger, start)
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
        for level in self._down.levels:
            pool = level.route.send(held[level.senders])
            for children, parent_rows in level.arrivals:
                held[children] = pool[parent_rows]
        self._count(self._down, held[0].nbytes, ledger, start)
        if codec is not None:
            return codec.decode(held)
        return held

    def _count(self, sweep: Sweep, size: int, ledger: Ledger, start: float) -> None:
        ledger.on_each[sweep.edges] += size
        ledger.on_tree += (self._network.agents - 1) * size
        ledger.count_rounds(sweep.rounds, start)

    def _plan(self, tree: TreeView, upwards: bool) -> Sweep:
        first = self._network.owned.start
        own_pairs = np.column_stack([self._network.owned, tree.parent])
        child_depths = tree.depth[tree.edges[:, 1] - first] + 1
        levels = []
        edges = [np.empty((0, 2), np.int64)]
        for depth in sorted(self._depths(tree, child_depths), reverse=upwards):
            outgoing = own_pairs[tree.depth == depth]
            incoming = tree.edges[child_depths == depth]
            if not upwards:
                outgoing, incoming = incoming[:, ::-1], outgoing[:, ::-1]
            senders = np.unique(outgoing[:, 0])
            route = self._route(upwards, depth, senders, outgoing, incoming[:, 0])
            levels.append(_Level(senders - first, route, _arrivals(incoming, route, first)))
            edges.append(outgoing)
        return Sweep(levels, self._network.edge_index(np.vstack(edges)), tree.height)

    def _depths(self, tree: TreeView, child_depths: Ints) -> list[int]:
        """Return where this rank takes part: at the depths of its agents and of their children."""
        return np.union1d(tree.depth[tree.depth > 0], child_depths).tolist()

    def _route(
        self, upwards: bool, depth: int, senders: Ints, edges: Ints, sources: Ints
    ) -> _Sender:
        return self._network.route(senders, edges, sources)


def _arrivals(incoming: Ints, route: _Sender, first: int) -> list[tuple[Ints, Ints]]:
    """Sort the (sender, receiver) pairs that end at the agents from `first` on, for a `_Level`."""
    # Sorting by receiver and then by sender puts siblings side by side, in agent order.
    sender, receiver = incoming[np.lexsort(incoming.T)].T
    sibling_index = np.arange(len(sender)) - np.searchsorted(receiver, receiver)
    rows = np.searchsorted(route.pool_agents, sender)
    return [
        (receiver[sibling_index == k] - first, rows[sibling_index == k])
        for k in np.unique(sibling_index)
    ]


class TreeMixer(Mixer):
    """Exact sums up and down the spanning tree, over N − 1 of the graph's links."""

    name = "tree"
    exact = True

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        kind = Tree
        if network.courier is not None:
            from mpiopt.network.mixing.resending_trees import ResendingTree

            kind = ResendingTree
        self._tree = kind(network)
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

    def consensus(self, values: Floats, accuracy: float) -> Floats:
        return self.mix(values)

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
