"""Sweeps along the spanning tree in which an edge carries only the entries that matter below it.

An agent's *support* is the set of unknowns that it or any agent below it depends on. The root's
is all d of them. A *local vector* holds the entries of each of a rank's agents on its support, one
agent after the other.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Bools, Bytes, Floats, Ints, consecutive_slices
from mpiopt.network.transport.network import Ledger, Network
from mpiopt.network.transport.transfer import Parcel, transfer

_ENTRY_TYPES = {0: np.float64, 4: np.float32, 8: np.float64}  # By the bytes of an entry.

Room = Callable[[Any], Any]
"""Maps the size of a child's support, or an array of them, to the most bytes of its message."""


@dataclass
class Edge:
    """The link between a child and its parent, of which at least one lives on this rank.

    Attributes
    ----------
    agent
        The child's number among all agents.
    child, parent
        Their indices among this rank's agents, or None for one that lives on the rank `peer`.
    up_index, down_index
        The ledger's index of each direction, if its sender lives here.
    length, places
        The size of the child's support, and where the parent lives, its positions in the parent's.
        They are None if the two supports are the same.
    copy
        The edge's part of `Copies.received`.
    """

    agent: int
    child: int | None
    parent: int | None
    peer: int
    up_index: int = 0
    down_index: int = 0
    length: int = 0
    places: Ints | None = None
    copy: slice | None = None

    def ends(self, upwards: bool) -> tuple[int | None, int | None]:
        """Return the sender and the receiver."""
        return (self.child, self.parent) if upwards else (self.parent, self.child)


@dataclass(frozen=True)
class Copies:
    """What both ends of each edge hold of the sum below it, the same to the bit.

    Only the change from that copy is sent. So what rounding loses in one sum goes with the next.

    Attributes
    ----------
    sent
        For each agent but the root, its own copy.
    received
        For each agent, the copies of its children, in their order.
    """

    sent: Floats
    received: Floats


