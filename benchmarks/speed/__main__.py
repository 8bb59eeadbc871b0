"""Speed and memory beside peers, measured in one run. Start it with benchmarks/run.sh."""

import os
import platform
import subprocess
import sys

from threadpoolctl import threadpool_info

from benchmarks.common import run_sections
from benchmarks.speed import cost_model, growth, lasso, overheads, peers, wide
from benchmarks.speed.launching import launch


def machine(_):
    blas = {(pool.get("architecture"), pool["version"]) for pool in threadpool_info()}
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(f"BLAS kernels and versions: {sorted(blas, key=str)}; load {os.getloadavg()[0]:.1f}")


def script(name):
    """Return a section that runs another benchmark."""
    return lambda _: subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False)


SECTIONS = {
    "machine": machine,
    "exchange": overheads.exchange,
    "command": overheads.command,
    "session": overheads.session,
    "iteration": overheads.iteration,
    "central": peers.central,
    "lasso": lasso.beside_peers,
    "wide": wide.beside_liblinear,
    "million": wide.million_features,
    "disropt": peers.disropt,
    "sparse": peers.sparse,
    "reading": script("reading"),
    "two-ranks": growth.two_ranks,
    "growth": growth.growth,
    "rows": script("rows"),
    "checkpoint": lambda _: print(launch(10, "-m", "benchmarks.checkpoint")[0]),
    "slow-link": script("slow_link"),
    "projection": cost_model.projection,
}

run_sections(__doc__, SECTIONS)
