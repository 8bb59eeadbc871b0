"""The default over one-way and faulty links, beside its own run on perfect ones and Push-Pull.

The two-way graphs are the DisGrem authors' own for their problems, and ``erdos-renyi:0.5`` for
data. Ratios under faults are of the method's bytes and rounds: the monitor meets no faults, so its
share would only flatter them.
"""

import csv
from functools import partial
from itertools import product

import numpy as np

import mpiopt
from benchmarks.common import header, row, run_sections
from tests.support.disgrem_reference import load_problems
from tests.support.problems import cost_to_gap, edges_of, fit, geometric_mean

FAULTS = ("drop:0.2", "drop:0.5", "outage:0.2:50", "churn:0.1:50")
DIRECTED = ("directed-ring", "exponential")
ROOTLESS = {"mixing": "chebyshev"}
SEEDS = range(3)
# Push-Pull's steps are tried from the largest down, at this ratio, until they get slower again.
STEP_RATIO = 2**0.5
MOST_ITERATIONS = 5_000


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


def tuned_push_pull(problem, run, graph):
    """Return its fewest bytes to the gap over both forms and all steps, and whether it got there.

    If it never did, the bytes are those of `MOST_ITERATIONS`.
    """
    curvature = max(np.linalg.norm(f.hessian(run.x0), 2) for f in problem.objectives)
    best = {"iteration": MOST_ITERATIONS, "bytes": None}
    for push_change in True, False:
        for power in range(-8, 30):
            options = {"step_size": STEP_RATIO**-power / curvature, "push_change": push_change}
            how = {"method": "push-pull", "options": options, "max_iter": int(best["iteration"])}
            try:
                result = mpiopt.solve(problem.objectives, run.x0, graph=graph, tol=1e-7, **how)
            except mpiopt.ObjectiveError:
                continue
            if cost := cost_to_gap(result, problem.f_opt):
                best = cost
            elif is_settling(result):
                spent = result.bytes
                break
    return (spent, False) if best["bytes"] is None else (best["bytes"], True)


def is_settling(result):
    """Whether F fell steadily over the later half of a run, so that a shorter step is slower."""
    values = result.history["objective"]
    return result.status != "diverged" and (np.diff(values[len(values) // 2 :]) <= 1e-12).all()


def push_pull(shared):
    """Our whole run to `converged` with its monitor, against theirs to the gap without."""
    header("kB: auto / Push-Pull", *DIRECTED)
    for name, problem in load_problems(shared / "reference/disgrem.h5").items():
        cells = []
        for graph in DIRECTED:
            run = problem.runs[0]
            result = mpiopt.solve(problem.objectives, run.x0, graph=graph)
            ours = result.bytes + result.monitor_bytes
            theirs, has_arrived = tuned_push_pull(problem, run, graph)
            over = "" if has_arrived else "over "
            cells.append(f"{ours / 1e3:,.0f} / {over}{theirs / 1e3:,.0f}: {theirs / ours:,.0f}×")
        row(name, *cells)


if __name__ == "__main__":
    run_sections(__doc__, {f.__name__: f for f in (default, rootless, push_pull)})
