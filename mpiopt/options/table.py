"""Every option of a run: its name, its type and its line of help."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from mpiopt.data.options import DELIMITERS
from mpiopt.errors import InputError, long_name, unknown_name
from mpiopt.solver.request import seconds_of

Values = Mapping[str, Any]
"""The options that were given, by keyword. Their types are plain, so that JSON can carry them."""


# Each reader takes an option's keyword, and its value as a command-line word or from TOML.


def text(keyword: str, value: Any) -> str:
    """Read one word. TOML's true and false stand for yes and no."""
    if isinstance(value, list | dict):
        raise InputError(f"`{keyword}` takes a single value")
    if value is True:
        return "yes"
    if value is False:
        return "no"
    return str(value)


def file_name(keyword: str, value: Any) -> str:
    """Read a word that may name a file."""
    word = text(keyword, value)
    try:
        os.fsencode(word)
    except UnicodeEncodeError:
        # A TOML file is in UTF-8 even where the locale is not. These are the bytes that it holds.
        return os.fsdecode(word.encode())
    return word


def file_names(keyword: str, value: Any) -> str | list[str]:
    """Read one word that names files, or a list of several."""
    if not isinstance(value, list):
        return file_name(keyword, value)
    if not value:
        raise InputError(f"`{keyword}` names no file")
    names = [file_name(keyword, item) for item in value]
    return names if len(names) > 1 else names[0]


def whole_number(keyword: str, value: Any) -> int:
    """Read an integer, which a file may write as ``1e4``."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    word = text(keyword, value)
    with suppress(ValueError):
        return int(word)
    raise InputError(f"`{keyword}` must be a whole number, not {value!r}")


def number(keyword: str, value: Any) -> float:
    """Read a real number."""
    word = text(keyword, value)
    with suppress(ValueError):
        return float(word)
    raise InputError(f"`{keyword}` must be a number, not {value!r}")


def is_number(word: str) -> bool:
    """Whether a bound is given as a number, and not as a file."""
    with suppress(ValueError):
        float(word)
        return True
    return False


def bound(keyword: str, value: Any) -> str | list[str]:
    """Read a number, a file's name, or a list of numbers. They stay text, as JSON has no ∞."""
    if isinstance(value, list):
        return [str(number(keyword, item)) for item in value]
    return file_name(keyword, value)


def penalty(keyword: str, value: Any) -> float | str:
    """Read a real number, or the word that leaves it to cross-validation."""
    word = text(keyword, value)
    with suppress(ValueError):
        return "cv" if word.strip().lower() == "cv" else float(word)
    raise InputError(f"`{keyword}` must be a number or cv, not {value!r}")


def folds(keyword: str, value: Any) -> int | str:
    """Read a whole number, or else a word."""
    if not isinstance(value, str) and hasattr(value, "__len__"):
        raise InputError(
            f"`{keyword}` must be a whole number or sites; to choose each row's fold, pass the "
            'folds as `sites` with `folds="sites"`'
        )
    with suppress(InputError):
        return whole_number(keyword, value)
    return text(keyword, value)


def seconds(keyword: str, value: Any) -> float:
    """Read a time such as ``90``, ``15m`` or ``1:30:00``."""
    return seconds_of(text(keyword, value), f"`{keyword}`")


def switch(keyword: str, value: Any) -> bool | None:
    """Read a switch. One that is off counts as not given, so that it suits every problem."""
    if not isinstance(value, bool):
        raise InputError(f"`{keyword}` must be true or false, not {value!r}")
    return value or None


def columns(keyword: str, value: Any) -> list[str] | None:
    """Read the name or index of a column, or a list of them."""
    if isinstance(value, list):
        return [str(item) for item in value] or None
    return [text(keyword, value)]


