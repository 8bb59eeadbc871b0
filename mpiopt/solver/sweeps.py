"""The monitor's messages along the spanning tree, and their count."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Floats
from mpiopt.network.mixing.codecs import Codec
from mpiopt.network.mixing.tree import Tree
from mpiopt.network.transport.network import Ledger, Network


class Sweeps:
    """The monitor's messages, which are counted apart from the method's. All are collective.

    Attributes
    ----------
    root
        The root's index among this rank's agents, of shape (1,) where it lives and (0,) elsewhere.
    ledger
        Their traffic and their time.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._tree = Tree(network)
        self.ledger = Ledger.empty(len(network.edge_agent))
        self.root = self._tree.root

    @property
    def bytes(self) -> int:
        """The traffic so far, over all edges."""
        return self.ledger.on_tree

    def up(
        self, rows: NDArray[Any], merge: np.ufunc = np.add, codec: Codec | None = None
    ) -> Floats:
        """Merge the agents' rows (a, n) into shape (1, n) at the root, and (0, n) elsewhere."""
        return self._tree.up(rows, self.ledger, codec, merge)[self.root]

    def mean(self, rows: Floats, codec: Codec | None = None) -> Floats:
        """Return the mean over all agents, in the shapes of `up`."""
        return self.up(rows, codec=codec) / self.network.agents

    def down(self, message: Floats, codec: Codec | None = None) -> Floats:
        """Give every rank the root's `message`, which has the shapes of `up`, in shape (n,)."""
        return self._tree.down(message, self.ledger, len(self.network.owned), codec)[0].copy()
