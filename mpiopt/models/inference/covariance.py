"""The covariance of a linear model's coefficients, from sums over the agents.

With the weights w, slopes ℓ′ and curvatures ℓ″ of the rows a, and the Hessian Λ of a ridge penalty,

    C = B M B,   B = (Σ w ℓ″ a aᵀ + Λ)⁻¹,

where the meat M is the variance of the score Σ w ℓ′ a:

    model    φ Σ w ℓ″ a aᵀ, with E ℓ″ in place of ℓ″ here and in B
    robust   Σ (w ℓ′)² a aᵀ                          White (1980)
    site     G/(G − 1) Σ_i s_i s_iᵀ                  Liang and Zeger (1986)

Here s_i is the score of agent i's rows. All sums are formed for the columns A T of
`problems.glm.conditioning`, so the digits that raw columns would cancel are never lost.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from operator import add

import numpy as np
from scipy import linalg, sparse

from mpiopt.arrays import Bools, Floats
from mpiopt.problems.glm.conditioning import ColumnTransform, find_transform
from mpiopt.problems.glm.design import Design
from mpiopt.problems.glm.terms import LinearTerm
from mpiopt.problems.problem import Fold, column_summaries
from mpiopt.triangles import triangle_of


@dataclass(frozen=True, eq=False)
class Columns:
    """The designs A of the local agents' `terms`, whose `width` is p."""

    terms: Sequence[LinearTerm]
    width: int
    fold: Fold

    def transform(self, weights: Sequence[Floats], ridge: Floats | float = 0.0) -> ColumnTransform:
        """Return the T that suits Aᵀ diag(`weights`) A + diag(`ridge`). Collective."""
        total = self.fold([float(own.sum()) for own in weights], add)
        if not 0 < total < np.inf:
            everything = np.ones(self.width, bool)
            return ColumnTransform(
                sparse.eye_array(self.width).tocsr(), everything, 1.0 * everything
            )
        terms = [copy(term) for term in self.terms]
        for term, own in zip(terms, weights, strict=True):
            term.weights = own / total
        penalties = np.broadcast_to(ridge / total, self.width)
        return find_transform(terms, penalties, 1, self.fold, gram_up_to=self.width)

    def designs(self, transform: ColumnTransform) -> list[Design]:
        """Return each agent's A T, with zeros in the redundant columns."""
        matrix = transform.for_design
        return [term.design.times(matrix) for term in self.terms]


def free_columns(terms: Sequence[LinearTerm], is_free: Bools, fold: Fold) -> Columns:
    """Return the columns of the `terms`, with zeros for the coefficients that cannot move."""
    mask = sparse.diags_array(1.0 * is_free).tocsr()
    masked = [copy(term) for term in terms]
    for term in masked:
        term.design = term.design.times(mask)
    return Columns(masked, len(is_free), fold)


def undetermined(transform: ColumnTransform, to_units: sparse.csr_array, sizes: Floats) -> Bools:
    """Return which coefficients can change without changing the fit.

    `to_units` maps the coefficients to the data's units, in which the columns have these `sizes`.
    """
    in_units = replace(transform, matrix=sparse.csr_array(to_units @ transform.matrix), sizes=sizes)
    is_member = np.zeros(len(sizes), bool)
    for members in in_units.collinear_sets():
        is_member[members] = True
    return is_member


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The parts of C in the coordinates z, for which the coefficients are T z.

    Attributes
    ----------
    bread, meat
        B and M, each of shape (p, p). For model-based errors, M lacks the factor φ. B is NaN if
        the information could not be inverted.
    score
        Σ w ℓ′ a, of shape (p,).
    designs, curvatures
        A T and w ℓ″ of each local agent.
    """

    transform: ColumnTransform
    bread: Floats
    meat: Floats
    score: Floats
    designs: Sequence[Design]
    curvatures: Sequence[Floats]

    def mapped(self, matrix: sparse.csr_array) -> tuple[Floats, Floats]:
        """Return B M B and the diagonal of B, for `matrix` (p, p) times the coefficients."""
        mapping = matrix @ self.transform.for_design
        influence = mapping @ self.bread
        covariance = influence @ self.meat @ influence.T
        return (covariance + covariance.T) / 2, (mapping * influence).sum(axis=1)

    def decrement(self, penalty_slopes: Floats) -> float:
        """Return gᵀB g for the gradient g, which is the score plus the `penalty_slopes` (p,)."""
        gradient = self.score + self.transform.for_design.T @ penalty_slopes
        return abs(float(gradient @ self.bread @ gradient))


def sandwich(
    kind: str,
    columns: Columns,
    slopes: Sequence[Floats],
    curvatures: Sequence[Floats],
    ridge: Floats,
    sites: int,
) -> Sandwich:
    """Sum up the `kind` of sandwich, given each agent's w ℓ′ and w ℓ″. Collective.

    `ridge` (p,) is the diagonal of Λ, and `sites` is G.
    """
    transform = columns.transform(curvatures, ridge)
    designs = columns.designs(transform)
    triangle = triangle_of(columns.width)
    agents = range(len(designs))

    def gram(weights: Sequence[Floats]) -> Floats:
        own = column_summaries(lambda i: designs[i].gram(weights[i]), agents, triangle.entries)
        return triangle.unpack(columns.fold(own, np.add))

    scores = [design.row_sum(own) for design, own in zip(designs, slopes, strict=True)]
    information = gram(curvatures)
    if kind == "model":
        meat = information
    elif kind == "robust":
        meat = gram([own**2 for own in slopes])
    else:
        products = column_summaries(triangle.outer, scores, triangle.entries)
        meat = triangle.unpack(columns.fold(products, np.add)) * (sites / (sites - 1))
    matrix = transform.for_design
    penalty = (matrix.T @ sparse.diags_array(ridge) @ matrix).toarray()
    information = information + penalty
    bread = _inverse(information, information.diagonal() != 0)
    return Sandwich(transform, bread, meat, columns.fold(scores, np.add), designs, curvatures)


def _inverse(matrix: Floats, is_kept: Bools) -> Floats:
    """Invert the kept rows and columns of a positive definite `matrix`, with zeros elsewhere."""
    inverse = np.zeros_like(matrix)
    block = np.ix_(is_kept, is_kept)
    try:
        factor = linalg.cho_factor(matrix[block])
        inverse[block] = linalg.cho_solve(factor, np.eye(is_kept.sum()))
    except (linalg.LinAlgError, ValueError):
        inverse[block] = np.nan
    return inverse
