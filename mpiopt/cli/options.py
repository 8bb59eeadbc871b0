"""The command line of ``mpiopt run``, and the config file that it may name."""

import argparse
from collections.abc import Iterable
from typing import Any

from mpiopt.cli.parser import Parser
from mpiopt.errors import InputError, as_keys
from mpiopt.options import table
from mpiopt.options.requests import SOURCES
from mpiopt.options.table import Option, Values, read_values

# If the command line gives one option of such a group, the file's choice among them is dropped.
_ALTERNATIVES = (SOURCES, ("resume", "overwrite"))


def run_parser() -> Parser:
    """Return the parser of ``mpiopt run``."""
    parser = Parser(
        "mpiopt run",
        "Minimise the mean of N agents' functions, with messages between neighbours only.",
        add_help=False,
    )
    group = parser.add_argument_group
    add_options(group("problem (by default a generated logistic one)"), table.PROBLEM_OPTIONS)
    add_options(group("data"), table.DATA_OPTIONS)
    add_options(group("network and method"), table.SOLVER_OPTIONS)
    running = group("running")
    add_options(running, table.RUNNING_OPTIONS)
    add = running.add_argument
    add("--config", metavar="FILE.toml", help="options by their long names; the command line wins")
    add("--version", action="store_true", help="print the version")
    # argparse's own help would be printed by every rank.
    add("-h", "--help", action="store_true", help="print this help")
    return parser


def add_options(group: argparse._ActionsContainer, options: Iterable[Option]) -> None:
    """Add a flag for each of `options`. It collects raw words, and is None if it is not given."""
    for option in options:
        how: dict[str, Any] = {"metavar": option.placeholder}
        if option.read is table.switch:
            how = {"action": "store_true", "default": None}
        elif option.read in table.LIST_READERS:
            how |= {"action": "extend", "nargs": "+"}
        elif option.read is table.settings:
            how |= {"action": "append"}
        group.add_argument(f"--{option.name}", dest=option.name, help=option.meaning, **how)


def values_of(args: argparse.Namespace, options: Iterable[Option]) -> dict[str, Any]:
    """Return the typed values of those of `options` that the command line gives."""
    words = {option.name: getattr(args, option.name) for option in options}
    return read_values({name: word for name, word in words.items() if word is not None})


def read_config(path: str) -> dict[str, Any]:
    """Return the typed values of the options in a TOML file."""
    from mpiopt.options.toml_file import read_toml

    given = read_toml(path)
    keys: dict[str, str] = {}
    for key in given:
        first = keys.setdefault(table.name_of_key(key), key)
        if first != key:
            raise InputError(f"{path}: {first} and {key} are the same option; give it once")
    try:
        return read_values(given)
    except InputError as error:
        raise InputError(f"{path}: {as_keys(str(error))}") from None


def empty_config_warning(path: str, config: Values, flags: Values) -> str | None:
    """Return a warning if the `config` from `path` sets nothing.

    It is refused if the `flags` name no problem either, since the generated one would be solved.
    """
    if any(value != {} for value in config.values()):
        return None
    problem = (
        f"{path} sets no option: it is empty, or has only comments, empty tables and switches "
        "that are off"
    )
    if not any(keyword in flags for keyword in SOURCES):
        raise InputError(f"{problem}; write key = value on lines of their own, or omit `config`")
    return f"{problem}; only the command line counts"


def merged(config: Values, flags: Values) -> dict[str, Any]:
    """Return the options of a `config` file, overridden by the command line's `flags`."""
    values = dict(config)
    for alternatives in _ALTERNATIVES:
        if any(keyword in flags for keyword in alternatives):
            for keyword in alternatives:
                values.pop(keyword, None)
    values |= flags
    values["options"] = config.get("options", {}) | flags.get("options", {})
    return values
