"""``tracked-compressed``: limited-memory BFGS that starts from a compressed Hessian.

Arrays of the agents have a rows on a rank, and those of the roots have k.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from mpiopt.arrays import Floats, dot
from mpiopt.curvature.limited_memory import two_loop
from mpiopt.curvature.preconditioners import best_factor, blends, factor_solve, woodbury
from mpiopt.methods.base import MIXINGS, Context, Traits
from mpiopt.methods.settings import setting
from mpiopt.methods.tracked.acceptance import Trial
from mpiopt.methods.tracked.lbfgs import bits_votes, lengthened
from mpiopt.methods.tracked.messages import RoundPlan
from mpiopt.methods.tracked.pairs import Pairs, secant_pair
from mpiopt.methods.tracked.sketches import LocalHessians, Sketch, entrywise_mean, low_rank_mean
from mpiopt.methods.tracked.state import TrackedState
from mpiopt.methods.tracked.trust_region import TrackedMethod
from mpiopt.network.mixing.compression import Compressor, LowRank, TopK
from mpiopt.triangles import triangle_of

# Beyond this dimension, ``lowrank`` forms no d × d matrix if the objective lets it do without.
_MATRICES_UP_TO = 1000
# The Hessian changes fast at first and then hardly at all, so the intervals grow.
_REFRESHES = frozenset(3**power for power in range(1, 40))
_NEW_PATTERN_FROM = 81  # In a run this long, other entries may have become the largest.
_TEST_PAIRS = 5  # The number of recent pairs by which the blends are compared.
_FEWEST_PAIRS = 40
_MOST_PAIRS = 300
_FIRST_BITS = 16  # Steps and changes of the gradient start in single precision.


@dataclass(frozen=True)
class Dense:
    """Each root's equilibrated matrix as a packed Cholesky factor, of shape (k, d(d + 1)/2)."""

    factor: Floats

    def solve(self, vectors: Floats) -> Floats:
        solutions = map(factor_solve, self.factor, vectors)
        return np.reshape(list(solutions), vectors.shape)


@dataclass(frozen=True)
class Factored:
    """Each root's equilibrated matrix by its inverse I/e − WᵀW: e is (k, 1), W (k, r, d)."""

    remainder: Floats
    vectors: Floats

    def solve(self, vectors: Floats) -> Floats:
        solutions = vectors / self.remainder
        for solution, basis, vector in zip(solutions, self.vectors, vectors, strict=True):
            solution -= (basis @ vector) @ basis
        return solutions


@dataclass(frozen=True)
class Preconditioned:
    """The inverse Hessian model H: the BFGS update of H⁰ = γ B⁻¹ by the last m `pairs`.

    Attributes
    ----------
    metric, matrix
        The diagonal D of B, of shape (k, d), and D^(-1/2) B D^(-1/2).
    scale
        γ, of shape (k,).
    """

    pairs: Pairs
    metric: Floats
    matrix: Dense | Factored
    scale: Floats

    def solve(self, vectors: Floats) -> Floats:
        """Return B⁻¹v for each root's row v of `vectors`."""
        unit = self.metric**-0.5
        return unit * self.matrix.solve(unit * vectors)


@dataclass(frozen=True)
class CompressedState(TrackedState[Preconditioned]):
    """A tracked method's state, and the `sketch` for the next refresh."""

    sketch: Sketch


