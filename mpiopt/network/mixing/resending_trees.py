"""The trees' sweeps over faulty links. The same messages arrive, and so give the same sums.

A tree keeps its shape, and the transport finds each of its edges a path. Attaching a child to
another parent would count its subtree twice whenever only the acknowledgement had been lost.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Bools, Bytes, Floats, Ints
from mpiopt.network.mixing.support_tree import Edge, Room, SupportTree
from mpiopt.network.mixing.tree import Sweep, Tree
from mpiopt.network.transport.faults.faulty_network import FaultyNetwork, ResendingRoute
from mpiopt.network.transport.layout import TreeView
from mpiopt.network.transport.network import Ledger


class ResendingTree(Tree):
    """A `Tree` for a method's messages, which count in the network's own ledger."""

    _network: FaultyNetwork

    def _depths(self, tree: TreeView, child_depths: Ints) -> list[int]:
        # Any rank may have to pass on a message of any level.
        return list(range(1, tree.height + 1))

    def _route(
        self, upwards: bool, depth: int, senders: Ints, edges: Ints, sources: Ints
    ) -> ResendingRoute:
        whole = self._network.whole
        pairs = _level(whole.in_tree if upwards else whole.out_tree, depth)
        return ResendingRoute(self._network, pairs if upwards else pairs[:, ::-1], senders)

    def _count(self, sweep: Sweep, size: int, ledger: Ledger, start: float) -> None:
        """The courier has counted every packet and every round."""


class ResendingSupportTree(SupportTree):
    """A `SupportTree` whose sweeps meet the faults if they count in the network's own ledger.

    Those that count in another are the monitor's.
    """

    _network: FaultyNetwork

    def __init__(self, network: FaultyNetwork, masks: Iterable[Bools], dimension: int) -> None:
        self._all_lengths = np.zeros(network.agents, np.int64)
        super().__init__(network, masks, dimension)

    def broadcast(
        self,
        header: Floats | None,
        width: int,
        vector: Floats | None,
        entry_bytes: int,
        ledger: Ledger,
    ) -> tuple[Floats, list[NDArray[Any]]]:
        if ledger is not self._network.ledger:
            return super().broadcast(header, width, vector, entry_bytes, ledger)
        # The courier needs a message's size beforehand, and only the root knows `entry_bytes`.
        # So the header is a message of its own, and the vector follows it in the same round.
        announced = None if header is None else np.append(header, entry_bytes)
        courier = self._network.courier
        schedule = courier.schedule
        agreed, _ = self._broadcast(announced, width + 1, None, 0, ledger, most_bytes=0)
        entry_bytes = int(agreed[-1])
        parts = [np.empty(0) for _ in self.supports]
        if entry_bytes:
            courier.schedule = schedule
            _, parts = self._broadcast(np.empty(0), 0, vector, entry_bytes, ledger, entry_bytes)
        return agreed[:-1], parts

    def _find_supports(self, bitmaps: list[Bytes], dimension: int) -> list[Ints]:
        supports = super()._find_supports(bitmaps, dimension)
        lengths = self._network.world.allgather([len(support) for support in supports])
        self._all_lengths = np.concatenate(lengths)
        return supports

    def _sweep(
        self, upwards: bool, pack: Callable[[Edge, int], Bytes], room: Room, ledger: Ledger
    ) -> Iterator[tuple[Edge, int, Bytes]]:
        network = self._network
        if ledger is not network.ledger:
            yield from super()._sweep(upwards, pack, room, ledger)
            return
        tree = network.whole.in_tree
        own_edges = {edge.agent: edge for level in self._levels for edge in level}
        for depth in range(tree.height, 0, -1) if upwards else range(1, tree.height + 1):
            pairs = _level(tree, depth)
            children = pairs[:, 0]
            links = network.paths.index(pairs if upwards else pairs[:, ::-1])
            payloads = {}
            arrivals = []
            for child, link in zip(children.tolist(), links.tolist(), strict=True):
                if edge := own_edges.get(child):
                    sender, receiver = edge.ends(upwards)
                    if sender is not None:
                        payloads[link] = pack(edge, sender)
                    if receiver is not None:
                        arrivals.append((edge, receiver, link))
            sizes = room(self._all_lengths[children])
            held = network.courier.deliver(links, sizes, payloads, ledger)
            yield from ((edge, receiver, held[link]) for edge, receiver, link in arrivals)

    def _count(self, header_bytes: int, entry_bytes: int, ledger: Ledger) -> None:
        if ledger is not self._network.ledger:
            super()._count(header_bytes, entry_bytes, ledger)


def _level(tree: TreeView, depth: int) -> Ints:
    """Return the (child, parent) pairs of a whole `tree` whose children are at `depth`."""
    return tree.edges[tree.depth[tree.edges[:, 0]] == depth]
