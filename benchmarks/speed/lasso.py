"""The logistic lasso on two ranks, beside glum, skglm and LIBLINEAR."""

import json
import math
import time
import warnings

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.common import header, row
from benchmarks.speed.launching import launch
from tests.support.problems import geometric_mean

DATA = ("a9a", "w8a", "covtype.binary.40k")
PENALTIES = (1e-3, 1e-4)
REPEATS = 3
GAP = 1e-10
# A peer that takes this many times as long as the fastest so far is given up.
HOPELESS = 3

# The time of the whole call, which includes checking and copying the rows. A peer is warmed up by
# the search for its tolerance, and then timed with two thread counts, so this gets as many calls.
_OURS = """
import json, sys, time
import mpiopt
from mpi4py import MPI
from benchmarks.speed.lasso import REPEATS, rows_of
rows, labels = rows_of(sys.argv[1])
own = slice(MPI.COMM_WORLD.rank, None, 2)
rows, labels, times = rows[own], labels[own], []
for _ in range(2 * REPEATS + 2):
    MPI.COMM_WORLD.barrier()
    start = time.perf_counter()
    result = mpiopt.fit(rows, labels, l1=float(sys.argv[2]))
    times.append(time.perf_counter() - start)
assert result.status == "converged"
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([min(times), result.objective]))
"""


def rows_of(path):
    """Return a LIBSVM file's rows, with the 32-bit indices that LIBLINEAR needs, and its labels."""
    from sklearn.datasets import load_svmlight_file

    rows, labels = load_svmlight_file(path)
    return sparse.csr_matrix(rows.toarray()), 1.0 * (labels == labels.max())


def glum(rows, labels, l1, tol):
    from glum import GeneralizedLinearRegressor

    how = {"alpha": l1, "l1_ratio": 1, "fit_intercept": False, "gradient_tol": tol}
    return GeneralizedLinearRegressor(family="binomial", **how).fit(rows, labels).coef_


def skglm(rows, labels, l1, tol):
    from skglm import SparseLogisticRegression

    model = SparseLogisticRegression(l1, tol=tol, max_iter=100, fit_intercept=False)
    return model.fit(rows, labels).coef_.ravel()


def liblinear(rows, labels, l1, tol):
    from sklearn.linear_model import LogisticRegression

    how = {"solver": "liblinear", "l1_ratio": 1, "fit_intercept": False, "tol": tol}
    return LogisticRegression(C=1 / (l1 * len(labels)), **how).fit(rows, labels).coef_.ravel()


def best_seconds(peer, forms, labels, l1, optimum, limit):
    """Return the peer's best time to the `GAP`, or infinity if that is beyond the `limit`.

    It gets the loosest tolerance that is enough, the best of the `forms`, and one or two threads.
    """

    def timed(rows, tol):
        start = time.perf_counter()
        x = peer(rows, labels, l1, tol)
        seconds = time.perf_counter() - start
        margins = rows @ x
        value = np.mean(np.logaddexp(0, margins) - labels * margins) + l1 * abs(x).sum()
        return seconds, (value - optimum) / (math.log(2) - optimum)

    best = math.inf
    for rows in forms:
        # The first call compiles skglm.
        peer(rows, labels, 10 * l1, 1.0)
        for tol in 10.0 ** -np.arange(1, 12, 0.5):
            seconds, gap = timed(rows, tol)
            assert gap > -GAP, f"{peer.__name__} finds a lower value"
            if gap < GAP or seconds > HOPELESS * min(best, limit):
                break
        for threads in (1, 2) if gap < GAP else ():
            with threadpool_limits(threads):
                best = min(best, *(timed(rows, tol)[0] for _ in range(REPEATS)))
    return best


def beside_peers(shared):
    peers = (glum, liblinear, skglm)
    header("data", "l1", "mpiopt.fit, ms", *(peer.__name__ for peer in peers), "ratio")
    ratios = []
    for name in DATA:
        path = shared / "data/papers" / name
        rows, labels = rows_of(path)
        forms = (rows, rows.tocsc(), np.asfortranarray(rows.toarray()))
        for l1 in PENALTIES:
            ours, optimum = json.loads(launch(2, "-c", _OURS, path, l1)[0])
            times = []
            with warnings.catch_warnings(action="ignore"):
                for peer in peers:
                    limit = min(times, default=math.inf)
                    times.append(best_seconds(peer, forms, labels, l1, optimum, limit))
            ratios.append(ours / min(times))
            cells = (
                f"{1e3 * each:.0f}" if each < math.inf else "slower" for each in (ours, *times)
            )
            row(name, f"{l1:g}", *cells, f"{ratios[-1]:.2f}")
    row("geometric mean", "", "", "", "", "", f"{geometric_mean(ratios):.2f}")
