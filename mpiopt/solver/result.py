"""What a run gives back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Floats, Ints

if TYPE_CHECKING:
    from mpiopt.models.prediction.in_memory import FittedModel


class Status(StrEnum):
    """Why a run ended. A checkpoint of a run that had not ended says `running`."""

    RUNNING = "running"
    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    DIVERGED = "diverged"
    STALLED = "stalled"
    DISCONNECTED = "disconnected"
    MAX_TIME = "max_time"
    INTERRUPTED = "interrupted"


class Reason(StrEnum):
    """What the examination of the last iterate found. `Result` describes the values."""

    NONE = ""
    TOLERANCE = "tolerance"
    SINGLE_PRECISION = "single_precision"
    ILL_CONDITIONED = "ill_conditioned"
    ROUNDING = "rounding"
    PLATEAU = "plateau"
    SEPARATION = "separation"
    SADDLE_POINT = "saddle_point"


_MESSAGES = {
    "running": "the run had not ended when this checkpoint was written; `resume` continues it",
    "converged": "the gradient, the Newton decrement and the disagreement are within the tolerance",
    "max_iter": "the tolerance was not met in time; raise `max_iter`, or try another method",
    "diverged": (
        "the objective is unbounded below, or the iterates exploded; check the objective, add a "
        "penalty, or take a smaller step"
    ),
    "stalled": (
        "no more progress is being made; check the derivatives (`check_derivatives`), add a "
        "penalty if there is no minimiser, or loosen `tol`"
    ),
    "disconnected": "the faults of `links` have split the graph for too long",
    "max_time": "the time was up; `resume` continues a run that has an `output`",
    "interrupted": "the run was asked to stop; `resume` continues a run that has an `output`",
}

SUMMARY_KEYS = (
    "status", "iterations", "objective", "gradient_norm", "consensus", "x", "bytes", "rounds",
    "monitor_bytes", "seconds", "method", "agents", "ranks", "dimension", "samples",
    "lost_messages", "repeated_messages",
)  # fmt: skip


@dataclass(frozen=True)
class Progress:
    """What a callback is shown of an iteration. The names are those of `Result`."""

    iteration: int
    x: Floats
    objective: float
    gradient_norm: float
    consensus: float
    error: float
    bytes: int
    rounds: int
    seconds: float
    monitor_bytes: int


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run, the same on every rank.

    Attributes
    ----------
    status
        ``converged``, ``max_iter``, ``diverged``, ``stalled``, ``disconnected``, ``max_time`` or
        ``interrupted``.
    x, objective, gradient_norm, consensus
        The mean of the agents' iterates; F and ‖∇F‖ there; and the agents' root-mean-square
        distance from it.
    bytes, rounds, monitor_bytes
        The method's traffic over all edges, its successive exchanges, and the monitor's traffic.
    seconds
        The time of the solve alone, without reading the data or setting up.
    samples
        The number of data rows, or None for a problem that is not made from data.
    history
        Arrays by name, with a row for the start and for each iteration that was looked at.
    settings
        The options that the run used, with every default filled in.
    timing
        `seconds` split into ``compute``, ``exchange`` and ``waiting``, as the mean over ranks.
    model
        For data: feature names, classes, scaling and coefficients in the original units.
    reason
        For ``converged``: ``tolerance``, or ``single_precision`` if that set the limit. For a
        failure: ``ill_conditioned``, ``rounding``, ``plateau``, ``separation``, ``saddle_point``,
        or empty if no cause was found.
    gap
        An estimate of F(x) − min F, or NaN if none was made.
    diagnosis
        The reason in words, where the status alone does not say all. `message` includes it.
    monitor_history
        `monitor_bytes` so far, for each row of the history. It is kept apart because a callback
        or a resume can change it. It is empty for a file that was written without it.
    lost_messages, repeated_messages
        Under `links`: the messages that did not arrive, acknowledgements and probes included, and
        the copies that followed a first one.
    parts
        For ``disconnected``: the groups of agents that could still reach each other.
    """

    status: str
    iterations: int
    objective: float
    gradient_norm: float
    consensus: float
    x: Floats
    bytes: int
    rounds: int
    monitor_bytes: int
    seconds: float
    method: str
    agents: int
    ranks: int
    dimension: int
    samples: int | None
    history: Mapping[str, NDArray[Any]] = field(repr=False)
    settings: Mapping[str, Any] = field(repr=False)
    timing: Mapping[str, float] = field(repr=False)
    model: Mapping[str, Any] | None = field(repr=False)
    reason: str = ""
    gap: float = math.nan
    diagnosis: str = field(default="", repr=False)
    monitor_history: Ints = field(default_factory=lambda: np.empty(0, np.int64), repr=False)
    lost_messages: int = 0
    repeated_messages: int = 0
    parts: tuple[tuple[int, ...], ...] = field(default=(), repr=False)

    @property
    def error(self) -> float:
        """The accuracy that was reached: the relative error of x, which `tol` limits."""
        return float(self.history["error"][-1])

    @property
    def message(self) -> str:
        """The status in words, with a hint at what to do."""
        return self.diagnosis or _MESSAGES[self.status]

    def predict(self, X: Any, *, offset: Any = None, **keywords: Any) -> NDArray[Any]:
        """Return the likeliest class of each row of X, or its expected label. Not collective.

        Parameters
        ----------
        X
            An array, a sparse matrix, or a data frame, whose columns are found by their names.
        offset
            For a model that was fitted with one: a value for each row, one for all, or a column
            of X. By default it is the column of the fit.
        **keywords
            `missing`, `features`, `ignore` and `categorical`, as ``mpiopt predict`` takes them.
        """
        return self._fitted().predictions(X, offset=offset, **keywords)

    def predict_proba(self, X: Any, *, offset: Any = None, **keywords: Any) -> Floats:
        """Return the probabilities of ``model["classes"]``, in shape (n, K). See `predict`."""
        return self._fitted().probabilities(X, offset=offset, **keywords)

    def margins(self, X: Any, *, offset: Any = None, **keywords: Any) -> Floats:
        """Return η with its offset, in shape (n,), or (n, K) for softmax. See `predict`."""
        return self._fitted().margins(X, offset=offset, **keywords)

    def _fitted(self) -> "FittedModel":
        from mpiopt.models.prediction.in_memory import FittedModel

        return FittedModel(self.model, self.x)

    def summary(self) -> dict[str, Any]:
        """Return what ``--json`` prints: plain values, and None for what is not finite."""
        values = {key: _finite(getattr(self, key)) for key in SUMMARY_KEYS}
        values["x"] = [_finite(entry) for entry in self.x.tolist()]
        if self.samples is None:
            del values["samples"]
        if self.parts:
            values["parts"] = [list(part) for part in self.parts]
        return values


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
