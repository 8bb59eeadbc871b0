"""The term r that all agents share in F = (1/N) Σ_i f_i + r, and the sums f_i + r."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpiopt.arrays import Floats, Ints
from mpiopt.problems.objective import nan_as_overflow, quietly
from mpiopt.triangles import triangle_of


@dataclass(frozen=True)
class Penalty:
    """r(x) = Σ_k (l2/2) x_k² + nonconvex · x_k²/(1 + x_k²), over the first `size` entries of x.

    The entries after those are intercepts, which are free. Every x has shape (d,).
    """

    l2: float
    nonconvex: float
    size: int

    def value(self, x: Floats) -> float:
        """Return r(x)."""
        x = x[: self.size]
        total = 0.0
        if self.l2:
            total += 0.5 * self.l2 * float(x @ x)
        if self.nonconvex:
            # Unlike 1 + x², hypot does not overflow.
            total += self.nonconvex * float(np.sum((x / np.hypot(1, x)) ** 2))
        return total

    def gradient(self, x: Floats) -> Floats:
        """Return ∇r(x), of shape (d,)."""
        return self.add_gradient(x, np.zeros(len(x)))

    def add_gradient(self, x: Floats, gradients: Floats) -> Floats:
        """Add ∇r(x) in place to `gradients`, of shape (d,) or (n, d), and return them."""
        x = x[: self.size]
        gradients[..., : self.size] += self.l2 * x
        if self.nonconvex:
            gradients[..., : self.size] += 2 * self.nonconvex * x / (1 + x * x) ** 2
        return gradients

    def hessian_diagonal(self, x: Floats) -> Floats:
        """Return the diagonal of ∇²r(x), of shape (d,). The Hessian has no other entries."""
        diagonal = np.zeros(len(x))
        diagonal[: self.size] = self.l2
        if self.nonconvex:
            inverse = 1 / (1 + x[: self.size] ** 2)
            diagonal[: self.size] += 2 * self.nonconvex * (4 * inverse - 3) * inverse**2
        return diagonal

    def add_hessian(self, x: Floats, packed: Floats) -> Floats:
        """Add ∇²r(x) in place to a packed upper triangle, and return that."""
        packed[triangle_of(len(x)).diagonal] += self.hessian_diagonal(x)
        return packed

    def hessian_vector(self, x: Floats, v: Floats) -> Floats:
        """Return ∇²r(x) v, of shape (d,)."""
        return self.hessian_diagonal(x) * v

    def convexity(self, dimension: int) -> Floats | None:
        """Return a c ≥ 0 (d,) with ∇²r ⪰ diag(c) everywhere, or None if r is not convex."""
        least = self.l2 - self.nonconvex / 2
        if least < 0:
            return None
        return np.where(np.arange(dimension) < self.size, least, 0.0)


class SmoothPenalty(Protocol):
    """What `Penalized` needs of r. The members mean what they do in `Penalty`."""

    def value(self, x: Floats, /) -> float: ...
    def add_gradient(self, x: Floats, gradients: Floats, /) -> Floats: ...
    def add_hessian(self, x: Floats, packed: Floats, /) -> Floats: ...
    def hessian_vector(self, x: Floats, v: Floats, /) -> Floats: ...
    def hessian_diagonal(self, x: Floats, /) -> Floats: ...
    def convexity(self, dimension: int, /) -> Floats | None: ...


class DataTerm(Protocol):
    """An f_i that a penalty can be added to. The members mean what they do in `Objective`.

    Every array that it returns is new, so that the penalty can be added in place.
    """

    samples: int

    def value(self, x: Floats) -> float: ...
    def gradient(self, x: Floats) -> Floats: ...
    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]: ...
    def packed_hessian(self, x: Floats) -> Floats: ...
    def hessian_vector(self, x: Floats, v: Floats) -> Floats: ...
    def hessian_diagonal(self, x: Floats) -> Floats: ...
    def sample_gradients(self, x: Floats, rows: Ints) -> Floats: ...
    def batch_gradient(self, x: Floats, rows: Ints) -> Floats: ...


class Penalized:
    """The smooth function f_i + r, with the members of an `Objective`.

    The mean of these over the agents is F. As a finite sum, it has r in each of its terms.

    Attributes
    ----------
    is_convex_fit
        Whether F is a convex model of a data set, for which x = 0 is the natural start.
    """

    def __init__(self, term: DataTerm, penalty: SmoothPenalty, is_convex_fit: bool = False) -> None:
        self.is_convex_fit = is_convex_fit
        self.term = term
        self.penalty = penalty
        self.samples = term.samples

    @quietly
    def value(self, x: Floats) -> float:
        return nan_as_overflow(self.term.value(x) + self.penalty.value(x), x)

    @quietly
    def gradient(self, x: Floats) -> Floats:
        return self.penalty.add_gradient(x, self.term.gradient(x))

    @quietly
    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self.term.value_and_gradient(x)
        value = nan_as_overflow(value + self.penalty.value(x), x)
        return value, self.penalty.add_gradient(x, gradient)

    @quietly
    def hessian(self, x: Floats) -> Floats:
        return triangle_of(len(x)).unpack(self.packed_hessian(x))

    @quietly
    def packed_hessian(self, x: Floats) -> Floats:
        """Return the upper triangle of the Hessian, row by row, of shape (d(d + 1)/2,)."""
        return self.penalty.add_hessian(x, self.term.packed_hessian(x))

    @quietly
    def smoothed_hessian(self, x: Floats, step: Floats) -> Floats:
        """Return the packed Hessian, smoothed over a `step` if the term has a way to do that."""
        smoothed = getattr(self.term, "smoothed_hessian", None)
        if smoothed is None:
            return self.packed_hessian(x)
        return self.penalty.add_hessian(x, smoothed(x, step))

    @quietly
    def hessian_vector(self, x: Floats, v: Floats) -> Floats:
        return self.term.hessian_vector(x, v) + self.penalty.hessian_vector(x, v)

    @quietly
    def hessian_diagonal(self, x: Floats) -> Floats:
        return self.term.hessian_diagonal(x) + self.penalty.hessian_diagonal(x)

    @quietly
    def sample_gradients(self, x: Floats, rows: Ints) -> Floats:
        return self.penalty.add_gradient(x, self.term.sample_gradients(x, rows))

    @quietly
    def batch_gradient(self, x: Floats, rows: Ints) -> Floats:
        return self.penalty.add_gradient(x, self.term.batch_gradient(x, rows))
