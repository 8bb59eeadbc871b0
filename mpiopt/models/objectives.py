"""From the rows of one rank's agents to their objectives.

The agents minimise the mean of their terms f_i, plus a shared penalty, where

    f_i(x) = Σ_r w_r ℓ(η_r(x), y_r)

runs over agent i's rows, with margins η_r as in `LinearModel`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.data.counts import ColumnCounts
from mpiopt.data.encoding import Encoding
from mpiopt.data.rows import Matrix, Rows
from mpiopt.data.scaling import Moments, Scaling, moments
from mpiopt.errors import InputError
from mpiopt.models import labels
from mpiopt.models.input_summary import InputSummary, summarise
from mpiopt.models.linear_model import LinearModel
from mpiopt.models.training_rows import TrainingRows
from mpiopt.problems.glm.design import make_design
from mpiopt.problems.glm.losses import (
    find_loss,
    huber_delta,
    loss_parameters,
)
from mpiopt.problems.glm.terms import HuberTerm, LinearTerm, SoftmaxTerm
from mpiopt.problems.penalty import Penalty
from mpiopt.problems.problem import Fold, Problem, column_summaries

if TYPE_CHECKING:
    from mpiopt.models.training import DataOptions

# These losses grow with the residual, so their minimum is attained without a penalty too.
_ATTAINED = ("squares", "huber", "gamma")
# Subtracting a centre of this many times a column's size leaves its values half of their digits.
_FARTHEST_CENTRE = 1e8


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
