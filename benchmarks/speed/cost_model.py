"""A cost model fitted to runs on two ranks, and projections from it to machines not at hand.

A run's time is taken to be a sum of counts along its critical path, each with a fitted price.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

import mpiopt
from benchmarks.common import header, row
from benchmarks.speed.growth import dense_file
from benchmarks.speed.launching import solve
from tests.support.problems import from_file, geometric_mean

TERMS = ("hop", "byte", "Newton iteration", "gradient flop", "Hessian flop", "factorisation flop")
FITTED = [(200, 10), (200, 60), (200, 250), (5000, 10), (5000, 120), (50000, 40)]
HELD_OUT = [(1000, 30), (20000, 80), (2000, 180)]
SWEEPS_AT_THE_ENDS = 10  # Both ways: two scales, an estimate, a measurement and its examination.
# Sites, graph, latency in seconds, and bytes a second.
NETWORKS = {
    "cluster, 1,000 ranks": (1000, "expander", 2e-6, 10e9),
    "wide area, 100 sites": (100, "expander", 40e-3, 100e6 / 8),
}


def counts(result, rows, children, height):
    """Return the counts of `TERMS` for one agent with `rows` rows, and the monitor's hops."""
    history, dimension, agents = result.history, result.dimension, result.agents
    looks, on_tree = len(history["iteration"]), result.settings["mixing"] == "tree"
    # A look is two sweeps each way. On the tree, only those at the start and the end are awaited.
    watching = height * (SWEEPS_AT_THE_ENDS if on_tree else 4 * looks)
    tree_path = height * children / max(1, agents - 1)
    sent = result.bytes * (tree_path if on_tree else 1 / agents) + result.monitor_bytes * tree_path
    gradients = history["gradient_evaluations"][-1] / agents + (0 if on_tree else looks)
    hessians = history["hessian_evaluations"][-1] / agents
    factorised = result.iterations * dimension**3 * (hessians > 0)
    work = [gradients * rows * dimension, hessians * rows * dimension**2, factorised]
    return np.array(
        [result.rounds + watching, sent, result.iterations * (hessians > 0), *work]
    ), watching


def measured(sizes):
    """Yield the counts and the time of three methods on two agents, for each (rows, features)."""
    for rows, features in sizes:
        with dense_file(2 * rows, features) as path, tempfile.TemporaryDirectory() as folder:
            output = ["--output", Path(folder, "run.h5"), "--overwrite", "--tol", 0]
            # Slower weights make disgrem take many rounds, which sets hops apart from iterations.
            output += ["--weights", "lazy-metropolis"]
            for method, limit in ("tracked-newton", 8), ("disgrem", 8), ("diging", 200):
                options = ["--data", path, "--method", method, "--max-iter", limit, *output]
                seconds = solve(2, *options, repeats=2)["seconds"]
                yield counts(mpiopt.load(output[1]), rows, 1, 1)[0], seconds


def fitted_prices():
    terms, seconds = map(np.array, zip(*measured(FITTED), strict=True))
    relative = terms / seconds[:, None]
    prices = nnls(relative / relative.max(axis=0), np.ones(len(seconds)))[0] / relative.max(axis=0)
    header(*(f"{term}, ns" for term in TERMS))
    row(*(f"{price * 1e9:.3g}" for price in prices))
    errors = [abs(np.log(terms @ prices / seconds)) for terms, seconds in measured(HELD_OUT)]
    typical, worst = geometric_mean(np.exp(errors)), np.exp(max(errors))
    print(f"\nOn {len(errors)} runs it was not fitted to, it is off by {typical:.2f}× on average")
    print(f"and {worst:.2f}× at worst.\n")
    return prices


def projection(_):
    from mpiopt.network.graphs.sources import build_graph
    from mpiopt.network.transport.layout import lay_out

    prices, rows, features = fitted_prices(), 10_000, 50
    print(f"Projections, for {rows:,} rows an agent and d = {features}:\n")
    header("network", "method", "s", "latency", "of it the monitor's", "bandwidth", "arithmetic")
    for name, (agents, graph, latency, bandwidth) in NETWORKS.items():
        (layout,) = lay_out(build_graph(graph, agents), 1)
        shape = layout.in_tree.most_children, layout.in_tree.height
        # The traffic is counted in one process, on fewer rows; it hardly depends on them.
        with dense_file(100 * agents, features) as path:
            problem = from_file(path, agents)
        for method, mixing in ("auto", "tree"), ("auto", "chebyshev"), ("ada-disgrem", "gossip"):
            how = {"graph": graph, "method": method, "mixing": mixing, "max_iter": 100}
            result = mpiopt.solve(list(problem.objectives), problem.x0, **how)
            terms, watching = counts(result, rows, *shape)
            costs = terms * (prices + np.array([latency, 1 / bandwidth, 0, 0, 0, 0]))
            shares = np.array([costs[0], costs[0] * watching / terms[0], costs[1], costs[2:].sum()])
            label = f"{result.method}, {mixing}" + (result.status != "converged") * " (unfinished)"
            row(name, label, f"{costs.sum():.3g}", *(f"{s / costs.sum():.0%}" for s in shares))
