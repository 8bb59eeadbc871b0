"""Reading a study file."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpiopt.errors import InputError, as_keys, unknown_name
from mpiopt.network.graphs.families import FAMILIES
from mpiopt.options.table import BOUNDS, OPTIONS, is_number, name_of_key
from mpiopt.options.toml_file import read_toml
from mpiopt.studies.checks import check_points
from mpiopt.studies.grid import SETTING, Entry, Options, Point, expand, problem_names, words_of
from mpiopt.studies.measures import MEASURES

MAX_RUNS = 100_000

_TOP_KEYS = ("title", "measure", "target", "run", "grid", "problems", "methods")
# These options of a single run are the study's own business.
_MANAGED = ("output", "resume", "overwrite", "config", "json", "quiet", "help", "version")
_OPTION_NAMES = [name for name in (*OPTIONS, "ranks", "agents-per-rank") if name not in _MANAGED]


@dataclass(frozen=True)
class Study:
    """A grid of runs. One succeeds when its `measure` falls to `target`."""

    title: str
    measure: str
    target: float
    points: list[Point]


def read_study(path: str, data_folder: str | None = None) -> Study:
    """Read the file at `path`, and check all its runs. An error names options as the file does.

    Relative paths start from the file's folder, and those of data from `data_folder` if given.
    """
    table = read_toml(path)
    folder = Path(path).absolute().parent
    data = folder if data_folder is None else Path(data_folder).absolute()
    try:
        _check_top_keys(table)
        study = Study(
            title=_text("title", table.get("title", Path(path).stem)),
            measure=_measure(table),
            target=_target(table),
            points=[_located(point, folder, data) for point in _points(table)],
        )
        check_points(study.points)
    except InputError as error:
        raise InputError(f"{path}: {as_keys(str(error))}") from None
    return study


def input_files(options: Options) -> dict[str, list[str]]:
    """Return the paths among `options`, by option. Those of data may stand for several files."""
    files = {name: words_of(options[name]) for name in ("data", "x0", "graph") if name in options}
    if str(options.get("graph")).partition(":")[0] in FAMILIES:
        del files["graph"]
    for name in BOUNDS:
        if isinstance(options.get(name), str) and not is_number(options[name]):
            files[name] = [options[name]]
    for name in ("objective", "method"):
        file = str(options.get(name, "")).rpartition(":")[0]
        if file:
            files[name] = [file]
    return files


def _check_top_keys(table: Mapping[str, Any]) -> None:
    for key in table:
        if key in _OPTION_NAMES:
            raise InputError(f"{key} belongs under [run], or as a list under [grid]")
        if key not in _TOP_KEYS:
            raise unknown_name("key", key, _TOP_KEYS)


def _options(where: str, given: Any) -> dict[str, Any]:
    """Read a table of options. Each setting becomes one, so that it can be an axis by itself."""
    options: dict[str, Any] = {}
    for key, value in _table(where, given).items():
        name = name_of_key(key)
        if name == "set":
            for setting, item in _table(f"set in {where}", value).items():
                options[SETTING + setting.replace("-", "_")] = item
        elif name in _MANAGED:
            raise InputError(f"{where}: {key} is set by the study itself")
        elif name not in _OPTION_NAMES:
            raise InputError(f"{where}: {unknown_name('option', key, _OPTION_NAMES)}")
        else:
            options[name] = value
    return options


def _axes(where: str, given: Any) -> dict[str, Any]:
    """Read a table of options, each with a list of the values to try."""
    axes = _options(where, given)
    for key, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"{where}: {key} must be a list of values, not {values!r}")
    return axes


def _entries(kind: str, given: Any) -> list[Entry]:
    """Read the problems or the methods. Without any, one empty entry stands for them."""
    if not isinstance(given, list):
        raise InputError(f"{kind} must be a list of tables, each headed [[{kind}]]")
    entries = [_entry(kind, number, item) for number, item in enumerate(given, 1)]
    return entries or [Entry()]


def _entry(kind: str, number: int, given: Any) -> Entry:
    where = f"[[{kind}]] number {number}"
    rest = dict(_table(where, given))
    name = None
    if "name" in rest:
        name = _text(f"{where}: name", rest.pop("name"))
    axes = _axes(f"grid in {where}", rest.pop("grid", {}))
    on = {}
    if kind == "methods":
        for problem, options in _table(f"on in {where}", rest.pop("on", {})).items():
            on[problem] = _options(f"on.{problem} in {where}", options)
    return Entry(name, _options(where, rest), axes, on)


def _points(table: Mapping[str, Any]) -> list[Point]:
    common = Entry(
        options=_options("[run]", table.get("run", {})),
        axes=_axes("[grid]", table.get("grid", {})),
    )
    problems = _entries("problems", table.get("problems", []))
    methods = _entries("methods", table.get("methods", []))
    points = list(itertools.islice(expand(common, problems, methods), MAX_RUNS + 1))
    if len(points) > MAX_RUNS:
        raise InputError(f"the grid has more than {MAX_RUNS:,} runs")
    if all(_sets_nothing(table.get(key, {})) for key in ("run", "grid", "problems", "methods")):
        raise InputError("the study sets no option; give some under [run], [grid] or [[problems]]")
    names = problem_names(points, problems)
    for name in itertools.chain.from_iterable(method.on for method in methods):
        if name not in names:
            raise unknown_name("problem under on:", name, names)
    _check_distinct(points)
    return points


def _sets_nothing(value: Any) -> bool:
    """Whether `value` holds only empty tables, empty lists and switches that are off."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return all(map(_sets_nothing, value))
    return value is False


def _check_distinct(points: list[Point]) -> None:
    """Refuse runs that the table could not tell apart, and scaling with no rule for N."""
    runs = Counter((point.problem, point.method, point.ranks, point.seed) for point in points)
    for point in points:
        if runs[point.problem, point.method, point.ranks, point.seed] > 1:
            raise InputError(
                f"two runs are both called {point}: give the entries a name each, and list no "
                "value twice"
            )
        # By default a run has as many agents as ranks, or ten on one, which makes no series.
        sized = "agents" in point.options or "graph" in input_files(point.options)
        if point.ranks != points[0].ranks and not sized:
            raise InputError(
                "the ranks vary, so give agents for strong scaling or agents-per-rank for weak"
            )


def _located(point: Point, folder: Path, data: Path) -> Point:
    """Make the run's paths absolute, from the study file's `folder` or that of the `data`."""
    paths: dict[str, Any] = {}
    for key in input_files(point.options):
        value = point.options[key]
        given = [Path(os.path.expanduser(word)) for word in words_of(value)]
        # A bare word that is no file stays, so that it is reported as a misspelt family.
        if key == "graph" and not any(path.suffix or (folder / path).exists() for path in given):
            continue
        start = data if key == "data" else folder
        located = [str(start / path) for path in given]
        paths[key] = located if isinstance(value, list) else located[0]
    return replace(point, options={**point.options, **paths})


def _table(where: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table, not {value!r}")
    return value


def _text(what: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{what} must be some text, not {value!r}")
    return value


def _measure(table: Mapping[str, Any]) -> str:
    measure = str(table.get("measure", "error"))
    if measure not in MEASURES:
        raise unknown_name("measure", measure, MEASURES)
    return measure


def _target(table: Mapping[str, Any]) -> float:
    target = table.get("target", 1e-6)
    if isinstance(target, bool) or not isinstance(target, int | float) or not 0 < target < math.inf:
        raise InputError(f"target must be a positive number, not {target!r}")
    return float(target)
