"""From the arguments of `fit` to rows in memory, on whose kind and names all ranks agree."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray
from scipy import sparse

from mpiopt.data import cells
from mpiopt.data.readers.memory import RowsInMemory
from mpiopt.errors import InputError
from mpiopt.models.given import checks
from mpiopt.models.given.outline import Outline, converted
from mpiopt.network.transport.world import World

if TYPE_CHECKING:
    from mpiopt.data.readers.frames import Frame

_log = logging.getLogger("mpiopt")

# For each vector of `fit`: the option that names its column in a table, and its own default name.
_OPTIONS = {"y": "label", "sample_weight": "sample_weight", "offset": "offset", "sites": "site"}
_COLUMNS = {"y": "y", "sample_weight": "weight", "offset": "offset", "sites": "site"}


@dataclass(frozen=True)
class CodedLabels:
    """A y whose `codes` are positions in `names`, which are the same on every rank.

    The classes then keep this order and this spelling, as those of an estimator must.
    """

    codes: NDArray[Any]
    names: tuple[Any, ...]


def given_rows(
    world: World, features: Any, vectors: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[RowsInMemory, dict[str, Any]]:
    """Return this rank's rows, and the options that give their columns a role. Collective.

    `vectors` has y, and those of `sample_weight`, `offset` and `sites` that are given. `options`
    are the other ones of the model.
    """
    rank = world.rank if world.size > 1 else None
    class_names: tuple[Any, ...] = ()
    if isinstance(coded := vectors["y"], CodedLabels):
        vectors, class_names = {**vectors, "y": coded.codes}, coded.names
    try:
        features, values, own = converted(features, vectors, is_alone=rank is None)
    except InputError as error:
        raise InputError(str(error) if rank is None else f"rank {rank}: {error}") from None
    outlines = world.allgather(own)
    checks.check_alike(outlines)
    holders = [each for each in outlines if each.count] or outlines
    is_table = any(each.has_texts or each.columns is not None for each in holders)
    is_table |= "categorical" in options
    columns = checks.Columns(holders, options)
    numeric = checks.agree_numbers(outlines, columns)
    doubts = [checks.about_label(holders, columns), *checks.about_roles(holders, columns)]
    if not is_table:
        doubts.append(checks.about_repeats(outlines))
    for doubt in filter(None, doubts):
        if world.rank == 0:
            _log.warning("%s", doubt)

    names = _column_names(holders)
    roles: dict[str, Any] = {_OPTIONS[vector]: name for vector, name in names.items()}
    site_names: tuple[str, ...] = ()
    if rank is not None and "sites" in vectors:
        # The ranks are the sites, so no column deals out the rows.
        site_names = _site_names(outlines)
        values.pop("sites", None)
        column = roles.pop("site")
        if isinstance(vectors["sites"], str):
            roles["ignore"] = [*options.get("ignore", ()), column]
    if not is_table:
        roles = {option: roles[option] for option in ("offset", "site") if option in roles}

    empty = RowsInMemory(None, rank=rank, site_names=site_names, class_names=class_names)
    if not own.count:
        return empty, roles
    if is_table:
        table = _table(features, own, values, names)
        as_numbers = [name for name in table.columns if cells.key(name) in numeric]
        return replace(empty, features=table.with_booleans_as_numbers(as_numbers)), roles
    if any(each.is_sparse for each in holders):
        features = sparse.csr_array(features)
    labels, weights, offsets, sites = map(values.get, _OPTIONS)
    rows = RowsInMemory(features, labels, weights, offsets, sites, rank, site_names, class_names)
    return rows, roles


def _site_names(outlines: list[Outline]) -> tuple[str, ...]:
    names = [each.site or f"(rank {rank})" for rank, each in enumerate(outlines)]
    for rank, name in enumerate(names):
        if names.index(name) < rank:
            raise InputError(
                f"`sites` is {name!r} on ranks {names.index(name)} and {rank}, but each rank is "
                "one agent, and so a site of its own"
            )
    return tuple(names)


def _column_names(outlines: list[Outline]) -> dict[str, str]:
    """Return the name of each vector's column in a table, the same on every rank.

    The offsets never take the name of their series. That of ``log(frame["exposure"])`` is
    "exposure", and a prediction would take the column of this name for them.
    """
    taken = {cells.key(name) for each in outlines for name in each.columns or ()}
    names = {}
    for vector, column in outlines[0].vectors.items():
        if column is None:
            column = _COLUMNS[vector]
            if vector == "y" and outlines[0].columns:
                column = outlines[0].label_name or column
            while cells.key(column) in taken:
                column = f"({column})"
            taken.add(cells.key(column))
        names[vector] = column
    return names


def _table(
    features: Any, outline: Outline, values: Mapping[str, NDArray[Any]], names: Mapping[str, str]
) -> "Frame":
    """Return one table of the features and the vectors."""
    from mpiopt.data.readers.frames import Frame, from_vector

    if outline.is_sparse:
        raise InputError("a sparse X cannot have `categorical` columns; pass a data frame")
    frame = features if isinstance(features, Frame) else Frame.of_matrix(features, "X")
    for name, vector in values.items():
        frame = frame.with_column(names[name], from_vector(vector))
    # Predictions of 0 and 1 compare equal to boolean labels, as the texts False and True do not.
    return frame.with_booleans_as_numbers(names.values())
