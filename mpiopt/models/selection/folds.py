"""Dividing each agent's rows into folds. Only counts leave an agent."""

import logging
from dataclasses import dataclass, replace
from operator import add

import numpy as np

from mpiopt.arrays import Ints, generator
from mpiopt.data.counts import ColumnCounts, count_columns, positions
from mpiopt.data.encoding import Encoding, agree_encoding
from mpiopt.data.levels import label_text, listed
from mpiopt.data.rows import Rows
from mpiopt.errors import InputError, counted
from mpiopt.models.training import DataOptions
from mpiopt.models.training_rows import TrainingRows
from mpiopt.problems.glm.losses import LOG_LINKED, find_loss
from mpiopt.problems.problem import Fold

_log = logging.getLogger("mpiopt")


@dataclass(frozen=True, eq=False)
class Folds:
    """The fold of each row of this rank's agents, and what all ranks know of the folds.

    Attributes
    ----------
    of_rows
        An array (n,) for each agent.
    names
        What messages call each fold.
    usable
        The folds that have rows, and without which a model can still be fitted.
    """

    of_rows: list[Ints]
    names: list[str]
    usable: list[int]


def make_folds(
    data: TrainingRows, options: DataOptions, agents: int, owned: range, fold: Fold
) -> Folds:
    """Assign the folds, and refuse data that cannot be cross-validated. Collective."""
    strata = [_strata(rows, data, options) for rows in data.shards]
    kinds = len(data.classes) or 2
    if options.folds == "sites":
        if data.counts.holders < 2:
            raise InputError(
                '`folds="sites"` needs two sites or more, and all rows are at one; name the sites '
                "with `site`, or give `folds` a number"
            )
        if 0 in owned and not data.sites and _are_dealt_at_random(options):
            _log.warning(
                '`folds="sites"` holds out agents to which the rows were dealt at random, and so '
                "says nothing of real sites; name those with `site`"
            )
        sites = data.sites or range(agents)
        names = [f"site {site!r}" for site in sites]
        of_rows = [np.full(len(own), agent) for agent, own in zip(owned, strata, strict=True)]
    else:
        count = int(options.folds or 0)
        if count > data.counts.rows:
            rows = counted(data.counts.rows, "row")
            raise InputError(f"{count:,} folds are too many for {rows}; lower `folds`")
        names = [f"fold {number + 1}" for number in range(count)]
        of_rows = deal(strata, kinds, count, options.seed, owned, fold)

    cells = (own * kinds + kind for own, kind in zip(of_rows, strata, strict=True))
    sizes = fold((np.bincount(own, minlength=len(names) * kinds) for own in cells), np.add)
    usable = _usable(sizes.reshape(-1, kinds), names, data, options, warn=0 in owned)
    return Folds(of_rows, names, usable)


def _are_dealt_at_random(options: DataOptions) -> bool:
    """Whether the rows are one file's, or the same on all ranks, and were shuffled among agents."""
    if options.partition != "shuffle":
        return False
    if options.paths:
        return options.site_count() > 0
    return getattr(options.data, "rank", None) is None


def training_rows(
    data: TrainingRows, chosen: list[Ints], options: DataOptions, fold: Fold
) -> TrainingRows:
    """Return a copy of the `chosen` rows of each agent, with counts of their own. Collective.

    The features stay those of all rows. One that these rows lack gets the coefficient zero.
    """
    shards = [rows[own] for rows, own in zip(data.shards, chosen, strict=True)]
    own_counts = [count_columns(rows, options.missing, bool(data.classes))[1] for rows in shards]
    whole = data.counts
    counts = replace(
        fold(own_counts, ColumnCounts.merge),
        width=whole.width,
        uses_zero=whole.uses_zero,
        digest=whole.digest,
    )
    return data._replace(shards=shards, counts=counts, encoding=_encoding(data, counts, options))


def _encoding(data: TrainingRows, counts: ColumnCounts, options: DataOptions) -> Encoding:
    """Return the encoding of all rows, with the means of those that have these `counts`."""
    if options.missing != "mean":
        return data.encoding
    # A column that has no value in these rows becomes a constant.
    levels = tuple(
        dict.fromkeys(everywhere, 0 if here else 1) | here
        for here, everywhere in zip(counts.levels, data.counts.levels, strict=True)
    )
    gaps = np.where(counts.gaps < counts.rows, counts.gaps, 0.0)
    means = agree_encoding(data.schema, replace(counts, levels=levels, gaps=gaps), options).means
    return data.encoding._replace(means=means)


def _strata(rows: Rows, data: TrainingRows, options: DataOptions) -> Ints:
    """Return each row's class, or 1 for a positive label of a log-linear model and else 0."""
    if data.classes:
        return positions(rows.labels, data.classes)
    if find_loss(options.loss)[0] in LOG_LINKED and rows.labels.dtype != object:
        return (rows.labels > 0).astype(np.int64)
    return np.zeros(len(rows), np.int64)


def deal(
    strata: list[Ints], kinds: int, count: int, seed: int, owned: range, fold: Fold
) -> list[Ints]:
    """Deal all rows to `count` folds in turn: by stratum, then by agent, and then at random.

    So the folds' shares of the rows, of a stratum, and of an agent's part of one differ by a row
    at most. Collective.
    """
    sizes = np.array(fold([[np.bincount(own, minlength=kinds)] for own in strata], add))
    firsts = (sizes.T.cumsum() - sizes.T.ravel()).reshape(kinds, -1).T
    of_rows = []
    for agent, own in zip(owned, strata, strict=True):
        shuffled = generator(seed, "folds", agent).permutation(len(own))
        order = shuffled[np.argsort(own[shuffled], kind="stable")]
        own_firsts = sizes[agent].cumsum() - sizes[agent]
        places = np.empty(len(own), np.int64)
        places[order] = np.arange(len(own)) + (firsts[agent] - own_firsts)[own[order]]
        of_rows.append(places % count)
    return of_rows


def _usable(
    sizes: Ints, names: list[str], data: TrainingRows, options: DataOptions, warn: bool
) -> list[int]:
    """Return the folds that can be held out, from the `sizes` of their strata, and `warn`."""
    needed = {kind: f"class {label_text(label)!r}" for kind, label in enumerate(data.classes)}
    if options.intercept and find_loss(options.loss)[0] in LOG_LINKED and sizes[:, 1].any():
        needed = {1: "a label above zero"}
    totals = sizes.sum(axis=0)
    usable = []
    faults = []
    for index in np.flatnonzero(sizes.any(axis=1)).tolist():
        lacking = [what for kind, what in needed.items() if sizes[index, kind] == totals[kind]]
        if lacking:
            faults.append(f"{names[index]} has every row with {listed(lacking)}")
        else:
            usable.append(index)
    if len(usable) < 2:
        raise InputError(
            f"cannot cross-validate: {listed(faults)}, so no model can be fitted without it; "
            "choose other `folds`, or give the penalty as a number"
        )
    if faults and warn:
        _log.warning("%s, and so is never held out", "; ".join(faults))
    return usable
