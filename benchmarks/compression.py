"""What compressed Hessians save in the default, and what they cost in iterations and time."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import header, row, run_sections
from tests.support.problems import fit, geometric_mean

DATA = ("covtype.binary.40k", "mushrooms", "a9a", "w8a")
COMPRESSORS = ("lowrank:3", "lowrank:10", "topk:0.1", "quantize:8")
WAYS = {
    "tracked-newton": {"method": "tracked-newton"},
    "tracked-lbfgs": {"method": "tracked-lbfgs"},
    **{name: {"compress": name} for name in COMPRESSORS},
}
ROWS = 6000
# The columns of a dense design, and the power by which its singular values fall.
DESIGNS = ((300, 0), (300, 1), (1000, 0), (1000, 1))


def solved(path, how, **options):
    """Fit a file with ten agents on the default graph, up to `converged`."""
    result = fit(path, {"agents": 10, "graph": "erdos-renyi:0.5", **how}, **options)
    if result.status != "converged":
        raise SystemExit(f"{path.name} with {how} ended as {result.status}")
    return result


def costs_row(name, path):
    results = [solved(path, how) for how in WAYS.values()]
    cells = [f"{r.iterations} / {r.bytes / 1e3:,.0f} / {r.seconds:.2f}" for r in results]
    row(name, results[0].dimension, *cells)


def costs(shared):
    header("iterations / kB / seconds", "d", *WAYS)
    for name in DATA:
        costs_row(name, shared / "data/papers" / name)


def dense(shared):
    header("iterations / kB / seconds", "d", *WAYS)
    for columns, power in DESIGNS:
        random = np.random.default_rng(0)
        rotation, _ = np.linalg.qr(random.standard_normal((columns, columns)))
        singular_values = np.arange(1.0, columns + 1) ** -power
        design = random.standard_normal((ROWS, columns)) * singular_values @ rotation
        design /= design.std()
        margins = design @ random.standard_normal(columns) / np.sqrt(columns)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "dense.npz"
            np.savez(path, X=design, y=np.sign(margins + random.logistic(size=ROWS)))
            costs_row(f"Gaussian, condition {columns**power:,}", path)


def ratios(shared):
    """Bytes as a share of tracked-newton's, with and without the monitor's."""
    header("geometric mean (with the monitor)", *COMPRESSORS)
    paths = [shared / "data/papers" / name for name in DATA]
    cases = {
        "tree": ("tree", "shuffle", {}),
        "tree, by label": ("tree", "by-label", {}),
        "tree, own_hessian=false": ("tree", "shuffle", {"own_hessian": False}),
        "chebyshev": ("chebyshev", "shuffle", {}),
        "gossip": ("gossip", "shuffle", {}),
    }
    for label, (mixing, partition, options) in cases.items():
        newton = {"mixing": mixing, "compress": "none"}
        plain = [solved(path, newton, partition=partition) for path in paths]
        cells = []
        for compress in COMPRESSORS:
            how = {"mixing": mixing, "compress": compress, "options": options}
            found = [solved(path, how, partition=partition) for path in paths]
            pairs = list(zip(found, plain, strict=True))
            alone = geometric_mean(new.bytes / old.bytes for new, old in pairs)
            total = geometric_mean(all_bytes(new) / all_bytes(old) for new, old in pairs)
            cells.append(f"{alone:.2f} ({total:.2f})")
        row(label, *cells)


def all_bytes(result):
    return result.bytes + result.monitor_bytes


if __name__ == "__main__":
    run_sections(__doc__, {f.__name__: f for f in (ratios, costs, dense)})
