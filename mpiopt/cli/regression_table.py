"""A model's regression table, as text and as the cells of a CSV file."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.data.csv_output import plain_cell
from mpiopt.data.levels import label_text
from mpiopt.errors import as_flags, counted

INTERCEPT = "(intercept)"
_HEADS = ("estimate", "std. error", "z", "p-value", "2.5%", "97.5%")
_FORMATS = (".6g", ".6g", ".2f", ".3g", ".6g", ".6g")
_CSV_HEADS = ("feature", "estimate", "standard_error", "z", "p_value", "lower", "upper", "note")
# Smaller p-values underflow.
_LEAST_P = 1e-300


def model_title(model: Mapping[str, Any]) -> str:
    """Return the line that says what kind of model this is."""
    title = f"{model['loss']} model"
    if model["loss"] == "logistic":
        negative, positive = map(label_text, model["classes"])
        title += f" for {positive!r} against {negative!r}"
    if model["scale"] == "unit-rows":
        title += ", on rows scaled to length 1"
    elif model["scale"] != "none":
        title += f", fitted with --scale {model['scale']} and shown in the original units"
    return title


def format_table(model: Mapping[str, Any], limit: int | None) -> list[str]:
    """Return the lines of a `model`'s table, with its first `limit` features and the intercept."""
    names, numbers = _columns(model)
    features = len(model["features"])
    shown = [*range(features)[:limit], *range(features, len(names))]
    notes = [own.split("; ") for own in model["notes"]]
    # What holds for every coefficient is said once, below the table.
    common = set.intersection(*map(set, notes))

    cells = [["feature", *_HEADS]]
    remarks = [""]
    for index in shown:
        cells.append([printable(names[index]), *_formatted(numbers[index])])
        remarks.append("; ".join(note for note in notes[index] if note not in common))
    lines = [f"{line}  {note}".rstrip() for line, note in zip(aligned(cells), remarks, strict=True)]
    if len(shown) < len(names):
        lines.append(
            f"These are the first {limit} of {features:,} features; `mpiopt show --all` lists all."
        )
    facts = [f"{name:15}{text}" for name, text in _facts(model).items()]
    caveats = [f"{'caveat':15}{as_flags(text)}" for text in model["caveats"]]
    return [model_title(model), *lines, "", *facts, *caveats]


def table_cells(model: Mapping[str, Any]) -> list[Sequence[Any]]:
    """Return the whole table for a CSV file, with all digits and an empty cell for NaN."""
    names, numbers = _columns(model)
    cells: list[Sequence[Any]] = [_CSV_HEADS]
    for name, row, note in zip(names, numbers.tolist(), model["notes"], strict=True):
        cells.append([plain_cell(name), *("" if math.isnan(v) else v for v in row), note])
    return cells


def aligned(cells: Sequence[Sequence[str]]) -> list[str]:
    """Lay out rows of a name and numbers in columns."""
    name_width, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return [
        "  ".join([name.ljust(name_width), *map(str.rjust, numbers, widths)])
        for name, *numbers in cells
    ]


def printable(name: str) -> str:
    """Quote a name with control characters, so that a data file cannot steer the terminal."""
    return name if name.isprintable() else repr(name)


def _columns(model: Mapping[str, Any]) -> tuple[list[str], Floats]:
    """Return the d names, and the numbers under `_HEADS` in shape (d, 6)."""
    count = len(model["standard_errors"])
    estimates = np.append(model["coefficients"], model["intercept"])[:count]
    others = [model[name] for name in ("standard_errors", "z_values", "p_values", "intervals")]
    return [*model["features"], INTERCEPT][:count], np.column_stack([estimates, *others])


def _formatted(row: Floats) -> list[str]:
    texts = []
    for head, value, style in zip(_HEADS, row, _FORMATS, strict=True):
        if math.isnan(value):
            texts.append("-")
        elif head == "p-value" and value < _LEAST_P:
            texts.append(f"<{_LEAST_P:g}")
        else:
            texts.append(format(value, style))
    return texts


def _facts(model: Mapping[str, Any]) -> dict[str, str]:
    """Return what is said below the table, by its heading."""
    kinds = {"model": "model-based", "robust": "robust (HC0)"}
    freedom = counted(model["degrees_of_freedom"], "residual degree")
    facts = {
        "errors": kinds.get(model["errors"]) or f"clustered by {model['clusters']:,} sites",
        "rows": f"{model['rows']:,}, with {freedom} of freedom",
    }
    if math.isfinite(model["deviance"]):
        facts["deviance"] = f"{model['deviance']:.8g}"
    if math.isfinite(model["null_deviance"]):
        facts["null deviance"] = f"{model['null_deviance']:.8g}"
    if math.isfinite(model["dispersion"]):
        how = "fixed" if model["loss"] in ("logistic", "poisson") else "estimated"
        facts["dispersion"] = f"{model['dispersion']:.6g} ({how})"
    if model["references"]:
        facts["references"] = ", ".join(map(printable, model["references"]))
    return facts
