"""Choosing coordinates in which a linear model is well conditioned.

A column of dates beside an intercept makes a Hessian whose condition number is beyond double
precision, although the data determine the fit well. So the design A is replaced by A T, in which
each troublesome column is what is left of it once the others have been taken out:

1. A column far from unit size is scaled.
2. A column whose mean dwarfs its spread is centred. That needs only the columns' moments.
3. A column that is nearly a combination of others is orthogonalised against them. That needs the
   Gram matrix, and is skipped where the penalty bounds the condition number anyway.

Every other column stays as it is, so sparse data stay sparse. Means and sizes weigh each row as F
does. Sizes include the penalty: they are those of the columns of A stacked on the root of the
penalty's Hessian.

A column whose coefficient has a bound or an L1 penalty is never taken out of another. So that
coefficient is only scaled, by a power of two, and its zeros and bounds stay exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from mpiopt.arrays import Bools, Floats, Ints
from mpiopt.data.scaling import Moments
from mpiopt.problems.glm.accurate import power_of_two
from mpiopt.problems.glm.terms import LinearTerm
from mpiopt.problems.precision import DOUBLE
from mpiopt.problems.problem import Fold, column_summaries
from mpiopt.triangles import triangle_of

_ORDINARY_SIZES = (2.0**-20, 2.0**20)
_OFFSET = 4.0  # A column is centred if its mean is this many times its spread.
GRAM_UP_TO = 1000  # columns
# A penalty of this share of every column's squared size makes the Gram matrix unnecessary.
_AMPLE_PENALTY = 1e-8
# A column is orthogonalised if the others explain all but this share of its squared size.
_INDEPENDENT = 1e-4
# A Gram matrix shows about six digits of a dependence, so a few passes reach the data's rounding.
_PASSES = 6
# A combination of columns is zero if it is as small as this many roundings of its terms.
_ROUNDINGS = 4.0


@dataclass(frozen=True, eq=False)
class ColumnTransform:
    """The change from the design A, of p columns, to A T.

    Attributes
    ----------
    matrix
        T, of shape (p, p). It is invertible.
    is_redundant
        Shape (p,). Such a column of A T is zero but for rounding, and is made exactly zero. Its
        column of T says which columns of A are collinear.
    sizes
        The weighted root mean square of each column of A, of shape (p,).
    """

    matrix: sparse.csr_array
    is_redundant: Bools
    sizes: Floats

    @property
    def for_design(self) -> sparse.csr_array:
        """T without its redundant columns."""
        return sparse.csr_array(self.matrix @ sparse.diags_array(1.0 * ~self.is_redundant))

    @property
    def is_identity(self) -> bool:
        return not (self.for_design != sparse.eye_array(len(self.sizes))).nnz

    def collinear_sets(self) -> list[list[int]]:
        """Return, for each redundant column, the columns that it depends on and then itself."""
        sets = []
        for column in np.flatnonzero(self.is_redundant).tolist():
            terms = abs(self.matrix[:, [column]].toarray()[:, 0]) * self.sizes
            others = np.flatnonzero(terms > 1e-10 * terms.max()).tolist()
            sets.append([*(other for other in others if other != column), column])
        return sets


def find_transform(
    terms: Sequence[LinearTerm],
    penalties: Floats,
    agents: int,
    fold: Fold,
    gram_up_to: int = GRAM_UP_TO,
    is_smooth: Bools | None = None,
) -> ColumnTransform:
    """Return T for the local agents' `terms` and each column's penalty weight (p,). Collective.

    Every rank gets the first rank's T to the bit, however its own processor rounds. More than
    `gram_up_to` columns are only scaled and centred. A column `is_smooth` (p,) if its coefficient
    has neither a bound nor an L1 penalty, and by default all are.
    """

    def agreed(transform: ColumnTransform) -> ColumnTransform:
        return fold([transform], lambda first, _: first)

    if is_smooth is None:
        is_smooth = np.ones(len(penalties), bool)
    moments = column_moments(terms, len(penalties), fold)
    transform, centred_sizes = _centring(moments, penalties, is_smooth)
    has_penalty = penalties > 0
    is_bounded = (penalties >= _AMPLE_PENALTY * centred_sizes**2)[has_penalty].all()
    if len(penalties) > gram_up_to or (is_bounded and has_penalty.any()):
        return agreed(transform)

    # A constant last column, such as the intercept, comes first and so is never the one to go.
    order = np.roll(np.arange(len(penalties)), int(moments.squares[-1] == 0))
    for _ in range(_PASSES):
        grams = [term.design.times(transform.for_design).gram(term.weights) for term in terms]
        gram = triangle_of(len(penalties)).unpack(fold(grams, np.add)) / agents
        improved = agreed(_orthogonalised(transform, gram, penalties, order, is_smooth))
        is_settled = not (improved.matrix != transform.matrix).nnz
        transform = improved
        if is_settled:
            break
    return transform


def column_moments(terms: Sequence[LinearTerm], width: int, fold: Fold) -> Moments:
    """Return the weighted moments of all agents' `width` columns. Collective."""
    own = column_summaries(lambda term: term.design.moments(term.weights), terms, width)
    return fold(own, Moments.merge)


