"""``tracked-lbfgs``: limited-memory BFGS on the tracked gradient, in O(d) memory and messages."""

from dataclasses import dataclass

import numpy as np

from mpiopt.arrays import Floats, dot, norm
from mpiopt.curvature.limited_memory import two_loop
from mpiopt.curvature.memoryless import ratio
from mpiopt.methods.base import MIXINGS, Context, Traits
from mpiopt.methods.settings import setting
from mpiopt.methods.tracked.acceptance import GROWTH, Trial
from mpiopt.methods.tracked.messages import RoundPlan
from mpiopt.methods.tracked.metric import FLAT
from mpiopt.methods.tracked.pairs import Pairs, secant_pair
from mpiopt.methods.tracked.trust_region import TrackedMethod
from mpiopt.network.mixing.codecs import Codec, Singles

_FIRST_STEP = 0.1  # The first step's length relative to x, where no curvature is known.
_FEW_UNKNOWNS = 10  # Up to here, the entries of a start are always taken for the unknowns' sizes.
SINGLES_SUFFICE = 1e-6  # Down to this sᵀy / sᵀDs, messages may go in single precision.
_DIAGONAL_SLACK = 100.0  # By this factor a learnt diagonal may exceed what the pairs show of it.
LARGEST_SCALE = 1e100  # γ is lengthened no further, so that it cannot overflow.


@dataclass(frozen=True, eq=False)
class LimitedMemory:
    """The inverse Hessian model H: the BFGS update of H⁰ = γ D⁻¹ by the last m `pairs`.

    Attributes
    ----------
    metric, scale
        D, of shape (k, d), and γ, of shape (k,).
    """

    pairs: Pairs
    metric: Floats
    scale: Floats


@dataclass(frozen=True)
class TrackedLBFGS(TrackedMethod[LimitedMemory]):
    """Steps s = −H g, as in Algorithm 7.5 of Nocedal and Wright.

    D is the Hessian's diagonal where the objective offers it, and is else learnt from the pairs.
    """

    memory: int = setting(20, "the number of pairs kept", at_least=1, at_most=1000)
    accuracy: float = setting(
        1e-4, "the disagreement that gossip or chebyshev may leave", at_least=1e-12, at_most=0.5
    )
    scaled: bool = setting(True, "use the Hessian's diagonal, where the objective offers it")

    @property
    def traits(self) -> Traits:
        return Traits(
            memory="O(md)",
            message="d, at reduced precision",
            mixers=("tree", "chebyshev", "gossip"),
            one_way=MIXINGS,
            resends=True,
            monitor_every=1,
            max_iter=20_000,
            patience=200,
        )

    def local_curvature(
        self, context: Context, x: Floats, bits: int, step: Floats | None
    ) -> tuple[Floats, Codec]:
        diagonals = context.objectives.diagonals(x, trial=step is not None)
        return abs(diagonals), Singles(x.shape[1])

    def first_plan(self, context: Context) -> RoundPlan:
        # Gossip rounds its messages again in every round, which the pairs would pick up.
        bits = 16 if context.mixer.exact else 64
        return RoundPlan.first(self._has_diagonal(context), bits)

    def first_model(self, context: Context, start: Trial) -> LimitedMemory:
        roots, dimension = start.x.shape
        pairs = Pairs.empty(roots, self.memory, dimension)
        if start.has_curvature:
            return LimitedMemory(pairs, without_zeros(start.curvature), np.ones(roots))
        sizes = np.reshape(list(map(_sizes, start.x, start.gradient)), start.x.shape)
        scale = _FIRST_STEP / norm(sizes * start.gradient).clip(FLAT)
        return LimitedMemory(pairs, sizes**-2, scale)

    def refresh_votes(
        self, context: Context, model: LimitedMemory, trial: Trial, iteration: int
    ) -> Floats:
        # The diagonal changes fast at first and then hardly at all, so the intervals double.
        is_due = iteration > 0 and (iteration + 1).bit_count() == 1
        refresh = np.full(len(trial.x), is_due and self._has_diagonal(context))
        return np.array([refresh, bits_votes(trial, model.metric)], float)

    def updated_model(self, context: Context, model: LimitedMemory, trial: Trial) -> LimitedMemory:
        metric = without_zeros(trial.curvature) if trial.has_curvature else model.metric
        change, is_pair = secant_pair(trial, metric)
        pairs = model.pairs.appended(trial.step, change, is_pair)
        change = self.scaling_change(trial, change)
        if not self._has_diagonal(context):
            learnt = _learnt_diagonal(metric, trial.step, change, pairs)
            metric = np.where(is_pair[:, None], learnt, metric)

        # γ = sᵀy / yᵀD⁻¹y is (7.20) of Nocedal and Wright, in the metric D.
        fitted = dot(trial.step, change) / dot(change, change / metric)
        scale = np.where(is_pair, fitted, lengthened(model.scale, trial))
        return LimitedMemory(pairs, metric, scale)

    def solve_subproblem(
        self, context: Context, model: LimitedMemory, gradient: Floats, radius: Floats
    ) -> Floats:
        pairs = model.pairs
        initial = model.scale[:, None] / model.metric
        steps = -two_loop(gradient, pairs.steps, pairs.changes, pairs.oldest_first, initial)
        return self.restrained(context, model, steps)

    def scaling_change(self, trial: Trial, change: Floats) -> Floats:
        """Return the part of the `change` y to which H⁰ is fitted."""
        return change

    def restrained(self, context: Context, model: LimitedMemory, steps: Floats) -> Floats:
        """Return the roots' `steps` (k, d), shortened where the model cannot be trusted so far."""
        pairs = model.pairs
        # The pairs set the step's length better than the radius does.
        if self._has_diagonal(context):
            return steps
        # A guessed diagonal could send a step far beyond all that was seen, and onto a plateau.
        longest = np.sqrt(np.einsum("kd,kmd,kmd->km", model.metric, pairs.steps, pairs.steps))
        share = GROWTH * longest.max(axis=1) / np.sqrt(dot(model.metric, steps**2))
        return steps * np.where(share > 0, share.clip(max=1.0), 1.0)[:, None]

    def quadratic_form(self, model: LimitedMemory, vectors: Floats) -> Floats:
        return dot(model.metric, vectors**2) / model.scale

    def _has_diagonal(self, context: Context) -> bool:
        return self.scaled and "hessian_diagonal" in context.offers


