"""A `Network` whose links lose messages."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from mpiopt.arrays import Bools, Floats, Ints
from mpiopt.network.graphs.graph import Graph
from mpiopt.network.transport.faults.courier import Courier
from mpiopt.network.transport.faults.models import parse_links
from mpiopt.network.transport.faults.paths import Paths
from mpiopt.network.transport.layout import lay_out
from mpiopt.network.transport.network import Network
from mpiopt.network.transport.world import World


class FaultyNetwork(Network):
    """Exchanges under the faults that `start_faults` sets. Making one is collective.

    Two agents of a rank may fare differently with the same neighbour. So the pool has the agents'
    own rows first, and then a row for each link that ends at one of them.

    Unless the method `resends`, the row of a lost message holds the receiver's own values, which so
    get the missing neighbour's weight. A `route` has no faults, and serves the monitor.

    Attributes
    ----------
    whole
        The layout of all agents, which every rank needs to follow the protocol.
    """

    courier: Courier

    def __init__(self, world: World, graph: Graph | None) -> None:
        super().__init__(world, graph)
        self.whole = self.from_graph(lambda graph: lay_out(graph, 1)[0])
        self.paths = Paths(self.whole.out_edges, self.agents)
        self._all_links = ResendingRoute(self, self.paths.links, np.array(self.owned))

        rows = self.layout.weights
        pairs = np.column_stack([rows.indices, np.repeat(self.owned, np.diff(rows.indptr))])
        incoming = pairs[pairs[:, 0] != pairs[:, 1]]
        self._in_links = self.paths.index(incoming)
        # These index the pool of a route, which has a row for each agent.
        pool_agents = self._route.pool_agents
        self._own_rows = np.searchsorted(pool_agents, self.owned)
        self._sender_rows, self._receiver_rows = np.searchsorted(pool_agents, incoming.T)
        self._all_rows = np.concatenate([self._own_rows, self._sender_rows])
        self.own = slice(len(self.owned))
        self._weight_column = None

    def start_faults(self, links: str, seed: int) -> None:
        """Begin at round 0 of these faults, which run on through a `reset`. Not collective."""
        model = parse_links(links)
        assert model is not None
        self.courier = Courier(self.world, self.layout.blocks, self.paths, model, seed)

    def exchange(self, rows: NDArray[Any]) -> NDArray[Any]:
        if self.resends:
            return self._all_links.send(rows)[self._all_rows]
        return super().exchange(rows)[self._rows_that_arrive()]

    def exchange_some(self, rows: Floats, sending: Bools) -> tuple[Floats, Bools]:
        pool, sent = super().exchange_some(rows, sending)
        arrived = self._rows_that_arrive()
        return pool[arrived], sent[arrived]

    def flood_maximum(self, values: NDArray[Any]) -> NDArray[Any]:
        # All ranks branch on a maximum, so it has to be exact whatever the method.
        for _ in range(self.layout.diameter):
            values = self.neighbourhood_maximum(self._all_links.send(values)[self._all_rows])
        return values

    def _rows_that_arrive(self) -> Ints:
        """Let a round pass, and return the row of a route's pool for each row of this one's."""
        has_arrived = self.courier.one_round(self.ledger)[self._in_links]
        heard = np.where(has_arrived, self._sender_rows, self._receiver_rows)
        return np.concatenate([self._own_rows, heard])

    def _over_pool(self, rows: csr_array) -> csr_array:
        # The entries keep their order, and so a sum over a row rounds as it does without faults.
        agents = len(self.owned)
        is_own = rows.indices == np.repeat(self.owned, np.diff(rows.indptr))
        columns = np.where(is_own, np.cumsum(is_own), agents + np.cumsum(~is_own)) - 1
        return csr_array((rows.data, columns, rows.indptr), shape=(agents, rows.nnz))


class ResendingRoute:
    """Does what a `Route` does, by resending until every row has arrived. It counts by itself.

    `pairs` holds the (sender, receiver) pairs of all ranks, all of which take part in `send`.
    `senders` are this rank's agents that have a row, in ascending order.
    """

    def __init__(self, network: FaultyNetwork, pairs: Ints, senders: Ints) -> None:
        self._network = network
        self._links = network.paths.index(pairs)
        is_sent, is_received = np.isin(pairs, network.owned).T
        self.pool_agents = np.union1d(senders, pairs[is_received, 0])
        self.own = slice(
            *np.searchsorted(self.pool_agents, [network.owned.start, network.owned.stop])
        )

        def by_link(is_chosen: Bools, agents: Ints) -> dict[int, int]:
            rows = np.searchsorted(agents, pairs[is_chosen, 0])
            return dict(zip(self._links[is_chosen].tolist(), rows.tolist(), strict=True))

        self._sent_rows = by_link(is_sent, senders)
        self._received_rows = by_link(is_received & ~is_sent, self.pool_agents)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Send `rows` (senders, n), and return the pool. Collective over all ranks."""
        network = self._network
        encoded = np.ascontiguousarray(rows).view(np.uint8)
        payloads = {link: encoded[row] for link, row in self._sent_rows.items()}
        held = network.courier.deliver(self._links, encoded.shape[1], payloads, network.ledger)
        pool = np.empty((len(self.pool_agents), rows.shape[1]), rows.dtype)
        pool[self.own] = rows
        for link, row in self._received_rows.items():
            pool[row] = held[link].view(rows.dtype)
        return pool
