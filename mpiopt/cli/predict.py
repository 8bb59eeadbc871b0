"""``mpiopt predict``: apply a run's model to a data file."""

import argparse
import csv
import io
import json
import logging
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO

import mpiopt
from mpiopt import exit_codes
from mpiopt.cli.options import add_options, values_of
from mpiopt.cli.show import json_ready
from mpiopt.data import files
from mpiopt.data.csv_output import plain_cell
from mpiopt.data.levels import label_text
from mpiopt.data.options import ReadOptions
from mpiopt.errors import InputError
from mpiopt.models.linear_model import LinearModel
from mpiopt.models.prediction.predictor import Predictor
from mpiopt.options.table import FORMAT_OPTIONS, Option, columns

_log = logging.getLogger("mpiopt")

_READ_OPTIONS = (
    Option("features", "COLUMNS", "the model's features, in its order (matched)", columns),
    Option("ignore", "COLUMNS", "columns to leave out, such as an identifier", columns),
    Option("categorical", "COLUMNS", "text columns to take as they are spelt", columns),
    *FORMAT_OPTIONS,
)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the sub-command's arguments."""
    add = parser.add_argument
    add("result", nargs="?", metavar="RUN.h5", help="the result file of a run on data")
    add(
        "--data",
        required=True,
        action="extend",
        nargs="+",
        metavar="PATH",
        help="the rows: files in any format, globs or folders",
    )
    add("--output", metavar="FILE.csv", help="where the predictions go (standard output)")
    add("--overwrite", action="store_true", help="replace the output file if it exists")
    add("--json", action="store_true", help="print only the scores, as one JSON object")
    add("--label", metavar="COLUMN", help="the labels to score against (as in training)")
    add("--no-scores", action="store_true", help="pass over any labels")
    offsets = parser.add_mutually_exclusive_group()
    offsets.add_argument("--offset", metavar="COLUMN", help="the offsets (as in training)")
    offsets.add_argument("--no-offset", action="store_true", help="predict at an offset of zero")
    add("--missing", metavar="HOW", help="refuse, drop (no prediction) or mean (as in training)")
    add_options(parser, _READ_OPTIONS)


def execute(args: argparse.Namespace) -> int:
    """Write one line of predictions for each row, and print the scores."""
    if args.result is None:
        # --data has taken all the words that follow it, and the last one is the result file.
        if len(args.data) < 2:
            raise InputError("name the result file, as in `mpiopt predict RUN.h5 --data FILE`")
        args.result = args.data.pop()
    result = mpiopt.load(args.result)
    if not result.model:
        raise InputError(f"{args.result} holds no model, as it is not from a run with --data")
    if result.status != "converged":
        _log.warning("%s ended as %s, not converged", args.result, result.status)
    model = LinearModel.from_description(result.model, len(result.x))
    if args.no_offset:
        model = replace(model, schema=replace(model.schema, offset=None))
    # Labels that were observed at other offsets say nothing of such predictions.
    scoring = not (args.no_scores or args.no_offset)
    options = ReadOptions(
        label=args.label,
        offset=args.offset,
        missing=args.missing or model.missing,
        **values_of(args, _READ_OPTIONS),
    )
    paths = files.files_here(args.data)
    predictor = Predictor(model, result.x, paths, options, scoring=scoring)
    with _destination(args, paths) as file:
        _write(predictor, file)
    scores = predictor.scores()
    if args.json:
        print(json.dumps(json_ready(scores)))
    elif scores["scored"]:
        print(", ".join(map(_format_score, scores.items())), file=sys.stderr)
    return exit_codes.SUCCESS


def _format_score(score: tuple[str, float]) -> str:
    name, value = score
    if isinstance(value, int):
        return f"{name} {value}"
    return f"{name} {value:.6g}"


def _write(predictor: Predictor, file: IO[str]) -> None:
    """Write CSV: a prediction for each row, and for a classifier the classes' probabilities."""
    classes = [label_text(label) for label in predictor.model.classes]
    cells = [plain_cell(name) for name in classes]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["prediction", *(f"probability_{name}" for name in classes)])
    for block in predictor.blocks():
        for row, likeliest in zip(block.tolist(), block.argmax(axis=1).tolist(), strict=True):
            if math.isnan(row[0]):
                # A dropped row keeps its line, so that the output lines up with the input.
                writer.writerow([""] * (1 + len(classes)))
            elif classes:
                writer.writerow([cells[likeliest], *row])
            else:
                writer.writerow(row)


@contextmanager
def _destination(args: argparse.Namespace, data: list[str]) -> Iterator[IO[str]]:
    """Yield a file whose text reaches the output only when all rows were read without a fault."""
    path = args.output
    if path and os.path.exists(path):
        inputs = filter(os.path.exists, [*data, args.result])
        if any(os.path.samefile(path, given) for given in inputs):
            raise InputError(f"--output {path} is an input of this command")
        if os.path.isfile(path) and not args.overwrite:
            raise InputError(f"{path} exists; pass --overwrite to replace it")
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as held_back:
        yield held_back
        held_back.seek(0)
        if path:
            try:
                with open(path, "w", encoding="utf-8", newline="") as file:
                    shutil.copyfileobj(held_back, file)
            except OSError as error:
                raise InputError(f"cannot write {path}: {error.strerror}") from None
        elif not args.json:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8")
            shutil.copyfileobj(held_back, sys.stdout)
