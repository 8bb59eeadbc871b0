"""``mpiopt plot``: draw result files' convergence, and the traffic on their graphs."""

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


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE.h5", help="results or checkpoints")
    add("--output", required=True, metavar="FILE", help="the figure: .png, .svg or .pdf")
    add(
        "--x",
        default="iterations,total_bytes",
        metavar="COSTS",
        help=f"a panel for each of: {', '.join(COSTS)}. total_bytes includes the monitor's "
        "traffic, and bytes does not (iterations,total_bytes)",
    )
    add("--y", default="error", metavar="MEASURE", help=f"{', '.join(MEASURES)} (error)")
    add(
        "--traffic",
        action="store_true",
        help="also draw each graph, with its edges' traffic without the monitor's",
    )
    add("--label", action="append", metavar="TEXT", help="the name of a run; once for each file")
    add("--title", metavar="TEXT", help="a line above the panels")


def execute(args: argparse.Namespace) -> int:
    """Write the figure."""
    # These need matplotlib, without which the help should still work.
    from mpiopt.studies.figures.comparison import comparison_figure
    from mpiopt.studies.figures.style import FORMATS, rendered
    from mpiopt.studies.figures.traffic import read_traffic

    kind = Path(args.output).suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"--output must end in .png, .svg or .pdf, not {args.output!r}")
    costs = [_known("--x cost", name, list(COSTS)) for name in args.x.split(",")]
    measure = _known("--y measure", args.y, list(MEASURES))
    results = [load(path) for path in args.files]
    named = dict(zip(_labels(args, results), results, strict=True))
    costs = _recorded(costs, dict(zip(args.files, results, strict=True)))
    graphs = [read_traffic(path) for path in args.files] if args.traffic else []
    image = rendered(partial(comparison_figure, named, costs, measure, graphs, args.title), kind)
    write_file(Path(args.output), image)
    return exit_codes.SUCCESS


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