def _centring(
    moments: Moments, penalties: Floats, is_smooth: Bools
) -> tuple[ColumnTransform, Floats]:
    """Return the T that scales and centres, and the columns' sizes after centring alone."""
    mean = moments.mean
    spread = np.sqrt(moments.squares / moments.weight)
    # Squares overflow and underflow long before the entries do.
    is_extreme = (moments.largest > 1e140) | (moments.largest < 1e-140) | ~np.isfinite(spread)
    spread = np.where(is_extreme, np.maximum(moments.largest, abs(mean)), spread)
    sizes = np.hypot(mean, spread)
    offsets = np.nan_to_num(abs(mean) / np.hypot(spread, np.sqrt(penalties)), posinf=np.inf)

    # The most nearly constant column takes up the others' means. An intercept, the last, wins ties.
    is_offset = abs(mean) > _OFFSET * np.hypot(spread, np.sqrt(penalties))
    ranks = np.where(is_smooth, offsets, -1.0)
    anchor = int(ranks.argmax())
    if ranks[-1] == ranks[anchor]:
        anchor = len(mean) - 1
    is_offset &= offsets <= ranks[anchor]
    is_offset[anchor] = False
    centred = np.flatnonzero(is_offset)
    multiples = -mean[centred] / mean[anchor]
    shape = (len(mean), len(mean))
    places = (np.full(len(centred), anchor), centred)
    matrix = sparse.eye_array(len(mean)) + sparse.csr_array((multiples, places), shape)

    centred_sizes = sizes.copy()
    centred_sizes[centred] = np.hypot(spread[centred], multiples * spread[anchor])
    scales = _scales(np.hypot(centred_sizes, np.sqrt(penalties)))
    matrix = sparse.csr_array(matrix @ sparse.diags_array(scales))
    # A checkpoint gives it back in this order, on which the rounding of its products depends.
    matrix.sort_indices()
    return ColumnTransform(matrix, np.zeros(len(mean), bool), sizes), centred_sizes


def _scales(sizes: Floats) -> Floats:
    """Return the powers of two that bring extraordinary `sizes` to about 1."""
    least, most = _ORDINARY_SIZES
    return np.where((sizes < least) | (sizes > most), 1 / power_of_two(sizes), 1.0)


def _orthogonalised(
    transform: ColumnTransform, gram: Floats, penalties: Floats, order: Ints, is_smooth: Bools
) -> ColumnTransform:
    """Improve T by one pass, from the Gram matrix (p, p) of A T.

    Of columns that depend on each other, the last in `order` is the one that is changed.
    """
    matrix = transform.matrix.toarray()
    gram = gram + matrix.T @ (penalties[:, None] * matrix)
    if not np.isfinite(gram).all():
        return transform
    sizes = np.sqrt(gram.diagonal())
    # What is left of a column once the terms of its combination have cancelled.
    shares = np.nan_to_num(sizes / (transform.sizes @ abs(matrix)))
    is_redundant = transform.is_redundant.copy()
    if not penalties.any():
        is_redundant |= shares <= _ROUNDINGS * DOUBLE

    # A column that has lost many digits goes late. Taking it out of another would need huge
    # multiples, and it may yet prove to be mere rounding.
    kept = order[~is_redundant[order] & (sizes[order] > 0)]
    lost_digits = np.floor(-np.log10(shares[kept].clip(max=1.0)))
    kept = kept[np.argsort(lost_digits // 3, kind="stable")]
    kept = kept[np.argsort(~is_smooth[kept], kind="stable")]
    scaled = gram[np.ix_(kept, kept)] / sizes[kept] / sizes[kept, None]
    is_independent, is_dependent, fits = _fits_by_earlier_columns(scaled, is_smooth[kept])
    independent = kept[is_independent]
    dependent = kept[is_dependent]
    # A coefficient that is only rounding would fill the column with needless terms.
    fits[abs(fits) < 1e-10] = 0.0
    matrix[:, dependent] -= matrix[:, independent] @ (
        fits * sizes[dependent] / sizes[independent, None]
    )
    unchanged = kept[~is_dependent]
    matrix[:, unchanged] *= _scales(sizes[unchanged])
    return ColumnTransform(sparse.csr_array(matrix), is_redundant, transform.sizes)


def _fits_by_earlier_columns(gram: Floats, may_explain: Bools) -> tuple[Bools, Bools, Floats]:
    """Find the columns that earlier ones nearly explain, from a Gram matrix with a unit diagonal.

    This is Cholesky's factorisation, skipping each small pivot. Returns a mask of the r columns
    that are independent and `may_explain` others, a mask of the m that these explain, and the
    least-squares coefficients, as (r, m).
    """
    width = len(gram)
    factor = np.zeros((width, width), order="F")
    is_independent = np.zeros(width, bool)
    is_dependent = np.zeros(width, bool)
    rank = 0
    for column in range(width):
        residuals = gram[column:, column] - factor[column:, :rank] @ factor[column, :rank]
        is_dependent[column] = not residuals[0] > _INDEPENDENT
        if may_explain[column] and not is_dependent[column]:
            factor[column:, rank] = residuals / np.sqrt(residuals[0])
            is_independent[column] = True
            rank += 1
    lower = factor[is_independent, :rank]
    projections = factor[is_dependent, :rank].T
    return is_independent, is_dependent, solve_triangular(lower, projections, trans="T", lower=True)
