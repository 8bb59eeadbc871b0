"""Every method with every mixer that it accepts, through the public interface alone.

The script runs under any release: ``python runs.py FOLDER STAGE [METHOD ...]`` leaves a result
file for each case. The stage ``whole`` runs to the end, ``paused`` stops on the way, and
``resumed`` continues the files that are in the folder.
"""

import sys
from pathlib import Path

import numpy as np

import mpiopt

AGENTS = 5
GOSSIP_ONLY = ("adadqn", "dpdm", "gdpdm", "gdpdm-plus", "newton-tracking", "extra", "dqm", "esom")
# The first release does not have these.
LATER = ("tracked-compressed", "push-diging", "push-pull")
# Settings that reach code which no method's defaults do.
VARIANTS = [
    ("udna", {"options": {"rule": "lbfgs", "memory": 3, "A": "0.5,0.5"}}),
    ("vr-dfp", {"options": {"rule": "newton", "batch": 5}}),
    ("gta", {"options": {"rule": "hz", "step_size": 0.05}}),
    ("diging", {"options": {"step_size": 0.1}}),
    ("disgrem", {"options": {"lazy": 2}, "compress": "topk:0.3"}),
    ("ce-disgrem", {"compress": "lowrank:2"}),
    ("tracked-newton", {"options": {"accuracy": 0.2}, "mixing": "chebyshev"}),
    ("tracked-lbfgs", {"options": {"scaled": False}}),
    ("tracked-newton", {"options": {"bits": "64"}, "mixing": "chebyshev", "max_iter": 6}),
]


def cases():
    """Yield a name, a method and its keywords. Long runs pass the step control's first review."""
    for method in mpiopt.method_names()[1:]:
        if method in LATER:
            continue
        yield method, method, {"max_iter": 30}
        for mixing in () if method in GOSSIP_ONLY else ("gossip", "chebyshev", "tree"):
            yield f"{method}.{mixing}", method, {"max_iter": 6, "mixing": mixing}
    for number, (method, keywords) in enumerate(VARIANTS):
        yield f"{method}.variant{number}", method, {"max_iter": 30, **keywords}


def objective(agent):
    """Logistic regression on shards of unequal size, which are larger than a default batch."""
    random = np.random.default_rng(agent)
    rows = random.normal(0.3 * agent, 1.0, (40 + 7 * agent, 5)) * [1, 2, 0.5, 3, 1]

    def slopes(x, part=rows):
        return 1 / (1 + np.exp(part @ x))

    def hessian(x):
        return (rows.T * slopes(x) * slopes(-x)) @ rows / len(rows) + 0.01 * np.eye(5)

    return mpiopt.Objective(
        lambda x: np.logaddexp(0, -rows @ x).mean() + 0.005 * x @ x,
        lambda x: 0.01 * x - slopes(x) @ rows / len(rows),
        hessian,
        hessian_diagonal=lambda x: hessian(x).diagonal(),
        samples=len(rows),
        sample_gradients=lambda x, j: 0.01 * x - slopes(x, rows[j])[:, None] * rows[j],
    )


def main(folder, stage, *methods):
    for name, method, keywords in cases():
        if methods and method not in methods:
            continue
        if stage == "paused":
            keywords = {**keywords, "max_iter": keywords["max_iter"] // 3}
        mpiopt.solve(
            objective,
            np.full(5, 2.0),
            agents=AGENTS,
            graph="ring",
            method=method,
            tol=0,
            monitor_every=2,
            output=Path(folder) / f"{name}.h5",
            resume=stage == "resumed",
            **keywords,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
