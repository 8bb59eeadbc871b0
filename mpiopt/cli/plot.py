"""``mpiopt plot``: draw result files' convergence and traffic, or a path of penalties."""

import argparse
import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from mpiopt import exit_codes
from mpiopt.errors import InputError, unknown_name
from mpiopt.solver.result import Result
from mpiopt.solver.storage.atomic_file import write_file
from mpiopt.solver.storage.result_file import load
from mpiopt.studies.measures import COSTS, MEASURES, has_totals

_COSTS = "iterations,total_bytes"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE.h5", help="results or checkpoints")
    add("--output", required=True, metavar="FILE", help="the figure: .png, .svg or .pdf")
    add(
        "--x",
        metavar="COSTS",
        help=f"a panel for each of: {', '.join(COSTS)}. total_bytes includes the monitor's "
        f"traffic, and bytes does not ({_COSTS})",
    )
    add("--y", metavar="MEASURE", help=f"{', '.join(MEASURES)} (error)")
    add(
        "--traffic",
        action="store_true",
        help="also draw each graph, with its edges' traffic without the monitor's",
    )
    add(
        "--path",
        action="store_true",
        help="draw one run's path of penalties and its held-out loss (the default for a single "
        "run that chose its penalty)",
    )
    add("--label", action="append", metavar="TEXT", help="the name of a run; once for each file")
    add("--title", metavar="TEXT", help="a line above the panels")


def execute(args: argparse.Namespace) -> int:
    """Write the figure."""
    # These need matplotlib, without which the help should still work.
    from mpiopt.studies.figures.comparison import comparison_figure
    from mpiopt.studies.figures.penalty_path import path_figure
    from mpiopt.studies.figures.style import FORMATS, rendered
    from mpiopt.studies.figures.traffic import read_traffic

    kind = Path(args.output).suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"--output must end in .png, .svg or .pdf, not {args.output!r}")
    names = _COSTS if args.x is None else args.x
    costs = [_known("--x cost", name, list(COSTS)) for name in names.split(",")]
    measure = _known("--y measure", "error" if args.y is None else args.y, list(MEASURES))
    results = [load(path) for path in args.files]
    if _wants_path(args, results):
        write_file(Path(args.output), rendered(partial(path_figure, results[0], args.title), kind))
        return exit_codes.SUCCESS
    named = dict(zip(_labels(args, results), results, strict=True))
    costs = _recorded(costs, dict(zip(args.files, results, strict=True)))
    graphs = [read_traffic(path) for path in args.files] if args.traffic else []
    image = rendered(partial(comparison_figure, named, costs, measure, graphs, args.title), kind)
    write_file(Path(args.output), image)
    return exit_codes.SUCCESS


def _wants_path(args: argparse.Namespace, results: Sequence[Result]) -> bool:
    """Whether to draw a path of penalties. Refuse `--path` where there is none."""
    is_alone = len(results) == 1 and not (args.x or args.y or args.traffic or args.label)
    has_path = len((results[0].model or {}).get("path_penalty", ())) > 1
    if args.path and not is_alone:
        raise InputError("--path draws one file, and takes no --x, --y, --traffic or --label")
    if args.path and not has_path:
        raise InputError(
            f"{args.files[0]} has no path of penalties; that takes --l1 cv or --l2 cv, and a "
            "cross-validation that has finished"
        )
    return is_alone and has_path


def _known(kind: str, given: str, names: list[str]) -> str:
    """Return the one of `names` that the user has `given`."""
    name = given.strip().replace("-", "_")
    if name not in names:
        raise unknown_name(kind, given, names)
    return name


def _recorded(costs: list[str], results: Mapping[str, Result]) -> list[str]:
    """Return `costs`, with the method's traffic in place of the total if any file lacks that."""
    lacking = [path for path, result in results.items() if not has_totals(result)]
    if "total_bytes" not in costs or not lacking:
        return costs
    logging.getLogger("mpiopt").warning(
        "%s has no history of the monitor's traffic, so the figure leaves that out", lacking[0]
    )
    return list(dict.fromkeys("bytes" if cost == "total_bytes" else cost for cost in costs))


def _labels(args: argparse.Namespace, results: Sequence[Result]) -> list[str]:
    """Return the user's labels, or else the shortest kind of name that tells the runs apart."""
    if args.label:
        if not len(set(args.label)) == len(args.label) == len(results):
            raise InputError(f"give --label {len(results)} times, with a different text each time")
        return args.label
    stems = [Path(path).stem for path in args.files]
    for names in (
        [result.method for result in results],
        [f"{result.method}, {result.settings['mixing']}" for result in results],
        [f"{stem}: {result.method}" for stem, result in zip(stems, results, strict=True)],
        args.files,
    ):
        if len(set(names)) == len(names):
            return names
    raise InputError("a file is given twice")
