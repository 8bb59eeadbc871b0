"""What a session keeps between solves: the graph, its communicator, and the mixers on it."""

import hashlib
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from mpiopt.errors import InputError
from mpiopt.network.graphs.graph import Graph
from mpiopt.network.mixing.mixers import Mixer, mixer_class
from mpiopt.network.transport.network import Network
from mpiopt.network.transport.world import World
from mpiopt.solver.request import agents_by_default, checked_number


class Topology:
    """Builds the network when it is first needed, and each mixer likewise. Collective.

    The parameters are those of `Session`.

    Attributes
    ----------
    description
        What a result file records of the graph, once `connect` has been called.
    """

    def __init__(
        self, world: World, agents: int | None, graph: Any, weights: str | None, seed: int
    ) -> None:
        self.world = world
        self.seed = checked_number("seed", seed, Integral, 0)
        self.description: dict[str, Any] = {}
        self._agents = None if agents is None else checked_number("agents", agents, Integral, 1)
        self._graph = graph
        self._weights = weights
        self._network: Network | None = None
        self._mixers: dict[str, Mixer] = {}
        self.set_faults(None, self.seed)
        given = {"agents": self._agents, "weights": weights, "seed": self.seed}
        texts = {name: repr(value) for name, value in given.items()}
        require_same(world, {**texts, "graph": _graph_in_brief(graph)})

    @property
    def agents(self) -> int | None:
        """N, or None while it is still open."""
        return self._network.agents if self._network else self._agents

    def set_faults(self, links: str | None, seed: int) -> None:
        """Have the solves from now on meet these faults, one after the other. Not collective."""
        self._links = links
        self._fault_seed = seed
        self._is_new_job = True

    def connect(self, agents: int | None = None, default_agents: int | None = None) -> Network:
        """Return the network, with an empty ledger.

        Where N is still open it becomes `agents`, or else the size of a graph that has one, or
        `default_agents`, or the number of ranks if there are several, or 10.
        """
        if self._network is None:
            world = self.world
            graph = None
            if default_agents is None:
                default_agents = agents_by_default(world.size)
            if world.rank == 0:
                graph = self._build_graph(self._agents or agents, default_agents)
            self._network = Network(world, graph)
            self.description = self._network.from_graph(_describe)
        self._network.reset()
        if self._is_new_job:
            self._network = self._with_new_faults(self._network)
            self._is_new_job = False
        return self._network

    def mixer(self, name: str) -> Mixer:
        """Return the mixer called `name`, on the network that `connect` has built."""
        assert self._network is not None
        if name not in self._mixers:
            self._mixers[name] = mixer_class(name)(self._network)
        return self._mixers[name]

    def _with_new_faults(self, network: Network) -> Network:
        """Return the `network` at round 0 of the faults, or one of another kind in its place."""
        if self._links is None:
            if network.courier is not None:
                self._mixers.clear()
                network = Network(self.world, network.graph)
            return network
        from mpiopt.network.transport.faults.faulty_network import FaultyNetwork

        if not isinstance(network, FaultyNetwork):
            self._mixers.clear()
            network = FaultyNetwork(self.world, network.graph)
        network.start_faults(self._links, self._fault_seed)
        return network

    def _build_graph(self, agents: int | None, default_agents: int) -> Graph:
        # Only rank 0 pays for importing the families.
        from mpiopt.network.graphs.sources import build_graph

        return build_graph(
            self._graph,
            agents,
            weights=self._weights,
            seed=self.seed,
            default_agents=default_agents,
        )


def require_same(world: World, values: Mapping[str, str]) -> None:
    """Raise on every rank unless all have rank 0's `values`, which are by keyword. Collective."""
    first = world.on_root(lambda: values)
    differing = [name for name in values if values[name] != first[name]]
    own = (differing[0], values[differing[0]]) if differing else None
    for rank, difference in enumerate(world.allgather(own)):
        if difference is not None:
            name, value = difference
            raise InputError(
                f"the ranks were called with different settings: {name} is {first[name]} on "
                f"rank 0 but {value} on rank {rank}"
            )


def digest(array: Any) -> str:
    """Return a short text that stands for the bytes of `array`."""
    return "checksum " + hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()[:16]


def _describe(graph: Graph) -> dict[str, Any]:
    weights = graph.weights
    # Weights worked out on other hardware should still count as the same. Adding zero turns a
    # negative zero into a positive one.
    rounded = weights.data.round(10) + 0.0
    return {
        "graph": graph.description,
        "graph_digest": digest(np.concatenate([weights.indptr, weights.indices, rounded])),
        "weights_named": graph.weights_named,
        "directed": graph.is_directed,
    }


def _graph_in_brief(graph: Any) -> str:
    """Describe what the user gave as a graph, well enough to tell whether two ranks differ."""
    if hasattr(graph, "edges"):
        edges = repr(sorted(sorted(map(str, edge)) for edge in graph.edges()))
        return "a graph with " + digest(np.frombuffer(edges.encode(), np.uint8))
    if hasattr(graph, "tocsr"):
        matrix = graph.tocsr()
        return "a matrix with " + digest(np.append(matrix.data, matrix.indices))
    if isinstance(graph, np.ndarray):
        return "a matrix with " + digest(graph)
    return str(graph)
