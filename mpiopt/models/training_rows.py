"""Reading the rows of one rank's agents, and agreeing on what they mean.

No row leaves its agent. To make the features mean the same everywhere, the agents merge summaries
of their rows, and each rank draws the same conclusions from them.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from mpiopt.data.counts import ColumnCounts, count_columns, unify_spellings
from mpiopt.data.encoding import Encoding, agree_encoding
from mpiopt.data.limits import MAX_UNKNOWNS, MEMORY_HINT
from mpiopt.data.readers.formats import assemble
from mpiopt.data.rows import Rows
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError
from mpiopt.models import labels
from mpiopt.models.capacity import max_coefficients
from mpiopt.models.reading import Reading, read_data
from mpiopt.models.report import what_was_read
from mpiopt.problems.glm.losses import (
    CLASSIFIERS,
    LOG_LINKED,
    find_loss,
)
from mpiopt.problems.problem import Fold

if TYPE_CHECKING:
    from mpiopt.models.training import DataOptions

_log = logging.getLogger("mpiopt")


class TrainingRows(NamedTuple):
    """The `shards` of one rank's agents, not yet encoded, and what all ranks know of the whole."""

    shards: list[Rows]
    counts: ColumnCounts
    schema: Schema
    encoding: Encoding
    classes: tuple[Any, ...]
    sites: tuple[str, ...] = ()


def read_rows(options: DataOptions, agents: int, owned: range, fold: Fold) -> TrainingRows:
    """Read the rows of the `owned` agents, and agree on their classes and encoding. Collective."""
    loss, _ = find_loss(options.loss)
    classify = loss in CLASSIFIERS
    capacity = max_coefficients(len(owned), fold)
    site_column = options.site_column
    options = replace(options, max_features=capacity)
    reading = read_data(options, agents, owned, fold, site_column=site_column)
    schema = reading.schema
    shards, counts = agree_counts(reading, options, classify, fold)
    check_rows(options, counts, warn=0 in owned)

    classes = labels.agree_classes(counts, loss, schema) if classify else ()
    check_text_columns(schema, counts, options, warn=0 in owned)
    encoding = agree_encoding(schema, counts, options, with_references=bool(options.errors))
    if 0 in owned and _log.isEnabledFor(logging.INFO):
        for line in what_was_read(reading, counts, encoding, classes):
            _log.info("%s", line)
    outputs = len(classes) if loss == "softmax" else 1
    _check_size(options, encoding.features, outputs)
    check_offsets(shards, options, schema, fold, warn=0 in owned)
    return TrainingRows(shards, counts, schema, encoding, classes, reading.sites)


def agree_counts(
    reading: Reading, options: DataOptions, classify: bool, fold: Fold
) -> tuple[list[Rows], ColumnCounts]:
    """Return the rows that each owned agent fits, and the counts of all agents'. Collective.

    It empties the buffers of the `reading`.
    """
    # Each stage lets go of an agent's arrays as soon as it has made the next ones, so that the
    # rank never holds all its data twice.
    shards = []
    own_counts = []
    while reading.buffers:
        rows = assemble(reading.buffers.pop(0), reading.schema)
        rows, counts = count_columns(rows, options.missing, classify)
        shards.append(rows)
        own_counts.append(counts)
    return shards, unify_spellings(shards, fold(own_counts, ColumnCounts.merge))


def check_text_columns(
    schema: Schema, counts: ColumnCounts, options: DataOptions, warn: bool
) -> None:
    """Refuse the text columns that cannot be meant as categories, and `warn` of doubtful ones."""
    if not schema.text_features:
        return
    from mpiopt.data.non_features import check_categories

    for name, levels in zip(schema.text_features, counts.levels, strict=True):
        column = f"{options.name}: column {name!r}"
        doubt = check_categories(column, levels, on_purpose=name in schema.literal)
        if doubt and warn:
            _log.warning("%s", doubt)


def check_offsets(
    shards: list[Rows], options: DataOptions, schema: Schema, fold: Fold, warn: bool
) -> None:
    """`warn` of offsets that seem to be exposures, where their logs are meant. Collective."""
    if not schema.offset or find_loss(options.loss)[0] not in LOG_LINKED:
        return
    from mpiopt.models.null_model import exposure_doubt

    doubt = exposure_doubt(shards, options.loss, schema.offset, fold)
    if doubt and warn:
        _log.warning("%s", doubt)


def check_rows(options: DataOptions, counts: ColumnCounts, warn: bool) -> None:
    """Refuse data with nothing to fit, and `warn` of rows that were left out."""
    complete = counts.rows + counts.weightless
    if complete == 0 and counts.dropped:
        raise InputError(
            f"every row of {options.name} lacks a value; leave out empty columns with `ignore`"
        )
    if complete == 0:
        raise InputError(f"{options.name} holds no rows of data")
    if not 0 < counts.weight < math.inf:
        raise InputError(f"`sample_weight`: the weights add up to {counts.weight:g}")
    if counts.dropped and warn:
        _log.warning(
            "%s: left out %d of %d rows for their missing values; `ignore` leaves out a column "
            "instead, and `categorical` makes a word such as NA a category",
            options.name,
            counts.dropped,
            counts.dropped + complete,
        )


def _check_size(options: DataOptions, features: int, outputs: int) -> None:
    if features == 0 and not options.intercept:
        raise InputError(f"{options.name} has labels but no features")
    if features * outputs > MAX_UNKNOWNS:
        raise InputError(
            f"{options.name} needs {features * outputs:,} coefficients, above the limit of "
            f"{MAX_UNKNOWNS:,}"
        )
    if features * outputs > options.max_features:
        raise InputError(
            f"{options.name} needs {features * outputs:,} coefficients, and the memory holds about "
            f"{options.max_features:,}; {MEMORY_HINT}"
        )
