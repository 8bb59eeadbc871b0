"""Whether `converged` means solved, as independent solvers judge it.

designs: random linear models on raw columns, through the command. users: the same functions as a
user's own objectives, but for softmax. nonsmooth and nonsmooth-users: both again, with L1
penalties and bounds. nist: NIST's certified nonlinear regressions. The exit code is 1 if any run
makes a false claim.
"""

import argparse
import logging
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import numpy as np

import mpiopt
from benchmarks.common import header, row
from tests.support import SHARED, linear_judge, nist, nonsmooth_designs, random_designs
from tests.support.verdicts import Judgement, Verdict

SECTIONS = ("designs", "users", "nonsmooth", "nonsmooth-users", "nist")
MOST_LISTED = 30


@dataclass(frozen=True)
class Run:
    """How a run ended, and what the judge made of it."""

    judgement: Judgement
    status: str
    iterations: int
    seconds: float

    @property
    def verdict(self):
        return self.judgement.verdict

    def __str__(self):
        return f"{self.judgement}, {self.status} after {self.iterations}"


def judged(solve, judge):
    """Call `solve` and judge its result. A run that raises is unsolved, whatever its problem."""
    began = perf_counter()
    try:
        result = solve()
    except (mpiopt.InputError, mpiopt.RunError) as error:
        judgement = Judgement(Verdict.UNSOLVED, gap=np.nan, rounding=np.nan)
        return Run(judgement, f"error ({str(error).splitlines()[-1]})", 0, perf_counter() - began)
    seconds = perf_counter() - began
    return Run(judge(result), result.status, result.iterations, seconds)


def run_case(solve, judge, case):
    return judged(partial(solve, case), partial(judge, case))


def run_regression(problem, start, hessians, contiguous):
    solve = partial(nist.solve, problem, problem.starts[start], hessians, contiguous)
    return judged(solve, partial(nist.judge, problem))


def linear_models(pool, solve, judge, cases):
    """Print the verdicts by path and by loss, and the failures. Return the runs."""
    runs = dict(zip(cases, pool.map(partial(run_case, solve, judge), cases), strict=True))
    nonconvex_only = (Verdict.OTHER_MINIMUM, Verdict.FALSE_PLATEAU)
    verdicts = [verdict for verdict in Verdict if verdict not in nonconvex_only]
    header("cases", *verdicts, "solved of solvable", "iterations 50% / 90% / most", "seconds")
    solvable = {case for case in cases if runs[case].verdict != Verdict.RIGHTLY_REFUSED}
    for name in [*random_designs.PATHS, *random_designs.LOSSES, "all"]:
        group = [case for case in cases if name in (case.path, case.loss, "all")]
        if not group:
            continue
        counts = Counter(runs[case].verdict for case in group)
        share = counts[Verdict.SOLVED] / max(1, len(solvable.intersection(group)))
        row(
            name,
            *(counts[verdict] for verdict in verdicts),
            f"{share:.1%}",
            iteration_quantiles([runs[case] for case in group]),
            f"{sum(runs[case].seconds for case in group):.1f}",
        )

    right = (Verdict.SOLVED, Verdict.RIGHTLY_REFUSED)
    failures = [case for case in cases if runs[case].verdict not in right]
    failures.sort(key=lambda case: not runs[case].verdict.is_false)
    print()
    for case in failures[:MOST_LISTED]:
        print(f"- seed {case.seed}: {runs[case]}. {case}")
    if unlisted := failures[MOST_LISTED:]:
        print(f"- and {len(unlisted)} more: {','.join(str(case.seed) for case in unlisted)}")
    return list(runs.values())


def iteration_quantiles(runs):
    """The median, the 90th percentile and the most, over the solved runs."""
    counts = [run.iterations for run in runs if run.verdict == Verdict.SOLVED]
    if not counts:
        return "–"
    return " / ".join(f"{count:.0f}" for count in np.quantile(counts, [0.5, 0.9, 1]))


def regressions(pool, problems, contiguous):
    """Print a line for each problem and start, and the totals. Return mpiopt's runs."""
    starts = list(product(problems, (0, 1)))
    pending = [
        [pool.submit(run_regression, *start, hessians, contiguous) for hessians in (True, False)]
        for start in starts
    ]
    header("problem", "start", "with Hessians", "without", "SciPy's trust-exact")
    lines = []
    peer_solved = 0
    for (problem, start), futures in zip(starts, pending, strict=True):
        runs = [future.result() for future in futures]
        lines.append(runs)
        peer = trust_exact_outcome(problem, start)
        peer_solved += peer.startswith(Verdict.SOLVED)
        row(problem.name, start + 1, *map(regression_cell, runs), peer)
    totals = [Counter(run.verdict for run in column) for column in zip(*lines, strict=True)]
    cells = [", ".join(f"{n} {verdict}" for verdict, n in total.most_common()) for total in totals]
    row("all", len(starts), *cells, f"{peer_solved} solved")
    return [run for runs in lines for run in runs]


def regression_cell(run):
    return f"solved in {run.iterations}" if run.verdict == Verdict.SOLVED else str(run)


def trust_exact_outcome(problem, start):
    try:
        fit = nist.trust_exact(problem, problem.starts[start])
    except ValueError:
        return "overflow"
    return f"solved in {fit.nit}" if nist.is_certified(problem, fit.x) else "unsolved"


def read_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--count", type=int, default=2000, help="the number of seeds")
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--seeds", metavar="1,2,3", help="these seeds alone")
    parser.add_argument("--jobs", type=int, default=2, help="the number of processes")
    parser.add_argument(
        "--nist", type=Path, nargs="+", default=[SHARED / "reference/nist"], metavar="FOLDER"
    )
    parser.add_argument(
        "--contiguous", action="store_true", help="deal NIST's rows in blocks, not in turn"
    )
    args = parser.parse_args()
    args.sections = args.sections or SECTIONS
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}")
    if "nist" in args.sections and not nist.read_all(*args.nist):
        parser.error("--nist must name a folder with some of NIST's .dat files")
    return args


def main():
    """Print the tables, and return the exit code."""
    args = read_arguments()
    seeds = range(args.first, args.first + args.count)
    if args.seeds:
        seeds = [int(seed) for seed in args.seeds.split(",")]
    runs = []
    # The workers inherit this. With one BLAS thread a seed gives the same run as in the tests.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(args.jobs, get_context("spawn"), initializer=logging.disable) as pool:
        for section in args.sections:
            print(f"\n## {section}\n", flush=True)
            if section == "nist":
                runs += regressions(pool, nist.read_all(*args.nist), args.contiguous)
                continue
            designs = random_designs
            judge = linear_judge.judge
            if section.startswith("nonsmooth"):
                designs = nonsmooth_designs
                judge = nonsmooth_designs.judge
            cases = [designs.draw(seed) for seed in seeds]
            solve = designs.solve
            if section.endswith("users"):
                cases = [case for case in cases if case.loss != "softmax"]
                solve = designs.solve_as_user
            runs += linear_models(pool, solve, judge, cases)
    return int(any(run.verdict.is_false for run in runs))


if __name__ == "__main__":
    sys.exit(main())
