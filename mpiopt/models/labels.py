"""From the rows' labels and weights to the targets and weights of a loss."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpiopt.arrays import Floats, Ints
from mpiopt.data import cells
from mpiopt.data.counts import ColumnCounts, positions
from mpiopt.data.levels import check_spellings, in_order, listed
from mpiopt.data.levels import label_text as label_text
from mpiopt.data.limits import MAX_CLASSES
from mpiopt.data.rows import Batch, Rows
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError
from mpiopt.problems.glm.losses import LOG_LINKED, outside_domain, variance_power


def agree_classes(counts: ColumnCounts, loss: str, schema: Schema) -> tuple[Any, ...]:
    """Return the classes of all agents in ascending order, or raise if they do not suit `loss`.

    Of two classes, the last is the positive one.
    """
    is_text = isinstance(next(iter(counts.classes)), str)
    classes = in_order(counts.classes) if is_text else tuple(sorted(counts.classes))

    values = _listed(classes)
    column = schema.label
    subject = "the labels have"
    others = '`loss="squares"` for a quantity'
    if column:
        subject = f"the label column {column!r} has"
        others += ", or `label` for another column"

    if len(classes) == 1:
        raise InputError(
            f"{subject} one value only ({values}){_among_weighted_rows(counts)}; "
            f'`loss="{loss}"` needs two classes'
        )
    are_proportions = (
        len(classes) > 2 and not is_text and all(0 <= each <= 1 for each in counts.classes)
    )
    if are_proportions and loss == "logistic":
        raise InputError(
            f'{subject} values between 0 and 1 ({values}), and `loss="logistic"` takes two '
            "classes; for proportions, give each group two rows, with the labels 1 and 0 and its "
            f"numbers of successes and of failures as `sample_weight`; or use {others}"
        )
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"{subject} more than {MAX_CLASSES:,} values ({values}), too many for logistic and "
            f"above the limit of softmax; use {others}"
        )
    if schema.format == "table" and column in schema.text - schema.literal:
        check_spellings(f"column {column!r}", classes)
    if len(classes) > 2 and loss == "logistic":
        raise InputError(
            f'{subject} {len(classes)} values ({values}), and `loss="logistic"` takes two; '
            f'use `loss="softmax"` for several classes, {others}'
        )
    return classes


def class_names(classes: tuple[Any, ...], data: object) -> tuple[Any, ...]:
    """Return the `classes` as the user knows them. Rows in memory may hold codes for them."""
    names = getattr(data, "class_names", ())
    return tuple(names[int(code)] for code in classes) if names else classes


def within_domain(batch: Batch, path: str, loss: str, missing: str) -> Batch:
    """Return a batch that refuses labels which a `loss` with the log link cannot take.

    Rows that the fit leaves out may have any label, as a claim of size zero and weight zero has.
    """
    power = variance_power(loss)

    def parse(chosen: Ints) -> Rows:
        rows = batch.parse(chosen)
        if rows.labels.dtype == object or not outside_domain(rows.labels, power).any():
            return rows
        is_used = (rows.weights > 0) & ~rows.unlabelled()
        if missing == "drop":
            is_used &= ~rows.incomplete()
        for row in np.flatnonzero(outside_domain(rows.labels, power) & is_used)[:1]:
            label = rows.labels[row]
            needed = "above 0" if power == 2 else "of at least 0"
            hint = '; `loss="tweedie:1.5"` takes zeros too' if label == 0 else ""
            raise InputError(
                f'{path}, {batch.locate(chosen[row])}: `loss="{loss}"` needs labels {needed}, not '
                f"{label:g}{hint}"
            )
        return rows

    return replace(batch, parse=parse)


def check_intercepts(counts: ColumnCounts, loss: str) -> None:
    """Refuse labels for which an intercept, which no penalty holds back, would run to −∞."""
    if loss in LOG_LINKED and not counts.positives:
        noun = "count" if loss == "poisson" else "label"
        raise InputError(
            f'every {noun} is zero{_among_weighted_rows(counts)}; `loss="{loss}"` with '
            f"`intercept` needs a {noun} above zero, or it has no minimiser"
        )
    absent = [label for label in counts.weightless_classes if label not in counts.classes]
    if loss == "softmax" and absent:
        subject = "class" if len(absent) == 1 else "the classes"
        raise InputError(
            f"every row of {subject} {_listed(sorted(absent, key=label_text))} has weight zero, so "
            '`loss="softmax"` with `intercept` has no minimiser; delete those rows, or give '
            "them weight"
        )


def targets(rows: Rows, loss: str, classes: tuple[Any, ...]) -> Floats:
    """Return ±1 for ``logistic``, class numbers for ``softmax``, and else the labels, as (n,)."""
    if classes:
        codes = positions(rows.labels, classes).astype(float)
        return 2 * codes - 1 if loss == "logistic" else codes
    if len(rows) and rows.labels.dtype == object:
        raise InputError(
            f'`loss="{loss}"` needs numbers as labels, not {cells.shown(rows.labels[0])}; '
            'choose the column with `label`, or use `loss="logistic"` or softmax'
        )
    return rows.labels.astype(float)


def balanced_weights(rows: Rows, counts: ColumnCounts, classes: tuple[Any, ...]) -> Floats:
    """Return the rows' weights, rescaled so that every class has the same total over all agents.

    A row of class c gets the factor W / (K W_c), where W_c is the total weight of its class, W
    that of all rows, and K the number of classes. So W does not change.
    """
    totals = np.array([counts.classes[label] for label in classes])
    factors = counts.weight / len(classes) / totals
    return rows.weights * factors[positions(rows.labels, classes)]


def _listed(classes: Sequence[Any]) -> str:
    """Return the first few `classes`, for a message."""
    return listed([cells.shown(label_text(label)) for label in classes])


def _among_weighted_rows(counts: ColumnCounts) -> str:
    """Return the words that limit a message to the rows that count, if there are others."""
    return " in the rows whose weight is not zero" if counts.weightless else ""
