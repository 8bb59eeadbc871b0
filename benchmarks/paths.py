"""What a path of 50 penalties on all rows sends, beside cold fits, on ten agents.

These are counts, so they do not depend on the machine. All include the monitor's bytes. The cold
fits are logistic, with an intercept, at the penalty that five folds choose and at every fifth one
of the path. The last two data sets are small, and the last is wide.
"""

from functools import partial

import numpy as np
from sklearn.datasets import load_svmlight_file

import mpiopt
from benchmarks.common import header, row, run_sections

DATA = ("a9a", "w8a", "covtype.binary.40k", "svmguide3", "colon-cancer")


def traffic(result):
    return result.bytes + result.monitor_bytes


def paths(name, shared):
    header("data", "path, MB", "over the chosen cold fit", "over the median one", "whole job, MB")
    for data in DATA:
        fit = partial(
            mpiopt.fit, *load_svmlight_file(shared / "data/papers" / data), intercept=True
        )
        result = fit(**{name: "cv"})
        sent = result.model["path_bytes"]
        chosen = traffic(fit(**{name: result.model["path_chosen"]}))
        cold = [traffic(fit(**{name: penalty})) for penalty in result.model["path_penalty"][4::5]]
        ratios = (f"{sent / each:.1f}" for each in (chosen, np.median(cold)))
        row(data, f"{sent / 1e6:.2f}", *ratios, f"{traffic(result) / 1e6:.1f}")


if __name__ == "__main__":
    run_sections(__doc__, {name: partial(paths, name) for name in ("l1", "l2")})
