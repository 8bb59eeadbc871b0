"""Starting real ranks, and measuring what they cost."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# Runs the command, and leaves each rank's peak size in a file of the folder in the first argument.
_MEASURED = """
import pathlib, resource, runpy, sys
from mpi4py import MPI
record = pathlib.Path(sys.argv.pop(1), f"peak{MPI.COMM_WORLD.rank}")
try:
    runpy.run_module("mpiopt.run", run_name="__main__")
finally:
    record.write_text(str(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
"""


def launch(ranks, *arguments, folder=None):
    """Run Python on `ranks` ranks with one BLAS thread each. Returns its output and wall time."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpirun", path=search), "-n", ranks, sys.executable, *arguments]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode not in (0, 3):  # 3 is a run that was meant to end at its iteration limit
        raise SystemExit(f"{arguments} failed:\n{done.stderr}")
    return done.stdout, time.perf_counter() - start


def solve(ranks, *options, repeats=3):
    """Return the JSON summary of the fastest of some runs of the command.

    It also has the wall time, as ``command``, and each rank's peak size, as ``megabytes``.
    """
    unit, runs = 1e6 if sys.platform == "darwin" else 1e6 / 1024, []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            output, wall = launch(ranks, "-c", _MEASURED, folder, *options, "--json", "--quiet")
            peaks = [int(Path(folder, f"peak{rank}").read_text()) / unit for rank in range(ranks)]
        runs.append({**json.loads(output), "command": wall, "megabytes": peaks})
    return min(runs, key=lambda run: run["seconds"]) | {"command": min(r["command"] for r in runs)}
