"""From rows of data, in files or in memory, to the objectives of one rank's agents.

The agents minimise the mean of their terms f_i, plus a shared penalty, where

    f_i(x) = Σ_r w_r ℓ(η_r(x), y_r)

runs over agent i's rows, with margins η_r as in `LinearModel`. No row leaves its agent. To make
the features mean the same everywhere, the agents merge summaries of their rows, and each rank
draws the same conclusions from them.
"""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.data import files, partition
from mpiopt.data.counts import ColumnCounts, count_columns, unify_spellings
from mpiopt.data.encoding import Encoding, agree_encoding
from mpiopt.data.levels import listed
from mpiopt.data.limits import MAX_UNKNOWNS, MEMORY_HINT
from mpiopt.data.options import ReadOptions, check_choice
from mpiopt.data.readers.formats import assemble
from mpiopt.data.rows import Matrix, Rows
from mpiopt.data.scaling import SCALINGS, Moments, Scaling, moments
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError
from mpiopt.models import labels
from mpiopt.models.capacity import max_coefficients
from mpiopt.models.inference.requirements import check_options
from mpiopt.models.input_summary import InputSummary, summarise
from mpiopt.models.linear_model import LinearModel
from mpiopt.models.reading import Reading, read_data, read_site_column
from mpiopt.models.report import what_was_read
from mpiopt.problems.glm.design import make_design
from mpiopt.problems.glm.losses import (
    CLASSIFIERS,
    LOG_LINKED,
    find_loss,
    huber_delta,
    loss_parameters,
)
from mpiopt.problems.glm.terms import HuberTerm, LinearTerm, SoftmaxTerm
from mpiopt.problems.penalty import Penalty
from mpiopt.problems.problem import Fold, Problem, column_summaries
from mpiopt.system.memory import out_of_memory

if TYPE_CHECKING:
    from mpiopt.data.readers.memory import RowsInMemory
    from mpiopt.data.site_column import SiteColumn

_log = logging.getLogger("mpiopt")

# These losses grow with the residual, so their minimum is attained without a penalty too.
_ATTAINED = ("squares", "huber", "gamma")
# Subtracting a centre of this many times a column's size leaves its values half of their digits.
_FARTHEST_CENTRE = 1e8
_DEFAULT_FOLDS = 5


@dataclass(frozen=True)
class DataOptions(ReadOptions):
    """The data and the model to fit.

    Each field is the command-line option of its name, except `cv`. That names the penalty, ``l1``
    or ``l2``, which is left to cross-validation.
    """

    data: "str | os.PathLike[str] | tuple[str, ...] | RowsInMemory"
    loss: str = "logistic"
    l2: float = 1e-4
    nonconvex: float = 0.0
    intercept: bool = False
    scale: str = "none"
    partition: str = "shuffle"
    weighting: str = "samples"
    seed: int = 0
    class_weight: str = "none"
    cv: str = ""
    folds: int | str | None = None
    errors: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        loss, _ = find_loss(self.loss)
        check_choice("`scale`", self.scale, SCALINGS)
        check_choice("`partition`", self.partition, partition.PARTITIONS)
        check_choice("`weighting`", self.weighting, ("samples", "agents"))
        check_choice("`class_weight`", self.class_weight, ("none", "balanced"))
        check_choice("`errors`", self.errors, ("model", "robust", "site"))
        for option, value in ("`l2`", self.l2), ("`nonconvex`", self.nonconvex):
            if not 0 <= value < math.inf:
                raise InputError(f"{option} must be a finite number of at least 0, not {value}")
        if self.class_weight != "none" and loss not in CLASSIFIERS:
            raise InputError(f'`class_weight` needs `loss="logistic"` or softmax, not {loss}')
        if self.offset and loss == "softmax":
            raise InputError('`offset` needs one margin a row, and `loss="softmax"` has several')
        if self.site and self.partition != "shuffle":
            raise InputError("`site` and `partition` exclude each other: both deal out the rows")
        if self.errors:
            check_options(self)
        check_choice("`cv`", self.cv or None, ("l1", "l2"))
        is_count = isinstance(self.folds, Integral) and int(self.folds) >= 2
        if not (is_count or self.folds in (None, "sites")):
            raise InputError(
                f"`folds` must be a whole number of at least 2, or sites, not {self.folds!r}"
            )
        if self.cv and self.nonconvex:
            raise InputError(f'`{self.cv}="cv"` follows a convex fit, so leave out `nonconvex`')
        if self.cv and self.folds is None:
            object.__setattr__(self, "folds", _DEFAULT_FOLDS)

    @property
    def paths(self) -> tuple[str, ...]:
        """The paths in `data`, as they were given. Rows in memory have none."""
        if isinstance(self.data, str | os.PathLike):
            return (os.fspath(self.data),)
        return self.data if isinstance(self.data, tuple) else ()

    @property
    def name(self) -> str:
        """What messages call the data."""
        return listed(self.paths) or str(self.data)

    def site_count(self) -> int:
        """Return the number of files that are listed or found. A pattern leaves it open, as 0."""
        return 0 if files.is_agent_pattern(self.paths) else len(files.expand(self.paths))

    @cached_property
    def site_column(self) -> "SiteColumn | None":
        """The column that `site` names. It is read once, for the count and then for the deal."""
        return read_site_column(self)

    def required_agents(self, asked: int | None, ranks: int) -> int | None:
        """Return the number of values in the site column, if there is one."""
        column = self.site_column
        if column is None:
            return None
        sites = len(column.names)
        if asked not in (None, sites):
            raise column.refusal(f"`agents` is {asked}; leave it out")
        if ranks > sites:
            raise column.refusal(f"there are {ranks} ranks; start at most {sites}")
        return sites

    def build(self, agents: int, owned: range, fold: Fold) -> Problem:
        """Return `data_problem` for these options. Collective."""
        with self.memory_checked():
            return data_problem(self, agents, owned, fold)

    @contextmanager
    def memory_checked(self) -> Iterator[None]:
        """Refuse data that the memory cannot hold as they are read."""
        try:
            yield
        except MemoryError as error:
            raise InputError(f"reading {self.name} {out_of_memory(error)}") from None


