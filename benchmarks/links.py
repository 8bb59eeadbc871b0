"""The default over one-way and faulty links, beside its own run on perfect ones and Push-Pull.

The two-way graphs are the DisGrem authors' own for their problems, and ``erdos-renyi:0.5`` for
data. Ratios under faults are of the method's bytes and rounds: the monitor meets no faults, so its
share would only flatter them.
"""

import csv
from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np

import mpiopt
from benchmarks.common import header, row, run_sections
from tests.support.disgrem_reference import load_problems
from tests.support.problems import cost_to_gap, edges_of, fit, from_file, geometric_mean

FAULTS = ("drop:0.2", "drop:0.5", "outage:0.2:50", "churn:0.1:50")
DIRECTED = ("directed-ring", "exponential")
ROOTLESS = {"mixing": "chebyshev"}
SEEDS = range(3)
# Push-Pull's steps are this far apart. A budget is some iterations, and how many settings get them.
STEP_RATIO = 2**0.5
BUDGETS = ((300, 68), (1500, 12), (10_000, 3))


def cases(shared):
    """Yield each problem's group, and a function from `solve`'s keywords to its result."""
    for problem in load_problems(shared / "reference/disgrem.h5").values():
        for seed, run in enumerate(problem.runs):
            graph = edges_of(run.W)
            yield (
                "DisGrem",
                partial(mpiopt.solve, problem.objectives, run.x0, graph=graph, seed=seed),
            )

    def fitted(path, seed, **how):
        return fit(path, {"agents": 10, "graph": "erdos-renyi:0.5", "seed": seed, **how})

    with open(shared / "reference/logistic-optima.csv") as file:
        for known, seed in product(csv.DictReader(file), SEEDS):
            yield "raw data", partial(fitted, shared / "data" / known["file"], seed)


def reaches(result, perfect):
    """Whether a run has converged to the `perfect` one's objective, within 1e-10 of its fall."""
    fall = perfect.history["objective"][0] - perfect.objective
    return result.status == "converged" and result.objective - perfect.objective <= 1e-10 * fall


def compare(shared, ways, common):
    found = {}
    for group, solve in cases(shared):
        perfect = solve(**common)
        for name, how in ways.items():
            result = solve(**common, **how)
            ratios = result.bytes / perfect.bytes, result.rounds / perfect.rounds
            is_same = np.array_equal(result.x, perfect.x)
            found.setdefault((name, group), []).append((reaches(result, perfect), is_same, *ratios))
    header("", "problems", "solved", "same x to the bit", "bytes (most)", "rounds (most)")
    for name, group in product(ways, ("DisGrem", "raw data")):
        solved, same, *ratios = np.transpose(found[name, group])
        costs = (f"{geometric_mean(each):.2f}× ({each.max():.2f}×)" for each in ratios)
        row(name, group, f"{solved.sum():.0f} of {len(solved)}", f"{same.sum():.0f}", *costs)


def default(shared):
    ways = {links: {"links": links} for links in FAULTS}
    compare(shared, ways | {graph: {"graph": graph} for graph in DIRECTED}, {})


def rootless(shared):
    ways = {"drop:0.2": {"links": "drop:0.2"}}
    compare(shared, ways | {graph: {"graph": graph} for graph in DIRECTED}, ROOTLESS)


def tuned_push_pull(objectives, x0, optimum, graph):
    """Return its fewest bytes to the gap over both forms and all steps, and whether it got there.

    The settings that have come nearest go on to the next of `BUDGETS`. If none arrives within the
    last, the bytes are those of that many iterations.
    """
    curvature = max(np.linalg.norm(f.hessian(x0), 2) for f in objectives)
    steps = STEP_RATIO ** -np.arange(-10.0, 24.0) / curvature
    settings = [
        {"step_size": step, "push_change": both} for step in steps for both in (True, False)
    ]
    for iterations, kept in BUDGETS:
        runs = []
        for options in settings[:kept]:
            how = {"options": options, "max_iter": iterations, "tol": 0}
            with suppress(mpiopt.ObjectiveError):
                result = mpiopt.solve(objectives, x0, graph=graph, method="push-pull", **how)
                if np.isfinite(result.objective):
                    runs.append((result.objective, options, result))
        runs.sort(key=lambda run: run[0])
        settings = [options for _, options, _ in runs]
        if costs := [cost["bytes"] for *_, run in runs if (cost := cost_to_gap(run, optimum))]:
            return min(costs), True
    return runs[0][2].bytes, False


def push_pull(shared):
    """Our whole run to `converged` with its monitor, against theirs to the gap without."""
    problems = {
        name: (problem.objectives, problem.runs[0].x0, problem.f_opt)
        for name, problem in load_problems(shared / "reference/disgrem.h5").items()
    }
    for name in "everyday/heart_scale", "papers/svmguide3":
        problem = from_file(shared / "data" / name)
        objectives = list(problem.objectives)
        optimum = mpiopt.solve(objectives, problem.x0).objective
        problems[name.split("/")[1]] = objectives, problem.x0, optimum

    header("kB: auto / Push-Pull", *DIRECTED)
    ratios = {graph: [] for graph in DIRECTED}
    for name, (objectives, x0, optimum) in problems.items():
        cells = []
        for graph in DIRECTED:
            result = mpiopt.solve(objectives, x0, graph=graph)
            ours = result.bytes + result.monitor_bytes
            theirs, has_arrived = tuned_push_pull(objectives, x0, optimum, graph)
            over = "" if has_arrived else "over "
            ratios[graph].append(theirs / ours)
            cells.append(f"{ours / 1e3:,.0f} / {over}{theirs / 1e3:,.0f}: {theirs / ours:,.0f}×")
        row(name, *cells)
    row("geometric mean", *(f"{geometric_mean(each):,.0f}×" for each in ratios.values()))


if __name__ == "__main__":
    run_sections(__doc__, {f.__name__: f for f in (default, rootless, push_pull)})
