"""The random linear models with an L1 penalty or bounds, and a judge of their results.

The judge goes on from a result by an active-set method in extended precision, without mpiopt. So a
better point stands behind each false convergence.
"""

from dataclasses import dataclass, replace

import numpy as np

import mpiopt
from tests.support import linear_judge, random_designs, wide_designs
from tests.support.linear_judge import as_matrix, as_vector, orthogonalise
from tests.support.losses import terms
from tests.support.random_designs import pick
from tests.support.verdicts import TOLERANCE, Judgement, Verdict

_PATHS = {"tree": {}, "chebyshev": {"mixing": "chebyshev"}, "lbfgs": {"method": "tracked-lbfgs"}}
_MOST_ITERATIONS = 3000
_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class Case:
    """A `smooth` case with an L1 penalty, and a bound for each entry of x."""

    smooth: random_designs.Case
    l1: float
    lower: np.ndarray
    upper: np.ndarray

    def __getattr__(self, name):
        if name == "smooth":
            raise AttributeError(name)
        return getattr(self.smooth, name)

    def __str__(self):
        bounded = (np.isfinite(self.lower) | np.isfinite(self.upper)).sum()
        return f"{self.smooth}, l1 {self.l1:.1e}, {bounded} bounded"


def draw(seed, wide=False):
    """Return the case with this number. Its penalty and bounds are of the sizes that matter."""
    smooth = (wide_designs if wide else random_designs).draw(seed)
    rng = np.random.default_rng([seed, 2])
    if wide:
        smooth = replace(smooth, l2=pick(rng, (0.0, smooth.l2)), path=pick(rng, tuple(_PATHS)))
    outputs = int(smooth.labels.max()) + 1 if smooth.loss == "softmax" else 1
    size = outputs * smooth.features.shape[1]
    lower = np.full(outputs * smooth.design.shape[1], -np.inf)
    upper = -lower
    spreads = smooth.features.std(axis=0)
    target = smooth.labels.std() if smooth.loss in ("squares", "huber", "poisson") else 0.5
    slope = min(target, smooth.delta) if smooth.loss == "huber" else target

    l1 = 0.0
    kind = pick(rng, ("l1", "l1", "both") if wide else ("l1", "l1", "bounds", "bounds", "both"))
    if kind != "bounds":
        least = -2.5 if wide else -5
        l1 = float(slope * (pick(rng, spreads) or 1.0) * 10 ** rng.uniform(least, 0))
    if kind != "l1":
        unit = 1.0 if smooth.loss == "poisson" else target
        sizes = np.tile(0.3 * unit / np.where(spreads > 0, spreads, 1.0), outputs)
        is_sign = rng.random() < 0.4
        lower[:size] = np.where(rng.random(size) < 0.7, 0.0 if is_sign else -sizes, -np.inf)
        if not is_sign:
            upper[:size] = np.where(rng.random(size) < 0.7, sizes * rng.random(size), np.inf)
    return Case(smooth, l1, lower, upper)


def solve(case, max_iter=_MOST_ITERATIONS):
    """Fit the case with `mpiopt.fit`."""
    loss = f"huber:{case.delta}" if case.loss == "huber" else case.loss
    names = ("l1", "l2", "lower", "upper", "intercept", "agents", "graph", "partition")
    keywords = {name: getattr(case, name) for name in names} | _PATHS[case.path]
    return mpiopt.fit(case.features, case.labels, loss=loss, max_iter=max_iter, **keywords)


def solve_as_user(case):
    """Pass the case to `mpiopt.solve`, with objectives that fail beyond the bounds."""

    def guarded(function):
        def call(x):
            if (x < case.lower).any() or (x > case.upper).any():
                crossed.append(x)
            return function(x)

        return function and call

    crossed = []
    objectives = [
        mpiopt.Objective(guarded(each.value), guarded(each.gradient), guarded(each.hessian))
        for each in random_designs.objectives(case.smooth)
    ]
    keywords = {"l1": case.l1, "lower": case.lower, "upper": case.upper, "graph": case.graph}
    with np.errstate(all="ignore"):
        result = mpiopt.solve(
            objectives,
            0 * case.upper.clip(max=1),
            **keywords,
            **_PATHS[case.path],
            max_iter=_MOST_ITERATIONS,
        )
    assert not crossed, f"an objective was called beyond the bounds, at {crossed[0]}"
    return result


