"""One round of messages that each have a length of their own, which a `Route` cannot carry."""

from collections.abc import Sequence

from mpiopt.arrays import Bytes
from mpiopt.network.transport.world import DATA, World

# A buffer, and the neighbouring rank that it goes to or comes from.
Parcel = tuple[Bytes, int]


def transfer(world: World, outgoing: Sequence[Parcel], incoming: Sequence[Parcel]) -> None:
    """Send the `outgoing` buffers, and fill the `incoming` ones, which may be longer than needed.

    Collective over the ranks that are named. Two ranks must list their messages in the same order.
    """
    receives = [world.links.Irecv(buffer, rank, DATA) for buffer, rank in incoming]
    sends = [world.links.Isend(buffer, rank, DATA) for buffer, rank in outgoing]
    requests = receives + sends

    def late_ranks() -> str:
        pairs = zip([*incoming, *outgoing], requests, strict=True)
        return world.names_of({rank for (_, rank), request in pairs if not request.Get_status()})

    world.in_flight = (receives, sends)
    world.waiter.wait(requests, late_ranks, world.listen)
    world.in_flight = ((), ())
