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
from tests.support.problems import edges_of, fit, from_file, geometric_mean

FAULTS = ("drop:0.2", "drop:0.5", "outage:0.2:50", "churn:0.1:50")
DIRECTED = ("directed-ring", "exponential")
ROOTLESS = {"mixing": "chebyshev"}
SEEDS = range(3)
# Push-Pull's steps, in units of 1/L. A run is given up if its gap has not halved for so long.
STEPS = 2 ** np.arange(5, -10, -0.5)
STUCK_AFTER = 1000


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


def spread(ratios):
    return f"{geometric_mean(ratios):.2f}× ({max(ratios):.2f}×)"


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
        costs = map(spread, ratios)
        row(name, group, f"{solved.sum():.0f} of {len(solved)}", f"{same.sum():.0f}", *costs)


def default(shared):
    ways = {links: {"links": links} for links in FAULTS}
    compare(shared, ways | {graph: {"graph": graph} for graph in DIRECTED}, {})


def rootless(shared):
    ways = {"drop:0.2": {"links": "drop:0.2"}}
    compare(shared, ways | {graph: {"graph": graph} for graph in DIRECTED}, ROOTLESS)


def graphs(shared):
    """The cost of ``drop:0.2`` on other graphs, with twenty seeds for each DisGrem problem."""
    problems = load_problems(shared / "reference/disgrem.h5").values()
    header("graph", "bytes (most)", "rounds (most)", "runs above 2× / 4×")
    for graph in "erdos-renyi", "complete", "directed-ring":
        ratios = []
        for problem, seed in product(problems, range(100, 120)):
            solve = partial(mpiopt.solve, problem.objectives, problem.runs[seed % 5].x0, seed=seed)
            perfect, lossy = solve(graph=graph), solve(graph=graph, links="drop:0.2")
            ratios.append((lossy.bytes / perfect.bytes, lossy.rounds / perfect.rounds))
        above = np.sum(np.array(ratios) > [2, 4], axis=0)
        row(graph, *map(spread, np.transpose(ratios)), f"{above[0]} / {above[1]} of {len(ratios)}")


def push_pull_bytes(objectives, x0, optimum, graph, options, most_bytes):
    """Return its bytes to the gap, or infinity if it needs more than `most_bytes` or gets stuck."""
    first_gap = np.mean([f.value(x0) for f in objectives]) - optimum
    halved = {"gap": first_gap, "iteration": 0}

    def is_over(progress):
        # A long step can pass over to another minimum, which may be lower.
        gap = abs(progress.objective - optimum)
        if gap < halved["gap"] / 2:
            halved.update(gap=gap, iteration=progress.iteration)
        is_stuck = progress.iteration > halved["iteration"] + STUCK_AFTER
        return bool(gap < 1e-10 * first_gap or is_stuck or progress.bytes > most_bytes)

    how = {"method": "push-pull", "options": options, "tol": 0, "callback": is_over}
    with suppress(mpiopt.ObjectiveError):
        result = mpiopt.solve(objectives, x0, graph=graph, **how)
        if abs(result.objective - optimum) < 1e-10 * first_gap:
            return result.bytes
    return np.inf


def tuned_push_pull(objectives, x0, optimum, graph):
    """Return its fewest bytes over both forms and all `STEPS`, from the longest down."""
    curvature = max(np.linalg.norm(f.hessian(x0), 2) for f in objectives)
    fewest = np.inf
    for step, push_change in product(STEPS, (True, False)):
        options = {"step_size": step / curvature, "push_change": push_change}
        found = push_pull_bytes(objectives, x0, optimum, graph, options, fewest)
        if found < fewest:
            fewest = found
            best_step = step
        # Below the best step, a shorter one only takes longer.
        if fewest < np.inf and step < best_step / 3:
            break
    return fewest


def push_pull(shared):
    """Our whole run to `converged` with its monitor, against theirs to the gap without."""
    problems = {
        name: (problem.objectives, problem.runs[0].x0, problem.f_opt)
        for name, problem in load_problems(shared / "reference/disgrem.h5").items()
    }
    for name in "heart_scale", "diabetes":
        problem = from_file(shared / "data/everyday" / name, scale="standard")
        objectives = list(problem.objectives)
        problems[name] = objectives, problem.x0, mpiopt.solve(objectives, problem.x0).objective

    header("kB: auto / Push-Pull", *DIRECTED)
    ratios = {graph: [] for graph in DIRECTED}
    for name, (objectives, x0, optimum) in problems.items():
        cells = []
        for graph in DIRECTED:
            result = mpiopt.solve(objectives, x0, graph=graph)
            ours = result.bytes + result.monitor_bytes
            theirs = tuned_push_pull(objectives, x0, optimum, graph)
            cell = "–"
            if theirs < np.inf:
                ratios[graph].append(theirs / ours)
                cell = f"{theirs / 1e3:,.0f}: {theirs / ours:,.0f}×"
            cells.append(f"{ours / 1e3:,.0f} / {cell}")
        row(name, *cells)
    row(
        "geometric mean, where it arrives",
        *(f"{geometric_mean(each):,.0f}×" for each in ratios.values()),
    )


if __name__ == "__main__":
    run_sections(__doc__, {f.__name__: f for f in (default, rootless, graphs, push_pull)})
