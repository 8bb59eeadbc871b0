"""From the options `l1`, `lower` and `upper` to a problem with a nonsmooth term."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.errors import InputError
from mpiopt.problems.nonsmooth import Nonsmooth
from mpiopt.problems.penalty import Penalty
from mpiopt.problems.problem import Problem
from mpiopt.solver.request import Bound, Request
from mpiopt.solver.topology import digest


def with_nonsmooth(problem: Problem, request: Request) -> Problem:
    """Return the `problem` with the L1 penalty and the bounds that `request` asks for, if any."""
    if not request.l1 and request.lower is None and request.upper is None:
        return problem
    dimension = len(problem.x0)
    # The entries beyond a penalty's size are a model's intercepts.
    size = problem.penalty.size if isinstance(problem.penalty, Penalty) else dimension
    classes = problem.data_terms[0].classes if problem.describe else 1
    lower = _bounds("lower", request.lower, np.full(dimension, -np.inf), size, classes)
    upper = _bounds("upper", request.upper, np.full(dimension, np.inf), size, classes)
    for entry in np.flatnonzero(lower > upper):
        is_vector = any(isinstance(bound, np.ndarray) for bound in (request.lower, request.upper))
        where = f" at entry {entry}" if is_vector else ""
        raise InputError(f"`lower` is above `upper`{where}: {lower[entry]:g} > {upper[entry]:g}")
    nonsmooth = Nonsmooth(np.where(np.arange(dimension) < size, request.l1, 0.0), lower, upper)
    if nonsmooth.is_smooth.all():
        return problem

    identity = dict(problem.identity)
    if request.l1:
        identity["l1"] = request.l1
    for name, bound in ("lower", request.lower), ("upper", request.upper):
        if bound is not None:
            identity[name] = _in_brief(bound)
    # Only a model of data is known to be bounded below, and to have intercepts that stay finite.
    is_confined = problem.describe is not None and bool(nonsmooth.is_confined[:size].all())
    return replace(
        problem,
        nonsmooth=nonsmooth,
        identity=identity,
        has_minimiser=problem.has_minimiser or is_confined,
    )


def scaled_bounds_warning(problem: Problem) -> str:
    """Say that a model's bounds are in other units than its coefficients, or nothing."""
    nonsmooth = problem.nonsmooth
    scale = problem.identity.get("scale")
    if nonsmooth is None or scale not in ("standard", "maxabs"):
        return ""
    assert isinstance(problem.penalty, Penalty)
    bounds = np.array([nonsmooth.lower, nonsmooth.upper])
    # Scaling keeps a coefficient's sign, but centring does not keep the intercept's.
    bounds_intercept = scale == "standard" and not nonsmooth.is_smooth[problem.penalty.size :].all()
    if not (bounds[np.isfinite(bounds)].any() or bounds_intercept):
        return ""
    return (
        f'with `scale="{scale}"`, `lower` and `upper` bound the coefficients of the scaled '
        "features, and those in the data's own units may lie beyond them"
    )


def _bounds(name: str, bound: Bound, bounds: Floats, size: int, classes: int) -> Floats:
    """Enter `bound` in `bounds` (d,), and return them.

    The first `size` entries are coefficients, class by class, and the rest are intercepts.
    """
    if bound is None:
        return bounds
    if np.size(bound) == len(bounds) and np.ndim(bound):
        bounds[:] = bound
    elif np.ndim(bound) == 0 or np.size(bound) in (size, size // classes):
        bounds[:size] = np.resize(bound, size)
    else:
        unknowns = f"{len(bounds)} unknowns"
        if size < len(bounds) or classes > 1:
            unknowns = f"{size // classes} features, and {unknowns} in all"
        raise InputError(f"`{name}` has {np.size(bound)} entries, and the problem {unknowns}")
    return bounds


def _in_brief(bound: float | Floats) -> Any:
    """Return a JSON value by which a resumed run recognises this bound."""
    if isinstance(bound, float):
        return bound if np.isfinite(bound) else str(bound)
    return digest(bound)
