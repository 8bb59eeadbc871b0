"""Wide ridge fits: time beside LIBLINEAR, and growth at a million features."""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.common import header, row
from benchmarks.speed.launching import solve
from tests.support.problems import geometric_mean
from tests.support.wide_designs import save_sparse, sentences

REPEATS = 5
MILLION = 10**6
ROW_ENTRIES = 50


def liblinear_seconds(rows, signs, l2, optimum):
    """Return LIBLINEAR's best time, at the loosest tolerance that gives a relative gap of 1e-10."""
    from sklearn.linear_model import LogisticRegression

    def fit(tol):
        how = {"solver": "liblinear", "fit_intercept": False, "tol": tol, "max_iter": 1000}
        start = time.perf_counter()
        x = LogisticRegression(C=1 / (l2 * len(signs)), **how).fit(rows, signs).coef_[0]
        seconds = time.perf_counter() - start
        value = np.logaddexp(0, -signs * (rows @ x)).mean() + l2 / 2 * x @ x
        return seconds, (value - optimum) / (np.log(2) - optimum)

    assert abs(fit(1e-13)[1]) < 1e-11, "LIBLINEAR finds another optimum"
    tol = next(tol for tol in 10.0 ** -np.arange(2, 13, 0.25) if fit(tol)[1] < 1e-10)
    return min(fit(tol)[0] for _ in range(REPEATS))


def wide_cases(shared):
    """Yield a name, the rows, their signs and l2."""
    from sklearn.datasets import load_svmlight_file

    for name, pairs in ("tf-idf", True), ("counts", False):
        rows, signs = sentences(shared / "data/text", pairs)
        for l2 in 1e-4, 1e-6:
            yield name, rows, signs, l2
    for name in "duke", "colon-cancer":
        rows, labels = load_svmlight_file(shared / "data/papers" / name)
        # LIBLINEAR takes only 32-bit indices, which a copy of the dense rows has.
        yield name, sparse.csr_array(rows.toarray()), np.sign(labels - labels.mean()), 1e-4


def beside_liblinear(shared):
    header(
        "data", "l2", "LIBLINEAR, ms", "2 agents", "10 agents", "iterations", "MB, method + monitor"
    )
    ratios = []
    for name, rows, signs, l2 in wide_cases(shared):
        with tempfile.TemporaryDirectory() as folder:
            options = ["--data", save_sparse(Path(folder, "data.npz"), rows, signs), "--l2", l2]
            two, ten = (solve(2, *options, "--agents", n, repeats=REPEATS) for n in (2, 10))
        theirs = liblinear_seconds(rows, signs, l2, ten["objective"])
        ratios.append([two["seconds"] / theirs, ten["seconds"] / theirs])
        traffic = f"{ten['bytes'] / 1e6:.0f} + {ten['monitor_bytes'] / 1e6:.1f}"
        cells = [f"{ratio:.2f}" for ratio in ratios[-1]]
        row(name, f"{l2:.0e}", f"{theirs * 1e3:.0f}", *cells, ten["iterations"], traffic)
    means = [f"{geometric_mean(column):.2f}" for column in np.transpose(ratios)]
    row("geometric mean", "", "", *means, "", "")


def hashed_words(count):
    """Return rows of unit length whose million features follow Zipf's law, and noisy labels."""
    random = np.random.default_rng(0)
    ranks = (MILLION ** random.random(count * ROW_ENTRIES)).astype(np.int64) - 1
    columns = random.permutation(MILLION)[ranks]
    places = (np.repeat(np.arange(count), ROW_ENTRIES), columns)
    rows = sparse.csr_array((np.full(len(columns), ROW_ENTRIES**-0.5), places), (count, MILLION))
    return rows, rows @ random.standard_normal(MILLION) > 0.3 * random.logistic(size=count)


def million_features(_):
    bare = max(solve(2, "--dimension", 2, "--agents", 2, repeats=1)["megabytes"])
    header("rows", "non-zeros", "iterations", "solve, s", "command, s", "MB above start-up")
    for count in 20_000, 200_000:
        rows, labels = hashed_words(count)
        with tempfile.TemporaryDirectory() as folder:
            path = save_sparse(Path(folder, "data.npz"), rows, labels)
            run = solve(2, "--data", path, "--agents", 10, repeats=2)
        assert run["status"] == "converged"
        times = (f"{run[key]:.2f}" for key in ("seconds", "command"))
        memory = f"{max(run['megabytes']) - bare:.0f}"
        row(f"{count:,}", f"{rows.nnz:,}", run["iterations"], *times, memory)