def judge(case, result):
    """Judge a result. A user's own objective has no intercept, and so a penalty on every entry."""
    weights = np.full(len(result.x), case.l1)
    if result.model is not None:
        weights[np.size(result.model["coefficients"]) :] = 0.0
    assert (case.lower <= result.x).all() and (result.x <= case.upper).all()

    value = _objective(case, weights, result.x)
    best = _descended(case, weights, result.x)
    size = max(abs(value), np.finfo(float).tiny)
    gap = (value - _objective(case, weights, best)) / size
    excused = linear_judge.rounding(case.smooth, best) / size
    worst_case = np.sqrt(len(case.labels)) * linear_judge.rounding(case.smooth, result.x)
    if result.status != "converged":
        is_refused = result.reason in ("separation", "plateau") and _may_recede(case, weights)
        verdict = Verdict.RIGHTLY_REFUSED if is_refused else Verdict.UNSOLVED
    elif not gap <= TOLERANCE + excused:
        verdict = Verdict.FALSE_CONVERGENCE
    elif abs(result.objective - value) > TOLERANCE * size + worst_case:
        verdict = Verdict.FALSE_OBJECTIVE
    else:
        verdict = Verdict.SOLVED
    return Judgement(verdict, float(gap), float(excused))


def _may_recede(case, weights):
    return not weights.any() and not linear_judge.has_minimiser(case.smooth)


def _objective(case, weights, x):
    return linear_judge.objective(case.smooth, x) + weights @ abs(np.longdouble(x))


def _descended(case, weights, x):
    """Take Newton steps on the free entries, and free one more whenever they gain nothing."""
    x = np.longdouble(x)
    for _ in range(_ROUNDS):
        gradient, root = _derivatives(case.smooth, x)
        right = np.where(x < case.upper, gradient + np.where(x < 0, -weights, weights), np.inf)
        left = np.where(x > case.lower, gradient + np.where(x > 0, weights, -weights), -np.inf)
        slopes = np.maximum(left, 0) + np.minimum(right, 0)
        is_free = (case.lower < x) & (x < case.upper) & ((x != 0) | (weights == 0))
        steepness = abs(slopes) / np.linalg.norm(root, axis=0).clip(1e-300) * ~is_free
        entering = [[entry] for entry in np.argsort(-steepness)[:8] if steepness[entry] > 0]
        faces = ([*np.flatnonzero(is_free), *entry] for entry in ([], *entering))
        moves = (_newton_move(case, weights, x, slopes, root, face) for face in faces if face)
        lower = next((point for point in moves if point is not None), None)
        if lower is None:
            break
        x = lower
    return x


def _derivatives(case, x):
    """Return the gradient of the smooth part of F, and a root R of its Hessian RᵀR."""
    coefficients = as_matrix(case, x)
    with np.errstate(all="ignore"):
        at = terms(case.loss, case.design @ coefficients, case.labels, case.delta)
    rows = len(case.labels)
    gradient = case.design.T @ at.slopes / rows + case.penalties[:, None] * coefficients
    of_loss = np.einsum("np,nkc->nkpc", case.design, at.roots).reshape(-1, x.size) / np.sqrt(rows)
    of_penalty = np.diag(np.repeat(np.sqrt(case.penalties), coefficients.shape[1]))
    order = as_vector(case, np.arange(x.size).reshape(coefficients.shape))
    return as_vector(case, gradient), np.vstack([of_loss, of_penalty])[:, order]


def _newton_move(case, weights, x, slopes, root, face):
    """Return a lower point along the Newton step on the `face`, up to its first kink, or None."""
    columns = root[:, face]
    # The damping gives a long step along a direction that has a slope and no curvature.
    damping = np.diag(1e-13 * np.linalg.norm(columns, axis=0).clip(1e-100))
    _, transform = orthogonalise(np.vstack([columns[columns.any(axis=1)], damping]))
    step = np.zeros_like(x)
    step[face] = -transform @ (transform.T @ slopes[face])
    ends = np.where(step > 0, case.upper, case.lower).astype(np.longdouble)
    crosses_zero = (weights > 0) & (x * step < 0)
    ends = np.where(crosses_zero & (np.sign(ends) != np.sign(x)), 0, ends)
    with np.errstate(all="ignore"):
        reaches = np.where(step != 0, (ends - x) / step, np.inf)
        value = _objective(case, weights, x)
        share = min(1, reaches.min())
        while -share * (slopes @ step) > 1e-15 * abs(value):
            point = np.where(reaches <= share, ends, x + share * step)
            if _objective(case, weights, point) < value - 1e-16 * abs(value):
                return point
            share /= 4
    return None
