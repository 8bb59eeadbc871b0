"""A linear model in which each agent holds only the unknowns of its support."""

from functools import cached_property
from typing import TYPE_CHECKING, cast

from mpiopt.arrays import Floats
from mpiopt.network.mixing.support_tree import SupportTree
from mpiopt.network.transport.network import Network
from mpiopt.problems.glm.block import RowLosses, TermBlock
from mpiopt.problems.problem import Problem

if TYPE_CHECKING:
    from mpiopt.network.transport.faults.faulty_network import FaultyNetwork


class SupportedModel:
    """F = (1/N) Σ_i f_i + r, where the agents evaluate the f_i and the tree's root adds r.

    The supports are found on first use, which is collective. So that counts as part of the solve,
    in its bytes and in its time.
    """

    def __init__(self, network: Network, problem: Problem) -> None:
        assert problem.penalty is not None
        self.penalty = problem.penalty
        self._network = network
        self._whole_terms = problem.data_terms
        self._dimension = len(problem.x0)

    @cached_property
    def tree(self) -> SupportTree:
        masks = (term.touched() for term in self._whole_terms)
        if self._network.courier is None:
            return SupportTree(self._network, masks, self._dimension)
        from mpiopt.network.mixing.resending_trees import ResendingSupportTree

        return ResendingSupportTree(cast("FaultyNetwork", self._network), masks, self._dimension)

    @cached_property
    def terms(self) -> TermBlock:
        pairs = zip(self._whole_terms, self.tree.supports, strict=True)
        return TermBlock([term.restricted(support) for term, support in pairs])

    def at(self, x: Floats) -> RowLosses:
        """Return the agents' losses at the local vector x. Not collective, after the first use."""
        return self.terms.at([x[part] for part in self.tree.parts])

    def value(self, x: Floats, total: float) -> float:
        """Return F at the root's x (d,), from the `total` of all f_i."""
        return float(total / self._network.agents + self.penalty.value(x))

    def gradient(self, x: Floats, total: Floats) -> Floats:
        """Turn the `total` (d,) of all ∇f_i into ∇F at the root's x, in place."""
        total *= 1 / self._network.agents
        return self.penalty.add_gradient(x, total)
