"""A rank's part of a problem, ready to be solved."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, runtime_checkable

from mpiopt.arrays import Floats

if TYPE_CHECKING:
    from mpiopt.problems.nonsmooth import Nonsmooth
    from mpiopt.problems.penalty import SmoothPenalty

S = TypeVar("S")
T = TypeVar("T")

_SUMMARISED_AT_ONCE = 1 << 20  # columns, of all of a rank's agents together


class Fold(Protocol):
    """Merges one summary an agent, in agent order, and gives every rank the result.

    Collective. The order makes the result the same on any number of ranks.
    """

    def __call__(self, summaries: Iterable[T], merge: Callable[[T, T], T], /) -> T: ...


def column_summaries(summarise: Callable[[S], T], agents: Sequence[S], width: int) -> Iterable[T]:
    """Return a summary of `width` columns for each of a rank's `agents`, to be folded.

    Large ones are made only as the fold takes them. That saves memory, but makes ranks take turns.
    """
    summaries = map(summarise, agents)
    if len(agents) > 1 and len(agents) * width > _SUMMARISED_AT_ONCE:
        return summaries
    return list(summaries)


class Inference(Protocol):
    """Returns further entries of a `model`, given the x at which a run has ended. Collective.

    `nonsmooth` is h as a function of that x. `status` and `reason` are those of the run's result.
    """

    def __call__(
        self, x: Floats, nonsmooth: "Nonsmooth | None", status: str, reason: str, fold: Fold, /
    ) -> Mapping[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Problem:
    """One rank's part of F = (1/N) Σ_i f_i + r + h, and what all ranks know of the whole.

    Attributes
    ----------
    data_terms
        The f_i of the agents that this rank owns. Each is an `Objective` or an object like one,
        and a `DataTerm` if there is a penalty.
    x0
        The start, of shape (d,).
    identity
        JSON values by option name, the same on any number of ranks. A resume that finds one
        changed is refused.
    samples
        The number of data rows of all agents together, for a problem made from data.
    describe
        Maps a solution to what the result file keeps under ``/model``: numeric arrays, strings
        and lists of strings. Only a linear model made from data has it.
    penalty
        The term r, which all agents know, or None if F has none.
    is_convex, has_minimiser
        True where that is certain. It saves the stop test some work.
    nonsmooth
        The term h, an L1 penalty and bounds, or None if F has neither.
    infer
        Adds a regression table to what `describe` gives, if one was asked for.
    """

    data_terms: Sequence[Any]
    x0: Floats
    identity: Mapping[str, Any] = field(default_factory=dict)
    samples: int | None = None
    describe: Callable[[Floats], Mapping[str, Any]] | None = None
    penalty: "SmoothPenalty | None" = None
    is_convex: bool = False
    has_minimiser: bool = False
    infer: Inference | None = None
    nonsmooth: "Nonsmooth | None" = None

    @property
    def is_ridge_fit(self) -> bool:
        """Whether the f_i are linear models, and r makes F smooth and strongly convex."""
        if self.penalty is None or self.nonsmooth or not (self.is_convex and self.has_minimiser):
            return False
        from mpiopt.problems.glm.terms import LinearTerm

        return self.identity.get("l2", 0) > 0 and isinstance(self.data_terms[0], LinearTerm)

    @cached_property
    def objectives(self) -> Sequence[Any]:
        """Each agent's f_i + r, which is what a method for smooth problems minimises."""
        if self.penalty is None:
            return self.data_terms
        # This loads SciPy, which a command that only parses its options should not wait for.
        from mpiopt.problems.penalty import Penalized

        is_convex_fit = self.is_convex and self.describe is not None
        return [Penalized(term, self.penalty, is_convex_fit) for term in self.data_terms]


class ProblemSource(Protocol):
    """Where a problem comes from: the user's objectives, a generator, or rows of data."""

    def build(self, agents: int, owned: range, fold: Fold) -> Problem:
        """Return the part of the `owned` agents, out of `agents` in all. Collective."""


@runtime_checkable
class HasSites(Protocol):
    """A `ProblemSource` that may come in parts, each of which is by default an agent."""

    def site_count(self) -> int:
        """Return the number of parts. Below two, it says nothing of the agents."""

    def required_agents(self, asked: int | None, ranks: int) -> int | None:
        """Return N if only one will do. Refuse another that is `asked` for, or too many `ranks`."""
