"""Carrying out the protocol's packets over MPI, counting them, and keeping the agents' clocks."""

import json
import struct
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from time import perf_counter
from typing import Any

import numpy as np

from mpiopt.arrays import Bools, Bytes, Ints
from mpiopt.errors import RunError
from mpiopt.network.transport.failure import Disconnected, Parts
from mpiopt.network.transport.faults.models import FaultModel, LinkStates
from mpiopt.network.transport.faults.paths import Paths, RoundTrip
from mpiopt.network.transport.faults.protocol import NEVER, Delivery, Detour, Kind, Packet
from mpiopt.network.transport.layout import Blocks
from mpiopt.network.transport.network import Ledger
from mpiopt.network.transport.transfer import Parcel, transfer
from mpiopt.network.transport.world import World

# A message is bulky if its sender's earlier ones add up to less than this many times its size.
_BULKY = 4
# Every packet starts with two bytes, which hold its kind and the number of the exchange.
_HEADER = struct.Struct("<H")
_SEQUENCE_BITS = 14


class Courier:
    """Delivers messages over faulty links. All ranks make the same calls, and keep one state.

    No agent waits for a signal that all are done. Each has a clock, which reads the first round
    in which it has all the messages so far, and it sends its next ones in that round. The rounds
    of a run are the latest clock.

    Attributes
    ----------
    schedule
        The round that the next exchange would have without faults. No agent sends before it, so
        that the rounds of the two runs can be compared.
    """

    def __init__(
        self, world: World, blocks: Blocks, paths: Paths, model: FaultModel, seed: int
    ) -> None:
        self._world = world
        self._paths = paths
        self._states = LinkStates(model, paths.links, blocks.agents, seed)
        self._is_up: Callable[[int, int], bool] = self._states.is_up
        self._ranks: list[list[int]] = blocks.owner(paths.links).tolist()
        owned = blocks.owned(world.rank)
        self._own_links = slice(*np.searchsorted(paths.links[:, 0], [owned.start, owned.stop]))
        # A packet that is passed on also names the two ends of its message.
        self._ends = struct.Struct("<2" + np.min_scalar_type(blocks.agents - 1).char)
        self._clocks = np.zeros(blocks.agents, np.int64)
        self._offered_bytes = np.zeros(blocks.agents, np.int64)
        self._detours: dict[int, Detour] = {}
        self._exchanges = 0
        self.schedule = 0

    def one_round(self, ledger: Ledger) -> Bools:
        """Return which links (E,) carry the packets of a round in which nothing is sent again."""
        time = int(self._clocks.max())
        is_up = self._states.at(time)
        self._clocks[:] = time + 1
        self.schedule += 1
        ledger.lost += len(is_up) - int(np.count_nonzero(is_up))
        return is_up

    def parts_over(self, rounds: int) -> Parts:
        """Return the parts into which the graph has been split for all of the last `rounds`."""
        now = int(self._clocks.max())
        return self._parts_between(now - rounds, now)

    def deliver(
        self, links: Ints, sizes: Ints | int, payloads: Mapping[int, Bytes], ledger: Ledger
    ) -> dict[int, Bytes]:
        """Get a message to the end of each of `links`, or raise `Disconnected`. Collective.

        `links` and the messages' `sizes` are those of all ranks. `payloads` holds what this rank's
        agents send, by link. The result adds what has reached them.
        """
        start = perf_counter()
        latest = int(self._clocks.max())
        sizes = np.broadcast_to(sizes, links.shape)
        deliveries = self._play(links, sizes)
        size_of = dict(zip(links.tolist(), sizes.tolist(), strict=True))
        held = self._transmit(deliveries, size_of, payloads)
        self._count(deliveries, size_of, ledger)
        self._exchanges += 1
        self.schedule += 1

        for link, delivery in deliveries.items():
            if delivery.arrival == NEVER:
                sender, receiver = self._paths.links[link].tolist()
                waited = delivery.now - int(self._clocks[sender])
                parts = self._parts_between(delivery.now - waited // 2, delivery.now)
                self._clocks[:] = max(delivery.now, latest)
                ledger.count_rounds(int(self._clocks[0]) - latest, start)
                raise Disconnected(sender, receiver, waited, parts)
        arrivals = np.array([delivery.arrival for delivery in deliveries.values()], np.int64)
        np.maximum.at(self._clocks, self._paths.links[links, 1], arrivals)
        ledger.count_rounds(int(self._clocks.max()) - latest, start)
        return held

    @contextmanager
    def without_faults(self) -> Iterator[None]:
        """Let every message of a block arrive. `restore` has to follow."""
        self._is_up = lambda link, time: True
        try:
            yield
        finally:
            self._is_up = self._states.is_up

    def memory(self) -> dict[str, Any]:
        """Return a copy of all that later deliveries depend on, for a checkpoint."""
        return {
            "clocks": self._clocks.copy(),
            "offered_bytes": self._offered_bytes.copy(),
            "exchanges": self._exchanges,
            "schedule": self.schedule,
            "detours": json.dumps(sorted(self._detours.items())),
        }

    def restore(self, memory: Mapping[str, Any]) -> None:
        """Go back to where `memory` was called."""
        self._clocks = memory["clocks"].copy()
        self._offered_bytes = memory["offered_bytes"].copy()
        self._exchanges = memory["exchanges"]
        self.schedule = memory["schedule"]
        self._detours = {
            link: Detour(RoundTrip(tuple(out), tuple(back)), start, stop)
            for link, ((out, back), start, stop) in json.loads(memory["detours"])
        }

    def _parts_between(self, start: int, stop: int) -> Parts:
        was_up = reduce(np.logical_or, map(self._states.at, range(start, stop)))
        return self._paths.parts(was_up)

    def _play(self, links: Ints, sizes: Ints) -> dict[int, Delivery]:
        """Work out the packets of each message. None follows one that is given up."""
        senders = self._paths.links[links, 0]
        starts = np.maximum(self._clocks[senders], self.schedule).tolist()
        are_bulky = (_BULKY * sizes > self._offered_bytes[senders]).tolist()
        np.add.at(self._offered_bytes, senders, sizes)
        deliveries = {}
        for link, start, is_bulky in zip(links.tolist(), starts, are_bulky, strict=True):
            detour = self._detours.pop(link, None)
            delivery = Delivery(self._paths, self._is_up, link, start, is_bulky, detour)
            deliveries[link] = delivery
            if delivery.detour and delivery.detour.stop > start:
                self._detours[link] = delivery.detour
            if delivery.arrival == NEVER:
                break
        return deliveries

    def _count(
        self, deliveries: Mapping[int, Delivery], size_of: Mapping[int, int], ledger: Ledger
    ) -> None:
        sent = np.zeros(len(self._paths.links), np.int64)
        for link, delivery in deliveries.items():
            ledger.repeated += delivery.copies - 1
            for packet in delivery.packets:
                sent[packet.link] += self._length(packet, size_of[link])
                ledger.lost += not packet.arrives
        ledger.on_each += sent[self._own_links]
        ledger.on_tree += int(sent.sum())

    def _transmit(
        self,
        deliveries: Mapping[int, Delivery],
        size_of: Mapping[int, int],
        payloads: Mapping[int, Bytes],
    ) -> dict[int, Bytes]:
        """Send every packet between two ranks, a lost one too, and keep the data that arrives."""
        rank = self._world.rank
        # A relay has to receive the data before it can pass them on.
        stages: dict[int, list[tuple[int, Packet]]] = defaultdict(list)
        for link, delivery in deliveries.items():
            for packet in delivery.packets:
                source, destination = self._ranks[packet.link]
                if source != destination and rank in (source, destination):
                    stages[packet.hops if packet.kind == Kind.DATA else 0].append((link, packet))

        held = dict(payloads)
        for _, stage in sorted(stages.items()):
            outgoing: list[Parcel] = []
            incoming: list[Parcel] = []
            expected = []
            for link, packet in stage:
                source, destination = self._ranks[packet.link]
                if source == rank:
                    body = [held[link]] if packet.kind == Kind.DATA else []
                    header = np.frombuffer(self._header(link, packet), np.uint8)
                    outgoing.append((np.concatenate([header, *body]), destination))
                else:
                    buffer = np.empty(self._length(packet, size_of[link]), np.uint8)
                    incoming.append((buffer, source))
                    expected.append((link, packet, buffer))
            transfer(self._world, outgoing, incoming)
            for link, packet, buffer in expected:
                body_bytes = self._body(link, packet, buffer)
                if packet.arrives and packet.kind == Kind.DATA:
                    held[link] = body_bytes.copy()
        return held

    def _length(self, packet: Packet, size: int) -> int:
        return _HEADER.size + packet.is_routed * self._ends.size + (packet.kind == Kind.DATA) * size

    def _header(self, link: int, packet: Packet) -> bytes:
        header = _HEADER.pack(packet.kind << _SEQUENCE_BITS | self._exchanges % 2**_SEQUENCE_BITS)
        if not packet.is_routed:
            return header
        return header + self._ends.pack(self._paths.senders[link], self._paths.receivers[link])

    def _body(self, link: int, packet: Packet, buffer: Bytes) -> Bytes:
        """Return what follows the header in the `buffer` that was to receive this `packet`."""
        header = self._header(link, packet)
        if buffer[: len(header)].tobytes() != header:
            raise RunError(
                "the ranks disagree on the faults of `links`; give all the same NumPy and mpiopt"
            )
        return buffer[len(header) :]
