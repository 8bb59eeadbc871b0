"""One round of messages over a fixed set of directed edges."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Bools, Bytes, Floats, Ints
from mpiopt.network.transport.layout import Blocks
from mpiopt.network.transport.library import MPI
from mpiopt.network.transport.world import DATA, World

# Eight of these bytes are a NaN that no arithmetic produces. A receive buffer that still starts
# with them has had an empty message.
_UNWRITTEN = 0xFF


@dataclass(frozen=True, eq=False)
class _Channel:
    """The buffers and persistent requests for rows of one length and type.

    Attributes
    ----------
    pool
        The buffer that the receives fill.
    own
        The view of `pool` that holds this rank's rows. A message of adjacent rows is sent
        straight from it.
    packed
        For each other message, the rows that it takes and the buffer that they are packed into.
    requests
        The receives and then the sends, as one list.
    in_flight
        The same requests as two lists, which is how `World.in_flight` takes them.
    """

    pool: NDArray[Any]
    own: NDArray[Any]
    packed: list[tuple[Ints, NDArray[Any]]]
    requests: list[MPI.Prequest]
    in_flight: tuple[list[MPI.Prequest], list[MPI.Prequest]]


class Route:
    """Carries a row from each sending agent to the agents at the other end of its edges.

    One message goes from a rank to another, however many edges lead that way. Sending is
    collective over the ranks that the edges join.

    Parameters
    ----------
    senders
        This rank's sending agents, in ascending order. `send` takes one row for each.
    edges
        The (sender, receiver) pairs of those agents, of shape (edges, 2).
    sources
        The agents from which this rank's agents receive. Those that live here are `senders` too.

    Attributes
    ----------
    pool_agents
        The agent behind each row of the pool that `send` returns: the senders and the sources,
        in ascending order.
    own
        The slice of the pool that holds the rows of this rank's senders.
    """

    def __init__(
        self, world: World, blocks: Blocks, senders: Ints, edges: Ints, sources: Ints
    ) -> None:
        self._world = world
        # This is not bound at import, so that a recorder of MPI calls can replace it until now.
        self._start_all = MPI.Prequest.Startall
        self._channels: dict[tuple[int, np.dtype[Any]], _Channel] = {}

        # Ranks own contiguous agents, so each rank's message fills one slice of the pool.
        self.pool_agents = np.union1d(senders, sources)
        owners = blocks.owner(self.pool_agents)

        def slice_of(rank: int) -> slice:
            start, stop = np.searchsorted(owners, [rank, rank + 1]).tolist()
            return slice(start, stop)

        self.own = slice_of(world.rank)
        self._inbound = {
            rank: slice_of(rank) for rank in np.unique(owners).tolist() if rank != world.rank
        }

        # A rank is sent the rows of only those senders that have an edge to one of its agents.
        destinations = blocks.owner(edges[:, 1])
        self._outbound = {
            rank: np.searchsorted(senders, np.unique(edges[destinations == rank, 0]))
            for rank in np.unique(destinations).tolist()
            if rank != world.rank
        }
        self._is_local = not (self._inbound or self._outbound)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Send `rows` (senders, n), and return the pool, which the next call may overwrite."""
        if self._is_local:
            return rows
        channel = self._channels.get((rows.shape[1], rows.dtype))
        if channel is None:
            channel = self._open_channel(rows.shape[1], rows.dtype)
        channel.own[...] = rows
        for chosen, buffer in channel.packed:
            # In its default mode, which checks the indices, `take` writes to a temporary first.
            np.take(rows, chosen, axis=0, out=buffer, mode="clip")
        self._world.in_flight = channel.in_flight
        self._start_all(channel.requests)
        self._wait(channel.requests)
        return channel.pool

    def send_some(self, rows: Floats, sending: Bools) -> tuple[Floats, Bools]:
        """Send only the rows that `sending` marks. Lengths vary, so no request is persistent.

        Returns the pool, with zeros in the rows that were not sent, and a mask of those that were.
        """
        pool = np.zeros((len(self.pool_agents), rows.shape[1]))
        sent = np.zeros(len(self.pool_agents), bool)
        pool[self.own][sending] = rows[sending]
        sent[self.own] = sending

        links = self._world.links
        buffers = {rank: _receive_buffer(pool[span]) for rank, span in self._inbound.items()}
        receives = [links.Irecv(buffer, rank, DATA) for rank, buffer in buffers.items()]
        sends = [
            links.Isend(_pack_some(rows[chosen], sending[chosen]), rank, DATA)
            for rank, chosen in self._outbound.items()
        ]
        self._world.in_flight = (receives, sends)
        self._wait([*receives, *sends])

        for rank, span in self._inbound.items():
            arrived, received_rows = _unpack_some(buffers[rank], agents=len(pool[span]))
            sent[span] = arrived
            pool[span][arrived] = received_rows
        return pool, sent

    def drop_channels(self) -> None:
        """Let go of all buffers and requests. The caller frees those in `World.persistent`."""
        self._channels.clear()

    def _open_channel(self, length: int, dtype: np.dtype[Any]) -> _Channel:
        links = self._world.links
        pool = np.empty((len(self.pool_agents), length), dtype)
        own = pool[self.own]
        receives = [links.Recv_init(pool[span], rank, DATA) for rank, span in self._inbound.items()]
        sends = []
        packed = []
        for rank, chosen in self._outbound.items():
            buffer = own[chosen[0] : chosen[-1] + 1]
            if len(buffer) > len(chosen):
                buffer = np.empty((len(chosen), length), dtype)
                packed.append((chosen, buffer))
            sends.append(links.Send_init(buffer, rank, DATA))
        requests = receives + sends
        self._world.persistent += requests
        channel = _Channel(pool, own, packed, requests, in_flight=(receives, sends))
        self._channels[length, dtype] = channel
        return channel

    def _wait(self, requests: Sequence[MPI.Request]) -> None:
        world = self._world
        world.waiter.wait(requests, self._late_ranks, world.listen)
        world.in_flight = ((), ())

    def _late_ranks(self) -> str:
        """Name the ranks whose messages are not complete, for a warning or an error."""
        receives, sends = self._world.in_flight
        requests = zip([*self._inbound, *self._outbound], [*receives, *sends], strict=True)
        late = {rank for rank, request in requests if not request.Get_status()}
        return self._world.names_of(late)


def _pack_some(rows: Floats, sending: Bools) -> Bytes:
    """Return the message that carries the marked `rows`.

    For a single agent it is the row or nothing. For several it starts with a byte for each, which
    says whether that agent's row follows.
    """
    body = rows[sending].reshape(-1).view(np.uint8)
    if len(rows) == 1:
        return body
    return np.concatenate([sending.view(np.uint8), body])


def _receive_buffer(rows: Floats) -> Bytes:
    """Return room for the longest message that `_pack_some` can make of such `rows`."""
    size = rows.nbytes
    if len(rows) > 1:
        size += len(rows)
    return np.full(size, _UNWRITTEN, np.uint8)


def _unpack_some(buffer: Bytes, agents: int) -> tuple[Bools, Floats]:
    """Return the mask and the rows that `_pack_some` was given, less the unmarked rows."""
    if agents == 1:
        sent = np.array([(buffer[:8] != _UNWRITTEN).any()])
        body = buffer
    else:
        sent = buffer[:agents].view(bool)
        # The copy aligns the numbers, which the mask before them has shifted.
        body = buffer[agents:].copy()
    rows = body.view(np.float64).reshape(agents, -1)
    return sent, rows[: sent.sum()]
