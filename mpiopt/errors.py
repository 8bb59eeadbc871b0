"""The exceptions that mpiopt raises, and how their messages name options.

A message names an option as Python does, in backticks: `max_iter`, or with a value
`mixing="tree"`. So the library need not know who called it. The command line and the study
files put their own spelling in its place, with `as_flags` and `as_keys`.
"""

import re
from collections.abc import Container, Iterable
from difflib import get_close_matches

_OPTION = re.compile(r'`([a-z][a-z0-9_]*)(?:=("[^"`\n]*"|[^\s"`]+))?`')
_SPELLINGS = {"options": "set"}


class InputError(ValueError):
    """A file, option or launch that cannot be used. The message names the cause."""


class RunError(RuntimeError):
    """A run failed after its input was accepted, on this rank or on another."""


class ObjectiveError(RunError):
    """An agent's objective raised, exited, or returned something unusable."""


class MethodError(RunError):
    """A user's method raised, or broke a rule of `Method`."""


class Interrupted(BaseException):
    """A stop signal has ended a call of an objective. Only the command raises this.

    Like `KeyboardInterrupt`, it passes an objective's ``except Exception``.
    """


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> InputError:
    """Return the error for a misspelt `name`, with the nearest valid one or else all of them."""
    names = list(valid)
    # A short name in another letter case has too few letters in common to count as close.
    same_letters = [each for each in names if each.casefold() == str(name).casefold()]
    for spelling in (str(name), str(name).swapcase()):
        nearest = same_letters or get_close_matches(spelling, names, n=1)
        if nearest:
            return InputError(f"unknown {kind} {name!r}; did you mean {nearest[0]!r}?")
    return InputError(f"unknown {kind} {name!r}; choose from: {', '.join(names) or '(none)'}")


def counted(number: int, noun: str) -> str:
    """Return `number` with `noun`, in the plural unless it is one."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def first_few(items: Iterable[object], most: int = 6) -> str:
    """Return the first `most` of the `items` with commas between them, and how many more follow."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def as_flags(message: str, keys: Container[str] = ()) -> str:
    """Spell the options in `message` as the command line does: ``--mixing tree``.

    The keywords in `keys` came from a config file, and are spelt as `as_keys` does.
    """

    def flag(option: re.Match[str]) -> str:
        keyword, value = option.groups()
        if keyword in keys:
            return as_keys(option.group())
        if value in (None, "True"):
            return f"--{long_name(keyword)}"
        return f"--{long_name(keyword)} " + value.strip('"')

    return _OPTION.sub(flag, message)


def as_keys(message: str) -> str:
    """Spell the options in `message` as a TOML file does: ``mixing = "tree"``."""

    def key(option: re.Match[str]) -> str:
        keyword, value = option.groups()
        if value is None:
            return long_name(keyword)
        if value == "True":
            value = "true"
        return f"{long_name(keyword)} = {value}"

    return _OPTION.sub(key, message)


def long_name(keyword: str) -> str:
    """Return an option's name on the command line and in files, such as ``max-iter``."""
    return _SPELLINGS.get(keyword, keyword).replace("_", "-")
