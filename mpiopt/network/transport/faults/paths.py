"""What every agent knows from the set-up: the graph's links, and the distances over them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path

from mpiopt.arrays import Bools, Floats, Ints
from mpiopt.network.transport.failure import Parts

_CACHED_DISTANCES = 4_000_000

Path = tuple[int, ...]
"""Links, each of which starts where the last one ends, by their places in `Paths.links`."""


class RoundTrip(NamedTuple):
    """The path of a message, and that of its acknowledgement."""

    out: Path
    back: Path


class Paths:
    """Shortest paths over the sorted (sender, receiver) pairs `links`, of shape (E, 2)."""

    def __init__(self, links: Ints, agents: int) -> None:
        self.links = links
        self.senders: list[int] = links[:, 0].tolist()
        self.receivers: list[int] = links[:, 1].tolist()
        self._agents = agents
        self._keys = links @ [agents, 1]
        self._first_link: list[int] = np.searchsorted(links[:, 0], np.arange(agents + 1)).tolist()
        self.direct = lru_cache(None)(self._direct)
        self.distances_around = lru_cache(_CACHED_DISTANCES // agents)(self._distances_around)

    def index(self, pairs: Ints) -> Ints:
        """Return the places in `links` of some (sender, receiver) `pairs`."""
        return np.searchsorted(self._keys, pairs @ [self._agents, 1])

    def leaving(self, agent: int) -> range:
        """Return the links that start at `agent`."""
        return range(self._first_link[agent], self._first_link[agent + 1])

    def parts(self, is_up: Bools) -> Parts:
        """Return the strongly connected components of the links that are up."""
        _, labels = connected_components(self._reversed(is_up), connection="strong")
        parts = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        parts.sort(key=lambda part: (-len(part), part[0]))
        return tuple(tuple(part.tolist()) for part in parts)

    def _direct(self, link: int) -> RoundTrip:
        """Return the `link` itself, with the shortest way back."""
        sender, agent = self.senders[link], self.receivers[link]
        for reverse in self.leaving(agent):
            if self.receivers[reverse] == sender:
                return RoundTrip((link,), (reverse,))
        distances = self.distances_around(agent, sender)
        back = []
        while agent != sender:
            back.append(min(self.leaving(agent), key=lambda hop: distances[self.receivers[hop]]))
            agent = self.receivers[back[-1]]
        return RoundTrip((link,), tuple(back))

    def _distances_around(self, origin: int, target: int) -> Floats:
        """Return each agent's hops to `target` without the link from `origin`, or infinity."""
        others = self._reversed(self._keys != origin * self._agents + target)
        return shortest_path(others, method="D", unweighted=True, indices=target)

    def _reversed(self, is_kept: Bools) -> csr_array:
        # SciPy's graph routines take only 32-bit indices.
        senders, receivers = self.links[is_kept].astype(np.int32).T
        shape = (self._agents, self._agents)
        return csr_array((np.ones(len(senders)), (receivers, senders)), shape=shape)