def settings(keyword: str, value: Any) -> dict[str, str]:
    """Read a method's settings from a table, or from words ``KEY=VALUE``.

    The values stay text, since only the method knows their types.
    """
    if isinstance(value, dict):
        return {key.strip(): str(item).strip() for key, item in value.items()}
    words = value if isinstance(value, list) else [value]
    found = {}
    for word in words:
        key, equals, item = str(word).partition("=")
        if not equals:
            raise InputError(f"`{keyword}` takes KEY=VALUE, not {word!r}")
        found[key.strip()] = item.strip()
    return found


LIST_READERS = (columns, file_names)
"""The readers of the options that take several words."""


def _text_with_aliases(aliases: Mapping[str, str]) -> Callable[[str, Any], str]:
    """Return a reader of one word, which turns other spellings into the standard ones."""

    def read(keyword: str, value: Any) -> str:
        word = text(keyword, value)
        return aliases.get(word, word)

    return read


class Option(NamedTuple):
    """One option of a run.

    Attributes
    ----------
    keyword
        Its name in Python and in the library's messages, such as ``max_iter``.
    placeholder, meaning
        What the help shows for its value, and says about it. A default is in brackets.
    read
        Returns the typed value for a raw one, or None if that stands for leaving the option out.
    """

    keyword: str
    placeholder: str
    meaning: str
    read: Callable[[str, Any], Any] = text

    @property
    def name(self) -> str:
        """Its name on the command line and in files, such as ``max-iter``."""
        return long_name(self.keyword)


BOUNDS = ("lower", "upper")

PROBLEM_OPTIONS = (
    Option("problem", "NAME", "a generated problem, such as ridge or rosenbrock"),
    Option("objective", "FILE.py:NAME", "a function NAME(agent, agents) -> Objective", file_name),
    Option("dimension", "D", "the number of unknowns of either", whole_number),
    Option(
        "x0",
        "FILE",
        "the start, or a row for each agent: text, .npy or a result file (zero)",
        file_name,
    ),
    Option(
        "l1",
        "X|cv",
        "add X times the sum of |x|; a fit of data then has no default l2 (0)",
        penalty,
    ),
    Option("lower", "X|FILE", "a lower bound on x, or a file with one for each entry", bound),
    Option("upper", "X|FILE", "an upper bound, likewise", bound),
    Option("check_derivatives", "", "first compare with finite differences", switch),
)

# These settle an ambiguous file, so predicting takes them too.
FORMAT_OPTIONS = (
    Option(
        "format",
        "NAME",
        "of a text file: libsvm or table (detected)",
        _text_with_aliases({"csv": "table", "tsv": "table"}),
    ),
    Option("encoding", "NAME", "of a text file, such as cp1251 (UTF-8, UTF-16, cp1252)"),
    Option(
        "delimiter",
        "NAME",
        f"of a table: {', '.join(DELIMITERS)} (detected)",
        _text_with_aliases({"\\t": "tab"} | {sign: name for name, sign in DELIMITERS.items()}),
    ),
    Option(
        "decimal",
        "NAME",
        "the decimal mark: point or comma (detected)",
        _text_with_aliases({".": "point", ",": "comma"}),
    ),
    Option(
        "header",
        "WHERE",
        "of a table: yes, no, or its line number (detected)",
        _text_with_aliases({"True": "yes", "False": "no"}),
    ),
    Option("index_base", "0|1", "the first LIBSVM feature index (detected)", whole_number),
)

