"""Getting one message over a faulty link: stop-and-wait ARQ, with route discovery.

The receiver acknowledges every copy. A sender that hears nothing sends the message again, and
after a few copies only short probes, which the receiver answers with ACK or NACK. If the silence
lasts, it also floods a probe over the paths around the link, and sends the message along the path
of the first answer. It keeps to that detour until the link answers again.

A packet takes one round over one link. The sender acts only on the answers that have reached it,
and the receiver and the relays on the packets that have reached them.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from heapq import heappop, heappush
from typing import NamedTuple

from mpiopt.network.transport.faults.paths import Path, Paths, RoundTrip

PATIENCE = 10_000
"""The rounds of silence after which a sender gives up, unless its round trip is very long."""
NEVER = 2**62

# Until so many copies have gone unanswered, a loss is likelier than a link that is down.
_BLIND_COPIES = 5
# These count timeouts: the silence before the first search, the longest pause between two probes,
# and the least patience.
_SEARCH_AFTER = 4
_LONGEST_PAUSE = 8
_LEAST_PATIENCE = 100
_MOST_PATIENCES = 10  # A sender also gives up if it hears only NACKs for so many times as long.
_PAUSE_SHARE = 4  # Up to that, a pause is the silence so far over this.
# The rounds after its first in which a relay repeats an answer. The gaps grow slowly enough for
# heavy losses, and yet bridge long spells.
_REPEAT_AFTER = tuple(max(repeat, int(2 ** (repeat / 2)) - 1) for repeat in range(22))


class Kind(IntEnum):
    """What a packet is. Only `DATA` has more than a header."""

    DATA = 0
    PROBE = 1
    ACK = 2
    NACK = 3


class Packet(NamedTuple):
    """One use of a `link` in round `time`, after `hops` others.

    One that `is_routed` may be passed on, and so names the two ends of its message.
    """

    link: int
    time: int
    kind: Kind
    hops: int
    is_routed: bool
    arrives: bool


class Detour(NamedTuple):
    """The `trip` that a sender takes in place of a link, in the rounds from `start` to `stop`."""

    trip: RoundTrip
    start: int
    stop: int


class _Answer(NamedTuple):
    """An ACK or a NACK that arrives at `time`, for the packet that was `sent` along `trip`."""

    time: int
    kind: Kind
    sent: int
    trip: RoundTrip


class Delivery:
    """The packets of one message for `link`, from round `start` on. Making one plays them out.

    Parameters
    ----------
    is_up
        Whether a link carries a packet in a round. It decides what arrives, and nothing else.
    is_bulky
        Whether a needless copy would cost much. Such a message is acknowledged twice.
    detour
        The last one that the sender has found for this link.

    Attributes
    ----------
    arrival
        The first round in which the receiver has the message, or `NEVER`.
    copies
        How often the sender has sent it.
    now
        The round in which the sender was done or gave up.
    """

    def __init__(
        self,
        paths: Paths,
        is_up: Callable[[int, int], bool],
        link: int,
        start: int,
        is_bulky: bool = False,
        detour: Detour | None = None,
    ) -> None:
        self.packets: list[Packet] = []
        self.detour = detour
        self.arrival = NEVER
        self.copies = 0
        self.now = start
        self._paths = paths
        self._is_up = is_up
        self._start = start
        self._is_bulky = is_bulky
        self._direct = paths.direct(link)
        self._usual_timeout = self._timeout(self._direct)
        self._last_copy = start
        self._answers: list[_Answer] = []
        self._send_until_acknowledged()

    def _send_until_acknowledged(self) -> None:
        trip = self._first_trip()
        copies_left = _BLIND_COPIES
        last_heard = self.now
        searches = 0
        refusals = 0
        patience = max(PATIENCE, _LEAST_PATIENCE * self._usual_timeout)
        deadline = self.now + _MOST_PATIENCES * patience
        while (silence := self.now - last_heard) < patience and self.now < deadline:
            if silence >= _SEARCH_AFTER * self._usual_timeout * 2**searches:
                self._search(slack=2**searches)
                searches += 1
            if copies_left:
                copies_left -= 1
                self._send(Kind.DATA, trip)
                # Copies at even intervals could keep missing a link that is up every other round.
                pause = copies_left % 2 if refusals > 1 else 0
            else:
                # Over a one-way link, a copy is far likelier to arrive than the answer to a probe.
                self._send(Kind.PROBE if len(trip.back) == 1 else Kind.DATA, trip)
                pause = min(silence // _PAUSE_SHARE, _LONGEST_PAUSE * self._usual_timeout)

            answer = self._wait_until(self.now + self._timeout(trip) + pause)
            if answer is None:
                trip = self._direct
                self._end_detour(self.now)
                continue
            if answer.trip not in (trip, self._direct):
                self.detour = Detour(answer.trip, self.now, NEVER)
            if answer.kind == Kind.ACK:
                return
            trip = answer.trip
            refusals += 1
            copies_left = min(refusals, _BLIND_COPIES)
            last_heard = self.now
            searches = 0

    def _first_trip(self) -> RoundTrip:
        """Return the detour if there is one, and then also ask whether the link is back."""
        detour = self.detour
        if detour is None or not detour.start <= self.now < detour.stop:
            return self._direct
        if answer := self._round_trip(Kind.PROBE, self._direct):
            self._end_detour(answer.time)
        return detour.trip

    def _end_detour(self, time: int) -> None:
        if self.detour and time < self.detour.stop:
            self.detour = self.detour._replace(stop=time)

    def _send(self, kind: Kind, trip: RoundTrip) -> None:
        if kind == Kind.DATA:
            self.copies += 1
            self._last_copy = self.now
        if answer := self._round_trip(kind, trip):
            heappush(self._answers, answer)

    def _wait_until(self, deadline: int) -> _Answer | None:
        """Let time pass until an answer arrives that tells the sender something, if one does."""
        while self._answers and self._answers[0].time <= deadline:
            answer = heappop(self._answers)
            # A NACK for a probe that left before the last copy is news only if it shows a detour.
            is_news = answer.sent > self._last_copy or answer.trip != self._direct
            if answer.kind == Kind.ACK or is_news:
                self.now = max(self.now, answer.time)
                return answer
        self.now = deadline
        return None

    def _timeout(self, trip: RoundTrip) -> int:
        """Return the rounds of a `trip`, with room for losses on every other hop of the answer."""
        hops = len(trip.back)
        return len(trip.out) + hops + (self._usual_answers(hops) - 1) * math.ceil(hops / 2)

    def _usual_answers(self, hops: int) -> int:
        """Return how often an answer is sent over each of its `hops`: 1 + ⌈log₄ hops⌉."""
        return max(1 + self._is_bulky, 1 + ((hops - 1).bit_length() + 1) // 2)

    def _round_trip(self, kind: Kind, trip: RoundTrip) -> _Answer | None:
        """Send a copy or a probe now, and return the answer if that gets back."""
        time = self._forward(kind, trip.out, self.now, repeats=1)
        if time == NEVER:
            return None
        if kind == Kind.DATA:
            self.arrival = min(self.arrival, time)
        reply = self._reply_at(time)
        # The longer the sender has tried, the likelier it is that the answers are what gets lost.
        delay = (self.now - self._start) // (_SEARCH_AFTER * self._usual_timeout)
        repeats = self._usual_answers(len(trip.back)) + 2 * delay.bit_length()
        time = self._forward(reply, trip.back, time, repeats)
        return None if time == NEVER else _Answer(time, reply, self.now, trip)

    def _reply_at(self, time: int) -> Kind:
        return Kind.ACK if self.arrival <= time else Kind.NACK

    def _forward(self, kind: Kind, path: Path, time: int, repeats: int) -> int:
        """Pass a packet along a `path`, and return when it is at the end, or `NEVER`.

        A relay cannot tell whether its packet has arrived. So it sends all its `repeats`.
        """
        for hops, link in enumerate(path):
            first = time
            time = NEVER
            for delay in _REPEAT_AFTER[:repeats]:
                sent = first + delay
                if self._transmit(link, sent, kind, hops, is_routed=len(path) > 1):
                    time = min(time, sent + 1)
            if time == NEVER:
                break
        return time

    def _search(self, slack: int) -> None:
        """Flood a probe to the receiver, which floods its answer back."""
        (link,) = self._direct.out
        sender, receiver = self._paths.senders[link], self._paths.receivers[link]
        time, out = self._flood(Kind.PROBE, sender, receiver, self.now, slack)
        if time == NEVER:
            return
        reply = self._reply_at(time)
        time, back = self._flood(reply, receiver, sender, time, slack)
        if time != NEVER:
            heappush(self._answers, _Answer(time, reply, self.now, RoundTrip(out, back)))

    def _flood(
        self, kind: Kind, origin: int, target: int, start: int, slack: int
    ) -> tuple[int, Path]:
        """Return when a flood reaches its `target`, or `NEVER`, and along which path.

        Each agent passes on its first copy, but only on paths that are at most `slack` hops
        longer than the shortest way around the link. That keeps an early search local.
        """
        paths = self._paths
        distances = paths.distances_around(origin, target)
        limit = min(distances[origin] + slack, len(distances))
        reached: dict[int, Path] = {origin: ()}
        front = [origin]
        time = start
        while front:
            senders, front = front, []
            for agent in senders:
                path = reached[agent]
                for link in paths.leaving(agent):
                    neighbour = paths.receivers[link]
                    if neighbour == origin or len(path) + 1 + distances[neighbour] > limit:
                        continue
                    arrives = self._transmit(link, time, kind, len(path), is_routed=True)
                    if arrives and neighbour not in reached:
                        reached[neighbour] = (*path, link)
                        if neighbour != target:
                            front.append(neighbour)
            time += 1
        if target not in reached:
            return NEVER, ()
        return start + len(reached[target]), reached[target]

    def _transmit(self, link: int, time: int, kind: Kind, hops: int, is_routed: bool) -> bool:
        arrives = self._is_up(link, time)
        self.packets.append(Packet(link, time, kind, hops, is_routed, arrives))
        return arrives
