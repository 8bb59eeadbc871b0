"""Merging the columns of a ridge fit that have an entry in only one row.

In text and click data most columns are such *singletons*. F sees those of one row only through
aᵀx, where a holds the row's entries in them, and the penalty is least where x is a multiple of a.
So one column with the entry ‖a‖ stands for them all, exactly. Its unknown z gives x = z a/‖a‖, and
the penalty keeps its form. A column with no entry at all has the coefficient zero.
"""

from dataclasses import dataclass, replace
from operator import add

import numpy as np
from scipy import sparse

from mpiopt.arrays import Bools, Bytes, Floats, Ints
from mpiopt.data.rows import compact
from mpiopt.problems.glm.design import DenseDesign, Design
from mpiopt.problems.penalty import Penalty
from mpiopt.problems.problem import Fold, Problem, column_summaries

_SEVERAL = 2  # A column's entries are counted no further.
_WORTHWHILE = 0.8  # The columns are merged if at most this share of them is left.


@dataclass(frozen=True)
class _Singletons:
    """One agent's entries in singleton columns, row by row. They never leave its rank.

    Attributes
    ----------
    columns, shares
        Each entry's column, and its value over its row's ‖a‖.
    counts
        The number of entries in each of the agent's rows, which may be zero.
    norms
        ‖a‖ for each row that has any.
    """

    columns: Ints
    shares: Floats
    counts: Ints
    norms: Floats


@dataclass(frozen=True)
class MergedColumns:
    """The map between the user's unknowns x and the fewer unknowns z. Both ways are collective.

    For each class, z has the `kept` columns and then a column for each row with singletons, in
    agent order. Any intercepts come last, as in x.

    Attributes
    ----------
    shape, merged_shape
        The classes and the features of x, and those of z.
    own
        This rank's agents' singletons, each with the first of their columns in z.
    """

    kept: Ints
    shape: tuple[int, int]
    merged_shape: tuple[int, int]
    own: list[tuple[_Singletons, int]]
    fold: Fold

    def to_user(self, z: Floats) -> Floats:
        """Return the x that z stands for."""
        merged, intercepts = _split(z, self.merged_shape)
        parts = []
        for found, first in self.own:
            own = merged[:, first : first + len(found.norms)]
            repeated = np.repeat(own, found.counts[found.counts > 0], axis=1)
            parts.append((found.columns, repeated * found.shares))
        coefficients = np.zeros(self.shape)
        coefficients[:, self.kept] = merged[:, : len(self.kept)]
        for columns, values in self.fold([parts], add):
            coefficients[:, columns] = values
        return np.append(coefficients, intercepts)

    def from_user(self, x: Floats) -> Floats:
        """Return the z whose `to_user` is nearest to x."""
        coefficients, intercepts = _split(x, self.shape)
        parts = []
        for found, _ in self.own:
            terms = coefficients[:, found.columns] * found.shares
            parts.append(np.add.reduceat(terms, _starts(found.counts), axis=1))
        merged = np.hstack([coefficients[:, self.kept], *self.fold([parts], add)])
        return np.append(merged, intercepts)


def merge_singletons(
    problem: Problem, owned: range, fold: Fold
) -> tuple[Problem, MergedColumns | None]:
    """Return a ridge fit in fewer unknowns and the map back, if that gains enough. Collective.

    `describe` still takes x.
    """
    penalty = problem.penalty
    terms = problem.data_terms
    if not isinstance(penalty, Penalty) or penalty.nonconvex:
        return problem, None
    classes = terms[0].classes
    features = penalty.size // classes
    designs = [term.design for term in terms]
    counts = fold(column_summaries(_entry_counts, designs, features), _add_counts)
    is_singleton = counts == 1
    is_singleton[features:] = False
    kept = np.flatnonzero(counts[:features] == _SEVERAL)
    if len(kept) > _WORTHWHILE * features:
        return problem, None

    singletons = [_singletons_of(design, is_singleton) for design in designs]
    # An agent learns where its columns begin from how many the agents before it have.
    sizes = fold([[len(found.norms)] for found in singletons], add)
    ends = len(kept) + np.cumsum(sizes)
    width = int(ends[-1])
    if not 0 < width <= _WORTHWHILE * features:
        return problem, None
    firsts = (ends - sizes)[owned.start : owned.stop].tolist()

    own = list(zip(singletons, firsts, strict=True))
    merged_terms = [
        term.with_design(_merged_design(term.design, kept, features, width, *part), width)
        for term, part in zip(terms, own, strict=True)
    ]
    merged = replace(
        problem,
        data_terms=merged_terms,
        x0=np.zeros(len(problem.x0) - classes * (features - width)),
        penalty=replace(penalty, size=classes * width),
    )
    return merged, MergedColumns(kept, (classes, features), (classes, width), own, fold)


def _entry_counts(design: Design) -> Bytes:
    """Return each column's number of entries, up to `_SEVERAL`, which a full one always has."""
    if isinstance(design, DenseDesign) or design.shift is not None:
        return design.touched() * np.uint8(_SEVERAL)
    counts = np.bincount(design.matrix.indices, minlength=design.matrix.shape[1])
    return np.minimum(counts, _SEVERAL).astype(np.uint8)


def _add_counts(first: Bytes, second: Bytes) -> Bytes:
    return np.minimum(first + second, _SEVERAL)


def _singletons_of(design: Design, is_singleton: Bools) -> _Singletons:
    if isinstance(design, DenseDesign):
        none = np.empty(0, np.int64)
        return _Singletons(none, np.empty(0), none, np.empty(0))
    matrix = design.matrix
    entries = np.flatnonzero(is_singleton.take(matrix.indices))
    counts = np.diff(np.searchsorted(entries, matrix.indptr))
    values = matrix.data[entries]
    # Unlike a sum of squares, hypot neither overflows nor underflows.
    norms = np.hypot.reduceat(abs(values), _starts(counts))
    shares = values / np.repeat(norms, counts[counts > 0])
    return _Singletons(matrix.indices[entries].astype(np.int64), shares, counts, norms)


def _merged_design(
    design: Design, kept: Ints, features: int, width: int, found: _Singletons, first: int
) -> Design:
    """Return the design of z, which has `width` features."""
    if isinstance(design, DenseDesign):
        zeros = np.zeros((width - len(kept), design.columns.shape[1]))
        return DenseDesign(np.vstack([design.columns[kept], zeros, design.columns[features:]]))
    matrix = design.matrix
    columns = first - len(kept) + np.arange(len(found.norms))
    row_starts = np.append(0, np.cumsum(found.counts > 0))
    blocks = [matrix[:, kept], compact(found.norms, columns, row_starts, width - len(kept))]
    if matrix.shape[1] > features:
        blocks.append(matrix[:, features:])
    shift = design.shift
    if shift is not None:
        shift = np.concatenate([shift[kept], np.zeros(width - len(kept)), shift[features:]])
    return replace(design, matrix=sparse.hstack(blocks, format="csr"), shift=shift)


def _starts(counts: Ints) -> Ints:
    """Return the position of the first entry of each row that has any."""
    return (np.cumsum(counts) - counts)[counts > 0]


def _split(unknowns: Floats, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """Return the coefficients, with a row for each class, and the intercepts."""
    coefficients, intercepts = np.split(unknowns, [shape[0] * shape[1]])
    return coefficients.reshape(shape), intercepts
