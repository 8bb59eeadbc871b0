"""From the arguments of `fit` to rows in memory, on whose kind and names all ranks agree."""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpiopt.arrays import Ints
from mpiopt.data import cells
from mpiopt.data.levels import listed
from mpiopt.data.readers.arrays import as_sites
from mpiopt.data.readers.containers import as_vector, require_same_index
from mpiopt.data.readers.memory import RowsInMemory, as_features, column_of
from mpiopt.errors import InputError
from mpiopt.network.transport.world import World

if TYPE_CHECKING:
    from mpiopt.data.readers.frames import Frame

_log = logging.getLogger("mpiopt")

# For each vector of `fit`: the option that names its column in a table, and its own default name.
_OPTIONS = {"y": "label", "sample_weight": "sample_weight", "offset": "offset", "sites": "site"}
_COLUMNS = {"y": "y", "sample_weight": "weight", "offset": "offset", "sites": "site"}
# Fewer rows than this may be equal by chance. So many are looked at before all are.
_TELLING_ROWS = 32


@dataclass(frozen=True)
class _Outline:
    """What one rank tells the others of its arguments.

    Attributes
    ----------
    columns
        The names of a data frame's columns, or None for a matrix.
    has_texts, is_sparse
        What kind a matrix is.
    vectors
        For each vector that is given: the column of X that it names, or None for values.
    label_name, label_copies
        What y calls itself, as a series does, and the columns of X that equal it.
    digest
        A hash of some rows of a matrix, if there are other ranks to compare them with.
    site
        The one value of `sites`, if there are other ranks.
    """

    count: int
    columns: tuple[str, ...] | None
    has_texts: bool
    is_sparse: bool
    vectors: Mapping[str, str | None]
    label_name: str | None
    label_copies: frozenset[str]
    digest: bytes | None
    site: str | None


