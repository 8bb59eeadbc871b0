"""What the user asks for: one typed request, whichever front end made it."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiopt.arrays import Floats
from mpiopt.errors import InputError
from mpiopt.problems.problem import HasSites, ProblemSource

DEFAULT_TOL = 1e-8
DEFAULT_GRAPH = "erdos-renyi"
_AGENTS_ON_ONE_RANK = 10
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}

Bound = float | Floats | None


@dataclass(frozen=True, kw_only=True)
class Request:
    """One run. The fields are the keywords of `solve`, and making a request checks them.

    None leaves a choice to the method or the graph.

    Attributes
    ----------
    problem
        Where the agents' objectives come from.
    x0
        The start, of shape (d,) or (N, d), in place of the problem's own.
    x0_name
        What messages call the start, with its file if it has one.
    lower, upper
        A number, or one for each entry of x.
    links
        The faults to emulate, such as ``"drop:0.2"``, in their one spelling, or None for none.
    method
        A name from the registry, ``FILE.py:NAME``, or a `Method`.
    checkpoint_every
        A number of iterations, or a time such as ``"60s"``.
    """

    problem: ProblemSource
    x0: Floats | None = None
    x0_name: str = "`x0`"
    l1: float = 0.0
    lower: Bound = None
    upper: Bound = None
    check_derivatives: bool = False
    agents: int | None = None
    graph: Any = DEFAULT_GRAPH
    weights: str | None = None
    links: str | None = None
    method: Any = "auto"
    options: Mapping[str, object] = field(default_factory=dict)
    mixing: str | None = None
    compress: str | None = None
    tol: float = DEFAULT_TOL
    max_iter: int | None = None
    max_time: float | None = None
    monitor_every: int | None = None
    seed: int = 0
    output: str | os.PathLike[str] | None = None
    checkpoint_every: int | str = "60s"
    resume: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        for name, least in {"agents": 1, "max_iter": 0, "monitor_every": 1, "seed": 0}.items():
            self._check_number(name, Integral, least)
        for name in ("tol", "max_time"):
            self._check_number(name, Real, 0)
        self._check_number("l1", Real, 0)
        if self.l1 == math.inf:
            raise InputError("`l1` must be finite")
        object.__setattr__(self, "lower", checked_bound(self.lower, "`lower`", math.inf))
        object.__setattr__(self, "upper", checked_bound(self.upper, "`upper`", -math.inf))
        object.__setattr__(self, "links", checked_links(self.links))
        if self.x0 is not None:
            object.__setattr__(self, "x0", checked_start(self.x0, "`x0`"))
        if not isinstance(self.options, Mapping):
            raise InputError("`options` must be a dict of the method's settings")
        for name in ("mixing", "compress"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"`{name}` must be a name, not {getattr(self, name)!r}")
        if not isinstance(self.output, str | os.PathLike | None):
            raise InputError(f"`output` must be a path, not {self.output!r}")
        if self.resume and self.overwrite:
            raise InputError("`resume` and `overwrite` exclude each other")
        if self.resume and self.output is None:
            raise InputError("`resume` needs `output`, the file to continue")
        self.checkpoint_period()

    @property
    def nonsmooth_option(self) -> str:
        """The first of `l1`, `lower` and `upper` that changes the problem, or nothing."""
        if self.l1:
            return "l1"
        for name, bound in ("lower", self.lower), ("upper", self.upper):
            if bound is not None and np.isfinite(bound).any():
                return name
        return ""

    def default_agents(self, ranks: int) -> int:
        """Return N for this many `ranks`, where neither the request nor the graph gives it."""
        if not isinstance(self.problem, HasSites):
            return agents_by_default(ranks)
        if required := self.problem.required_agents(self.agents, ranks):
            return required
        sites = self.problem.site_count()
        return max(sites, ranks) if sites > 1 else agents_by_default(ranks)

    def checkpoint_period(self) -> tuple[float, float]:
        """Return the iterations and the seconds between checkpoints, one of them infinite."""
        text = str(self.checkpoint_every).strip()
        if text.isdecimal() and int(text) > 0:
            return int(text), math.inf
        if text[-1:] in _SECONDS or ":" in text:
            return math.inf, seconds_of(text, "`checkpoint_every`")
        raise InputError(
            f"`checkpoint_every` takes a number of iterations or a time such as 60s, not {text!r}"
        )

    def _check_number(self, name: str, kind: type, least: int) -> None:
        value = getattr(self, name)
        if value is None and name not in ("tol", "seed", "l1"):
            return
        object.__setattr__(self, name, checked_number(name, value, kind, least))


def agents_by_default(ranks: int) -> int:
    """Return N for a run on this many `ranks`, where nothing else gives it."""
    return ranks if ranks > 1 else _AGENTS_ON_ONE_RANK


def checked_number(keyword: str, value: Any, kind: type, least: int) -> Any:
    """Return `value` as a plain int or float, as `kind` is `Integral` or `Real`, or refuse it."""
    noun = "a whole number" if kind is Integral else "a number"
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    # The comparison is written so that NaN fails it.
    if not (is_number and value >= least):
        raise InputError(f"`{keyword}` must be {noun} of at least {least}, not {value!r}")
    return int(value) if kind is Integral else float(value)


def checked_links(links: object) -> str | None:
    """Return the option `links` as results record it, or None if it means no faults."""
    if links is None:
        return None
    # Most runs have no faults, and should not wait for this import.
    from mpiopt.network.transport.faults.models import parse_links

    model = parse_links(links)
    return None if model is None else str(model)


def checked_start(x0: ArrayLike | None, name: str) -> Floats:
    """Return `x0` as a new finite array of shape (d,) or (N, d), or refuse it under `name`."""
    try:
        start = np.asarray(x0).astype(np.float64, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a vector of real numbers") from None
    if start.ndim not in (1, 2) or not start.size:
        raise InputError(
            f"{name} must be a vector with at least one entry, or have such a row for each "
            f"agent, but its shape is {start.shape}"
        )
    if not np.isfinite(start).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(start))[0]))
        raise InputError(f"{name} is not finite at entry {place}")
    return start


def checked_bound(bound: ArrayLike | None, name: str, impossible: float) -> Bound:
    """Return a bound as a float or a new vector, or refuse it under `name`."""
    if bound is None:
        return None
    try:
        given = np.asarray(bound)
        if given.dtype == object and given.ndim == 1:
            # As in SciPy, None leaves an entry without a bound.
            given = np.array([-impossible if entry is None else entry for entry in given])
        bounds = given.astype(np.float64, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or a vector of real numbers") from None
    if bounds.ndim > 1 or given.dtype == bool:
        what = f"an array of shape {bounds.shape}" if bounds.ndim > 1 else "true or false"
        raise InputError(f"{name} must be a number or a vector, not {what}")
    for entry in np.flatnonzero(np.isnan(bounds) | (bounds == impossible)):
        where = f" at entry {entry}" if bounds.ndim else ""
        raise InputError(f"{name} is {bounds.flat[entry]}{where}; no bound is {-impossible}")
    return bounds if bounds.ndim else float(bounds)


def seconds_of(text: str, name: str) -> float:
    """Read a time such as ``90``, ``90s``, ``15m``, ``2h``, ``1d`` or ``1:30:00``.

    Anything else is refused under `name`.
    """
    text = text.strip()
    try:
        if ":" in text:
            hours, minutes, seconds = map(float, text.split(":"))
            total = 3600 * hours + 60 * minutes + seconds
        elif text[-1:] in _SECONDS:
            total = float(text[:-1]) * _SECONDS[text[-1]]
        else:
            total = float(text)
    except ValueError:
        total = math.nan
    if not total >= 0:
        raise InputError(f"{name} takes a time such as 90s, 15m, 2h or 1:30:00, not {text!r}")
    return total
