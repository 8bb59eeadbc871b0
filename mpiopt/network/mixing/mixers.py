"""The interface of the ways to average over the network, and their names."""

from abc import ABC, abstractmethod
from typing import ClassVar

from mpiopt.arrays import Floats, Ints
from mpiopt.errors import unknown_name
from mpiopt.network.mixing.codecs import Codec
from mpiopt.network.transport.network import Network


class Mixer(ABC):
    """Averages over all N agents. Making one is collective, as is every method that takes rows.

    Rows have shape (a, n), one for each of this rank's agents. Their *disagreement* is
    ‖V − 1 v̄ᵀ‖, where V stacks the rows of all agents and v̄ is their mean.

    `mix` and `maximum` go from all agents to all. `sum` goes from all agents to the *roots*, and
    `broadcast` from the roots to all, as ``MPI_Reduce`` and ``MPI_Bcast`` do. A tree has one
    root. In gossip every agent is a root.

    A mixer keeps nothing of one solve, so it stays valid when its network is reset.

    Attributes
    ----------
    name
        The value of the option `mixing` that selects it.
    exact
        Whether one `mix` gives every agent the same, exact mean.
    keeps_mean, least_weight
        Whether `mix` keeps the plain mean of the rows, and else the least of their weights.
    roots
        The indices of the roots among this rank's agents, of shape (r,). There may be none.
    share
        The factor that turns a root's row of `sum` into the mean: one for all, or of shape (r, 1).
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    keeps_mean = True
    least_weight = 1.0
    roots: Ints
    share: float | Floats

    def __init__(self, network: Network) -> None:
        self.network = network

    @abstractmethod
    def mix(self, values: Floats, depth: int = 1) -> Floats:
        """Average at least as well as `depth` rounds of gossip, keeping the agents' mean."""

    @abstractmethod
    def contraction(self, depth: int = 1) -> float:
        """Return the factor by which `mix` shrinks the disagreement at worst."""

    @abstractmethod
    def maximum(self, values: Floats) -> Floats:
        """Give every agent the exact maximum of all agents' rows, entry by entry."""

    @abstractmethod
    def sum(self, values: Floats, codec: Codec, accuracy: float) -> Floats:
        """Move the sum of all rows to the roots, and return what each agent holds.

        In the result (a, n), ``share * result[roots]`` is the mean, with an error of at most
        `accuracy` times the disagreement of `values`, besides the `codec`'s rounding. What is
        rounded off a message stays with its sender, so the sum of all rows does not change.
        """

    @abstractmethod
    def consensus(self, values: Floats, accuracy: float) -> Floats:
        """Bring all agents' rows to their mean, leaving `accuracy` times the disagreement."""

    @abstractmethod
    def noise_gain(self, accuracy: float) -> float:
        """Return the factor by which `sum` magnifies the rounding of a message."""

    @abstractmethod
    def broadcast(
        self,
        header: Floats,
        rows: Floats,
        codec: Codec,
        accuracy: float,
        header_codec: Codec | None = None,
    ) -> tuple[Floats, Floats]:
        """Give every agent the maximum of the roots' `header`, and the mean of their `rows`.

        The arguments have shapes (r, h) and (r, n), and the results (a, h) and (a, n). The header
        arrives the same to the bit everywhere, in single precision unless it has a `header_codec`.
        The disagreement of the rows shrinks by the factor `accuracy`, and `codec` may be used for
        them or for their changes.
        """


def mixer_class(name: str) -> type[Mixer]:
    """Return the mixer called `name`."""
    # These modules import this one for their base class.
    from mpiopt.network.mixing.tree import TreeMixer

    if name == TreeMixer.name:
        return TreeMixer
    from mpiopt.network.mixing.gossip import Chebyshev, Gossip
    from mpiopt.network.mixing.push_sum import PushSum

    classes: list[type[Mixer]] = [Gossip, Chebyshev, PushSum, TreeMixer]
    by_name = {mixer.name: mixer for mixer in classes}
    if name not in by_name:
        raise unknown_name("`mixing`", name, by_name)
    return by_name[name]
