"""What makes the next fit on a path of penalties cheap: a predicted start, and the last model.

Nothing here is collective, but for the step that `in_singles` is given.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.curvature.trust_region import positive_part
from mpiopt.methods.tracked.newton import NewtonModel
from mpiopt.methods.tracked.state import TrackedState
from mpiopt.problems.nonsmooth import Nonsmooth
from mpiopt.problems.penalty import SmoothPenalty
from mpiopt.triangles import triangle_of

NewtonState = TrackedState[NewtonModel]

_LEAST_CURVATURE = 1e-13  # Relative to the diagonal, a Hessian in double precision holds no less.


def point_of(state: Any) -> Floats:
    """Return the iterates of a method's state, which a wide fit holds as local vectors."""
    return state.x if hasattr(state, "x") else state.point.rows


def at_point(state: Any, point: Floats) -> Any:
    """Undo `point_of`."""
    if hasattr(state, "x"):
        return replace(state, x=point)
    return replace(state, point=replace(state.point, rows=point))


def predicted(
    point: Floats, last: Floats, second_last: Floats, decay: float, nonsmooth: Nonsmooth | None
) -> Floats:
    """Extrapolate three solutions to the next, whose second difference is `decay` times theirs.

    For penalties λ that fall by the factor `decay`, that is exact for x = a + b λ + c log λ. A
    lasso's path is much like that: straight at first, and then slowly running away.
    """
    move = point - last
    bend = decay * (move - (last - second_last))
    if nonsmooth is None:
        return point + move + bend
    # An entry's path is smooth only between its kinks.
    bend[nonsmooth.is_at_kink(last) | nonsmooth.is_at_kink(second_last)] = 0.0
    moved = np.clip(point + move + bend, *nonsmooth.linear_piece(point, move))
    return np.where(nonsmooth.is_at_kink(point), point, moved)


def with_new_ridge(state: NewtonState, old: SmoothPenalty, new: SmoothPenalty) -> NewtonState:
    """Change the penalty's part of the Hessian in each root's model, which needs no message."""
    region = state.regions.rows
    model = region.model
    x = state.x[0]
    triangle = triangle_of(len(x))
    change = new.add_hessian(x, -old.add_hessian(x, np.zeros(triangle.entries)))
    matrices = model.matrix + change
    metrics = model.metric + change[triangle.diagonal]
    for matrix, metric, old_metric in zip(matrices, metrics, model.metric, strict=True):
        # Rounding and BFGS updates may have left less curvature than is taken out.
        matrix[:] = positive_part(matrix, old_metric, _LEAST_CURVATURE)
        np.maximum(metric, matrix[triangle.diagonal], out=metric)
    model = replace(model, matrix=matrices, metric=metrics)
    return replace(state, regions=replace(state.regions, rows=replace(region, model=model)))


def with_exact_hessian(state: NewtonState) -> NewtonState:
    """Have the next trial bring a Hessian in double precision, which holds the flat directions."""
    plan = state.plan
    plan = replace(plan, refresh=np.ones_like(plan.refresh), bits=np.full_like(plan.bits, 64))
    return replace(state, plan=plan)


def in_singles(step: Callable[[NewtonState], NewtonState], state: NewtonState) -> NewtonState:
    """Take a `step` with vectors in single precision, unless it brings a Hessian.

    Newton's method sends doubles once its Hessians need 32 bits. On a path the vectors are most of
    the traffic, and the tolerance is loose enough for singles.
    """
    plan = state.plan
    if plan.refreshes or plan.precision != 32:
        return step(state)
    stepped = step(replace(state, plan=replace(plan, bits=np.full_like(plan.bits, 16))))
    return replace(stepped, plan=replace(stepped.plan, bits=np.full_like(stepped.plan.bits, 32)))