class SupportTree:
    """A rank's part of the tree. Making one is collective, and so is every sweep.

    Parameters
    ----------
    masks
        For each of this rank's agents, the unknowns that it depends on, of shape (d,). They travel
        up the tree as bitmaps, and that is counted in the network's ledger.

    Attributes
    ----------
    supports, parts
        Each agent's support in ascending order, and its slice of a local vector.
    lengths, sent_lengths, received_lengths
        The size of each agent's part of a local vector, and of the two `Copies`, of shape (a,).
    root
        The root's index among this rank's agents, or None if it lives elsewhere.
    """

    def __init__(self, network: Network, masks: Iterable[Bools], dimension: int) -> None:
        self._network = network
        self._levels = _levels_of(network)
        self._entries = 0
        roots = np.flatnonzero(network.layout.in_tree.parent < 0).tolist()
        self.root: int | None = roots[0] if roots else None
        self.supports = self._find_supports([np.packbits(mask) for mask in masks], dimension)
        self.lengths = np.array([len(support) for support in self.supports])
        self.parts = consecutive_slices(self.lengths.tolist())
        self.sent_lengths = np.where(network.layout.in_tree.parent < 0, 0, self.lengths)
        self._sent_parts = consecutive_slices(self.sent_lengths.tolist())

        edges = [edge for level in self._levels for edge in level if edge.parent is not None]
        edges.sort(key=lambda edge: edge.parent or 0)
        self.received_lengths = np.zeros_like(self.lengths)
        for edge, copy in zip(edges, consecutive_slices([e.length for e in edges]), strict=True):
            edge.copy = copy
            self.received_lengths[edge.parent] += edge.length

        # With the entries on all edges together, each rank can count a sweep's bytes by itself.
        total = self.sum(self.sent_lengths[:, None].astype(float), None, 0, network.ledger)
        self._entries = int(self.broadcast(total, 1, None, 0, network.ledger)[0].item())

    def local(self, whole: Floats) -> Floats:
        """Return the local vector of `whole`, which has shape (d,). Not collective."""
        return np.concatenate([whole[support] for support in self.supports])

    def no_copies(self) -> Copies:
        """Return the copies before the first sum. Not collective."""
        return Copies(np.zeros(self.sent_lengths.sum()), np.zeros(self.received_lengths.sum()))

    def sum(
        self,
        headers: Floats,
        vectors: list[Floats] | None,
        entry_bytes: int,
        ledger: Ledger,
        copies: tuple[Copies, Copies] | None = None,
    ) -> Floats | None:
        """Add the agents' `headers` (a, h) and `vectors` towards the root, children in agent order.

        Returns the headers' total (h,) at the root, and None elsewhere. The vectors lie on the
        agents' supports and are changed in place, so that the root's becomes their total.
        They travel with `entry_bytes` an entry. With `copies`, only their changes from the first
        of these travel, and the second are filled with what has then been received.
        """
        headers = headers.copy()
        width = headers.shape[1]

        def size(length: Any) -> Any:
            return 8 * width + entry_bytes * length

        def pack(edge: Edge, child: int) -> Bytes:
            message = np.empty(size(edge.length), np.uint8)
            header, body = _fields(message, width, entry_bytes, edge.length)
            header[:] = headers[child]
            if vectors and copies:
                old, new = (each.sent[self._sent_parts[child]] for each in copies)
                np.subtract(vectors[child], old, out=body)
                np.add(old, body, out=new)
            elif vectors:
                body[:] = vectors[child]
            return message

        for edge, parent, message in self._sweep(True, pack, size, ledger):
            header, body = _fields(message, width, entry_bytes, edge.length)
            headers[parent] += header
            if not vectors:
                continue
            if copies:
                old, new = (each.received[edge.copy] for each in copies)
                body = np.add(old, body, out=new)
            if edge.places is None:
                vectors[parent] += body
            else:
                np.add.at(vectors[parent], edge.places, body.astype(float, copy=False))
        self._count(8 * width, entry_bytes, ledger)
        return None if self.root is None else headers[self.root]

    def broadcast(
        self,
        header: Floats | None,
        width: int,
        vector: Floats | None,
        entry_bytes: int,
        ledger: Ledger,
    ) -> tuple[Floats, list[NDArray[Any]]]:
        """Give every rank the root's `header` (width,), and each agent its part of `vector` (d,).

        Only the root's `header`, `vector` and `entry_bytes` count. If the last is zero, there is
        no vector, and the agents' parts are empty. The root too gets its part as it was rounded.
        """
        return self._broadcast(header, width, vector, entry_bytes, ledger, most_bytes=8)

    def _broadcast(
        self,
        header: Floats | None,
        width: int,
        vector: Floats | None,
        entry_bytes: int,
        ledger: Ledger,
        most_bytes: int,
    ) -> tuple[Floats, list[NDArray[Any]]]:
        """Do as `broadcast`, where all ranks know that an entry has `most_bytes` at most."""
        # The header ends with `entry_bytes`, since only the root knows it.
        width += 1
        messages: dict[int, Bytes] = {}

        def fields(agent: int) -> tuple[Floats, NDArray[Any]]:
            entry_bytes = int(messages[agent][: 8 * width].view(float)[-1])
            return _fields(messages[agent], width, entry_bytes, self.lengths[agent])

        def pack(edge: Edge, parent: int) -> Bytes:
            header, body = fields(parent)
            if edge.places is None or not len(body):
                return messages[parent][: header.nbytes + body.nbytes]
            message = np.empty(header.nbytes + body.itemsize * edge.length, np.uint8)
            childs_header, childs_body = _fields(message, width, body.itemsize, edge.length)
            childs_header[:] = header
            # In its default mode, which checks the indices, `take` writes to a temporary first.
            body.take(edge.places, out=childs_body, mode="clip")
            return message

        if self.root is not None:
            length = self.lengths[self.root]
            messages[self.root] = np.empty(8 * width + entry_bytes * length, np.uint8)
            own_header, own_body = _fields(messages[self.root], width, entry_bytes, length)
            own_header[:-1] = header
            own_header[-1] = entry_bytes
            if entry_bytes:
                own_body[:] = vector
        arrivals = self._sweep(False, pack, lambda length: 8 * width + most_bytes * length, ledger)
        for _, child, message in arrivals:
            messages[child] = message

        headers, bodies = zip(*map(fields, range(len(self.supports))), strict=True)
        self._count(8 * width, int(headers[0][-1]), ledger)
        return headers[0][:-1], list(bodies)

    def _find_supports(self, bitmaps: list[Bytes], dimension: int) -> list[Ints]:
        """Merge the agents' `bitmaps` up the tree, and note where each child's entries belong."""
        ledger = self._network.ledger
        size = len(bitmaps[0])

        def unpacked(bitmap: Bytes) -> Bools:
            return np.unpackbits(bitmap, count=dimension).view(bool)

        arrivals = []
        sweep = self._sweep(True, lambda _, child: bitmaps[child], lambda _: size, ledger)
        for edge, parent, bitmap in sweep:
            bitmaps[parent] |= bitmap
            arrivals.append((edge, parent, bitmap))
        self._count(size, 0, ledger)
        if self.root is not None:
            bitmaps[self.root][:] = 0xFF

        supports = [np.flatnonzero(unpacked(bitmap)) for bitmap in bitmaps]
        for edge, parent, bitmap in arrivals:
            is_below = unpacked(bitmap)[supports[parent]]
            edge.length = int(np.count_nonzero(is_below))
            edge.places = None if edge.length == len(is_below) else np.flatnonzero(is_below)
        for level in self._levels:
            for edge in level:
                if edge.child is not None:
                    edge.length = len(supports[edge.child])
        return supports

    def _sweep(
        self,
        upwards: bool,
        pack: Callable[[Edge, int], Bytes],
        room: Room,
        ledger: Ledger,
    ) -> Iterator[tuple[Edge, int, Bytes]]:
        """Yield each message that reaches one of this rank's agents, with its edge and that agent.

        `pack` makes an agent's message once all that it waits for have been yielded.
        """
        start = perf_counter()
        for level in reversed(self._levels) if upwards else self._levels:
            outgoing: list[Parcel] = []
            incoming: list[Parcel] = []
            arrivals = []
            for edge in level:
                sender, receiver = edge.ends(upwards)
                if sender is None:
                    message = np.empty(room(edge.length), np.uint8)
                    incoming.append((message, edge.peer))
                else:
                    message = pack(edge, sender)
                    ledger.on_each[edge.up_index if upwards else edge.down_index] += len(message)
                if receiver is None:
                    outgoing.append((message, edge.peer))
                else:
                    arrivals.append((edge, receiver, message))
            if outgoing or incoming:
                transfer(self._network.world, outgoing, incoming)
            yield from arrivals
        ledger.count_rounds(self._network.layout.in_tree.height, start)

    def _count(self, header_bytes: int, entry_bytes: int, ledger: Ledger) -> None:
        ledger.on_tree += (self._network.agents - 1) * header_bytes + self._entries * entry_bytes


