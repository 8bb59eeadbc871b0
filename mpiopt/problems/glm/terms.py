"""One agent's data term for a linear model: a weighted sum of its rows' losses.

The agent has n rows a_j, which make up the design A, with targets y_j and weights w_j. A row's
margin is η_j = a_jᵀx, plus its offset o_j if it has one. The loss ℓ(η, y) has the slope ℓ′ and the
curvature ℓ″ in η.
"""

from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Self

import numpy as np

from mpiopt.arrays import Bools, Floats, Ints
from mpiopt.problems.glm.design import Design
from mpiopt.problems.glm.losses import Loss, huber, softmax
from mpiopt.problems.objective import nan_as_overflow, quietly
from mpiopt.triangles import triangle_of


@dataclass
class _Point:
    """f, ℓ′ and ℓ″ at one x, and ∇f once it has been asked for."""

    x: Floats
    value: float
    slopes: Floats
    curvatures: Floats
    gradient: Floats | None = None


class LinearTerm:
    """The `DataTerm` f(x) = Σ_j w_j ℓ(η_j, y_j), for a convex loss.

    As a finite sum, f is the mean of the n terms f_j = n w_j ℓ(η_j, y_j). The last point is
    kept, so that the value and all derivatives at one x share one product A x.
    """

    classes = 1  # The number of margins a row.

    def __init__(
        self,
        design: Design,
        targets: Floats,
        weights: Floats,
        loss: Loss,
        offsets: Floats | None = None,
    ) -> None:
        self.design = design
        self.targets = targets
        self.weights = weights
        self.loss = loss
        self.offsets = offsets
        self.samples = len(targets)
        self._last: _Point | None = None

    @quietly
    def value(self, x: Floats) -> float:
        """Return f(x)."""
        return self._at(x).value

    @quietly
    def gradient(self, x: Floats) -> Floats:
        """Return ∇f(x) = Aᵀ(w ℓ′), of shape (d,)."""
        return self._gradient(self._at(x))

    @quietly
    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        """Return f(x) and ∇f(x)."""
        point = self._at(x)
        return point.value, self._gradient(point)

    @quietly
    def packed_hessian(self, x: Floats) -> Floats:
        """Return the upper triangle of ∇²f(x) = Aᵀ diag(w ℓ″) A, of shape (d(d + 1)/2,)."""
        return self.design.gram(self.weights * self._at(x).curvatures)

    @quietly
    def hessian_vector(self, x: Floats, v: Floats) -> Floats:
        """Return ∇²f(x) v = Aᵀ(w ℓ″ A v), of shape (d,), without forming the Hessian."""
        return self.gradient_from(self._slope_changes(self._at(x).curvatures, self.margins(v)))

    @quietly
    def hessian_diagonal(self, x: Floats) -> Floats:
        """Return the diagonal of ∇²f(x), of shape (d,)."""
        return self.diagonal_from(self._at(x).curvatures)

    @quietly
    def sample_gradients(self, x: Floats, rows: Ints) -> Floats:
        """Return ∇f_j(x) = n w_j ℓ′_j a_j for each j of `rows`, in shape (len(rows), d)."""
        design, slopes = self._batch(x, rows)
        return self._row_gradients(design.dense(), slopes)

    @quietly
    def batch_gradient(self, x: Floats, rows: Ints) -> Floats:
        """Return the mean of `sample_gradients`, of shape (d,)."""
        design, slopes = self._batch(x, rows)
        return self._flat(design.row_sum(slopes / len(rows)))

    def places(self, dimension: int) -> Ints:
        """Return the position in x of each margin's unknown for each column, in shape (K, p)."""
        return np.atleast_2d(self._shaped(np.arange(dimension, dtype=float))).astype(np.intp)

    def margins(self, x: Floats) -> Floats:
        """Return A x, without the offsets."""
        return self.design.margins(self._shaped(x))

    def offset_margins(self, x: Floats) -> Floats:
        """Return η = A x + o, which the loss takes."""
        margins = self.margins(x)
        return margins if self.offsets is None else margins + self.offsets

    def gradient_from(self, slopes: Floats) -> Floats:
        """Return ∇f where the rows' losses have these `slopes`."""
        return self._flat(self.design.row_sum(self.weights * slopes))

    def diagonal_from(self, curvatures: Floats) -> Floats:
        """Return the diagonal of ∇²f where the rows' losses have these `curvatures`."""
        weights = self.weights * self._diagonal_curvatures(curvatures)
        return self._flat(self.design.gram_diagonal(weights))

    def touched(self) -> Bools:
        """Return which of the d unknowns f depends on."""
        return self.design.touched()

    def restricted(self, unknowns: Ints) -> Self:
        """Return f as a function of these `unknowns`, which ascend and include all `touched`."""
        return self.with_design(self.design.restricted(unknowns), len(unknowns))

    def with_design(self, design: Design, features: int) -> Self:
        """Return the same losses on another `design`, which has so many `features`."""
        term = copy(self)
        term.design = design
        term._last = None
        return term

    def _at(self, x: Floats) -> _Point:
        if self._last is None or not np.array_equal(x, self._last.x):
            x = np.array(x, dtype=float)
            values, slopes, curvatures = self.loss(self.offset_margins(x), self.targets)
            value = nan_as_overflow(float(values @ self.weights), x)
            self._last = _Point(x, value, slopes, curvatures)
        return self._last

    def _gradient(self, point: _Point) -> Floats:
        if point.gradient is None:
            point.gradient = self.gradient_from(point.slopes)
        return point.gradient.copy()

    def _batch(self, x: Floats, rows: Ints) -> tuple[Design, Floats]:
        """Return the design of `rows`, and n w_j ℓ′_j for each of them."""
        design = self.design.take(rows)
        margins = design.margins(self._shaped(x))
        if self.offsets is not None:
            margins = margins + self.offsets[rows]
        _, slopes, _ = self.loss(margins, self.targets[rows])
        return design, self.samples * self.weights[rows] * slopes

    # A loss of several margins a row replaces the methods below.

    def _shaped(self, x: Floats) -> Floats:
        """Arrange x as the design takes it."""
        return x

    def _flat(self, shaped: Floats) -> Floats:
        """Undo `_shaped`, on the last axes."""
        return shaped

    def _diagonal_curvatures(self, curvatures: Floats) -> Floats:
        """Return ∂²ℓ/∂η² for each margin."""
        return curvatures

    def _slope_changes(self, curvatures: Floats, margin_changes: Floats) -> Floats:
        """Multiply each row's change of margins by the Hessian of its loss."""
        return curvatures * margin_changes

    def _row_gradients(self, rows: Floats, slopes: Floats) -> Floats:
        """Return the gradients in x of dense `rows` whose losses have these `slopes`."""
        return rows * slopes[:, None]


