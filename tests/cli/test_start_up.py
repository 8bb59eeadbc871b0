"""Start-up is most of a small job, so a rank imports only what its run needs."""

from tests.support import python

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
    data.write_text("".join(f"{row % 2} 1:{row % 3} 2:{row % 7}\n" for row in range(40)))
    python("-c", SCRIPT, data, tmp_path, ranks=2)
    first, second = (set((tmp_path / rank).read_text().split()) for rank in "01")
    assert (first | second).intersection(ON_NO_RANK) == set()
    assert first - second >= ON_RANK_0_ALONE
