"""How the default copes with far starts, raw data, odd units and hard graphs, with no tuning."""

import csv
from collections import Counter

import numpy as np

import mpiopt
from benchmarks.common import header, row, run_sections
from tests.support.disgrem_reference import load_problems
from tests.support.problems import edges_of, fit, from_file, generated, in_units

WAYS = {"auto": {}, "chebyshev": {"method": "tracked-newton", "mixing": "chebyshev"}}


def outcome(result):
    return result.iterations if result.status == "converged" else result.status


def mean_gradient(objectives, x):
    return np.linalg.norm(np.mean([objective.gradient(x) for objective in objectives], axis=0))


def starts(shared):
    """100 starts at radius 3 from each problem's own. Convergence is checked independently."""
    header("converged of 100 (most iterations)", *WAYS)
    for name, problem in load_problems(shared / "reference/disgrem.h5").items():
        cells = []
        for how in WAYS.values():
            random, statuses, most = np.random.default_rng(1), Counter(), 0
            for count in range(100):
                run = problem.runs[count % 5]
                direction = random.standard_normal(problem.dimension)
                x0 = run.x0 + 3 * direction / np.linalg.norm(direction)
                result = mpiopt.solve(problem.objectives, x0, graph=edges_of(run.W), **how)
                before, after = (mean_gradient(problem.objectives, x) for x in (x0, result.x))
                false = result.status == "converged" and after > 1e-6 * before
                statuses["FALSE" if false else result.status] += 1
                most = max(most, result.iterations)
            cells.append(f"{statuses.pop('converged', 0)} ({most}) {dict(statuses) or ''}")
        row(name, *cells)


def optima(shared):
    """Raw data files, shuffled and sorted by label, against independently computed optima."""
    header("iterations, shuffled / by label", "d", *WAYS, "largest error")
    with open(shared / "reference/logistic-optima.csv") as file:
        for known in csv.DictReader(file):
            path = shared / "data" / known["file"]
            network = {"agents": 10, "graph": "erdos-renyi:0.5"}
            found = [
                [fit(path, network | how, partition=way) for way in ("shuffle", "by-label")]
                for name, how in WAYS.items()
                if name == "auto" or int(known["features"]) <= 300
            ]
            error = max(abs(r.objective - float(known["objective"])) for f in found for r in f)
            cells = [" / ".join(str(outcome(r)) for r in results) for results in found]
            row(path.name, known["features"], *[*cells, ""][:2], f"{error:.0e}")


def units(shared):
    header("iterations: as it is, F × 1e-6, F × 1e6, three feature scalings", *WAYS)
    random = np.random.default_rng(2)
    for name in (
        "everyday/heart_scale",
        "everyday/australian",
        "everyday/diabetes",
        "papers/cod-rna",
    ):
        problem = from_file(shared / "data" / name, l2=0.0)
        ones = np.ones(len(problem.x0))
        changes = [(1.0, ones), (1e-6, ones), (1e6, ones)]
        changes += [(1.0, 10 ** random.uniform(-4, 4, len(ones))) for _ in range(3)]
        variants = [[in_units(f, *change) for f in problem.objectives] for change in changes]
        found = [[mpiopt.solve(v, problem.x0, **how) for v in variants] for how in WAYS.values()]
        row(name.split("/")[1], *(", ".join(str(outcome(r)) for r in f) for f in found))


def graphs(shared):
    header("iterations (on a complete graph)", "problem", *WAYS)
    cases = [("ring", 64), ("star", 32), ("torus", 1024), ("path", 2), ("path", 1)]
    for graph, agents in cases:
        path = shared / "data/papers/svmguide3"
        problems = {
            "svmguide3": from_file(path, agents),
            "svmguide3 by label": from_file(path, agents, partition="by-label"),
            "huber": generated("huber", 10, agents),
        }
        for name, problem in problems.items():
            objectives = list(problem.objectives)
            # Averages on a complete graph are exact, and a star's tree is that graph's tree.
            complete = mpiopt.solve(
                objectives, problem.x0, graph="complete" if agents < 100 else "star"
            )
            found = [mpiopt.solve(objectives, problem.x0, graph=graph, **w) for w in WAYS.values()]
            row(
                f"{graph} of {agents}",
                name,
                *(f"{outcome(r)} ({outcome(complete)})" for r in found),
            )


if __name__ == "__main__":
    run_sections(__doc__, {f.__name__: f for f in (starts, optima, units, graphs)})
