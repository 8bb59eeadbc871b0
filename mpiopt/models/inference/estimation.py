"""What the agents' sums say of a fit: its covariance, its residuals, and what it leaves open."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpiopt.arrays import Bools, Floats
from mpiopt.data.scaling import Moments, Scaling, moments
from mpiopt.models.inference.covariance import (
    Columns,
    Sandwich,
    free_columns,
    sandwich,
    undetermined,
)
from mpiopt.models.inference.families import Family
from mpiopt.models.inference.leverage import EffectiveClusters, effective_clusters
from mpiopt.models.null_model import Outcomes
from mpiopt.problems.glm.conditioning import ColumnTransform, column_moments
from mpiopt.problems.glm.coordinates import Coordinates
from mpiopt.problems.glm.terms import LinearTerm
from mpiopt.problems.nonsmooth import Nonsmooth
from mpiopt.problems.problem import Fold

# A fit is exact if its working residuals are below the first share of the spread of its margins,
# or the second of their size. The solver or rounding has then made them, and not the data.
_OF_SPREAD = 1e-9
_OF_SIZE = 1e-15


@dataclass(frozen=True, eq=False)
class Study:
    """What all ranks know of a fit with d coefficients before it is solved.

    Attributes
    ----------
    kind
        ``model``, ``robust`` or ``site``.
    is_tuned
        Whether cross-validation on the same rows has chosen a penalty.
    features, references
        The names of the coefficients but for the intercept, and of the levels that have none.
    rows, weight, sites
        The number of rows, their total weight, and the number of agents that have any.
    is_dealt
        Whether the rows of one data set were dealt out to the agents.
    """

    kind: str
    family: Family
    l2: float
    is_tuned: bool
    scaling: Scaling
    features: list[str]
    references: list[str]
    rows: int
    weight: float
    agents: int
    sites: int
    is_dealt: bool
    dimension: int

    @cached_property
    def to_units(self) -> sparse.csr_array:
        """The matrix (d, d) that maps x to the coefficients in the data's own units."""
        count = len(self.features)
        matrix = sparse.eye_array(self.dimension, format="lil")
        if self.scaling.spread is not None:
            matrix[range(count), range(count)] = 1 / self.scaling.spread
            if self.scaling.centre is not None:
                matrix[count, :count] = -self.scaling.centre / self.scaling.spread
        return matrix.tocsr()

    def sizes_in_units(self, sizes: Floats) -> Floats:
        """Return roughly the columns' sizes in the data's units, given their scaled `sizes`."""
        count = len(self.features)
        sizes = sizes.copy()
        if self.scaling.spread is not None:
            sizes[:count] *= self.scaling.spread
        if self.scaling.centre is not None:
            sizes[:count] = np.hypot(sizes[:count], self.scaling.centre)
        return sizes


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the sums show at one x. Masks and vectors have shape (d,).

    Attributes
    ----------
    covariance
        Shape (d, d), in the data's units. The masks say where it has no meaning.
    variance_ratios
        Its diagonal, over what that would be if every row had the mean squared residual.
    clusters
        On how many sites (for ``site``) or rows that diagonal rests. None for ``model``.
    distance
        The length of the Newton step that is left, in such standard errors.
    is_held, is_at_bound
        The coefficients that a bound or the L1 penalty keeps from moving, and those at a bound.
    is_collinear, is_separated
        Those that no row determines, and those that only perfectly predicted rows do.
    rank, degrees_of_freedom
        The number of independent columns that are not held, and the rows less that.
    pearson
        Pearson's χ².
    has_constant
        Whether a column, such as the intercept, has one value in all rows and is not zero.
    """

    covariance: Floats
    variance_ratios: Floats
    clusters: EffectiveClusters | None
    distance: float
    has_l1: bool
    is_held: Bools
    is_at_bound: Bools
    is_collinear: Bools
    is_separated: Bools
    rank: int
    degrees_of_freedom: int
    deviance: float
    null_deviance: float
    pearson: float
    dispersion: float
    is_exact: bool
    has_constant: bool
    has_fractional_weights: bool


class _Rows(NamedTuple):
    """One agent's rows at the fit: w, y, η, and ℓ, ℓ′, ℓ″ and E ℓ″, each of shape (n,)."""

    weights: Floats
    targets: Floats
    margins: Floats
    values: Floats
    slopes: Floats
    curvatures: Floats
    expected: Floats


class _Totals(NamedTuple):
    """Sums over all rows. `_totals` has their terms."""

    deviance: float
    pearson: float
    squared_slopes: float
    information: float
    target: float
    fractional_weights: float


