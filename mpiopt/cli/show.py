"""``mpiopt show``: print a run's summary and coefficients."""

import argparse
import csv
import io
import json
import logging
import math
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import mpiopt
from mpiopt import exit_codes
from mpiopt.arrays import Floats
from mpiopt.cli.regression_table import (
    INTERCEPT,
    aligned,
    format_table,
    model_title,
    printable,
    table_cells,
)
from mpiopt.cli.report import SHOWN_FEATURES, format_ending
from mpiopt.data.csv_output import plain_cell
from mpiopt.errors import InputError, as_flags
from mpiopt.models.labels import label_text
from mpiopt.solver.result import Result

_log = logging.getLogger("mpiopt")

_STANDARD_OUTPUT = "-"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the sub-command's arguments."""
    add = parser.add_argument
    add("result", nargs="?", metavar="RUN.h5", help="a result file")
    add("--all", action="store_true", help=f"list every coefficient ({SHOWN_FEATURES} of them)")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print the summary and the model as one JSON object")
    form(
        "--csv",
        nargs="?",
        const=_STANDARD_OUTPUT,
        metavar="FILE.csv",
        help="write the whole table of coefficients as CSV (to standard output)",
    )
    add("--overwrite", action="store_true", help="replace the CSV file if it exists")


def execute(args: argparse.Namespace) -> int:
    """Print the result file."""
    if args.result is None:
        # --csv may have taken the result file for its own.
        if args.csv in (None, _STANDARD_OUTPUT):
            raise InputError("name the result file, as in `mpiopt show RUN.h5`")
        args.result = args.csv
        args.csv = _STANDARD_OUTPUT
    result = mpiopt.load(args.result)
    model = result.model or {}
    if result.settings["problem"].get("errors") and "errors" not in model:
        _log.warning("%s has no regression table until its run ends; `resume` it", args.result)
    if args.json:
        # The entries that say how to read new rows are only for predicting.
        model = {name: value for name, value in model.items() if not name.startswith("input_")}
        print(json.dumps(json_ready({**result.summary(), "model": model or None})))
        return exit_codes.SUCCESS
    if args.csv is not None:
        for caveat in model.get("caveats", ()):
            _log.warning("%s", caveat)
        _write_csv(_cells(result), args)
        return exit_codes.SUCCESS

    limit = None if args.all else SHOWN_FEATURES
    if "errors" in model:
        lines = format_table(model, limit)
    else:
        lines = [model_title(model)] if model else []
        lines += _largest(_estimates(result), limit)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    print(as_flags(format_ending(result)), "", *lines, sep="\n")
    return exit_codes.SUCCESS


class _Estimates(NamedTuple):
    """A table of `values` (names, heads − 1), and the rows that always come `last`."""

    heads: list[str]
    names: Sequence[str]
    values: Floats
    last: Sequence[tuple[str, Floats]] = ()


def _estimates(result: Result) -> _Estimates:
    """Return a model's coefficients, or else the entries of x."""
    model = result.model
    if not model:
        names = [str(index) for index in range(len(result.x))]
        return _Estimates(["entry", "x"], names, result.x[:, None])
    heads = ["coefficient"]
    if model["loss"] == "softmax":
        heads = [label_text(label) for label in model["classes"]]
    values = np.atleast_2d(model["coefficients"]).T
    last = [(INTERCEPT, model["intercept"])] if np.any(model["intercept"]) else []
    return _Estimates(["feature", *heads], model["features"], values, last)


def _largest(table: _Estimates, limit: int | None) -> list[str]:
    """Lay out the `limit` largest rows in their own order, and then the last ones."""
    sizes = np.abs(table.values).max(axis=1)
    chosen = sorted(np.argsort(-sizes, kind="stable")[:limit])
    rows = [(table.names[index], table.values[index]) for index in chosen]
    cells = [[printable(head) for head in table.heads]]
    for name, row in [*rows, *table.last]:
        cells.append([printable(name), *(f"{value:.6g}" for value in row)])
    lines = aligned(cells)
    if len(chosen) < len(table.names):
        lines.append(
            f"These are the {len(chosen)} largest of {len(table.names):,}; --all lists the rest."
        )
    return lines


def _cells(result: Result) -> list[Sequence[Any]]:
    """Return the regression table for a CSV file, or the estimates alone if there is none."""
    if result.model and "errors" in result.model:
        return table_cells(result.model)
    table = _estimates(result)
    cells: list[Sequence[Any]] = [[plain_cell(head) for head in table.heads]]
    for name, row in [*zip(table.names, table.values, strict=True), *table.last]:
        cells.append([plain_cell(name), *row.tolist()])
    return cells


def _write_csv(cells: list[Sequence[Any]], args: argparse.Namespace) -> None:
    path = args.csv
    if path == _STANDARD_OUTPUT:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        csv.writer(sys.stdout, lineterminator="\n").writerows(cells)
        return
    if os.path.isfile(path) and os.path.samefile(path, args.result):
        raise InputError(f"--csv {path} would replace the result file")
    if os.path.isfile(path) and not args.overwrite:
        raise InputError(f"{path} exists; pass --overwrite to replace it")
    try:
        with open(path, "w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(cells)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def json_ready(value: Any) -> Any:
    """Return `value` in JSON's types, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: json_ready(item) for name, item in value.items()}
    if isinstance(value, list):
        return [json_ready(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
