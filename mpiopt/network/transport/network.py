"""A rank's agents on the graph: the only way to reach other agents, and the count of its use."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import TYPE_CHECKING, Any, Self, TypeVar
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from mpiopt.arrays import Bools, Floats, Ints
from mpiopt.network.graphs.graph import Graph, Spectrum, spectrum_of
from mpiopt.network.transport.layout import lay_out
from mpiopt.network.transport.route import Route
from mpiopt.network.transport.world import World

if TYPE_CHECKING:
    from mpiopt.network.transport.faults.courier import Courier

T = TypeVar("T")

# Up to this many entries a row, calling SciPy's sparse product costs more than its arithmetic.
_SHORT_ROW = 1000


@dataclass
class Ledger:
    """The payload bytes on each directed edge that leaves this rank's agents, and the rounds.

    An edge inside a rank counts like any other, so the figures do not depend on the rank count.

    Attributes
    ----------
    on_each
        The bytes of rounds that used only some edges, with an entry for each edge.
    on_all
        The bytes that every edge has carried besides. As one number, it spares the usual round
        an array operation.
    on_tree
        The bytes of all sweeps along the spanning tree, on the edges of *all* ranks. Each rank can
        work that out by itself, and so needs no message to learn it.
    lost, repeated
        Over faulty links: the messages that did not arrive, and the copies that followed a first
        one. Both are totals over all ranks.
    seconds
        The time spent in exchanges, waiting included.
    """

    on_each: Ints
    on_all: int = 0
    on_tree: int = 0
    rounds: int = 0
    lost: int = 0
    repeated: int = 0
    seconds: float = 0.0

    @classmethod
    def empty(cls, edges: int) -> Self:
        """Return a ledger of `edges` edges that have carried nothing."""
        return cls(np.zeros(edges, np.int64))

    @property
    def edge_bytes(self) -> Ints:
        """The bytes of each edge, ordered by sender and then by receiver."""
        return self.on_each + self.on_all

    def clear(self) -> None:
        """Forget the traffic so far."""
        self.on_each[:] = 0
        self.on_all = self.on_tree = self.rounds = self.lost = self.repeated = 0

    def count_rounds(self, rounds: int, start: float) -> None:
        """Record `rounds` rounds, which began when `perf_counter` read `start` and end now."""
        self.rounds += rounds
        self.seconds += perf_counter() - start


class Network:
    """Neighbour exchanges for this rank's block of a agents. Making one is collective.

    Agent i receives from the agents in row i of W, its in-neighbours, and sends to those in
    column i, its out-neighbours. The two sets need not be the same.

    An exchange fills a *pool*: an array with one row for each of this rank's agents and their
    in-neighbours, p rows in all, in agent order. Sums over it run in that order, so an agent's
    arithmetic does not depend on how the agents are divided among the ranks.

    Parameters
    ----------
    graph
        The whole graph on rank 0, and None elsewhere.

    Attributes
    ----------
    agents
        The number of all agents, N.
    owned
        The range of this rank's agents.
    weights
        Their rows of W, of shape (a, p), with a column for each row of the pool.
    own
        The slice of the pool that holds their own rows.
    degree
        Their numbers of in-neighbours, of shape (a,).
    self_weight
        Their w_ii, of shape (a,).
    edge_agent
        For each edge of the ledger, its sender's index among this rank's agents.
    ledger
        The traffic since the last `reset`, which replaces it.
    courier, resends
        Over faulty links: what resends a lost message, and whether `exchange` makes use of it.
    """

    courier: "Courier | None" = None
    resends = False

    def __init__(self, world: World, graph: Graph | None) -> None:
        self.world = world
        self.graph = graph
        self.layout = world.scatter(lambda: lay_out(self._whole_graph, world.size))
        self.agents = self.layout.blocks.agents
        self.owned = self.layout.blocks.owned(world.rank)

        rows = self.layout.weights
        row_lengths = np.diff(rows.indptr)
        off_diagonal = rows.indices != np.repeat(self.owned, row_lengths)
        in_neighbours = rows.indices[off_diagonal]
        self.degree = row_lengths - 1
        self.self_weight = rows.data[~off_diagonal]

        out_edges = self.layout.out_edges
        self.edge_agent = out_edges[:, 0] - self.owned.start
        self.ledger = Ledger.empty(len(out_edges))
        self._edge_keys = self._keys(out_edges)

        world.connect(self._ranks_of(in_neighbours), self._ranks_of(out_edges[:, 1]))
        self._routes: WeakSet[Route] = WeakSet()
        self._route = self.route(np.array(self.owned), out_edges, in_neighbours)
        self.own = self._route.own

        self.weights = self._over_pool(rows)
        self._adjacency = self.weights.copy()
        self._adjacency.data = off_diagonal.astype(float)
        self._weight_column = _weight_column(self.weights)

    def reset(self) -> None:
        """Prepare for another solve. Not collective.

        This starts a new ledger, and frees the buffers and persistent requests of all routes.
        They fit one message length each, so solves of many dimensions would pile them up.
        """
        self.ledger = Ledger.empty(len(self.edge_agent))
        for route in self._routes:
            route.drop_channels()
        while self.world.persistent:
            self.world.persistent.pop().Free()

    def without_faults(self) -> AbstractContextManager[None]:
        """Suspend any faults, as a resumed run does while it makes a state to load into."""
        return self.courier.without_faults() if self.courier else nullcontext()

    def exchange(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Send each agent's row of `rows` (a, n) to its out-neighbours. Collective, one round.

        Returns the pool (p, n), which the next exchange may overwrite.
        """
        start = perf_counter()
        pool = self._route.send(rows)
        self.ledger.on_all += rows.shape[1] * rows.itemsize
        self.ledger.count_rounds(1, start)
        return pool

    def exchange_some(self, rows: Floats, sending: Bools) -> tuple[Floats, Bools]:
        """Like `exchange`, but an agent that is not `sending` (a,) sends an empty message.

        Returns the pool (p, n), in which such an agent's row is zero, and a mask (p,) of the
        rows that were sent.
        """
        start = perf_counter()
        pool, sent = self._route.send_some(rows, sending)
        self.ledger.on_each += sending[self.edge_agent] * rows[0].nbytes
        self.ledger.count_rounds(1, start)
        return pool, sent

    def average(self, values: Floats) -> Floats:
        """Return Σ_j w_ij v_j for rows v (a, n). Collective, one round."""
        pool = self.exchange(values)
        # NumPy sums a single column pairwise, and so in another order than SciPy.
        if self._weight_column is not None and 1 < pool.shape[1] <= _SHORT_ROW:
            return _weighted_sum(self._weight_column, pool)
        return self.weights @ pool

    def neighbour_sum(self, values: Floats) -> Floats:
        """Return Σ_j v_j over the in-neighbours j ≠ i, for rows v (a, n). Collective, one round."""
        return self._adjacency @ self.exchange(values)

    def flood_maximum(self, values: NDArray[Any]) -> NDArray[Any]:
        """Give every agent the largest of all agents' rows (a, n), entry by entry and exactly.

        Collective, in as many rounds as the graph's diameter.
        """
        for _ in range(self.layout.diameter):
            values = self.neighbourhood_maximum(self.exchange(values))
        return values

    def neighbourhood_maximum(self, pool: NDArray[Any]) -> NDArray[Any]:
        """Return the largest of each agent's own and its in-neighbours' rows. Not collective."""
        return np.maximum.reduceat(pool[self.weights.indices], self.weights.indptr[:-1], axis=0)

    def route(self, senders: Ints, edges: Ints, sources: Ints) -> Route:
        """Return a `Route` over some of the graph's edges, whose buffers `reset` will free."""
        route = Route(self.world, self.layout.blocks, senders, edges, sources)
        self._routes.add(route)
        return route

    def edge_index(self, edges: Ints) -> Ints:
        """Return the ledger's index of each (sender, receiver) pair, whose sender lives here."""
        keys = self._keys(edges)
        missing = edges[~np.isin(keys, self._edge_keys)]
        if len(missing):
            sender, receiver = missing[0]
            raise ValueError(f"the graph has no link from agent {sender} to agent {receiver}")
        return np.searchsorted(self._edge_keys, keys)

    @cached_property
    def push_weights(self) -> csr_array:
        """The agents' rows of `Graph.push_weights`, in the shape of `weights`. Not collective."""
        return self._over_pool(self.layout.push_weights)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The spectrum of a symmetric W. Its first use is collective, and belongs to set-up."""
        return self.from_graph(lambda graph: spectrum_of(graph.weights))

    def from_graph(self, task: Callable[[Graph], T]) -> T:
        """Give every rank something small that rank 0 computes from the graph. Collective."""
        return self.world.on_root(lambda: task(self._whole_graph))

    def scatter_weights(self, weights: csr_array | None) -> csr_array:
        """Return this rank's rows (a, p) of other weights on the same edges. Collective.

        `weights` has shape (N, N) on rank 0, and is None elsewhere.
        """

        def split() -> list[csr_array]:
            assert weights is not None
            blocks = map(self.layout.blocks.owned, range(self.world.size))
            return [weights[block.start : block.stop] for block in blocks]

        return self._over_pool(self.world.scatter(split))

    @property
    def _whole_graph(self) -> Graph:
        assert self.graph is not None, "only rank 0 holds the graph"
        return self.graph

    def _ranks_of(self, agents: Ints) -> dict[int, str]:
        """Return the other ranks that own any of `agents`, with their names in messages."""
        blocks = self.layout.blocks
        ranks = np.unique(blocks.owner(agents)).tolist()
        return {rank: blocks.name(rank) for rank in ranks if rank != self.world.rank}

    def _keys(self, edges: Ints) -> Ints:
        """Number (sender, receiver) pairs so that they sort by sender and then by receiver."""
        return edges[:, 0] * self.agents + edges[:, 1]

    def _over_pool(self, rows: csr_array) -> csr_array:
        """Renumber the columns of `rows` (a, N) from agents to rows of the pool, giving (a, p)."""
        pool_agents = self._route.pool_agents
        columns = np.searchsorted(pool_agents, rows.indices)
        shape = (rows.shape[0], len(pool_agents))
        return csr_array((rows.data, columns, rows.indptr), shape=shape)


def _weighted_sum(column: Floats, pool: Floats) -> Floats:
    """Return the sum (1, n) of the rows of `pool` (p, n), weighted by `column` (p, 1)."""
    return np.add.reduce(column * pool, axis=0, keepdims=True)


def _weight_column(weights: csr_array) -> Floats | None:
    """Return the weights as a column, if `_weighted_sum` can stand in for the sparse product.

    That takes a rank with a single agent, and the same rounding. The rounding differs where SciPy
    was compiled to fuse multiplications and additions, so it is tried on some arbitrary numbers.
    """
    if weights.shape[0] > 1:
        return None
    column = weights.data[:, None]
    trial = np.sin(np.arange(weights.nnz * 64.0)).reshape(-1, 64)
    if np.array_equal(_weighted_sum(column, trial), weights @ trial):
        return column
    return None