@dataclass(frozen=True)
class TrackedCompressed(TrackedMethod[Preconditioned]):
    """Steps s = −H g by L-BFGS, from a matrix B that is refreshed at ever longer intervals.

    B blends the compressed mean Hessian with the root's own, which costs no traffic. The recent
    pairs decide on the blend, so a root whose data are unlike the others' relies on the mean.
    """

    memory: int | None = setting(
        None, "the number of pairs kept (40 to 300, by the dimension)", at_least=1, at_most=1000
    )
    accuracy: float = setting(
        1e-4, "the disagreement that gossip or chebyshev may leave", at_least=1e-12, at_most=0.5
    )
    own_hessian: bool = setting(True, "let a root blend its own Hessian into the compressed one")

    @property
    def traits(self) -> Traits:
        return Traits(
            memory="O(d²), or O(md) with lowrank",
            message="d, and now and then a compressed Hessian",
            needs=("hessian",),
            mixers=("tree", "chebyshev", "gossip"),
            one_way=MIXINGS,
            resends=True,
            compress="lowrank:3",
            matrices=5,
            pooled_matrices=2,
            monitor_every=1,
            max_iter=20_000,
            patience=200,
        )

    def is_matrix_free(
        self, compressor: Compressor | None, dimension: int, offers: frozenset[str]
    ) -> bool:
        """Whether it works from the Hessians' diagonals and products alone, in O(d) memory."""
        if not isinstance(compressor, LowRank):
            return False
        if not {"hessian_vector", "hessian_diagonal"} <= offers:
            return False
        return not (self.own_hessian and "hessian" in offers and dimension <= _MATRICES_UP_TO)

    def start_at(self, context: Context, x: Floats) -> CompressedState:
        local = self._local_hessians(context, x, None)
        pairs = Pairs.empty(len(context.mixer.roots), self._memory(x.shape[1]), x.shape[1])
        sketch, matrix = self._matrix(context, local, Sketch.first(context, local), pairs)
        metric = local.metric[context.mixer.roots]
        model = Preconditioned(pairs, metric, matrix, np.ones(len(metric)))
        state = self.start_with(context, x, lambda context, start: model)
        return CompressedState(**vars(state), sketch=sketch)

    def step(
        self, context: Context, state: TrackedState[Preconditioned], iteration: int
    ) -> TrackedState[Preconditioned]:
        assert isinstance(state, CompressedState)
        if iteration in _REFRESHES:
            state = self._refreshed(context, state, iteration)
        stepped = super().step(context, state, iteration)
        if not state.plan.restores_consensus:
            return stepped
        # The agents have only mixed, and propose the rejected step again. It must not grow, and
        # as they now agree on x, a second rejection must cut it back.
        region = stepped.regions.rows
        model = replace(region.model, scale=state.regions.rows.model.scale)
        region = replace(region, model=model, consensus_error_bound=np.zeros_like(region.radius))
        return replace(stepped, regions=replace(stepped.regions, rows=region))

    def first_plan(self, context: Context) -> RoundPlan:
        return RoundPlan.first(refresh=False, bits=_FIRST_BITS)

    def refresh_votes(
        self, context: Context, model: Preconditioned, trial: Trial, iteration: int
    ) -> Floats:
        # A refresh takes exchanges of its own, so no trial brings curvature.
        return np.array([np.zeros(len(trial.x)), bits_votes(trial, model.metric)])

    def updated_model(
        self, context: Context, model: Preconditioned, trial: Trial
    ) -> Preconditioned:
        change, is_pair = secant_pair(trial, model.metric)
        pairs = model.pairs.appended(trial.step, change, is_pair)
        # γ = sᵀy / yᵀB⁻¹y is (7.20) of Nocedal and Wright, in the metric B.
        fitted = dot(trial.step, change) / dot(change, model.solve(change))
        scale = np.where(is_pair, fitted, lengthened(model.scale, trial))
        return replace(model, pairs=pairs, scale=scale)

    def solve_subproblem(
        self, context: Context, model: Preconditioned, gradient: Floats, radius: Floats
    ) -> Floats:
        def initial(vectors: Floats) -> Floats:
            return model.scale[:, None] * model.solve(vectors)

        pairs = model.pairs
        return -two_loop(gradient, pairs.steps, pairs.changes, pairs.oldest_first, initial)

    def quadratic_form(self, model: Preconditioned, vectors: Floats) -> Floats:
        # The roots' proposals differ by design, since their matrices do. Only what the mixing
        # leaves of that difference is an error.
        return self.accuracy * dot(model.metric, vectors**2) / model.scale

    def _memory(self, dimension: int) -> int:
        """Pairs cost no traffic, and must hold what the compression loses, so many are kept."""
        if self.memory is not None:
            return self.memory
        if dimension > _MATRICES_UP_TO:
            return _FEWEST_PAIRS
        return min(max(2 * dimension, _FEWEST_PAIRS), _MOST_PAIRS)

    def _refreshed(
        self, context: Context, state: CompressedState, iteration: int
    ) -> CompressedState:
        """Return the state with B made anew at the accepted iterate. Collective."""
        region = state.regions.rows
        local = self._local_hessians(context, state.x, state.trial_point - state.x)
        if isinstance(context.compressor, TopK) and iteration >= _NEW_PATTERN_FROM:
            sketch = Sketch.first(context, local)
        else:
            sketch = state.sketch.shared(context.mixer)
        sketch, matrix = self._matrix(context, local, sketch, region.model.pairs)
        model = replace(region.model, metric=local.metric[context.mixer.roots], matrix=matrix)
        regions = replace(state.regions, rows=replace(region, model=model))
        return replace(state, regions=regions, sketch=sketch)

    def _local_hessians(self, context: Context, x: Floats, step: Floats | None) -> LocalHessians:
        is_matrix_free = self.is_matrix_free(context.compressor, x.shape[1], context.offers)
        return LocalHessians(context, x, step, is_formed=not is_matrix_free)

    def _matrix(
        self, context: Context, local: LocalHessians, sketch: Sketch, pairs: Pairs
    ) -> tuple[Sketch, Dense | Factored]:
        """Return the sketch for the next refresh, and the roots' equilibrated B. Collective."""
        if not isinstance(context.compressor, LowRank):
            means = entrywise_mean(context, local, sketch)
            return sketch, self._blended(context, local, means, pairs)
        sketch, factors, remainders = low_rank_mean(context.mixer, local, sketch)
        if not local.packed.size:
            # With fewer rows than unknowns, most eigenvalues are the penalty's. An uneven
            # remainder would spread that cluster, which a few pairs cannot undo.
            remainders = remainders.mean(axis=1, keepdims=True)
            vectors = np.reshape(list(map(woodbury, factors, remainders)), factors.shape)
            return sketch, Factored(remainders, vectors)
        triangle = triangle_of(remainders.shape[1])
        means = np.empty((len(factors), triangle.entries))
        for mean, factor in zip(means, factors, strict=True):
            mean[:] = triangle.pack(factor.T @ factor)
        means[:, triangle.diagonal] += remainders
        return sketch, self._blended(context, local, means, pairs)

    def _blended(
        self, context: Context, local: LocalHessians, means: Floats, pairs: Pairs
    ) -> Dense:
        """Blend each root's own Hessian into its row of `means`, as the recent `pairs` favour."""
        factor = np.empty_like(means)
        for row, root in enumerate(context.mixer.roots):
            steps, changes = pairs.newest(row, _TEST_PAIRS)
            candidates: Iterable[Floats] = [means[row]]
            if self.own_hessian:
                own = local.packed[root]
                candidates = blends(means[row], own, steps.shape[1], is_tested=len(steps) > 0)
            scales = np.sqrt(local.metric[root])
            factor[row] = best_factor(candidates, steps * scales, changes / scales)
        return Dense(factor)


METHODS = {"tracked-compressed": TrackedCompressed()}
