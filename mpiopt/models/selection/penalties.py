"""The penalties to try, which follow from the null model: that of the intercepts and offsets."""

from dataclasses import dataclass

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.errors import InputError
from mpiopt.models.selection.scales import Scales
from mpiopt.problems.glm.conditioning import column_moments
from mpiopt.problems.glm.coordinates import unknowns_by_column
from mpiopt.problems.glm.design import DenseDesign
from mpiopt.problems.glm.terms import HuberTerm, LinearTerm
from mpiopt.problems.penalty import Penalty
from mpiopt.problems.precision import DOUBLE
from mpiopt.problems.problem import Fold, Problem, column_summaries
from mpiopt.solver.constraints import with_nonsmooth
from mpiopt.solver.request import Request

LENGTH = 50

# These are glmnet's shares of the largest L1 penalty, with more rows than features and with fewer.
_NARROW_SHARE = 1e-4
_WIDE_SHARE = 1e-2
_LIKE_SIZED = 10.0  # Up to this imbalance of the features' scales, the path is glmnet's.
# The largest L1 penalty is raised by this share, so that no rounding lets a coefficient in.
_MARGIN = 1e-9
# The L2 penalties go from this multiple of the Hessian's trace to this share of one row's part.
_TRACES = 10.0
_ROW_SHARE = 1e-3
_STRAY_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class NullModel:
    """The point x (d,) whose coefficients are zero, with the mean loss and its gradient there."""

    x: Floats
    value: float
    gradient: Floats


def intercept_problem(problem: Problem, features: int) -> Problem:
    """Return the fit of a model's intercepts alone. Its `features` are the entries before them."""
    ones = (DenseDesign(np.ones((1, term.samples))) for term in problem.data_terms)
    terms = [term.with_design(own, 0) for term, own in zip(problem.data_terms, ones, strict=True)]
    no_penalty = Penalty(0.0, 0.0, 0)
    return Problem(
        terms, problem.x0[features:], penalty=no_penalty, is_convex=True, has_minimiser=True
    )


def null_model(problem: Problem, x: Floats, agents: int, fold: Fold) -> NullModel:
    """Evaluate the data's part of F at the null model `x`. Collective."""
    own = column_summaries(
        lambda term: np.append(*term.value_and_gradient(x)), problem.data_terms, len(x)
    )
    means = fold(own, np.add) / agents
    return NullModel(x, float(means[0]), means[1:])


def path_of(
    name: str,
    problem: Problem,
    null: NullModel,
    scales: Scales,
    request: Request,
    agents: int,
    fold: Fold,
) -> Floats:
    """Return the falling values of the penalty `name`, or else the run's own one. Collective."""
    if name == "l1":
        return _l1_penalties(problem, null, scales, request)
    if name == "l2":
        return _l2_penalties(problem, null, agents, fold)
    return np.array([request.l1 or problem.identity["l2"]])


def _l1_penalties(problem: Problem, null: NullModel, scales: Scales, request: Request) -> Floats:
    """Return glmnet's path, from the least penalty that keeps every coefficient at zero.

    Among features of unlike scales, it ends as if the best of them had the least scale.
    """
    assert isinstance(problem.penalty, Penalty) and problem.samples
    size = problem.penalty.size
    slopes = null.gradient
    if bounds := with_nonsmooth(problem, request).nonsmooth:
        slopes = bounds.least_subgradient(bounds.project(null.x), slopes)
    largest = (1 + _MARGIN) * abs(slopes[:size]).max(initial=0.0)
    is_wide = problem.samples < size // problem.data_terms[0].classes
    reference = largest
    if scales.imbalance > _LIKE_SIZED:
        varies = scales.spreads > 0
        steepest = (abs(slopes[:size][varies]) / scales.spreads[varies]).max()
        reference = min(largest, steepest * scales.extents[varies].min())
    return _geometric(largest, reference * (_WIDE_SHARE if is_wide else _NARROW_SHARE))


def _l2_penalties(problem: Problem, null: NullModel, agents: int, fold: Fold) -> Floats:
    """Return a path from a nearly null model to one that is hardly held back. Collective.

    A ridge penalty is a prior. At the best one, it says about as much of a coefficient as a single
    row does. So the path ends far below the curvature that a row gives to a feature of small scale.
    """
    terms = problem.data_terms
    assert isinstance(problem.penalty, Penalty)
    size = problem.penalty.size
    own = column_summaries(lambda term: _curvatures(term, null.x), terms, len(null.x))
    highest, curvatures = fold(own, np.add) / agents
    places = unknowns_by_column(problem)
    moments = column_moments(terms, places.shape[1], fold)
    squares = moments.squares + moments.weight * moments.mean**2
    if size < len(null.x):
        # The intercept takes up the columns' means. What is left of a constant is rounding.
        shares = moments.squares / squares
        for each in highest, curvatures:
            each[places] *= np.where(shares > DOUBLE**1.5, shares, 0.0)
    of_one_row = curvatures.copy()
    of_one_row[places] *= moments.largest**2 / squares
    is_used = curvatures[:size] > 0
    if not is_used.any():
        return _geometric(0.0, 0.0)
    # A few stray entries of a sparse matrix must not stretch the path.
    least = np.quantile(of_one_row[:size][is_used], _STRAY_SHARE, method="lower")
    return _geometric(_TRACES * highest[:size].sum(), _ROW_SHARE * float(least))


def _curvatures(term: LinearTerm, x: Floats) -> Floats:
    """Return a high and a low estimate of the Hessian's diagonal on the way from x, as (2, d).

    Where residuals dwarf Huber's δ, only the rows that happen to lie on the kink have curvature.
    That of reweighted least squares, ℓ′/r, bounds it over a move of any length. The low
    estimate takes that of the mean residual.
    """
    at_x = term.hessian_diagonal(x)
    if not isinstance(term, HuberTerm):
        return np.array([at_x, at_x])
    roots = np.hypot(1, term.residuals(x) / term.delta)
    typical = np.full(len(roots), len(roots) / (roots.sum() or 1.0))
    return np.array([term.diagonal_from(1 / roots), np.maximum(at_x, term.diagonal_from(typical))])


def _geometric(largest: float, least: float) -> Floats:
    if not 0 < least < largest < np.inf:
        cause = "no feature can lower the loss"
        if not np.isfinite(largest):
            cause = "the features are too large; try `scale`"
        raise InputError(f"there is no penalty to choose by cross-validation: {cause}")
    return np.geomspace(largest, least, LENGTH)