class IndefiniteTerm(LinearTerm):
    """A `LinearTerm` for a loss whose curvature may be negative."""

    @quietly
    def packed_hessian(self, x: Floats) -> Floats:
        """Return the Gram matrix of the rows with ℓ″ ≥ 0, less that of the others.

        `Design.gram` takes the square roots of its weights, so it needs them of one sign.
        """
        weights = self.weights * self._at(x).curvatures
        is_convex = weights >= 0
        convex = np.flatnonzero(is_convex)
        concave = np.flatnonzero(~is_convex)
        positive_part = self.design.take(convex).gram(weights[convex])
        negative_part = self.design.take(concave).gram(-weights[concave])
        return positive_part - negative_part


class HuberTerm(LinearTerm):
    """The data term of the pseudo-Huber loss with the threshold `delta`."""

    def __init__(
        self,
        design: Design,
        targets: Floats,
        weights: Floats,
        delta: float,
        offsets: Floats | None = None,
    ) -> None:
        super().__init__(design, targets, weights, partial(huber, delta=delta), offsets)
        self.delta = delta

    @quietly
    def residuals(self, x: Floats) -> Floats:
        """Return r = η − y, of shape (n,)."""
        return self.offset_margins(x) - self.targets

    @quietly
    def smoothed_hessian(self, x: Floats, step: Floats) -> Floats:
        """Return a packed Hessian that holds over moves of about the size of `step` (d,).

        Where residuals dwarf δ, the loss is a kink, which ∇²f shows only to the few rows that lie
        on it. Here a row that the step moves by as much as its residual gets the curvature ℓ′/r
        of iteratively reweighted least squares, and a row that it moves less gets a share of that.
        Once the step moves no row by more than δ, this is ∇²f itself.
        """
        root = np.hypot(1, self.residuals(x) / self.delta)
        reach = abs(self.design.margins(step)) / self.delta - 1
        curvatures = np.maximum(self._at(x).curvatures, np.minimum(reach / root, 1) / root)
        return self.design.gram(self.weights * curvatures)


