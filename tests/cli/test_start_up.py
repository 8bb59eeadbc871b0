"""Start-up is most of a small job, so a rank imports only what its run needs."""

import json
import shutil

import pytest

from tests.support import ROOT, python

ROWS = "".join(f"{row % 2} 1:{row % 3} 2:{row % 7}\n" for row in range(40))
SCRIPT = """
import pathlib, sys
from mpiopt.cli.main import main
code = main(["run", "--data", sys.argv[1]])
from mpi4py import MPI
pathlib.Path(sys.argv[2], str(MPI.COMM_WORLD.rank)).write_text(" ".join(sys.modules))
sys.exit(code)
"""
ON_NO_RANK = [
    "cloudpickle",
    "h5py",
    "matplotlib",
    "networkx",
    "pyarrow",
    "tomllib",
    "scipy.io",
    "scipy.optimize",
    "scipy.special",
    "scipy.stats",
    "mpiopt.data.decimals",
    "mpiopt.data.non_features",
    "mpiopt.data.readers.table",
    "mpiopt.data.sites",
    "mpiopt.methods.parts",
    "mpiopt.methods.published",
    "mpiopt.models.prediction",
    "mpiopt.network.graphs.files",
    "mpiopt.network.graphs.given",
    "mpiopt.network.mixing.gossip",
    "mpiopt.problems.derivatives",
    "mpiopt.problems.synthetic",
    "mpiopt.solver.storage.output",
    "mpiopt.studies",
]
ON_RANK_0_ALONE = {"mpiopt.network.graphs.families", "scipy.sparse.csgraph"}


def test_a_libsvm_fit_leaves_out_the_heavy_modules(tmp_path):
    data = tmp_path / "rows"
    data.write_text(ROWS)
    python("-c", SCRIPT, data, tmp_path, ranks=2)
    first, second = (set((tmp_path / rank).read_text().split()) for rank in "01")
    assert (first | second).intersection(ON_NO_RANK) == set()
    assert first - second >= ON_RANK_0_ALONE


COUNTING = """
import importlib.machinery, pathlib, sys
compiled, plain = [], importlib.machinery.SourceFileLoader.source_to_code
def noted(self, data, path, **keywords):
    compiled.append(path)
    return plain(self, data, path, **keywords)
importlib.machinery.SourceFileLoader.source_to_code = noted
from mpiopt.cli.main import main
code = main(["run", "--data", "rows", "--json"])
from mpi4py import MPI
pathlib.Path(str(MPI.COMM_WORLD.rank)).write_text(" ".join(compiled))
sys.exit(code)
"""


@pytest.mark.launches
def test_ranks_without_bytecode_share_the_compiling(tmp_path):
    without_bytecode = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "mpiopt", tmp_path / "mpiopt", ignore=without_bytecode)
    (tmp_path / "rows").write_text(ROWS)
    environment = {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    done = python("-c", COUNTING, ranks=3, cwd=tmp_path, env=environment)
    assert json.loads(done.stdout)["status"] == "converged"
    alone = [path for path in (tmp_path / "1").read_text().split() if "mpiopt/" in path]
    assert any(path.endswith("cli/main.py") for path in alone)
    # Of the 150 modules of a fit, these are the ones that come before MPI has started.
    assert len(alone) < 45
    assert not list(tmp_path.rglob("__pycache__"))
