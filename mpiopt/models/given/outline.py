"""One rank's arguments of `fit` as arrays, and the outline of them that the other ranks get."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpiopt.arrays import Ints
from mpiopt.data import cells
from mpiopt.data.levels import listed
from mpiopt.data.readers.arrays import as_sites
from mpiopt.data.readers.containers import as_vector, require_same_index
from mpiopt.data.readers.memory import as_features, column_of
from mpiopt.errors import InputError

TELLING_ROWS = 32
"""Fewer rows than this may be equal by chance. So many are looked at before all are."""

# Such a vector changes nothing, and any constant column may equal it.
_NEUTRAL = {"sample_weight": 1, "offset": 0}


@dataclass(frozen=True)
class Outline:
    """What one rank tells the others of its arguments.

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
    copies
        For each vector that is given by its values: the columns of X that equal it.
    kinds
        The `Frame.kind` of each column, if there are other ranks.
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
    copies: Mapping[str, frozenset[str]]
    kinds: Mapping[str, str | None]
    digest: bytes | None
    site: str | None


def converted(
    given: Any, vectors: Mapping[str, Any], is_alone: bool
) -> tuple[Any, dict[str, NDArray[Any]], Outline]:
    """Return the features, the vectors that name no column, and their outline."""
    features = as_features(given)
    is_frame = hasattr(features, "columns")
    count = features.shape[0]
    values = {}
    columns: dict[str, str | None] = dict.fromkeys(vectors)
    for name, vector in vectors.items():
        if isinstance(vector, str):
            columns[name] = column_of(features, vector, shown(name)) if count else vector
        else:
            values[name] = as_vector(vector, shown(name), count)
            _check_kind(name, values[name])
    require_same_index({"X": given} | {shown(name): each for name, each in vectors.items()})

    label_name = getattr(vectors["y"], "name", None)
    site = None
    if "sites" in vectors and count and not is_alone:
        sites = values["sites"] if "sites" in values else features.values(columns["sites"])
        site = _one_site(sites)
    compared = features.columns if is_frame and not is_alone else ()
    outline = Outline(
        count=count,
        columns=tuple(features.columns) if is_frame else None,
        has_texts=not is_frame and features.dtype == object,
        is_sparse=sparse.issparse(features),
        vectors=columns,
        label_name=label_name if isinstance(label_name, str) and label_name.strip() else None,
        copies={
            name: _copies(features, vector)
            for name, vector in values.items()
            if count and not (name in _NEUTRAL and (vector == _NEUTRAL[name]).all())
        },
        kinds={name: features.kind(name) for name in compared},
        digest=None if is_alone or is_frame or not count else _digest(features, values["y"]),
        site=site,
    )
    return features, values, outline


def _check_kind(name: str, vector: NDArray[Any]) -> None:
    takes_texts = name in ("y", "sites")
    if vector.dtype.kind not in ("biufO" if takes_texts else "biuf"):
        found = "texts" if vector.dtype == object else vector.dtype
        wanted = "real numbers or texts" if takes_texts else "real numbers"
        raise InputError(f"{shown(name)} holds {found}, not {wanted}")


def _some_rows(count: int) -> Ints:
    return np.linspace(0, count - 1, TELLING_ROWS).astype(np.int64)


def _copies(features: Any, vector: NDArray[Any]) -> frozenset[str]:
    """Return the columns of a frame or a dense matrix that equal the `vector`."""
    some = _some_rows(len(vector))
    if hasattr(features, "columns"):
        return frozenset(
            name
            for name in features.columns
            if features.values(name, some).tolist() == vector[some].tolist()
            and features.values(name).tolist() == vector.tolist()
        )
    if sparse.issparse(features) or (vector.dtype == object and features.dtype != object):
        return frozenset()
    # A column of zeros would pass in all rows but those with the largest value.
    some[0] = vector.argmax() if vector.dtype != object else 0
    suspects = np.flatnonzero((features[some] == vector[some, None]).all(axis=0))
    return frozenset(str(index) for index in suspects if (features[:, index] == vector).all())


def _digest(matrix: Any, labels: NDArray[Any]) -> bytes | None:
    if len(labels) < TELLING_ROWS or matrix.dtype == object:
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


def shown(name: str) -> str:
    """Return the name of a vector as messages spell it."""
    return name if name == "y" else f"`{name}`"
