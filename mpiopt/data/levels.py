"""The levels of a text column, and when two spellings are one level."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from mpiopt.data import cells
from mpiopt.errors import InputError

# pandas writes the code 1 as 1.0 once its column has a gap.
_WHOLE_NUMBER = re.compile(r"([+-]?\d+)[.,]0+")
_TRUTH_VALUES = frozenset({"true", "false"})
# A message lists at most this many levels or columns.
_SHOWN = 6


def standard_spelling(text: str) -> str:
    """Return `text` without the differences that programs make: 1 and 1.0, True and TRUE."""
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return whole[1]
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    return text.lower() if text.lower() in _TRUTH_VALUES else text


def loose_spelling(text: str) -> str:
    """Return `text` also without those that people make: letter case, spacing, a full stop."""
    text = standard_spelling(text)
    # Single letters are often codes, in which case matters.
    return cells.key(text).rstrip(".") if len(text) > 1 else text


def match_levels(texts: Iterable[str], levels: Sequence[str]) -> dict[str, str]:
    """Map each of `texts` that is no level to the one level that it spells otherwise, if any."""
    spelt: dict[str, list[str]] = {}
    for level in levels:
        spelt.setdefault(loose_spelling(level), []).append(level)
    twins = {text: spelt.get(loose_spelling(text), []) for text in set(texts).difference(levels)}
    return {text: found[0] for text, found in twins.items() if len(found) == 1}


def respellings(texts: Iterable[str]) -> dict[str, str]:
    """Map each of `texts` that has the `standard_spelling` of a shorter or earlier one to that."""
    first: dict[str, str] = {}
    found = {}
    for text in sorted(texts, key=lambda text: (len(text), text)):
        twin = first.setdefault(standard_spelling(text), text)
        if twin != text:
            found[text] = twin
    return found


def check_spellings(column: str, texts: Sequence[str]) -> None:
    """Refuse two texts that are probably one level. `column` names theirs, as messages do."""
    seen: dict[str, str] = {}
    for text in texts:
        twin = seen.setdefault(loose_spelling(text), text)
        if twin != text:
            raise InputError(
                f"{column} has both {cells.shown(twin)} and {cells.shown(text)}; spell them "
                "alike, or pass `categorical` to keep them apart"
            )


def in_order(texts: Iterable[str]) -> tuple[str, ...]:
    """Return the texts in alphabetical order, whatever their letter case."""
    return tuple(sorted(texts, key=lambda text: (text.casefold(), text)))


def in_numeric_order(texts: Collection[str]) -> tuple[str, ...]:
    """Return the texts by their values if all are numbers, and else `in_order`."""
    for decimal in "point", "comma":
        pairs = [(cells.number(text, decimal), text) for text in texts]
        if all(value is not None and not math.isnan(value) for value, _ in pairs):
            return tuple(text for _, text in sorted(pairs))
    return in_order(texts)


def label_text(label: Any) -> str:
    """Return a label as a user would write it."""
    if isinstance(label, str):
        return label
    return repr(float(label)).removesuffix(".0")


def listed(items: Sequence[str], most: int = _SHOWN) -> str:
    """Return the first few `items`, for a message."""
    return ", ".join([*items[:most], "..."] if len(items) > most else items)
