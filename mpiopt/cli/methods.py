"""``mpiopt methods``: the list of methods, or one method's settings."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import MISSING

from mpiopt.methods.base import Traits
from mpiopt.methods.registry import REGISTRY, build_method
from mpiopt.methods.settings import (
    Setting,
    list_class_settings,
    list_settings,
    missing_settings,
    read_settings,
)
from mpiopt.methods.user import find_user_method, is_file_reference, resolve_method
from mpiopt.options.table import read_values

_AUTO = "auto picks one of the methods to suit the problem, and says which."
_HOW_TO_SET = "Change one with --set KEY=VALUE."


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help="show this method's settings; FILE.py:NAME for a method of your own",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="show them with this one changed, such as rule=lbfgs",
    )


def execute(args: argparse.Namespace) -> int:
    """Print the list, or the settings of ``args.name``."""
    options = read_values({"set": args.set})["options"]
    if args.name in (None, "auto"):
        print(_listing())
    elif is_file_reference(args.name):
        print(_describe_user_method(args.name, options))
    else:
        print(_describe_built_in(args.name, options))
    return 0


def _listing() -> str:
    rows = [("method", "needs", "memory", "message", "paper", "summary")]
    for name, entry in REGISTRY.items():
        traits = build_method(name, {}).traits
        needs = ", ".join(traits.needs) or "gradient"
        rows.append((name, needs, traits.memory, traits.message, entry.paper, entry.summary))
    return (
        f"{_aligned(rows)}\n\n{_AUTO}\n"
        "Memory is an agent's, and a message is counted in numbers, for d unknowns.\n"
        "`mpiopt methods NAME` shows a method's settings."
    )


def _describe_built_in(name: str, options: Mapping[str, str]) -> str:
    method = build_method(name, options)
    entry = REGISTRY[name]
    traits = method.traits
    facts = [
        ("paper", entry.paper),
        ("needs", ", ".join(["gradient", *traits.needs])),
        ("memory", traits.memory),
        ("message", traits.message),
        ("--mixing", ", ".join(traits.mixers)),
        ("one-way links", _on_one_way_links(traits)),
        ("lost messages", "sent again" if traits.resends else "replaced by an agent's own value"),
        ("--compress", traits.compress or "not used"),
        ("--max-iter", str(traits.max_iter)),
    ]
    table = _aligned(_setting_rows(list_settings(method), options))
    return (
        f"{name}: {entry.summary}\n\n{_aligned(facts)}\n\n{table}\n\n"
        f"{_HOW_TO_SET} In brackets is what a value of none stands for."
    )


def _on_one_way_links(traits: Traits) -> str:
    mixers = traits.one_way_mixers(compresses=traits.compress not in (None, "none"))
    if len(mixers) == len(traits.mixers):
        return "yes"
    return f"with --mixing {' or '.join(mixers)}" if mixers else "no"


def _describe_user_method(reference: str, options: Mapping[str, str]) -> str:
    found = find_user_method(reference)
    kind = found if isinstance(found, type) else type(found)
    settings = _user_settings(found, options)
    if not settings:
        return f"{_title(kind)}\n\nIt has no settings."
    rows = _setting_rows(settings, options)
    if not any(entry.meaning for entry in settings):
        rows = [row[:2] for row in rows]
    return f"{_title(kind)}\n\n{_aligned(rows)}\n\n{_HOW_TO_SET}"


def _user_settings(found: object, options: Mapping[str, str]) -> list[Setting]:
    """Return the settings of a user's class or instance, with `options` applied."""
    if isinstance(found, type):
        keywords = read_settings(found, found.__name__, options)
        if missing_settings(found, keywords):
            # The method cannot be built yet, and this list is how a user learns what it lacks.
            return list_class_settings(found, keywords)
    _, method = resolve_method(found, options)
    return list_settings(method)


def _title(kind: type) -> str:
    """Return the name of a class, and the first line of its docstring if it has one."""
    name = kind.__name__
    summary = (kind.__doc__ or "").strip().partition("\n")[0]
    # A dataclass without a docstring is given its signature as one.
    if not summary or summary.startswith(f"{name}("):
        return name
    return f"{name}: {summary}"


def _setting_rows(settings: Sequence[Setting], options: Mapping[str, str]) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [("setting", "value" if options else "default", "meaning")]
    for entry in settings:
        meaning = entry.meaning
        if entry.choices:
            meaning += f": {', '.join(entry.choices)}"
        rows.append((entry.name, _as_typed(entry.value), meaning))
    return rows


def _as_typed(value: object) -> str:
    """Write a value on one line, as ``--set`` reads it."""
    if value is MISSING:
        return "(required)"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, tuple | list):
        return ",".join(map(_as_typed, value)) or "()"
    if isinstance(value, float) and float(f"{value:g}") == value:
        return f"{value:g}"
    return " ".join(str(value).split())


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
