"""Bytes and rounds to a relative gap of 1e-10, on the 45 runs of the DisGrem authors' problems.

These are counts, so they do not depend on the machine. Each figure is the median of a problem's
five runs, and the summaries are geometric means over the nine problems. Our bytes include the
monitor's unless a table says otherwise, and our rounds are the method's. The authors count no
stop test.
"""

import numpy as np

from benchmarks.common import header, row, run_sections
from tests.support.disgrem_reference import load_problems
from tests.support.problems import geometric_mean
from tests.support.traffic import authors, medians


def saving(problems, ours, method, cost):
    """Return how many times less of a `cost` our runs have than the authors' runs of `method`."""
    return geometric_mean(
        getattr(authors(problems[name], method), cost) / getattr(costs, cost)
        for name, costs in ours.items()
        if np.isfinite(costs.total_bytes)
    )


def savings(problems, ours, method):
    in_bytes, in_rounds = (saving(problems, ours, method, c) for c in ("total_bytes", "rounds"))
    lost = "".join(f", {name} lost" for name, costs in ours.items() if np.isinf(costs.total_bytes))
    return f"{in_bytes:,.0f}× / {in_rounds:.1f}×{lost}"


def tracked(shared):
    problems = load_problems(shared / "reference/disgrem.h5")
    found = [
        {name: medians(problem, **how) for name, problem in problems.items()}
        for how in ({}, {"method": "tracked-newton", "mixing": "chebyshev"})
    ]
    theirs = ("disgrem", "ada-disgrem")
    title = "kB with the monitor / rounds / iterations"
    header(title, "DisGrem, tuned", "AdaDisGrem", "auto", "chebyshev")
    for name, problem in problems.items():
        costs = [authors(problem, m) for m in theirs] + [ours[name] for ours in found]
        row(
            name,
            *(f"{c.total_bytes / 1e3:,.0f} / {c.rounds:,.0f} / {c.iterations:.0f}" for c in costs),
        )
    for method in theirs:
        cells = [savings(problems, ours, method) for ours in found]
        row(f"fewer bytes / rounds than {method}", "", "", *cells)

    print()
    header("fewer bytes than DisGrem", "auto", "chebyshev")
    for label, cost in (
        ("to the gap, without the monitor", "method_bytes"),
        ("to the gap, with the monitor", "total_bytes"),
        ("to `converged`, with the monitor and the confirmation", "whole_bytes"),
    ):
        row(label, *(f"{saving(problems, ours, 'disgrem', cost):,.0f}×" for ours in found))
    shares = [[costs.monitor_share for costs in ours.values()] for ours in found]
    cells = [f"{geometric_mean(each):.2f} ({min(each):.2f} to {max(each):.2f})" for each in shares]
    row("`monitor_bytes` / `bytes` at the end", *cells)


def ingredients(shared):
    problems = load_problems(shared / "reference/disgrem.h5")
    variants = {
        "as it is": {},
        "a Hessian every iteration (refresh=0)": {"options": {"refresh": 0}},
        "no BFGS updates (quasi_newton=false)": {"options": {"quasi_newton": False}},
        "full precision (bits=64)": {"options": {"bits": "64"}},
        "no metric (scaled=false)": {"options": {"scaled": False}},
        "Metropolis weights (--weights metropolis)": {"weights": "metropolis"},
    }
    mixers = ("tree", "chebyshev", "gossip")
    header("fewer bytes, with the monitor / rounds than DisGrem", *mixers)
    for label, how in variants.items():
        cells = []
        for mixing in mixers if not how else mixers[:2]:
            how_now = {"method": "tracked-newton", "mixing": mixing, **how}
            ours = {name: medians(problem, **how_now) for name, problem in problems.items()}
            cells.append(savings(problems, ours, "disgrem"))
        row(label, *[*cells, ""][:3])


def compression(shared):
    compressors = ("quantize:8", "topk:0.1", "lowrank")
    header(
        "bytes saved, without the monitor (iterations)", "ada-disgrem", *compressors, "ce-disgrem"
    )
    for name, problem in load_problems(shared / "reference/disgrem.h5").items():
        how = {"options": {"M": problem.M}, "max_iter": problem.max_iter, "tol": 1e-7}
        whole = medians(problem, method="ada-disgrem", **how)
        found = [medians(problem, method="ce-ada-disgrem", compress=c, **how) for c in compressors]
        cells = [
            f"{1 - c.method_bytes / whole.method_bytes:.0%} ({c.iterations:.0f})" for c in found
        ]
        fixed = medians(problem, method="ce-disgrem", **how)
        first = f"{whole.method_bytes / 1e6:.1f} MB ({whole.iterations:.0f})"
        row(name, first, *cells, f"({fixed.iterations:.0f})")


if __name__ == "__main__":
    run_sections(__doc__, {f.__name__: f for f in (tracked, ingredients, compression)})