def _fields(
    message: Bytes, width: int, entry_bytes: int, length: int
) -> tuple[Floats, NDArray[Any]]:
    """Return views of a message's header of `width` doubles, and of the entries that follow."""
    body = message[8 * width : 8 * width + entry_bytes * length]
    return message[: 8 * width].view(float), body.view(_ENTRY_TYPES[entry_bytes])


def _levels_of(network: Network) -> list[list[Edge]]:
    """Return this rank's edges by the depth of their children, and then in the children's order."""
    layout = network.layout
    owned = network.owned
    tree = layout.in_tree
    has_parent = tree.parent >= 0
    own_pairs = np.column_stack([owned, tree.parent])[has_parent]
    pairs = np.unique(np.vstack([own_pairs, tree.edges]), axis=0)
    is_local = (pairs >= owned.start) & (pairs < owned.stop)
    indices = np.zeros_like(pairs)
    indices[is_local[:, 0], 0] = network.edge_index(pairs[is_local[:, 0]])
    indices[is_local[:, 1], 1] = network.edge_index(pairs[is_local[:, 1], ::-1])
    ranks = layout.blocks.owner(pairs)

    levels: dict[int, list[Edge]] = {}
    for row, (child, parent) in enumerate((pairs - owned.start).tolist()):
        has_child, has_parent = is_local[row]
        depth = tree.depth[child] if has_child else tree.depth[parent] + 1
        edge = Edge(
            agent=child + owned.start,
            child=child if has_child else None,
            parent=parent if has_parent else None,
            peer=int(ranks[row, 1] if has_child else ranks[row, 0]),
            up_index=int(indices[row, 0]),
            down_index=int(indices[row, 1]),
        )
        levels.setdefault(int(depth), []).append(edge)
    return [levels[depth] for depth in sorted(levels)]
