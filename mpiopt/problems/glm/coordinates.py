"""A linear model in the coordinates z of a `ColumnTransform`, for which x = T z."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mpiopt.arrays import Bools, Floats, Ints
from mpiopt.problems.glm.accurate import accurate_product
from mpiopt.problems.glm.conditioning import (
    GRAM_UP_TO,
    ColumnTransform,
    column_moments,
    find_transform,
)
from mpiopt.problems.penalty import Penalty
from mpiopt.problems.problem import Fold, Problem
from mpiopt.triangles import triangle_of

_MOST_NAMED = 6


class Coordinates:
    """The map x = T z between the user's unknowns and the method's, both of shape (..., d).

    Attributes
    ----------
    columns
        The transform of the design's p columns.
    matrix
        T, of shape (d, d), which applies that transform to each class's unknowns.
    is_redundant
        Shape (d,). F does not depend on these entries of z, which are held at zero.
    """

    def __init__(self, columns: ColumnTransform, places: Ints) -> None:
        """`places` (K, p) holds the position in x of each class's unknown for each column."""
        self.columns = columns
        blocks = sparse.kron(sparse.eye_array(len(places)), columns.matrix, format="csr")
        order = np.argsort(places.ravel())
        self.matrix = sparse.csr_array(blocks[order][:, order])
        self.is_redundant = np.tile(columns.is_redundant, len(places))[order]

    def to_user(self, z: Floats) -> Floats:
        """Return x = T z for one z (d,), rounded once."""
        if not np.isfinite(z).all():
            return self.matrix @ z
        return accurate_product(z[None], sparse.csr_array(self.matrix.T))[0]

    def from_user(self, x: Floats) -> Floats:
        """Return z = T⁻¹x for one x (d,), with two steps of iterative refinement."""
        if not x.any():
            return np.zeros(len(x))
        z = self._factors.solve(x)
        for _ in range(2):
            z -= self._factors.solve(self._residual(z, x))
        return np.where(self.is_redundant, 0.0, z)

    def rounded(self, z: Floats) -> Floats:
        """Return the point that `to_user(z)` stands for, which rounding has moved from z."""
        return self.from_user(self.to_user(z))

    def moves_to_user(self, moves: Floats) -> Floats:
        """Return T v for each row v of `moves`."""
        return (self.matrix @ moves.T).T

    def gradient_to_user(self, gradient: Floats) -> Floats:
        """Return T⁻ᵀ g, the gradient in x."""
        return self._factors.solve(gradient, trans="T")

    @cached_property
    def _factors(self) -> Any:
        # Most runs need no transform, and should not wait for this import.
        from scipy.sparse.linalg import splu

        # T is triangular but for its order, so the diagonal gives the stable pivots.
        return splu(self.matrix.tocsc(), diag_pivot_thresh=0.0)

    def _residual(self, z: Floats, x: Floats) -> Floats:
        """Return T z − x, with all its digits."""
        stacked = sparse.vstack([self.matrix.T, -sparse.eye_array(len(x))], format="csr")
        return accurate_product(np.concatenate([z, x])[None], stacked)[0]


@dataclass(frozen=True, eq=False)
class TransformedPenalty:
    """The `SmoothPenalty` r(T z).

    Its Hessian also has a 1 on the diagonal for each redundant entry. The gradient is zero there,
    so that changes no Newton step, and keeps F's Hessian from being singular.
    """

    penalty: Penalty
    matrix: sparse.csr_array
    is_redundant: Bools

    def value(self, z: Floats) -> float:
        return self.penalty.value(self.matrix @ z)

    def add_gradient(self, z: Floats, gradients: Floats) -> Floats:
        gradients += self._transposed @ self.penalty.gradient(self.matrix @ z)
        return gradients

    def add_hessian(self, z: Floats, packed: Floats) -> Floats:
        packed += self._hessian(z) if self.penalty.nonconvex else self._constant_hessian
        return packed

    def hessian_vector(self, z: Floats, v: Floats) -> Floats:
        return self._transposed @ (self._curvatures(z) * (self.matrix @ v)) + self.is_redundant * v

    def hessian_diagonal(self, z: Floats) -> Floats:
        return self._diagonal(z) if self.penalty.nonconvex else self._constant_diagonal.copy()

    def convexity(self, dimension: int) -> Floats | None:
        """Return the bound of `Penalty.convexity`, if T only scales the penalised unknowns."""
        bound = self.penalty.convexity(dimension)
        if bound is None or (np.diff(self.matrix.indptr) > 1)[bound > 0].any():
            return None
        return (np.sqrt(bound) * self.matrix.diagonal()) ** 2

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return sparse.csr_array(self.matrix.T)

    # A ridge penalty has the same Hessian everywhere. On narrow data, forming it for each agent
    # and point would take as long as the data's own.
    @cached_property
    def _constant_hessian(self) -> Floats:
        return self._hessian(np.zeros(len(self.is_redundant)))

    @cached_property
    def _constant_diagonal(self) -> Floats:
        return self._diagonal(np.zeros(len(self.is_redundant)))

    def _hessian(self, z: Floats) -> Floats:
        hessian = self._transposed @ sparse.diags_array(self._curvatures(z)) @ self.matrix
        return triangle_of(len(z)).pack(hessian.toarray() + np.diag(self.is_redundant))

    def _diagonal(self, z: Floats) -> Floats:
        # The square of an entry of T may overflow where its curvature is zero.
        weighted = self._transposed * self._curvatures(z)
        return (weighted * self._transposed).sum(axis=1) + self.is_redundant

    def _curvatures(self, z: Floats) -> Floats:
        return self.penalty.hessian_diagonal(self.matrix @ z)