def estimate(
    study: Study, terms: Sequence[LinearTerm], x: Floats, nonsmooth: Nonsmooth | None, fold: Fold
) -> Estimate:
    """Return what the local agents' `terms` and all others' show at x. Collective."""
    family = study.family
    size = len(x)
    nonsmooth = nonsmooth or Nonsmooth(
        np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
    )
    is_held = nonsmooth.is_at_kink(x)
    ridge = study.weight * study.l2 * (np.arange(size) < len(study.features))
    outcomes = [_outcomes(term, study) for term in terms]
    weights = [own.weights for own in outcomes]

    columns = Columns(terms, size, fold)
    plain = columns.transform(weights)
    sizes = study.sizes_in_units(plain.sizes)
    rows = _rows_at(x, columns, plain, outcomes, family)
    totals = _Totals(*fold([_totals(own) for own in rows], np.add).tolist())
    if is_held.any():
        columns = free_columns(terms, ~is_held, fold)
        plain = columns.transform(weights)
    rank = int((~plain.is_redundant).sum())
    dispersion = family.dispersion(totals.pearson, study.rows - rank)

    free_to_units = study.to_units @ sparse.diags_array(1.0 * ~is_held)

    def left_open(transform: ColumnTransform) -> Bools:
        return undetermined(transform, free_to_units, sizes) & ~is_held

    is_collinear = left_open(plain)
    is_separated = np.zeros(size, bool)
    # A penalty keeps the coefficients finite.
    may_separate = not (study.l2 or nonsmooth.l1.any())
    if may_separate and (
        remaining := _unsaturated(rows, family, totals.target / study.weight, fold)
    ):
        unsaturated = columns.transform(remaining)
        if (~unsaturated.is_redundant).sum() < rank:
            weights = remaining
            is_separated = left_open(unsaturated) & ~is_collinear
            # A level may be both, as in a full set of indicators.
            is_separated |= unsaturated.is_redundant & ~plain.is_redundant

    parts = _sandwich(study, columns, rows, weights, ridge * ~is_held)
    # The scores' variance for each unit of information.
    noise = float(np.divide(totals.squared_slopes, totals.information))
    covariance, inverse_diagonal = parts.mapped(study.to_units)
    clusters = None
    if study.kind == "model":
        noise = dispersion
        covariance *= dispersion
    else:
        clusters = effective_clusters(study.kind, parts, study.to_units, fold)
    penalty_slopes = ridge * x + study.weight * nonsmooth.l1 * np.sign(x)
    whole = column_moments(terms, size, fold)
    return Estimate(
        covariance=covariance,
        variance_ratios=covariance.diagonal() / (noise * inverse_diagonal),
        clusters=clusters,
        distance=float(np.sqrt(np.divide(parts.decrement(penalty_slopes * ~is_held), noise))),
        has_l1=bool(nonsmooth.l1.any()),
        is_held=is_held,
        is_at_bound=nonsmooth.is_at_bound(x),
        is_collinear=is_collinear | (left_open(parts.transform) & ~is_separated),
        is_separated=is_separated,
        rank=rank,
        degrees_of_freedom=study.rows - rank,
        deviance=totals.deviance if family.has_likelihood else math.nan,
        null_deviance=family.null_deviance(outcomes, fold),
        pearson=totals.pearson,
        dispersion=dispersion,
        is_exact=family.name != "logistic" and _is_exact(rows, fold),
        has_constant=bool(((whole.squares == 0) & (whole.mean != 0)).any()),
        has_fractional_weights=totals.fractional_weights > 0,
    )


def _unsaturated(
    agents: Sequence[_Rows], family: Family, mean_target: float, fold: Fold
) -> list[Floats] | None:
    """Return weights of zero for the perfectly predicted rows, or None if no agent has any.

    Under separation those rows' information vanishes, and the others determine what they can.
    Collective.
    """
    weights = [
        rows.weights * ~family.saturated(rows.targets, rows.slopes, mean_target) for rows in agents
    ]
    return weights if fold([not own.all() for own in weights], max) else None


def _sandwich(
    study: Study, columns: Columns, agents: Sequence[_Rows], weights: list[Floats], ridge: Floats
) -> Sandwich:
    """Return the study's kind of sandwich for rows with these `weights`. Collective."""
    slopes = []
    curvatures = []
    for rows, own in zip(agents, weights, strict=True):
        slopes.append(own * rows.slopes)
        curvatures.append(own * (rows.expected if study.kind == "model" else rows.curvatures))
    return sandwich(study.kind, columns, slopes, curvatures, ridge, study.sites)


def _outcomes(term: LinearTerm, study: Study) -> Outcomes:
    """Return a term's rows, with weights that add up to the data's total and not to N."""
    return Outcomes.of(term.targets, term.weights * (study.weight / study.agents), term.offsets)


def _rows_at(
    x: Floats,
    columns: Columns,
    transform: ColumnTransform,
    outcomes: Sequence[Outcomes],
    family: Family,
) -> list[_Rows]:
    """Evaluate the rows. The margins come as (A T)(T⁻¹x), whose terms do not cancel."""
    z = Coordinates(transform, np.arange(len(x))[None]).from_user(x)
    rows = []
    for design, own in zip(columns.designs(transform), outcomes, strict=True):
        margins = design.margins(z) + own.offsets
        values, slopes, curvatures = family.loss(margins, own.targets)
        expected = family.expected_curvatures(margins, curvatures)
        rows.append(_Rows(own.weights, own.targets, margins, values, slopes, curvatures, expected))
    return rows


def _totals(rows: _Rows) -> Floats:
    weights = rows.weights
    # Both underflow in a row that is predicted perfectly.
    pearson = np.where(rows.slopes == 0, 0.0, rows.slopes**2 / rows.expected)
    totals = _Totals(
        deviance=2 * float(weights @ rows.values),
        pearson=float(weights @ pearson),
        squared_slopes=float(np.square(weights * rows.slopes).sum()),
        information=float(weights @ rows.curvatures),
        target=float(weights @ rows.targets),
        fractional_weights=float((abs(weights - np.rint(weights)) > 1e-9 * weights).sum()),
    )
    return np.array(totals, float)


def _is_exact(agents: Sequence[_Rows], fold: Fold) -> bool:
    """Whether the working residuals ℓ′/E ℓ″ are too small to be the data's. Collective."""
    own = [
        moments(np.c_[rows.margins, rows.slopes / rows.expected], rows.weights) for rows in agents
    ]
    whole = fold(own, Moments.merge)
    spreads = np.sqrt(whole.squares / whole.weight)
    size, residual = np.hypot(whole.mean, spreads)
    return bool(residual <= _OF_SPREAD * spreads[0] + _OF_SIZE * size < math.inf)
