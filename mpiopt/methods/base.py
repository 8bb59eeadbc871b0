"""What a method is: frozen settings, `init` and `step`; and the `Context` that it works through.

A method is written once, for the block of a agents that one rank owns. So every array leads with
an axis of length a, which is 1 with a rank for each agent and N in a single process.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from mpiopt.arrays import Floats, Ints, generator
from mpiopt.triangles import triangle_of

if TYPE_CHECKING:  # Methods can be defined and listed where there is no MPI library.
    from mpiopt.methods.supports import SupportedModel
    from mpiopt.network.mixing.compression import Compressor
    from mpiopt.network.mixing.mixers import Mixer
    from mpiopt.network.transport.network import Network
    from mpiopt.problems.evaluation import ObjectiveBlock
    from mpiopt.problems.nonsmooth import Nonsmooth

S = TypeVar("S")

MIXINGS = ("gossip", "chebyshev", "tree")
# The optional members of an objective that a method may need, as messages call them.
MEMBERS_IN_WORDS = {
    "hessian": "a Hessian",
    "hessian_vector": "hessian_vector or a Hessian",
    "samples": "a finite sum (samples and sample_gradients)",
}


@dataclass(frozen=True, eq=False)
class Context:
    """All that a method may touch: the objectives of a rank's agents, and their neighbours.

    Evaluations are local, and are counted in the history. `mix`, `neighbour_sum` and `maximum`
    are collective: every rank must call them in the same order, with the same number of columns.
    What they send is counted in `bytes`.

    The methods and properties are public. The fields serve the package's own methods, which need
    codecs and packed Hessians, and are private.
    """

    objectives: ObjectiveBlock
    network: Network
    mixer: Mixer
    compressor: Compressor | None
    offers: frozenset[str]  # The optional members that every agent's objective has.
    seed: int
    common_start: bool = True  # Whether all agents start from the same point.
    supports: SupportedModel | None = None  # Set only for the method that works on them.
    nonsmooth: Nonsmooth | None = None  # The part of F that the objectives leave out.
    # A tracked method calls this with the agents' values and gradients at each trial point, right
    # after it has summed them. The monitor listens, and tells the method nothing. Collective.
    show_trial: Callable[[Floats, Floats], None] = lambda values, gradients: None

    @property
    def agents(self) -> int:
        """N, the number of agents on all ranks together."""
        return self.network.agents

    @property
    def owned(self) -> range:
        """The numbers of this rank's a agents, in the order of the rows."""
        return self.network.owned

    @property
    def degrees(self) -> Ints:
        """Each agent's number of neighbours that it hears from, of shape (a,)."""
        return self.network.degree.copy()

    @property
    def out_degrees(self) -> Ints:
        """Each agent's number of neighbours that it sends to, of shape (a,)."""
        return np.bincount(self.network.edge_agent, minlength=len(self.owned))

    @property
    def samples(self) -> Ints:
        """Each agent's number of data rows, of shape (a,). Every f_i must be a finite sum."""
        return self.objectives.samples.copy()

    @property
    def contraction(self) -> float:
        """ρ < 1, the factor by which one `mix` shrinks the agents' disagreement at worst."""
        return self.mixer.contraction()

    def values(self, x: Floats, *, trial: bool = False) -> Floats:
        """Return f_i(x_i), of shape (a,), for x of shape (a, d).

        A NaN ends the run, unless x is a `trial` point that the method is ready to reject.
        """
        return self.objectives.values(x, trial=trial)

    def gradients(self, x: Floats, *, trial: bool = False) -> Floats:
        """Return ∇f_i(x_i), of shape (a, d). `trial` is as for `values`."""
        return self.objectives.gradients(x, trial=trial)

    def hessians(self, x: Floats) -> Floats:
        """Return ∇²f_i(x_i), of shape (a, d, d)."""
        triangle = triangle_of(x.shape[1])
        return np.array([triangle.unpack(packed) for packed in self.objectives.hessians(x)])

    def hessian_vectors(self, x: Floats, vectors: Floats) -> Floats:
        """Return ∇²f_i(x_i) v_i, of shape (a, d), for `vectors` of the same shape."""
        return self.objectives.hessian_vectors(x, vectors)

    def batch_gradients(self, x: Floats, batches: Sequence[Ints]) -> Floats:
        """Return each agent's mean gradient over its batch of row numbers, of shape (a, d)."""
        return self.objectives.batch_gradients(x, batches)

    def random(self, iteration: int) -> list[np.random.Generator]:
        """Return a generator for each agent, a function of the seed, the agent and `iteration`.

        So the draws are the same on any number of ranks and after a resume. A second call with
        the same `iteration` repeats them.
        """
        return [generator(self.seed, "method", agent, iteration) for agent in self.owned]

    def mix(self, values: Floats, rounds: int = 1) -> Floats:
        """Return Σ_j w_ij v_j, `rounds` times over, for `values` of shape (a, ...). Collective.

        That is the ``gossip`` mixer. ``chebyshev`` averages at least as well, and ``tree`` gives
        every agent the exact mean. All keep the agents' mean, unless a message is lost.
        """
        return self.mixer.mix(values, rounds)

    def neighbour_sum(self, values: Floats) -> Floats:
        """Return the unweighted sum of each agent's neighbours' rows, in one round. Collective."""
        return self.network.neighbour_sum(values)

    def maximum(self, values: Floats) -> Floats:
        """Give every agent the largest of all agents' rows, entry by entry. Collective.

        The result has the shape of `values`, (a, ...). Its rows are the same to the bit
        everywhere, so all ranks may branch on it. It takes as many rounds as the graph's diameter,
        or one pass up and down the tree under ``tree`` mixing.
        """
        return self.mixer.maximum(values)


