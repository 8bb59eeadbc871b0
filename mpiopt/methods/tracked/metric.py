"""The diagonal D by which ``tracked-newton`` scales a Hessian. Nothing here is collective."""

import numpy as np

from mpiopt.arrays import Floats, dot
from mpiopt.methods.tracked.acceptance import Trial, size_of
from mpiopt.problems.precision import DOUBLE
from mpiopt.triangles import triangle_of

FORGETTING = 0.25  # The metric follows the diagonal up at once, and down by this factor.
FLAT = 1e-280  # A diagonal entry below this counts as zero, so that its inverse stays finite.


def positive_diagonal(trial: Trial, earlier: Floats) -> Floats:
    """Return |diag H|. Where that is zero, the `earlier` metric or the gradient stands in."""
    triangle = triangle_of(trial.x.shape[1])
    diagonal = abs(trial.curvature[:, triangle.diagonal])
    # In the tail of an exponential, a Newton step can be so long that x is lost in its rounding.
    # Such a curvature says no more than zero does.
    negligible = DOUBLE * abs(trial.gradient) / size_of(trial.x + trial.step)[:, None]
    is_flat = diagonal < np.maximum(negligible, FLAT)
    if not is_flat.any():
        return diagonal
    # With D_j = g_j² / decrement, a flat unknown promises as much decrease as all the others.
    inverse = np.where(is_flat, 0.0, 1 / diagonal)
    decrement = dot(trial.gradient**2, inverse)[:, None]
    guess = np.where(decrement > 0, trial.gradient**2 / decrement, abs(trial.gradient))
    stand_in = np.where(earlier > FLAT, earlier, guess)
    # An indefinite H can couple a flat unknown to others. With D_j D_k ≥ H_jk², the equilibrated
    # entries stay within one.
    for row in np.flatnonzero(is_flat.any(axis=1)):
        entries = abs(triangle.unpack(trial.curvature[row])[is_flat[row]])
        needed = np.where(is_flat[row], entries, entries**2 * inverse[row]).max(axis=1)
        stand_in[row, is_flat[row]] = np.maximum(stand_in[row, is_flat[row]], needed)
    return np.where(is_flat, stand_in, diagonal).clip(FLAT)
