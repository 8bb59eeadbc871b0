"""From the arguments of `fit` to rows in memory, on whose kind and names all ranks agree."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpiopt.data import cells
from mpiopt.data.readers.containers import (
    as_matrix,
    as_vector,
    has_named_columns,
    require_same_index,
)
from mpiopt.data.readers.memory import RowsInMemory
from mpiopt.errors import InputError, unknown_name
from mpiopt.network.transport.world import World

if TYPE_CHECKING:
    from mpiopt.data.readers.frames import Frame

_log = logging.getLogger("mpiopt")

# For each vector of `fit`: the option that names its column in a table, and its own default name.
_OPTIONS = {"y": "label", "sample_weight": "sample_weight", "offset": "offset", "sites": "site"}
_COLUMNS = {"y": "y", "sample_weight": "weight", "offset": "offset", "sites": "site"}
# Fewer rows than this may agree with the labels by chance.
_TELLING_ROWS = 20


@dataclass(frozen=True)
class _Outline:
    """What one rank tells the others of its arguments. It holds no value of any row.

    Attributes
    ----------
    columns
        The names of a data frame's columns, or None for a matrix.
    has_texts, is_sparse
        What kind a matrix is.
    vectors
        For each vector that is given: the column of X that it names, or None for values.
    label_name
        What y calls itself, as a series does.
    """

    count: int
    columns: tuple[str, ...] | None
    has_texts: bool
    is_sparse: bool
    vectors: Mapping[str, str | None]
    label_name: str | None


def given_rows(
    world: World, features: Any, vectors: Mapping[str, Any], has_categories: bool
) -> tuple[RowsInMemory, dict[str, str]]:
    """Return this rank's rows, and the options that name their columns. Collective.

    `vectors` has y, and those of `sample_weight`, `offset` and `sites` that are given. If the
    caller `has_categories` among the columns, even a matrix of numbers is read as a table.
    """
    rank = world.rank if world.size > 1 else None
    try:
        features, values, own = _converted(features, vectors)
    except InputError as error:
        raise InputError(str(error) if rank is None else f"rank {rank}: {error}") from None
    outlines = world.allgather(own)
    _check_alike(outlines)
    holders = [each for each in outlines if each.count] or outlines
    if not (has_categories or any(each.has_texts or each.columns for each in holders)):
        if any(each.is_sparse for each in holders) and own.count:
            features = sparse.csr_array(features)
        labels, weights, offsets, sites = map(values.get, _OPTIONS)
        rows = RowsInMemory(features if own.count else None, labels, weights, offsets, sites, rank)
        named = [name for name in ("offset", "sites") if name in values]
        return rows, {_OPTIONS[name]: _COLUMNS[name] for name in named}

    names = _column_names(holders)
    frame = _table(features, own, values, names) if own.count else None
    return RowsInMemory(frame, rank=rank), {_OPTIONS[name]: names[name] for name in names}


def as_features(features: Any) -> Any:
    """Return X as a `Frame` if its columns have names, and else as a matrix."""
    if not has_named_columns(features):
        return as_matrix(features, "X")
    from mpiopt.data.readers.frames import Frame

    return Frame.of(features, "X")


def column_of(features: Any, name: str, keyword: str) -> str:
    """Return the column of `features`, from `as_features`, that the argument `keyword` names."""
    if not hasattr(features, "columns"):
        raise InputError(
            f"{keyword} is the text {name!r}, but X is no data frame with such a column; pass "
            "a value for each row"
        )
    for column in features.columns:
        if cells.key(column) == cells.key(name):
            return column
    raise InputError(f"{keyword}: {unknown_name('column', name, list(features.columns)[:1000])}")


def _converted(
    given: Any, vectors: Mapping[str, Any]
) -> tuple[Any, dict[str, NDArray[Any]], _Outline]:
    """Return the features, the vectors that name no column, and their outline."""
    features = as_features(given)
    is_frame = hasattr(features, "columns")
    count = features.count if is_frame else features.shape[0]
    values = {}
    columns: dict[str, str | None] = dict.fromkeys(vectors)
    for name, vector in vectors.items():
        if not isinstance(vector, str):
            values[name] = as_vector(vector, _shown(name), count)
        else:
            columns[name] = column_of(features, vector, _shown(name)) if count else vector
    require_same_index({"X": given} | {_shown(name): each for name, each in vectors.items()})
    for name, vector in values.items():
        _check_kind(name, vector)

    label_name = getattr(vectors["y"], "name", None)
    if not (isinstance(label_name, str) and label_name.strip()):
        label_name = None
    names = tuple(features.columns) if is_frame else None
    has_texts = not is_frame and features.dtype == object
    outline = _Outline(count, names, has_texts, sparse.issparse(features), columns, label_name)
    return features, values, outline


def _check_kind(name: str, vector: NDArray[Any]) -> None:
    takes_texts = name in ("y", "sites")
    if vector.dtype.kind not in "biuf" + "O" * takes_texts:
        found = "texts" if vector.dtype == object else vector.dtype
        wanted = "real numbers or texts" if takes_texts else "real numbers"
        raise InputError(f"{_shown(name)} holds {found}, not {wanted}")


def _check_alike(outlines: list[_Outline]) -> None:
    """Refuse arguments that differ in kind between the ranks. Their readers compare the columns."""

    def in_brief(outline: _Outline, name: str) -> str:
        if name not in outline.vectors:
            return "not given"
        column = outline.vectors[name]
        return "given by its values" if column is None else f"the column {cells.key(column)!r}"

    for name in _OPTIONS:
        first = in_brief(outlines[0], name)
        for rank, other in enumerate(in_brief(each, name) for each in outlines):
            if other != first:
                raise InputError(f"{_shown(name)} is {first} on rank 0, but {other} on rank {rank}")
    kinds = {each.columns is None: rank for rank, each in enumerate(outlines) if each.count}
    if len(kinds) > 1:
        raise InputError(
            f"X is a data frame on rank {kinds[False]}, but has no column names on rank "
            f"{kinds[True]}; pass the same kind on all"
        )


def _column_names(outlines: list[_Outline]) -> dict[str, str]:
    """Return the name of each vector's column in the table, the same on every rank.

    The offsets never take the name of their series. That of ``log(frame["exposure"])`` is
    "exposure", and a prediction would take the column of this name for them.
    """
    taken = {cells.key(name) for each in outlines for name in each.columns or ()}
    names = {}
    for vector, column in outlines[0].vectors.items():
        if column is None:
            column = stem = (vector == "y" and outlines[0].label_name) or _COLUMNS[vector]
            for repeat in range(1, len(taken) + 1):
                if cells.key(column) not in taken:
                    break
                column = f"{stem}.{repeat}"
            taken.add(cells.key(column))
        names[vector] = column
    return names


def _table(
    features: Any, outline: _Outline, values: Mapping[str, NDArray[Any]], names: Mapping[str, str]
) -> "Frame":
    """Return one table of the features and the vectors."""
    from mpiopt.data.readers.frames import Frame, from_vector

    if outline.columns is None:
        if outline.is_sparse:
            raise InputError("a sparse X cannot have `categorical` columns; pass a data frame")
        features = Frame.of_matrix(features, "X")
    for name, vector in values.items():
        if vector.dtype == bool:
            vector = vector.astype(np.int8)
        features = features.with_column(names[name], from_vector(vector))
    return features


def _shown(name: str) -> str:
    return name if name == "y" else f"`{name}`"
