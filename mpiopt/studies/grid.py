"""Crossing a study's problems, methods and axes into its list of runs."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpiopt.errors import InputError
from mpiopt.options.requests import SOURCES
from mpiopt.options.table import LIST_READERS, OPTIONS, bound, read_values

Options = Mapping[str, Any]
"""Options of a run by name, with the file's raw values. A method's setting is ``set.NAME``."""

SETTING = "set."

# These axes have a column of their own in the table, and stay out of the names.
_UNNAMED = ("seed", "ranks")
_GRID_HINT = "; to try several, list them in a grid"


@dataclass(frozen=True)
class Entry:
    """A method or a problem of the study file. `on` has a method's options by problem name."""

    name: str | None = None
    options: Options = field(default_factory=dict)
    axes: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    on: Mapping[str, Options] = field(default_factory=dict)


@dataclass(frozen=True)
class Point:
    """One run of the grid. In a `weak` scaling study the agents grow with the ranks."""

    problem: str
    method: str
    ranks: int
    weak: bool
    options: Options

    @property
    def seed(self) -> int:
        """The seed of everything random in the run."""
        return int(self.options.get("seed", 0))

    def values(self) -> dict[str, Any]:
        """Return the typed values of the run's options, by keyword."""
        settings: dict[str, Any] = {}
        given: dict[str, Any] = {"set": settings}
        for name, value in self.options.items():
            if name.startswith(SETTING):
                settings[name.removeprefix(SETTING)] = value
            elif isinstance(value, list) and OPTIONS[name].read not in (*LIST_READERS, bound):
                raise InputError(f"{name} takes a single value{_GRID_HINT}")
            else:
                given[name] = value
        return read_values(given)

    def __str__(self) -> str:
        ranks = f", {self.ranks} ranks" if self.ranks > 1 else ""
        return f"{self.method} on {self.problem}, seed {self.seed}{ranks}"


def expand(common: Entry, problems: Sequence[Entry], methods: Sequence[Entry]) -> Iterator[Point]:
    """Yield the runs, problem by problem and method by method."""
    for problem, method in itertools.product(problems, methods):
        yield from _expand_pair(common, problem, method)


def _expand_pair(common: Entry, problem: Entry, method: Entry) -> Iterator[Point]:
    """Yield the runs of one method on one problem, over all the axes that apply to them."""
    axes = _joined_axes(common, problem, method)
    of_method = [
        key for key in axes if key in method.axes or (key in common.axes and _is_method(key))
    ]
    of_problem = [key for key in axes if key not in of_method]
    # The last axis varies fastest, so the seeds of one configuration are neighbours.
    order = [key for key in (*of_problem, *of_method) if key not in _UNNAMED]
    order += [key for key in ("ranks", "seed") if key in axes]

    for values in itertools.product(*(axes[key] for key in order)):
        chosen = dict(zip(order, values, strict=True))
        options = {**common.options, **problem.options, **method.options, **chosen}
        source = _source_name(options)
        problem_name = _name(problem, source, _varied(chosen, axes, of_problem))
        method_name = _name(method, _method_name(method, options), _varied(chosen, axes, of_method))
        # Options for the problem's full name win over those for all its variants.
        for name in (problem.name or source, problem_name):
            special = method.on.get(name, {})
            _refuse_overlap(special, axes)
            options |= special
        yield _point(problem_name, method_name, options)


def words_of(value: Any) -> list[str]:
    """Return an option's value as a list of words. Only that of `data` can have several."""
    return [str(item) for item in (value if isinstance(value, list) else [value])]


def problem_names(points: Sequence[Point], problems: Sequence[Entry]) -> list[str]:
    """Return every name by which a method's `on` table may pick out problems."""
    names = [problem.name for problem in problems if problem.name]
    names += [point.problem for point in points]
    if any(problem.name is None for problem in problems):
        names += [_source_name(point.options) for point in points]
    return list(dict.fromkeys(names))


def _is_method(key: str) -> bool:
    """Whether the option belongs to the method, and not to the problem."""
    return key in ("method", "mixing", "compress") or key.startswith(SETTING)


def _joined_axes(common: Entry, problem: Entry, method: Entry) -> dict[str, Sequence[Any]]:
    axes = dict(common.axes)
    for entry in (problem, method):
        _refuse_overlap(entry.axes, axes)
        axes |= entry.axes
    _refuse_overlap({**problem.options, **method.options}, axes)
    return axes


def _refuse_overlap(options: Options, axes: Options) -> None:
    both = sorted(options.keys() & axes.keys())
    if both:
        raise InputError(f"{both[0]} is in a grid, so a method or a problem cannot also set it")


def _varied(chosen: Options, axes: Mapping[str, Sequence[Any]], keys: Sequence[str]) -> Options:
    """Return the `chosen` values of those `keys` that tell one name from another."""
    return {key: chosen[key] for key in keys if key not in _UNNAMED and len(axes[key]) > 1}


def _name(entry: Entry, default: str, varied: Options) -> str:
    """Return the entry's name, then the values of its axes that the name does not show yet."""
    shown = {
        key: value for key, value in varied.items() if entry.name or key not in (*SOURCES, "method")
    }
    return " ".join([entry.name or default, *_assignments(shown)])


def _source_name(options: Options) -> str:
    """Name a problem after its generator, or after its file without the folder."""
    for key in SOURCES:
        if key in options:
            return " + ".join(os.path.basename(os.path.normpath(p)) for p in words_of(options[key]))
    return "logistic"


def _method_name(method: Entry, options: Options) -> str:
    """Name a method with the settings and parts that its entry gives it."""
    own = {key: value for key, value in method.options.items() if _is_method(key)}
    own.pop("method", None)
    name = os.path.basename(str(options.get("method", "auto")))
    return " ".join([name, *_assignments(own)])


def _assignments(options: Options) -> list[str]:
    def text(value: Any) -> str:
        return str(value).lower() if isinstance(value, bool) else str(value)

    return [f"{key.removeprefix(SETTING)}={text(value)}" for key, value in options.items()]


def _point(problem: str, method: str, options: dict[str, Any]) -> Point:
    ranks = _count("ranks", options.pop("ranks", 1))
    weak = "agents-per-rank" in options
    if weak:
        if "agents" in options:
            raise InputError("agents and agents-per-rank exclude each other")
        options["agents"] = ranks * _count("agents-per-rank", options.pop("agents-per-rank"))
    _count("seed", options.get("seed", 0), least=0)
    return Point(problem, method, ranks, weak, options)


def _count(key: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        hint = _GRID_HINT if isinstance(value, list) else ""
        raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}{hint}")
    return value
