"""The refusals and the doubts that come of the outlines of all ranks' arguments."""

from collections.abc import Mapping
from typing import Any

from mpiopt.data import cells
from mpiopt.errors import InputError
from mpiopt.models.given.outline import TELLING_ROWS, Outline, shown


class Columns:
    """What the `options` and the vectors make of the columns in the ranks' `outlines`.

    A name that is no column is left for the readers to refuse.
    """

    def __init__(self, outlines: list[Outline], options: Mapping[str, Any]) -> None:
        keys = list(
            dict.fromkeys(cells.key(name) for each in outlines for name in each.columns or ())
        )
        positions = {str(index): keys[index] for index in range(-len(keys), len(keys))}
        meanings = positions | dict(zip(keys, keys, strict=True))

        def named_in(option: str) -> set[str]:
            names = [name for item in options.get(option, ()) for name in (item, *item.split(","))]
            return {meanings.get(key, key) for key in map(cells.key, names)}

        roles = {cells.key(name) for name in outlines[0].vectors.values() if name is not None}
        self._chosen = named_in("features")
        self._left_out = named_in("ignore") | roles
        self._categorical = named_in("categorical")

    def is_feature(self, name: str) -> bool:
        """Return whether the column `name` is among the features."""
        key = cells.key(name)
        return key not in self._left_out and (not self._chosen or key in self._chosen)

    def goes_by_type(self, name: str) -> bool:
        """Return whether the column `name` is a feature whose type says how it is encoded."""
        return self.is_feature(name) and cells.key(name) not in self._categorical


def check_alike(outlines: list[Outline]) -> None:
    """Refuse arguments that differ in kind between the ranks. Their readers compare the columns."""

    def in_brief(outline: Outline, name: str) -> str:
        if name not in outline.vectors:
            return "not given"
        column = outline.vectors[name]
        return "given by its values" if column is None else f"the column {cells.key(column)!r}"

    for name in dict.fromkeys(name for each in outlines for name in each.vectors):
        first = in_brief(outlines[0], name)
        for rank, other in enumerate(in_brief(each, name) for each in outlines):
            if other != first:
                raise InputError(f"{shown(name)} is {first} on rank 0, but {other} on rank {rank}")
    kinds = {each.columns is None: rank for rank, each in enumerate(outlines) if each.count}
    if len(kinds) > 1:
        raise InputError(
            f"X is a data frame on rank {kinds[False]}, but has no column names on rank "
            f"{kinds[True]}; pass the same kind on all"
        )


def agree_numbers(outlines: list[Outline], columns: Columns) -> set[str]:
    """Return the keys of the features that some rank holds as numbers, so that all must.

    Booleans can follow, as 0 and 1. Categories are refused, as they would make a level of every
    number on the other ranks.
    """
    numeric: dict[str, int] = {}
    for rank, each in enumerate(outlines):
        for name, kind in each.kinds.items():
            if kind == "numbers" and columns.goes_by_type(name):
                numeric.setdefault(cells.key(name), rank)
    for rank, each in enumerate(outlines):
        for name, kind in each.kinds.items():
            if kind in ("categories", "texts") and cells.key(name) in numeric:
                raise InputError(
                    f"column {name!r} of X holds numbers on rank {numeric[cells.key(name)]}, but "
                    f"{kind} on rank {rank}; give it one type, or name it in `categorical`"
                )
    return set(numeric)


def about_label(outlines: list[Outline], columns: Columns) -> str | None:
    """Refuse a feature that is y by its name and its values, and doubt one that is by either."""
    name = outlines[0].label_name
    if name is not None and name in (outlines[0].columns or ()) and columns.is_feature(name):
        if name in _copies(outlines, "y"):
            raise InputError(f"X holds y, as its column {name!r}; drop it, or pass {name!r} as y")
        return f"y has the name of the feature {name!r}; if it is made from that, drop it from X"
    copy = _equal_feature(outlines, columns, "y")
    if copy is None:
        return None
    return f"column {copy!r} of X equals y; drop it, unless it is known when y is to be predicted"


def about_roles(outlines: list[Outline], columns: Columns) -> list[str]:
    """Doubt the features that hold the weights, the offsets or the sites."""
    return [
        f"column {copy!r} of X equals {shown(vector)}, and is fitted as a feature too; unless "
        "that is meant, drop it from X or name it in `ignore`"
        for vector in outlines[0].vectors
        if vector != "y" and (copy := _equal_feature(outlines, columns, vector)) is not None
    ]


def about_repeats(outlines: list[Outline]) -> str | None:
    """Doubt two ranks that pass the same matrix. Tables are compared as they are read."""
    first_with: dict[tuple[int, bytes], int] = {}
    for rank, each in enumerate(outlines):
        other = first_with.setdefault((each.count, each.digest), rank) if each.digest else rank
        if other != rank:
            return (
                f"ranks {other} and {rank} seem to pass the same rows, which then count twice; "
                "each rank passes only its own"
            )
    return None


def _copies(outlines: list[Outline], vector: str) -> frozenset[str]:
    """Return the columns that equal the `vector` on all ranks that can tell."""
    found = [each.copies[vector] for each in outlines if vector in each.copies]
    return frozenset.intersection(*found) if found else frozenset()


def _equal_feature(outlines: list[Outline], columns: Columns, vector: str) -> str | None:
    if sum(each.count for each in outlines) < TELLING_ROWS:
        return None
    return min(filter(columns.is_feature, _copies(outlines, vector)), default=None)
