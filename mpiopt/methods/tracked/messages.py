"""The two exchanges of a tracked method's iteration, and the votes that travel in the second.

Whatever changes the pattern of messages is voted on: each root proposes a value, and the exact
maximum reaches every agent. So no decision rests on two ranks rounding alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpiopt.arrays import Bools, Floats
from mpiopt.network.mixing.codecs import Codec, Joined, Plain, Singles

if TYPE_CHECKING:
    from mpiopt.network.mixing.mixers import Mixer

# The vote to correct a rejected step. Any vote to shorten it is larger, and so prevails.
CORRECT = 1.0
# The vote to restart not only the tracker but the whole method, at x = 0.
FROM_ZERO = 2.0

_LOOSER = 5.0  # The roots' proposals differ far less than their trackers, so need less mixing.
_TIGHTEST = 1e-12  # Rounding keeps the mixing polynomials from doing better.
# The fields of a `RoundPlan`, of which four are small whole numbers.
_VOTES = Joined([Plain(3, np.uint8), Plain(2, np.float32), Plain(1, np.uint8)])


@dataclass(frozen=True, eq=False)
class RoundPlan:
    """How the next trial is run: each root's votes, or once agreed, every agent's copy.

    Attributes
    ----------
    refresh, bits
        Whether the trial brings fresh curvature, and at what precision.
    restart
        Whether the gradient tracker starts again from the agents' gradients, or `FROM_ZERO`.
    value_noise
        log₂ of the rounding to expect in a value of the objective.
    backtrack_factor
        If the last trial is rejected, how many times shorter the next step is; else 0. It is
        `CORRECT` where the step is corrected in place of being shortened.
    restore_consensus
        Whether, in place of a shorter step, the agents only mix their iterates and trackers.
    """

    refresh: Floats
    bits: Floats
    restart: Floats
    value_noise: Floats
    backtrack_factor: Floats
    restore_consensus: Floats

    @classmethod
    def first(cls, refresh: bool, bits: int) -> RoundPlan:
        """Return the plan for the start, which follows from the settings and needs no vote."""
        return cls(*np.array([[refresh], [bits], [0], [0], [0], [0]], float))

    @property
    def refreshes(self) -> bool:
        return bool(self.refresh[0])

    @property
    def restarts(self) -> bool:
        return bool(self.restart[0])

    @property
    def starts_from_zero(self) -> bool:
        return self.restart[0] == FROM_ZERO

    @property
    def rejects(self) -> bool:
        return bool(self.backtrack_factor[0])

    @property
    def corrects(self) -> bool:
        return self.backtrack_factor[0] == CORRECT and not self.restores_consensus

    @property
    def restores_consensus(self) -> bool:
        return bool(self.restore_consensus[0])

    @property
    def precision(self) -> int:
        return int(self.bits[0])

    def mixing_accuracy(self, usual: float) -> float:
        """Return the accuracy to which this trial's sums are mixed."""
        if self.restarts:
            return _TIGHTEST
        if self.restores_consensus:
            return max(usual * usual / 100, _TIGHTEST)
        return usual


def sum_to_roots(
    mixer: Mixer,
    plan: RoundPlan,
    accuracy: float,
    tracker: Floats,
    change: Floats,
    curvature: tuple[Floats, Codec] | None,
) -> tuple[Floats, Floats, Floats]:
    """Sum the tracker (a, d), the change of value (a,) and any curvature, together. Collective.

    Returns every agent's new tracker, and the roots' mean change (k,) and mean curvature (k, n).
    What rounding keeps an agent from sending stays in its tracker, so the trackers' sum is exact.
    """
    dimension = tracker.shape[1]
    # A tracker that starts again holds whole gradients, far larger than the mean that is wanted.
    tracker_codec = Plain(dimension) if plan.restarts else _vector_codec(dimension, plan)
    parts = [(tracker, tracker_codec), (change[:, None], Plain(1))]
    tight = plan.mixing_accuracy(accuracy)
    if curvature is None:
        sums = _sum_together(mixer, parts, tight)
    elif mixer.exact or tight == accuracy or plan.precision > 16 or plan.restores_consensus:
        sums = _sum_together(mixer, [*parts, curvature], tight)
    else:
        # The curvature is most of the message. If so few bits will do, so will fewer rounds.
        sums = np.hstack([_sum_together(mixer, parts, tight), mixer.sum(*curvature, accuracy)])
    means = mixer.share * sums[mixer.roots, dimension:]
    return sums[:, :dimension].copy(), means[:, 0], means[:, 1:]


def _sum_together(mixer: Mixer, parts: list[tuple[Floats, Codec]], accuracy: float) -> Floats:
    """Sum several arrays (a, any) as one message, and return them side by side. Collective."""
    values = np.concatenate([values for values, _ in parts], axis=1)
    return mixer.sum(values, Joined([codec for _, codec in parts]), accuracy)


def agree_on_trial(
    mixer: Mixer, plan: RoundPlan, accuracy: float, votes: RoundPlan, x: Floats, steps: Floats
) -> tuple[Floats, RoundPlan]:
    """Turn the roots' `steps` (k, d) and `votes` into the next trial point and plan. Collective."""
    header = np.column_stack(list(vars(votes).values()))
    codec = _vector_codec(x.shape[1], plan)
    accuracy = min(0.5, _LOOSER * accuracy)
    if mixer.exact:
        # The agents share x to the bit, so only the step travels, and it may be rounded.
        agreed, steps = mixer.broadcast(header, steps, codec, accuracy, _VOTES)
        point = x + steps
    else:
        # Averaging the points, and not the steps, also removes the agents' disagreement in x.
        agreed, point = mixer.broadcast(header, x + steps, codec, accuracy, _VOTES)
    return point, RoundPlan(*agreed.T.copy())


def adopt_step(
    mixer: Mixer, plan: RoundPlan, votes: RoundPlan, steps: Floats, is_proposer: Bools
) -> tuple[Floats, RoundPlan]:
    """Give every agent the one proposer's row of `steps` to the bit, and the plan. Collective."""
    header = np.column_stack(list(vars(votes).values()))
    if mixer.exact:
        codec = _vector_codec(steps.shape[1], plan)
        agreed, steps = mixer.broadcast(header, steps, codec, 0.0, _VOTES)
    else:
        offers = np.where(is_proposer[:, None], steps, -np.inf)
        agreed, steps = np.hsplit(mixer.maximum(np.hstack([header, offers])), [header.shape[1]])
    return steps, RoundPlan(*agreed.T.copy())


def _vector_codec(dimension: int, plan: RoundPlan) -> Codec:
    """Single precision will do: steps and gradient changes shrink, and their rounding with them."""
    return Singles(dimension) if plan.precision <= 16 else Plain(dimension)