class TrainingRows(NamedTuple):
    """The `shards` of one rank's agents, not yet encoded, and what all ranks know of the whole."""

    shards: list[Rows]
    counts: ColumnCounts
    schema: Schema
    encoding: Encoding
    classes: tuple[Any, ...]
    sites: tuple[str, ...] = ()


def data_problem(options: DataOptions, agents: int, owned: range, fold: Fold) -> Problem:
    """Read the rows of the `owned` agents, and make their objectives.

    Collective. The ranks meet only in `fold`, to merge the columns of the agents' files, the
    counts of their rows, and the moments of their features.
    """
    return problem_of(read_rows(options, agents, owned, fold), options, agents, owned, fold)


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


def problem_of(
    data: TrainingRows, options: DataOptions, agents: int, owned: range, fold: Fold
) -> Problem:
    """Return the problem alone of `model_and_problem`. Collective."""
    return model_and_problem(data, options, agents, owned, fold)[1]


def model_and_problem(
    data: TrainingRows, options: DataOptions, agents: int, owned: range, fold: Fold
) -> tuple[LinearModel, Problem]:
    """Encode and scale the rows, and make the objectives of the `owned` agents. Collective.

    It empties the shards of `data`, and overwrites their arrays.
    """
    loss, _ = find_loss(options.loss)
    shards, counts, schema, encoding = data.shards, data.counts, data.schema, data.encoding
    classes = data.classes
    summaries = [
        summarise(rows, encoding.base, encoding.width, counts.rows, bool(schema.offset))
        for rows in shards
    ]
    summary = fold(summaries, InputSummary.merge)
    for index, rows in enumerate(shards):
        shards[index] = Rows.of(encoding.encode(rows), rows.labels, rows.weights, rows.offsets)
    scaling = _agree_scaling(options.scale, [rows.numbers for rows in shards], fold)
    # A penalty keeps a coefficient too small for the digits that centring loses to matter.
    if scaling.centre is not None and options.l2 == 0:
        _check_centres(scaling.centre, shards, encoding.names(schema), fold)

    model = LinearModel(
        loss,
        classes,
        options.intercept,
        schema,
        encoding,
        scaling,
        options.missing,
        summary,
        loss_parameters(options.loss),
        data.sites,
    )
    table_for = None
    if options.errors:
        from mpiopt.models.inference.table import prepare_table

        table_for = prepare_table(data, model, options, agents, owned, fold)
    terms = [data_term(shards.pop(0), model, options, counts, agents) for _ in owned]
    # Labels that the loss cannot take at all have been refused by now, with a better message.
    if options.intercept:
        labels.check_intercepts(counts, loss)
    # A Tweedie loss grows both ways too, in a row whose label is not zero.
    is_attained = loss in _ATTAINED or (loss == "tweedie" and counts.positives == counts.rows)
    return model, Problem(
        terms,
        x0=_start(terms, model, options, fold),
        identity=identity_of(options, counts, encoding),
        samples=counts.rows + counts.weightless,
        describe=replace(model, classes=labels.class_names(classes, options.data)).describe,
        penalty=Penalty(options.l2, options.nonconvex, model.outputs * encoding.features),
        is_convex=options.nonconvex <= 2 * options.l2,
        # The penalty bounds the coefficients, and `check_intercepts` has vouched for the rest.
        has_minimiser=options.l2 > 0 or (is_attained and not options.nonconvex),
        infer=table_for(terms) if table_for else None,
    )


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


