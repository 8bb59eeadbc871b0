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
    dimension = len(problem.x0)
    # The entries beyond a penalty's size are a model's intercepts.
    size = problem.penalty.size if isinstance(problem.penalty, Penalty) else dimension
    lower = _bounds("lower", request.lower, -np.inf, size, dimension)
    upper = _bounds("upper", request.upper, np.inf, size, dimension)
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
    bounds = np.concatenate([nonsmooth.lower, nonsmooth.upper])
    if not bounds[np.isfinite(bounds)].any():
        return ""
    return (
        f'with `scale="{scale}"`, `lower` and `upper` bound the coefficients of the scaled '
        "features, and those in the data's own units may lie beyond them"
    )


def _bounds(name: str, bound: Bound, default: float, size: int, dimension: int) -> Floats:
    """Return a bound for each entry. The first `size` are coefficients, and the rest intercepts."""
    bounds = np.full(dimension, default)
    if bound is None:
        return bounds
    if np.ndim(bound) == 0 or np.size(bound) == size:
        bounds[:size] = bound
    elif np.size(bound) == dimension:
        bounds[:] = bound
    else:
        unknowns = f"{dimension} unknowns"
        if size < dimension:
            unknowns = f"{size} coefficients, or {dimension} with the intercept"
        raise InputError(f"`{name}` has {np.size(bound)} entries, and the problem {unknowns}")
    return bounds


def _in_brief(bound: float | Floats) -> Any:
    """Return a JSON value by which a resumed run recognises this bound."""
    if isinstance(bound, float):
        return bound if np.isfinite(bound) else str(bound)
    return digest(bound)