def bits_votes(trial: Trial, metric: Floats) -> Floats:
    """Vote for doubles once the rounding of a flat step would swamp its change of gradient."""
    curvature = dot(trial.step, trial.gradient_change)
    is_flat = (curvature > 0) & (curvature < SINGLES_SUFFICE * trial.length(metric) ** 2)
    return np.where(is_flat, 64.0, trial.bits)


def lengthened(scale: Floats, trial: Trial) -> Floats:
    """Return the γ with which a step that was lost in rounding is tried at a greater length."""
    is_lost = trial.gradient.any(axis=1) & (scale < LARGEST_SCALE)
    return np.where(is_lost, GROWTH, 1.0) * scale


def _sizes(x: Floats, gradient: Floats) -> Floats:
    """Guess the size of each unknown from the start x and its gradient, both of shape (d,).

    A few entries were probably chosen one by one. Many may as well be random numbers, so they
    count as sizes only if the products g_j x_j are more alike than the g_j themselves.
    """
    is_given = x**2 > FLAT
    sizes = np.where(is_given, abs(x), 1.0)
    is_telling = is_given & (gradient != 0)
    if len(x) <= _FEW_UNKNOWNS or not is_telling.any():
        return sizes
    slopes = abs(gradient[is_telling])
    if np.log(slopes * sizes[is_telling]).var() < np.log(slopes).var():
        return sizes
    return np.full(len(x), max(norm(x), 1.0))


def without_zeros(diagonal: Floats) -> Floats:
    """Return `diagonal` with its largest entry, or 1, standing in for those that are zero."""
    largest = diagonal.max(axis=1, keepdims=True, initial=0.0)
    return np.where(diagonal > FLAT, diagonal, np.where(largest > FLAT, largest, 1.0))


def _learnt_diagonal(diagonal: Floats, step: Floats, change: Floats, pairs: Pairs) -> Floats:
    """Return the `diagonal` D after the pair (s, y), which is the newest of `pairs`.

    D is scaled to yᵀD⁻¹y = sᵀy and replaced by the diagonal of its BFGS update, as Gilbert and
    Lemaréchal suggest. That raises an entry at once. It lowers one only while that unknown makes
    up much of the step, which too large an entry prevents. So D is also drawn down towards
    Σ y² / sᵀy, which for d conjugate steps is the Hessian's diagonal, whatever the units.
    """
    curvature = dot(step, change)[:, None]
    diagonal = diagonal * (dot(change, change / diagonal)[:, None] / curvature)
    image = diagonal * step
    updated = diagonal + change**2 / curvature - image**2 / dot(step, image)[:, None]
    # Rounding could cancel an entry altogether.
    updated = np.maximum(updated, 1e-3 * diagonal)

    _, memory, dimension = pairs.steps.shape
    weights = ratio(1.0, dot(pairs.steps, pairs.changes))
    shown = np.einsum("km,kmd,kmd->kd", weights, pairs.changes, pairs.changes)
    # Fewer than d pairs show only their share of the sum.
    shown *= (dimension / pairs.stored.clip(1, min(memory, dimension)))[:, None]
    lowered = np.clip(_DIAGONAL_SLACK * shown, updated / GROWTH, updated)
    return lowered.clip(FLAT, 1 / FLAT)


METHODS = {"tracked-lbfgs": TrackedLBFGS()}