class SoftmaxTerm(LinearTerm):
    """The data term of multinomial logistic regression, with a margin for each of K `classes`.

    x holds the coefficients of the `features`, class by class, and then the K intercepts if there
    are any. Margins and slopes have shape (K, n). In place of curvatures the loss gives the
    classes' probabilities p, since its Hessian in a row's margins is diag(p) − p pᵀ.
    """

    def __init__(
        self, design: Design, targets: Floats, weights: Floats, classes: int, features: int
    ) -> None:
        super().__init__(design, targets, weights, softmax)
        self.classes = classes
        self.features = features

    @quietly
    def packed_hessian(self, x: Floats) -> Floats:
        """Return the upper triangle of ∇²f(x), which has a block for each pair of classes.

        For k ≠ l, block (k, l) is −Aᵀ diag(w p_k p_l) A. Each row of blocks sums to zero, which
        gives the diagonal blocks without further products.
        """
        size = len(x)
        probabilities = self._at(x).curvatures
        places = self.places(size)
        width = places.shape[1]
        hessian = np.zeros((size, size))
        diagonal_blocks = np.zeros((self.classes, width, width))
        for one, other in combinations(range(self.classes), 2):
            packed = self.design.gram(self.weights * probabilities[one] * probabilities[other])
            block = triangle_of(width).unpack(packed)
            hessian[places[one, :, None], places[other]] = -block
            hessian[places[other, :, None], places[one]] = -block
            diagonal_blocks[one] += block
            diagonal_blocks[other] += block
        hessian[places[:, :, None], places[:, None, :]] = diagonal_blocks
        return triangle_of(size).pack(hessian)

    def touched(self) -> Bools:
        return self._flat(np.tile(self.design.touched(), (self.classes, 1))).astype(bool)

    def restricted(self, unknowns: Ints) -> Self:
        # All classes have the same columns, so those of the first stand for them.
        features = unknowns[unknowns < self.features]
        has_intercepts = len(unknowns) > self.classes * len(features)
        columns = np.append(features, self.features) if has_intercepts else features
        return self.with_design(self.design.restricted(columns), len(features))

    def with_design(self, design: Design, features: int) -> Self:
        term = super().with_design(design, features)
        term.features = features
        return term

    def _shaped(self, x: Floats) -> Floats:
        """Give each class a row: its coefficients, and then its intercept."""
        parts = np.split(x, [self.classes * self.features])
        return np.hstack([part.reshape(self.classes, -1) for part in parts])

    def _flat(self, shaped: Floats) -> Floats:
        leading = shaped.shape[:-2]
        parts = np.split(shaped, [self.features], axis=-1)
        flat_parts = [part.reshape(*leading, self.classes * part.shape[-1]) for part in parts]
        return np.concatenate(flat_parts, axis=-1)

    def _diagonal_curvatures(self, curvatures: Floats) -> Floats:
        return curvatures * (1 - curvatures)

    def _slope_changes(self, curvatures: Floats, margin_changes: Floats) -> Floats:
        mean_change = (curvatures * margin_changes).sum(axis=0)
        return curvatures * (margin_changes - mean_change)

    def _row_gradients(self, rows: Floats, slopes: Floats) -> Floats:
        return self._flat(slopes.T[:, :, None] * rows[:, None, :])