def given_rows(
    world: World, features: Any, vectors: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[RowsInMemory, dict[str, Any]]:
    """Return this rank's rows, and the options that give their columns a role. Collective.

    `vectors` has y, and those of `sample_weight`, `offset` and `sites` that are given. `options`
    are the other ones of the model.
    """
    rank = world.rank if world.size > 1 else None
    try:
        features, values, own = _converted(features, vectors, is_alone=rank is None)
    except InputError as error:
        raise InputError(str(error) if rank is None else f"rank {rank}: {error}") from None
    outlines = world.allgather(own)
    _check_alike(outlines)
    holders = [each for each in outlines if each.count] or outlines
    for doubt in filter(None, [_about_label(holders, options), _about_repeats(outlines)]):
        if world.rank == 0:
            _log.warning("%s", doubt)

    is_table = any(each.has_texts or each.columns is not None for each in holders)
    is_table |= "categorical" in options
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

    if not own.count:
        return RowsInMemory(None, rank=rank, site_names=site_names), roles
    if is_table:
        table = _table(features, own, values, names)
        return RowsInMemory(table, rank=rank, site_names=site_names), roles
    if any(each.is_sparse for each in holders):
        features = sparse.csr_array(features)
    labels, weights, offsets, sites = map(values.get, _OPTIONS)
    return RowsInMemory(features, labels, weights, offsets, sites, rank, site_names), roles


def _converted(
    given: Any, vectors: Mapping[str, Any], is_alone: bool
) -> tuple[Any, dict[str, NDArray[Any]], _Outline]:
    """Return the features, the vectors that name no column, and their outline."""
    features = as_features(given)
    is_frame = hasattr(features, "columns")
    count = features.shape[0]
    values = {}
    columns: dict[str, str | None] = dict.fromkeys(vectors)
    for name, vector in vectors.items():
        if isinstance(vector, str):
            columns[name] = column_of(features, vector, _shown(name)) if count else vector
        else:
            values[name] = as_vector(vector, _shown(name), count)
            _check_kind(name, values[name])
    require_same_index({"X": given} | {_shown(name): each for name, each in vectors.items()})

    label_name = getattr(vectors["y"], "name", None)
    site = None
    if "sites" in vectors and count and not is_alone:
        sites = values["sites"] if "sites" in values else features.values(columns["sites"])
        site = _one_site(sites)
    outline = _Outline(
        count=count,
        columns=tuple(features.columns) if is_frame else None,
        has_texts=not is_frame and features.dtype == object,
        is_sparse=sparse.issparse(features),
        vectors=columns,
        label_name=label_name if isinstance(label_name, str) and label_name.strip() else None,
        label_copies=_copies(features, values["y"]) if count and "y" in values else frozenset(),
        digest=None if is_alone or is_frame or not count else _digest(features, values["y"]),
        site=site,
    )
    return features, values, outline


def _check_kind(name: str, vector: NDArray[Any]) -> None:
    takes_texts = name in ("y", "sites")
    if vector.dtype.kind not in ("biufO" if takes_texts else "biuf"):
        found = "texts" if vector.dtype == object else vector.dtype
        wanted = "real numbers or texts" if takes_texts else "real numbers"
        raise InputError(f"{_shown(name)} holds {found}, not {wanted}")


def _some_rows(count: int) -> Ints:
    return np.linspace(0, count - 1, _TELLING_ROWS).astype(np.int64)


def _copies(features: Any, labels: NDArray[Any]) -> frozenset[str]:
    """Return the columns of a frame or a dense matrix that equal the `labels`."""
    some = _some_rows(len(labels))
    if hasattr(features, "columns"):
        return frozenset(
            name
            for name in features.columns
            if features.values(name, some).tolist() == labels[some].tolist()
            and features.values(name).tolist() == labels.tolist()
        )
    if sparse.issparse(features) or (labels.dtype == object and features.dtype != object):
        return frozenset()
    # A column of zeros would pass in all rows but those with the largest label.
    some[0] = labels.argmax() if labels.dtype != object else 0
    suspects = np.flatnonzero((features[some] == labels[some, None]).all(axis=0))
    return frozenset(str(index) for index in suspects if (features[:, index] == labels).all())


def _digest(matrix: Any, labels: NDArray[Any]) -> bytes | None:
    if len(labels) < _TELLING_ROWS or matrix.dtype == object:
        return None
    some = _some_rows(len(labels))
    rows = matrix[some]
    parts = [rows.data, rows.indices] if sparse.issparse(rows) else [rows]
    raw = [part.tobytes() for part in parts] + [repr(labels[some].tolist()).encode()]
    return hashlib.sha256(b"".join(raw)).digest()


def _one_site(sites: NDArray[Any]) -> str:
    names = sorted(set(as_sites(sites).tolist()))
    if len(names) > 1 or not names[0]:
        raise InputError(
            f"`sites` has {listed([cells.shown(name) for name in names])}, but with several ranks "
            "each is one agent, and so holds one site; in one process the rows follow `sites`"
        )
    return names[0]


def _site_names(outlines: list[_Outline]) -> tuple[str, ...]:
    names = [each.site or f"(rank {rank})" for rank, each in enumerate(outlines)]
    for rank, name in enumerate(names):
        if names.index(name) < rank:
            raise InputError(
                f"`sites` is {name!r} on ranks {names.index(name)} and {rank}, but each rank is "
                "one agent, and so a site of its own"
            )
    return tuple(names)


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


def _about_label(outlines: list[_Outline], options: Mapping[str, Any]) -> str | None:
    """Refuse a feature that is y by its name and its values, and doubt one that is by either."""
    chosen, ignored = (
        {cells.key(name) for item in options.get(option, ()) for name in (item, *item.split(","))}
        for option in ("features", "ignore")
    )

    def is_feature(name: str) -> bool:
        return cells.key(name) not in ignored and (not chosen or cells.key(name) in chosen)

    copies = frozenset.intersection(*(each.label_copies for each in outlines))
    name = outlines[0].label_name
    if name is not None and name in (outlines[0].columns or ()) and is_feature(name):
        if name in copies:
            raise InputError(f"X holds y, as its column {name!r}; drop it, or pass {name!r} as y")
        return f"y has the name of the feature {name!r}; if it is made from that, drop it from X"
    copy = min(filter(is_feature, copies), default=None)
    if copy is None or sum(each.count for each in outlines) < _TELLING_ROWS:
        return None
    return f"column {copy!r} of X equals y; drop it, unless it is known when y is to be predicted"


def _about_repeats(outlines: list[_Outline]) -> str | None:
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


def _column_names(outlines: list[_Outline]) -> dict[str, str]:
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
    features: Any, outline: _Outline, values: Mapping[str, NDArray[Any]], names: Mapping[str, str]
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


def _shown(name: str) -> str:
    return name if name == "y" else f"`{name}`"
