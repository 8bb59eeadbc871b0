"""What mpiopt adds to the wire, to starting Python, and to plain NumPy."""

import compileall
import json
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

import mpiopt
from benchmarks.common import header, row
from benchmarks.speed.launching import launch
from mpiopt.network.graphs.sources import build_graph


def exchange(_):
    header("ranks", "doubles", "mpiopt, µs", "bare mpi4py, µs", "ratio")
    for ranks in (10, 2):
        found = json.loads(launch(ranks, "-m", "benchmarks.speed.exchange_ranks")[0])
        for size, (ours, bare) in found.items():
            row(ranks, size, f"{ours * 1e6:.0f}", f"{bare * 1e6:.0f}", f"{ours / bare:.2f}")


def session(_):
    header("mixing", "100 calls of solve, s", "in one session, s", "ratio")
    found = json.loads(launch(10, "-m", "benchmarks.speed.session_ranks")[0])
    for mixing, (alone, shared) in found.items():
        row(mixing, f"{alone:.1f}", f"{shared:.1f}", f"{shared / alone:.2f}")


def command(shared):
    """Time the package with its bytecode, as pip installs it, and with none ever cached."""
    ours = ["-B", "-m", "mpiopt.run", "--data", shared.resolve() / "data/papers/svmguide3"]
    bare = ["-c", "import numpy, scipy.linalg; from mpi4py import MPI"]
    with tempfile.TemporaryDirectory() as cached, tempfile.TemporaryDirectory() as uncached:
        # Python looks for the package in the working folder first.
        for folder in cached, uncached:
            bytecode = shutil.ignore_patterns("__pycache__")
            shutil.copytree(Path(mpiopt.__file__).parent, Path(folder, "mpiopt"), ignore=bytecode)
        compileall.compile_dir(cached, quiet=1)
        cases = (ours, cached), (ours, uncached), (bare, cached)
        runs = [[launch(10, *words, folder=at)[1] for words, at in cases] for _ in range(5)]
    *times, alone = np.median(runs, axis=0)
    header("mpiopt's bytecode", "the whole command, s", "importing alone, s", "ratio")
    for label, seconds in zip(("cached", "compiled by every rank"), times, strict=True):
        row(label, f"{seconds:.2f}", f"{alone:.2f}", f"{seconds / alone:.2f}")


def plain_disgrem(data, weights, x, regularisation, iterations):
    """Algorithm 1 with all eigenvalues, LU solves and whole matrices. Returns x and the time."""

    def derivatives(points):
        gradients, hessians = [], []
        for (matrix, labels), point in zip(data, points, strict=True):
            wrong = 1 / (1 + np.exp(labels * (matrix @ point)))
            gradients.append(-matrix.T @ (labels * wrong) / len(labels) + 1e-2 * point)
            curved = (matrix.T * (wrong * (1 - wrong))) @ matrix
            hessians.append(curved / len(labels) + 1e-2 * np.eye(len(point)))
        return np.array(gradients), np.array(hessians)

    def mix(values, rounds):
        for _ in range(rounds):
            values = np.tensordot(weights, values, 1)
        return values

    g, H = gradients, hessians = derivatives(x)
    start = time.perf_counter()
    for _ in range(iterations):
        x, g, H = mix(x, 10), mix(g, 10), mix(H, 3)
        for i in range(len(x)):
            shift = np.sqrt(regularisation * np.linalg.norm(g[i]))
            shift += max(0, -np.linalg.eigvalsh(H[i])[0])
            x[i] -= np.linalg.solve(H[i] + shift * np.eye(len(g[i])), g[i])
        x = mix(x, 10)
        new = derivatives(x)
        g, H = mix(g + new[0] - gradients, 10), mix(H + new[1] - hessians, 3)
        gradients, hessians = new
    return x.mean(axis=0), (time.perf_counter() - start) / iterations


def iteration(_):
    from mpiopt.problems.penalty import Penalized, Penalty
    from mpiopt.problems.synthetic.recipes import row_sum

    dimension, rows, iterations, random = 200, 150, 12, np.random.default_rng(0)
    shape = (rows, dimension)
    data = [(random.standard_normal(shape), random.choice([-1.0, 1.0], rows)) for _ in range(10)]
    penalty = Penalty(1e-2, 0.0, dimension)
    objectives = [Penalized(row_sum("logistic", *own, 1 / rows), penalty) for own in data]
    weights = build_graph("erdos-renyi", 10).weights.toarray()
    how = {"graph": weights, "method": "disgrem", "options": {"M": 1, "c_mix": 99}, "tol": 0}

    def seconds(monitor_every):
        limits = {"max_iter": iterations, "monitor_every": monitor_every}
        result = mpiopt.solve(objectives, np.zeros(dimension), **limits, **how)
        return result.x, np.ptp(result.history["seconds"]) / iterations

    times = []
    for _ in range(7):
        runs = [seconds(iterations), seconds(1)]
        runs.append(plain_disgrem(data, weights, np.zeros((10, dimension)), 1, iterations))
        np.testing.assert_allclose(runs[0][0], runs[2][0], atol=1e-9)
        times.append([run[1] for run in runs])
    *ours, plain = np.median(times, axis=0)
    header("disgrem at d = 200", "mpiopt, ms", "plain NumPy, ms", "times faster")
    for label, own in zip(("the iteration", "with a look at each"), ours, strict=True):
        row(label, f"{own * 1e3:.1f}", f"{plain * 1e3:.1f}", f"{plain / own:.1f}")
