"""What a tracked method carries from one iteration to the next.

Arrays of the agents have a rows on a rank, and those of the roots have k.
"""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from mpiopt.arrays import Floats
from mpiopt.methods.state import Ragged
from mpiopt.methods.tracked.messages import RoundPlan


class Model(Protocol):
    """A quadratic model of F, as arrays with a row for each of this rank's roots."""

    @property
    def metric(self) -> Floats:
        """The diagonal D of the norm ‖s‖²_D = sᵀDs in which steps are measured, shape (k, d)."""


M = TypeVar("M", bound=Model)


@dataclass(frozen=True, eq=False)
class TrustRegion(Generic[M]):
    """What the roots remember.

    Attributes
    ----------
    radius
        Δ, the length in the model's metric to which a step is trusted, of shape (k,).
    consensus_error_bound
        vᵀBv for the move v from a root's own proposal to the agreed one. A rise in the agents'
        values below that can come from their disagreement, and says nothing about F.
    total_decrease
        How far F has fallen since the start. It caps the rise that the bound can excuse.
    peak_gradient
        The largest that each entry of the tracked gradient has been since its last restart.
    corrected_rise
        The rise in F at the last trial that was corrected, or 0 if none was since x last moved.
    """

    model: M
    radius: Floats
    consensus_error_bound: Floats
    total_decrease: Floats
    peak_gradient: Floats
    corrected_rise: Floats


@dataclass(frozen=True, eq=False)
class TrackedState(Generic[M]):
    """The accepted iterate with each agent's value and gradient there, and the next trial.

    The rows of `gradient_tracker` add up to those of `gradient`, over all agents.
    """

    x: Floats
    value: Floats
    gradient: Floats
    gradient_tracker: Floats
    trial_point: Floats
    plan: RoundPlan
    regions: Ragged[TrustRegion[M]]