DATA_OPTIONS = (
    Option(
        "data",
        "PATH",
        "a table, or a LIBSVM, NPZ or HDF5 file; or one file an agent: several paths, a glob, a "
        "folder, or a path with {agent} in it, from 0",
        file_names,
    ),
    Option(
        "loss",
        "NAME",
        "logistic (default), squares, huber[:DELTA], poisson, gamma, tweedie:P, softmax",
    ),
    Option("l2", "X|cv", "add X/2 times the squared norm of x (1e-4); cv chooses X", penalty),
    Option("nonconvex", "X", "add X times the sum of x^2/(1+x^2) (0)", number),
    Option("intercept", "", "fit an unpenalised intercept", switch),
    Option("label", "COLUMN", "the label column, by name or index from 0 (the last)"),
    Option(
        "features",
        "COLUMNS",
        "the feature columns, with commas between them (all but the label)",
        columns,
    ),
    Option("ignore", "COLUMNS", "columns to leave out", columns),
    Option(
        "categorical",
        "COLUMNS",
        "columns whose every value is a category, even a number or NA",
        columns,
    ),
    Option("missing", "HOW", "missing values: refuse (default), drop (the row), mean"),
    Option("scale", "HOW", "none (default), standard, maxabs, unit-rows"),
    Option("partition", "HOW", "shuffle (default), contiguous, by-label"),
    Option(
        "weighting",
        "HOW",
        "samples (default): the mean loss of all rows; agents: the mean of the agents' means",
    ),
    Option("sample_weight", "COLUMN", "the column or array of the rows' weights"),
    Option("offset", "COLUMN", "the column or array to add to the margin, such as a log exposure"),
    Option("site", "COLUMN", "one agent for each value of this column or array"),
    Option("class_weight", "HOW", "none (default), or balanced: equal class totals"),
    Option("errors", "KIND", "a regression table with these standard errors: model, robust, site"),
    Option("folds", "K|sites", "cross-validate in K folds, or site by site (5 with cv)", folds),
    *FORMAT_OPTIONS,
)

SOLVER_OPTIONS = (
    Option(
        "agents", "N", "(the number of data files or of ranks if several, else 10)", whole_number
    ),
    Option("graph", "NAME|FILE", "such as ring or erdos-renyi:0.3 (erdos-renyi)", file_name),
    Option("weights", "RULE", "metropolis (default), max-degree, lazy-metropolis"),
    Option("links", "FAULTS", "emulate drop:P, outage:P:L or churn:P:L (none)"),
    Option(
        "method", "NAME", "one of `mpiopt methods`, or your own as FILE.py:NAME (auto)", file_name
    ),
    Option("options", "KEY=VALUE", "a setting of the method; repeatable", settings),
    Option("mixing", "NAME", "gossip, chebyshev, push-sum, tree (the method's own)"),
    Option(
        "compress", "HOW", "of Hessians: lowrank:3, topk:0.1, quantize:8, none (the method's own)"
    ),
    Option("seed", "S", "the seed of everything random (0)", whole_number),
)

RUNNING_OPTIONS = (
    Option("tol", "X", "the relative error to reach; 0 never stops (1e-8)", number),
    Option("max_iter", "K", "the iteration limit (the method's own)", whole_number),
    Option("max_time", "TIME", "such as 90s, 2h or 1:30:00", seconds),
    Option("monitor_every", "K", "iterations between measurements (1 or 10)", whole_number),
    Option(
        "stall_timeout",
        "TIME",
        "end the job if a rank waits this long for another (never)",
        seconds,
    ),
    Option("output", "FILE.h5", "the result file, which is also the checkpoint", file_name),
    Option("checkpoint_every", "K|TIME", "iterations, or a time (60s)"),
    Option("resume", "", "continue the output file if it exists", switch),
    Option("overwrite", "", "replace the output file if it exists", switch),
    Option("json", "", "print the summary as one JSON object", switch),
    Option("quiet", "", "show no progress", switch),
)

OPTIONS = {
    option.name: option
    for option in (*PROBLEM_OPTIONS, *DATA_OPTIONS, *SOLVER_OPTIONS, *RUNNING_OPTIONS)
}
"""All of them, by their names on the command line and in files."""


def name_of_key(key: str) -> str:
    """Return the name that a key in a file stands for. ``MAX_ITER`` is ``max-iter`` too."""
    return key.strip().lstrip("-").replace("_", "-").lower()


def read_values(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the typed values, by keyword, of the raw ones that are `given` by name."""
    values = {}
    for key, raw in given.items():
        option = OPTIONS.get(name_of_key(key))
        if option is None:
            raise unknown_name("key", key, OPTIONS)
        value = option.read(option.keyword, raw)
        if value is not None:
            values[option.keyword] = value
    return values
