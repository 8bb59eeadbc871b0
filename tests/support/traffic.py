"""What a run costs on the DisGrem authors' problems. The benchmarks use this too."""

from typing import NamedTuple

import numpy as np

import mpiopt
from tests.support.problems import cost_to_gap, edges_of


class Costs(NamedTuple):
    """The first four are up to the gap of 1e-10, and the last two are of the whole run."""

    method_bytes: float
    total_bytes: float  # The method's and the monitor's.
    rounds: float
    iterations: float
    whole_bytes: float  # The same, through the confirmation.
    monitor_share: float  # `monitor_bytes` over `bytes`.


def medians(problem, **how):
    """Return the median `Costs` of the problem's runs, infinite if any misses the gap."""
    costs = []
    for run in problem.runs:
        result = mpiopt.solve(problem.objectives, run.x0, graph=edges_of(run.W), **how)
        if (cost := cost_to_gap(result, problem.f_opt)) is None:
            return Costs(*np.full(len(Costs._fields), np.inf))
        row = result.history["iteration"].tolist().index(cost["iteration"])
        whole = result.bytes + result.monitor_bytes
        costs.append(
            Costs(
                method_bytes=cost["bytes"],
                total_bytes=cost["bytes"] + result.monitor_history[row],
                rounds=cost["rounds"],
                iterations=cost["iteration"],
                whole_bytes=whole if result.status == "converged" else np.inf,
                monitor_share=result.monitor_bytes / result.bytes,
            )
        )
    return Costs(*np.median(costs, axis=0))


def authors(problem, method):
    """Return the same for the authors' own runs of `method`, which end at the gap unmonitored."""
    found = [run.methods[method] for run in problem.runs]
    sent, rounds, iterations = np.median([(r.bytes, r.rounds, r.iterations) for r in found], axis=0)
    return Costs(sent, sent, rounds, iterations, sent, 0.0)