@dataclass(frozen=True)
class Traits:
    """What the solver and ``mpiopt methods`` need to know of a method. The class is private.

    Attributes
    ----------
    memory, message
        An agent's memory and the size of its messages, in words.
    needs
        What it needs beyond gradients: ``hessian`` or ``samples``.
    mixers
        The mixers that it can use, its own first.
    one_way
        Those of them with which it can do without two-way links.
    resends
        Whether it has a lost message sent again. Otherwise it goes on without it.
    compress
        Its own compressor, or None if it can use none.
    matrices, pooled_matrices
        How many d × d matrices' worth of memory an agent needs at its peak, and how many more
        for each neighbour that sends it one.
    monitor_every, max_iter
        The defaults of these options.
    patience
        The least number of iterations without progress that count as a stall.
    """

    memory: str = "unknown"
    message: str = "unknown"
    needs: tuple[str, ...] = ()
    mixers: tuple[str, ...] = MIXINGS
    one_way: tuple[str, ...] = ("tree",)
    resends: bool = False
    compress: str | None = None
    matrices: float = 0.0
    pooled_matrices: float = 0.0
    monitor_every: int = 10
    max_iter: int = 50_000
    patience: int = 1000

    def one_way_mixers(self, compresses: bool) -> list[str]:
        """Return the mixers with which it runs on a directed graph."""
        if compresses and not self.resends:
            # DisGrem's compressed Hessians go from neighbour to neighbour under every mixer.
            return []
        return [name for name in self.mixers if name in self.one_way]


class Method(ABC, Generic[S]):
    """A decentralized method: a frozen dataclass of settings, with `init` and `step`.

    All that changes during a run lives in the *state*: a dataclass of NumPy arrays, or of other
    such dataclasses. Each array has a row for each of the rank's agents, and keeps its shape and
    type. Only its number of rows may differ between ranks. The field ``x``, of shape (a, d), holds
    the iterates.

    A method never prints, stops, times or saves: the solver does that around it. Whether a rank
    enters an exchange must not depend on anything that only that rank knows.

    Examples
    --------
    Decentralized gradient descent, x⁺ = W x − α ∇f(x):

    >>> @dataclass(frozen=True)
    ... class State:
    ...     x: np.ndarray
    >>> @dataclass(frozen=True)
    ... class Dgd(mpiopt.Method):
    ...     step_size: float = 0.1
    ...
    ...     def init(self, context, x):
    ...         return State(x)
    ...
    ...     def step(self, context, state, iteration):
    ...         return State(context.mix(state.x) - self.step_size * context.gradients(state.x))
    """

    @property
    def traits(self) -> Traits:
        """Its needs and defaults. Only the package's own methods override this."""
        return Traits()

    @abstractmethod
    def init(self, context: Context, x: Floats) -> S:
        """Return the state at the start x, of shape (a, d). Collective."""

    @abstractmethod
    def step(self, context: Context, state: S, iteration: int) -> S:
        """Return the state after one more iteration, counted from 0. Collective.

        It may reuse the arrays of `state`.
        """


AnyMethod = Method[Any]