def column_transform(problem: Problem, agents: int, fold: Fold) -> ColumnTransform:
    """Find the transform for a linear model made from data. Collective."""
    penalty = problem.penalty
    assert isinstance(penalty, Penalty)
    places = unknowns_by_column(problem)[0]
    penalties = (penalty.l2 + 2 * penalty.nonconvex) * (places < penalty.size)
    nonsmooth = problem.nonsmooth
    if nonsmooth is None:
        return find_transform(problem.data_terms, penalties, agents, fold)
    is_smooth = np.logical_and.reduce(nonsmooth.is_smooth[unknowns_by_column(problem)])
    # Under an L1 penalty only the intercept can be taken out of a column, and centring does that.
    gram_up_to = 0 if nonsmooth.l1.any() else GRAM_UP_TO
    return find_transform(problem.data_terms, penalties, agents, fold, gram_up_to, is_smooth)


def column_spreads(problem: Problem, fold: Fold) -> Floats:
    """Return the weighted standard deviation (p,) of each column of a linear model. Collective."""
    moments = column_moments(problem.data_terms, unknowns_by_column(problem).shape[1], fold)
    return np.sqrt(moments.squares / moments.weight)


def in_coordinates(problem: Problem, columns: ColumnTransform) -> tuple[Problem, Coordinates]:
    """Return the same F as a function of z, and the map back to x. `describe` still takes x."""
    assert isinstance(problem.penalty, Penalty)
    coordinates = Coordinates(columns, unknowns_by_column(problem))
    features = problem.penalty.size // len(unknowns_by_column(problem))
    terms = [
        term.with_design(term.design.times(columns.for_design), features)
        for term in problem.data_terms
    ]
    penalty = TransformedPenalty(problem.penalty, coordinates.matrix, coordinates.is_redundant)
    nonsmooth = problem.nonsmooth and problem.nonsmooth.rescaled(coordinates.matrix.diagonal())
    return replace(problem, data_terms=terms, penalty=penalty, nonsmooth=nonsmooth), coordinates


def unknowns_by_column(problem: Problem) -> Ints:
    """Return the position in x of each class's unknown for each of the p columns, as (K, p)."""
    return problem.data_terms[0].places(len(problem.x0))


def column_names(problem: Problem, columns: list[int]) -> str:
    """Name some columns of the design in words, such as "'age', 'year' and the intercept"."""
    assert problem.describe is not None
    features = problem.describe(problem.x0)["features"]
    names = [repr(features[k]) if k < len(features) else "the intercept" for k in sorted(columns)]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 2 : -1] = [f"{len(names) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def collinearity_warning(problem: Problem, columns: ColumnTransform) -> str:
    """Say which columns are collinear, or nothing if none are."""
    sets = columns.collinear_sets()
    if not sets:
        return ""
    parts = []
    for members in sets[:_MOST_NAMED]:
        verb = "is zero in every row" if len(members) == 1 else "are collinear"
        parts.append(f"{column_names(problem, members)} {verb}")
    if len(sets) > _MOST_NAMED:
        parts.append(f"{len(sets) - _MOST_NAMED} more columns depend on others")
    # With more columns than rows, the sets differ only in members that are not named.
    return (
        f"{'; '.join(dict.fromkeys(parts))}. With no penalty their coefficients are not unique: "
        "leave out a column of each set, or set `l2` above 0"
    )


def stored_form(columns: ColumnTransform) -> dict[str, Any]:
    """Return the arrays that a checkpoint keeps of a transform."""
    entries = columns.matrix.tocoo()
    return {
        "rows": entries.row.astype(np.int64),
        "columns": entries.col.astype(np.int64),
        "entries": entries.data,
        "is_redundant": columns.is_redundant.astype(np.int8),
        "sizes": columns.sizes,
    }


def from_stored_form(stored: Mapping[str, Any]) -> ColumnTransform:
    """Undo `stored_form`."""
    width = len(stored["sizes"])
    places = (stored["rows"], stored["columns"])
    matrix = sparse.csr_array((stored["entries"], places), (width, width))
    return ColumnTransform(matrix, stored["is_redundant"] > 0, stored["sizes"])
