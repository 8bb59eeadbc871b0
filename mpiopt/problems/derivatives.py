"""Checking an objective's derivatives against each other, and against finite differences.

A derivative is tested along a direction p, by central differences of the function below it:
∇f(x)ᵀp against those of f, and ∇²f(x) p against those of ∇f.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from mpiopt.arrays import Floats, Ints, generator
from mpiopt.errors import InputError
from mpiopt.problems.finite_differences import (
    NEGLIGIBLE_SHARE,
    RELATIVE_TOLERANCE,
    Mismatch,
    find_mismatch,
    trial_steps,
)
from mpiopt.problems.nonsmooth import Nonsmooth
from mpiopt.problems.objective import has_member

# Beyond this many unknowns, entries are moved in groups, and a group that fails is bisected.
_GROUPS = 32
# A larger Hessian may not fit in memory, and there is no asking without forming it.
_MAX_HESSIAN_DIMENSION = 4096
# All sample gradients are summed only up to this many entries, and in chunks that fit in memory.
_MAX_SAMPLE_ENTRIES = 50_000_000
_CHUNK_ENTRIES = 1_000_000
# A few rows are enough to show a batch gradient that is a sum, or is of the wrong rows.
_BATCH_ROWS = 8
# The relative distances at which a second point is looked for, in case the domain is small.
_NEARBY_DISTANCES = (0.1, -0.1, 1e-3, -1e-3, 1e-6, -1e-6)
_INSIDE = 0.01  # The relative distance from a bound that leaves room for central differences.
# A vector that is all rounding error is compared as if its entries had this size.
_SMALLEST_SCALE = 1e-3

_DIFFERENCES = "finite differences give"


def check_derivatives(
    objective: Any, agent: int, x: Floats, seed: int, bounds: Nonsmooth | None = None
) -> None:
    """Check every derivative that `objective` offers, at `x`, of shape (d,), and at a point nearby.

    Both are moved a little way inside any `bounds`, and the objective is not called beyond those.

    Raises
    ------
    InputError
        Naming the agent and the entry that disagrees. What finite differences cannot settle, at
        a kink, at the edge of the domain or below rounding error, passes.
    """
    random = generator(seed, "derivatives", agent)
    x = np.asarray(x, dtype=np.float64)
    if bounds is not None:
        margins = _INSIDE * np.minimum(bounds.upper - bounds.lower, np.maximum(abs(x), 1.0))
        x = bounds.project(np.clip(x, bounds.lower + margins, bounds.upper - margins))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        start = _Point(objective, agent, x, "at the start", bounds)
        candidates = (start, _nearby(start, random))
        points = [point for point in candidates if point and point.finite]
        if not points:
            raise InputError(
                f"agent {agent}: the value or gradient is not finite at or near the start"
            )
        for point in points:
            _check_value_and_gradient(point)
            _check_gradient(point, random)
            _check_hessian_and_diagonal(point, random)
            _check_hessian_vector(point, random)
            _check_samples(point, random)


class _Point:
    """An objective at one x, which messages call `where`. Its value has shape (1,)."""

    def __init__(
        self, objective: Any, agent: int, x: Floats, where: str, bounds: Nonsmooth | None
    ) -> None:
        self.objective = objective
        self.bounds = bounds
        self.agent = agent
        self.x = x
        self.where = where
        self.value = self.value_at(x)
        self.gradient = self.gradient_at(x)
        self.steps = trial_steps(x)
        self.finite = bool(np.isfinite(self.value).all() and np.isfinite(self.gradient).all())

    def offers(self, member: str) -> bool:
        return has_member(self.objective, member)

    def is_outside(self, x: Floats) -> bool:
        return self.bounds is not None and self.bounds.is_outside(x)

    def value_at(self, x: Floats) -> Floats:
        if self.is_outside(x):
            return np.full(1, np.nan)
        if self.offers("value"):
            value = self.objective.value(x.copy())
        else:
            value = self.objective.value_and_gradient(x.copy())[0]
        return self.as_array("value", np.ravel(value), (1,))

    def gradient_at(self, x: Floats) -> Floats:
        if self.is_outside(x):
            return np.full(len(x), np.nan)
        if self.offers("gradient"):
            gradient = self.objective.gradient(x.copy())
        else:
            gradient = self.objective.value_and_gradient(x.copy())[1]
        return self.as_array("gradient", gradient, x.shape)

    def call(self, member: str, shape: tuple[int, ...], *arguments: Floats | Ints) -> Any:
        """Return ``member(x, *arguments)``, which must have this `shape`."""
        copies = [argument.copy() for argument in (self.x, *arguments)]
        return self.as_array(member, getattr(self.objective, member)(*copies), shape)

    def as_array(self, member: str, result: Any, shape: tuple[int, ...]) -> Any:
        """Return a copy of `result`, because a callable may return the same buffer every time."""
        array = csr_array(result, copy=True) if issparse(result) else np.array(result, np.float64)
        if array.shape != shape:
            raise InputError(f"agent {self.agent}: {member} has shape {array.shape}, not {shape}")
        return array

    def along(
        self, function: Callable[[Floats], Floats], direction: Floats
    ) -> Callable[[float], Floats]:
        """Return t ↦ function(x + t direction), which is NaN outside the domain."""

        def restricted(step: float) -> Floats:
            try:
                return function(self.x + step * direction)
            # Objectives mark the edge of their domain with whatever exception they like.
            except Exception:
                return np.full(1, np.nan)

        return restricted

    def error(self, entry: str, claimed: float, source: str, expected: float) -> InputError:
        return InputError(
            f"agent {self.agent}: {entry} is {claimed:.8g} {self.where}, "
            f"but {source} {expected:.8g}"
        )

    def compare(
        self, name: str, claimed: Floats, source: str, expected: Floats, terms: Floats | float = 0.0
    ) -> None:
        """Refuse two forms of one vector that differ by more than rounding.

        `name` has a place for the entry's index. If `expected` is a sum, `terms` is the size of
        its terms, which sets the rounding error when they cancel.
        """
        size = np.abs(expected) + terms
        negligible = NEGLIGIBLE_SHARE * max(size.max(), _SMALLEST_SCALE)
        excess = np.abs(claimed - expected) - RELATIVE_TOLERANCE * size - negligible
        if np.any(excess > 0):
            k = int(np.nanargmax(excess))
            raise self.error(name.format(k), claimed[k], source, expected[k])


def _nearby(start: _Point, random: np.random.Generator) -> _Point | None:
    """Find a point of the domain with no special entries, since zeros hide many mistakes."""
    x = start.x
    sizes = random.uniform(0.5, 1, len(x))
    signs = random.choice([-1, 1], len(x))
    # An entry moves in proportion to its size. Zeros all move one way, as they may be bounds.
    shift = sizes * np.where(x, x * signs, 1)
    for distance in _NEARBY_DISTANCES:
        try:
            point = _Point(
                start.objective, start.agent, x + distance * shift, "near the start", start.bounds
            )
        except Exception:
            continue
        if point.finite:
            return point
    return None


def _check_derivative(
    point: _Point,
    function: Callable[[Floats], Floats],
    center: Floats,
    derivative: Callable[[Floats], Floats],
    name: str,
    random: np.random.Generator,
) -> None:
    """Refuse a directional `derivative` that is not that of `function`, whose value is `center`.

    The unknowns move in groups, by random amounts so that two errors do not cancel. A group that
    fails is bisected down to one unknown. `name` has places for that ``unknown``, and for the
    function's ``entry``.
    """
    dimension = len(point.x)
    scale = np.maximum(np.abs(point.x), 1) * random.uniform(0.5, 1, dimension)
    scale *= random.choice([-1, 1], dimension)

    def mismatch_in(group: Ints) -> Mismatch | None:
        direction = np.zeros(dimension)
        direction[group] = scale[group]
        along = point.along(function, direction)
        return find_mismatch(along, center, derivative(direction), point.steps)

    def search(groups: list[Ints]) -> None:
        for group in groups:
            mismatch = mismatch_in(group)
            if mismatch is None:
                continue
            if len(group) > 1:
                search(np.array_split(group, 2))
                return
            k = int(group[0])
            entry = name.format(unknown=k, entry=mismatch.entry)
            claimed = mismatch.claimed / scale[k]
            raise point.error(entry, claimed, _DIFFERENCES, mismatch.estimate / scale[k])

    search(np.array_split(np.arange(dimension), min(dimension, _GROUPS)))


def _check_value_and_gradient(point: _Point) -> None:
    if not point.offers("value_and_gradient"):
        return
    value, gradient = point.objective.value_and_gradient(point.x.copy())
    value = point.as_array("value_and_gradient's value", np.ravel(value), (1,))
    gradient = point.as_array("value_and_gradient's gradient", gradient, point.x.shape)
    point.compare("value_and_gradient's value", value, "value gives", point.value)
    point.compare("value_and_gradient's gradient[{}]", gradient, "gradient gives", point.gradient)


def _check_gradient(point: _Point, random: np.random.Generator) -> None:
    def slope(direction: Floats) -> Floats:
        return np.array([point.gradient @ direction])

    _check_derivative(point, point.value_at, point.value, slope, "gradient[{unknown}]", random)


def _check_hessian_and_diagonal(point: _Point, random: np.random.Generator) -> None:
    """The diagonal is compared with the Hessian, or without one, in a sample of its entries."""
    d = len(point.x)
    diagonal = None
    if point.offers("hessian_diagonal"):
        diagonal = point.call("hessian_diagonal", (d,))
    if point.offers("hessian") and d <= _MAX_HESSIAN_DIMENSION:
        hessian = point.call("hessian", (d, d))
        name = "hessian[{entry}, {unknown}]"
        _check_derivative(point, point.gradient_at, point.gradient, hessian.dot, name, random)
        if diagonal is not None:
            point.compare("hessian_diagonal[{}]", diagonal, "hessian gives", hessian.diagonal())
    elif diagonal is not None:
        for k in np.sort(random.choice(d, min(d, _GROUPS), replace=False)):
            _check_diagonal_entry(point, int(k), diagonal[k])


def _check_diagonal_entry(point: _Point, k: int, claimed: float) -> None:
    scale = max(abs(point.x[k]), 1)
    direction = np.zeros_like(point.x)
    direction[k] = scale
    along = point.along(lambda x: point.gradient_at(x)[[k]], direction)
    mismatch = find_mismatch(along, point.gradient[[k]], np.array([claimed * scale]), point.steps)
    if mismatch is not None:
        entry = f"hessian_diagonal[{k}]"
        raise point.error(entry, claimed, _DIFFERENCES, mismatch.estimate / scale)


def _check_hessian_vector(point: _Point, random: np.random.Generator) -> None:
    def product(direction: Floats) -> Floats:
        return point.call("hessian_vector", direction.shape, direction)

    if point.offers("hessian_vector"):
        name = "hessian_vector(x, e_{unknown})[{entry}]"
        _check_derivative(point, point.gradient_at, point.gradient, product, name, random)


def _check_samples(point: _Point, random: np.random.Generator) -> None:
    """A batch gradient must be the mean of its rows' gradients, and ∇f the mean of all rows'."""
    if not (point.offers("sample_gradients") and getattr(point.objective, "samples", None)):
        return
    samples = point.objective.samples
    d = len(point.x)
    batch = random.choice(samples, min(samples, _BATCH_ROWS), replace=False)
    mean, terms = _sample_mean(point, batch)
    if point.offers("batch_gradient"):
        claimed = point.call("batch_gradient", (d,), batch)
        point.compare("batch_gradient[{}]", claimed, "sample_gradients average to", mean, terms)
    if samples * d <= _MAX_SAMPLE_ENTRIES:
        mean, terms = _sample_mean(point, np.arange(samples))
    elif point.offers("batch_gradient"):
        mean = point.call("batch_gradient", (d,), np.arange(samples))
    else:
        return
    name = "the mean of sample_gradients[:, {}]"
    point.compare(name, mean, "gradient gives", point.gradient, terms)


def _sample_mean(point: _Point, rows: Ints) -> tuple[Floats, Floats]:
    """Return the mean of the rows' gradients, and that of their absolute values."""
    d = len(point.x)
    total = np.zeros(d)
    absolute_total = np.zeros(d)
    chunk_rows = max(1, _CHUNK_ENTRIES // d)
    for start in range(0, len(rows), chunk_rows):
        chunk = rows[start : start + chunk_rows]
        gradients = point.call("sample_gradients", (len(chunk), d), chunk)
        total += gradients.sum(axis=0)
        absolute_total += abs(gradients).sum(axis=0)
    return total / len(rows), absolute_total / len(rows)
