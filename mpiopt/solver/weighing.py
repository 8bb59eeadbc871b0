"""Whether a fit whose Hessian could be sent whole is cheaper with part of it, or with none.

A Newton fit sends about six Hessians of d²/2 entries, and the other methods two vectors in each
of their iterations, of which they need up to about √κ for a condition number κ. That can be
bounded beforehand only for a classifier with a ridge penalty, whose loss has a bounded curvature.
Every other problem keeps Newton's method.
"""

import math
from typing import NamedTuple

import numpy as np

from mpiopt.problems.problem import Fold, Problem

# Below this dimension, finding the agents' supports would cost about what they save.
SUPPORTS_FROM = 200
# From this dimension on, a low-rank Hessian saves most of the bytes, and costs little time.
_LOW_RANK_FROM = 400
_SPARSE = 0.1  # The largest share of non-zeros at which the columns are taken to interact little.
_LOGISTIC_CURVATURE = 0.25
_ITERATIONS_AN_UNKNOWN = 0.75  # So many iterations send what Newton's method does.


class Cheaper(NamedTuple):
    """A method that beats ``tracked-newton``, and why."""

    method: str
    reason: str


class _Size(NamedTuple):
    """Some agents' rows: how many the smallest agent has, their entries, and Σ w ‖a‖²."""

    fewest_rows: int
    entries: int
    nonzeros: int
    squares: float

    def merge(self, other: "_Size") -> "_Size":
        return _Size(
            min(self.fewest_rows, other.fewest_rows),
            self.entries + other.entries,
            self.nonzeros + other.nonzeros,
            self.squares + other.squares,
        )


def cheaper_than_newton(problem: Problem, agents: int, on_tree: bool, fold: Fold) -> Cheaper | None:
    """Return the method that sends much less than Newton's on this problem, if any. Collective."""
    dimension = len(problem.x0)
    loss = problem.identity.get("loss")
    if dimension < SUPPORTS_FROM or loss not in ("logistic", "softmax") or not problem.is_ridge_fit:
        return None
    sizes = [
        _Size(
            fewest_rows=term.samples,
            entries=term.samples * dimension // term.classes,
            nonzeros=term.design.nonzeros,
            squares=float(np.sum(term.design.gram_diagonal(term.weights))),
        )
        for term in problem.data_terms
    ]
    size = fold(sizes, _Size.merge)

    # The Hessian's trace bounds its largest eigenvalue, and the penalty its least.
    condition = _LOGISTIC_CURVATURE * size.squares / agents / problem.identity["l2"]
    if not math.sqrt(condition) <= _ITERATIONS_AN_UNKNOWN * dimension:
        return None
    density = size.nonzeros / size.entries
    if on_tree and density <= _SPARSE:
        reason = f"with {density:.1%} non-zeros and d = {dimension}, Hessians would cost more"
        return Cheaper("tracked-lbfgs", f"{reason} than the iterations that they save")
    # A low-rank Hessian is blended with a root's own, which takes enough rows to be of full rank.
    if loss == "logistic" and _LOW_RANK_FROM <= dimension <= size.fewest_rows:
        reason = f"at d = {dimension}, with {size.fewest_rows:,} rows or more an agent"
        return Cheaper("tracked-compressed", f"{reason}, a Hessian of low rank is enough")
    return None