def _agree_scaling(kind: str, matrices: list[Matrix], fold: Fold) -> Scaling:
    """Return the scaling of this `kind` for the features of all agents. Collective."""
    if kind not in ("standard", "maxabs"):
        return Scaling(kind)
    own = column_summaries(moments, matrices, matrices[0].shape[1])
    whole = fold(own, Moments.merge)
    scaling = Scaling.of(kind, whole)
    # A column that varies would pass for a constant one if the squares of its deviations vanish.
    varies = abs(whole.mean) < 0.999 * whole.largest
    if kind == "standard" and (varies & (whole.squares < np.finfo(float).tiny)).any():
        raise InputError(
            '`scale="standard"`: a feature\'s variance underflows; use `scale="maxabs"`'
        )
    if scaling.spread is not None and not np.isfinite(scaling.spread).all():
        raise InputError(
            '`scale="standard"`: a feature\'s variance overflows; use `scale="maxabs"`'
        )
    return scaling


def _check_centres(centres: Floats, shards: list[Rows], names: list[str], fold: Fold) -> None:
    """Refuse unweighted `centres` whose rounding would swamp the rows that count. Collective."""
    weighted = fold([moments(rows.numbers, rows.weights) for rows in shards], Moments.merge)
    spread = np.sqrt(weighted.squares / weighted.weight)
    is_swamped = abs(centres - weighted.mean) > _FARTHEST_CENTRE * (spread + abs(weighted.mean))
    if is_swamped.any():
        raise InputError(
            f'`scale="standard"` would round away column {names[is_swamped.argmax()]!r}, whose '
            "mean is set by huge values in rows of tiny weight; give those rows weight zero, or "
            "leave out `scale`"
        )


def data_term(
    rows: Rows, model: LinearModel, options: DataOptions, counts: ColumnCounts, agents: int
) -> LinearTerm:
    """Return one agent's f_i, with weights w_r that add up to N over all agents.

    So the mean of the f_i is a weighted mean of the rows' losses. With `weighting="samples"` all
    rows share one factor. With `weighting="agents"` each agent that has rows gets an equal total.
    """
    weights = rows.weights
    if options.class_weight == "balanced":
        weights = labels.balanced_weights(rows, counts, model.classes)
    if options.weighting == "samples":
        weights = weights * (agents / counts.weight)
    elif weights.any():
        weights = weights * (agents / counts.holders / weights.sum())
    design = make_design(*model.scaling.apply(rows.numbers), options.intercept, agents)
    targets = labels.targets(rows, model.loss, model.classes)
    if model.loss == "softmax":
        return SoftmaxTerm(design, targets, weights, model.outputs, model.encoding.features)
    if model.loss == "huber":
        return HuberTerm(design, targets, weights, huber_delta(options.loss), rows.offsets)
    _, loss = find_loss(options.loss)
    return LinearTerm(design, targets, weights, loss, rows.offsets)


def _start(terms: list[LinearTerm], model: LinearModel, options: DataOptions, fold: Fold) -> Floats:
    """Return zero, but for the intercept of a model that zero would put far out. Collective."""
    x0 = np.zeros(model.dimension)
    if options.intercept and (options.offset or model.loss in ("gamma", "tweedie")):
        from mpiopt.models.null_model import starting_intercept

        x0[-1] = starting_intercept(terms, options.loss, fold)
    return x0


def identity_of(options: DataOptions, counts: ColumnCounts, encoding: Encoding) -> dict[str, Any]:
    """Return what defines the problem, which a resumed run must repeat.

    The options that only steer the reader are left out, as their effect shows in the digest.
    """
    names = "loss l2 nonconvex intercept label scale partition weighting seed missing"
    identity = {name: getattr(options, name) for name in names.split()}
    # Files of earlier releases have none of these, and so resume as runs without them.
    later = ("offset", "site", "errors")
    identity |= {name: value for name in later if (value := getattr(options, name))}
    return identity | {
        "features": list(options.features),
        "ignore": list(options.ignore),
        "sample-weight": options.sample_weight,
        "class-weight": options.class_weight,
        "index-base": encoding.base,
        "data": f"sha256:{counts.digest.hex()[:32]}",
        **({"cv": options.cv, "folds": options.folds} if options.folds else {}),
    }
