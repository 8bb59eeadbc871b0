"""Converting one value, which may be text, to the type and within the limits of its setting."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args, get_origin

import numpy as np

_TRUE = ("true", "on", "yes", "1")
_FALSE = ("false", "off", "no", "0")


class Declaration(NamedTuple):
    """What `setting` or `part` says of a field.

    `kinds` maps names to the classes that a part may be swapped for. It is empty for a fixed part,
    and None for a field that is no part.
    """

    meaning: str = ""
    above: float = -math.inf
    at_least: float = -math.inf
    at_most: float = math.inf
    choices: tuple[str, ...] = ()
    kinds: Mapping[str, type] | None = None


# The declaration of a plain field, which has no description and no limits.
PLAIN = Declaration()


class BadValue(ValueError):
    """A value does not suit its setting. The message completes "the setting must be ..."."""


def convert(given: object, annotation: Any, declaration: Declaration) -> object:
    """Return `given` as a value of the type `annotation`, which is no union."""
    if declaration.choices:
        if not isinstance(given, str) or given not in declaration.choices:
            raise BadValue(f"one of {', '.join(declaration.choices)}")
        return given
    if annotation is bool:
        if as_word(given) not in _TRUE + _FALSE:
            raise BadValue("true or false")
        return as_word(given) in _TRUE
    if annotation is str:
        if not isinstance(given, str | Real):
            raise BadValue("text")
        return str(given)
    if annotation in (int, float):
        return _number(given, annotation is int, declaration)
    if get_origin(annotation) is Literal:
        return _literal(given, get_args(annotation))
    if get_origin(annotation) in (tuple, list, Sequence):
        entry_types = set(get_args(annotation)) - {...}
        if entry_types and entry_types <= {int, float}:
            return _numbers(given, annotation, declaration)
    # An object of any other type is passed on unchecked.
    if isinstance(given, str):
        raise BadValue("given as an object from Python, since its type cannot be read from text")
    return given


def as_word(given: object) -> str:
    """Return `given` as text, in the form in which words such as ``none`` are compared."""
    return str(given).strip().lower()


def _literal(given: object, choices: Sequence[object]) -> object:
    """Return the one of `choices` that is spelt like `given`."""
    # Choices may differ only in case, so an exact match comes first.
    for spell in (str, as_word):
        for choice in choices:
            if spell(choice) == spell(given):
                return choice
    raise BadValue(f"one of {', '.join(map(str, choices))}")


def _numbers(given: object, annotation: Any, declaration: Declaration) -> Sequence[float]:
    """Read a tuple or a list of numbers. As text it is ``1,2``, with or without brackets."""
    if isinstance(given, np.ndarray):
        entries = list(np.atleast_1d(given))
    elif isinstance(given, list | tuple):
        entries = list(given)
    elif as_word(given) in ("[]", "()"):
        entries = []
    else:
        entries = as_word(given).strip("[]()").split(",")

    container = get_origin(annotation)
    entry_types = get_args(annotation)
    any_length = container is not tuple or ... in entry_types
    if any_length:
        entry_types = entry_types[:1] * len(entries)
    elif len(entries) != len(entry_types):
        raise BadValue(f"{len(entry_types)} numbers")
    numbers = [
        _number(entry, entry_type is int, declaration)
        for entry, entry_type in zip(entries, entry_types, strict=True)
    ]
    return numbers if container is list else tuple(numbers)


def _number(given: object, whole: bool, declaration: Declaration) -> float:
    """Read a number within the limits of `declaration`, as an int if it must be `whole`."""
    refusal = BadValue(_describe_number(whole, declaration))
    if isinstance(given, bool) or not isinstance(given, str | Real):
        raise refusal
    try:
        value = float(given)
    except (ValueError, OverflowError):
        raise refusal from None

    # In a user's plain field, infinity may well stand for "no limit".
    if math.isinf(value) and declaration is PLAIN and not whole:
        return value
    inside = declaration.above < value and declaration.at_least <= value <= declaration.at_most
    if not (inside and math.isfinite(value)):
        raise refusal
    if not whole:
        return value
    if not value.is_integer():
        raise refusal
    # A large integer, such as a seed, would lose digits as a float.
    with suppress(ValueError):
        return int(str(given))
    return int(value)


def _describe_number(whole: bool, declaration: Declaration) -> str:
    """Say what `_number` accepts, such as "a whole number at least 1"."""
    limits = {
        "above": declaration.above,
        "at least": declaration.at_least,
        "at most": declaration.at_most,
    }
    bounds = [f"{word} {bound:g}" for word, bound in limits.items() if math.isfinite(bound)]
    noun = "a whole number" if whole else "a number"
    return f"{noun} {' and '.join(bounds)}".strip()
