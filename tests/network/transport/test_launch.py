"""Launches that are broken, and launches that only look so."""

import pytest

from tests.support import python, run, summary
from tests.support.faulty import OPTIONS

pytestmark = pytest.mark.launches

QUICK = (*OPTIONS, "--max-iter", 1)
# A rank that loses the variables by which it finds its launcher is alone, as under a wrong mpirun.
SPLIT = """
import os, runpy
rank = os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"]
for name in [name for name in os.environ if name.startswith(("PMI", "OMPI_", "PRTE_"))]:
    del os.environ[name]
os.environ.update(SLURM_STEP_NUM_TASKS="2", SLURM_PROCID=rank)
runpy.run_module("mpiopt.run", run_name="__main__")
"""


def test_a_split_launch_is_refused_once_before_anything_is_written(tmp_path):
    done = python("-c", SPLIT, *QUICK, "--output", tmp_path / "run.h5", ranks=2, code=2)
    assert done.stderr.count("mpiopt: error: the launcher started 2 processes") == 1
    assert "--mpi=pmi" in done.stderr
    assert not list(tmp_path.iterdir())


def test_the_library_refuses_a_split_world_but_not_a_chosen_communicator():
    script = """
import os, mpiopt
from mpi4py import MPI
from tests.support.faulty import quadratic
os.environ["PMI_SIZE"] = "4"
for comm in None, MPI.COMM_WORLD, MPI.COMM_SELF:
    try:
        print(mpiopt.solve(quadratic, [0.0], method="disgrem", max_iter=1, comm=comm).status)
    except mpiopt.InputError as error:
        print(error)
"""
    default, world, alone = python("-c", script).stdout.splitlines()
    assert default == world
    assert "started 4 processes" in world
    assert "mpirun belongs to another MPI library" in world
    assert alone == "max_iter"


@pytest.mark.parametrize(
    ("ranks", "variables"),
    [
        (1, {"SLURM_STEP_NUM_TASKS": "4"}),
        (None, {"SLURM_NTASKS": "4", "SLURM_NPROCS": "4", "SLURM_PROCID": "0"}),
        (None, {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}),
    ],
    ids=["mpirun -n 1 in a step", "python in a batch script", "python in an srun shell"],
)
def test_one_rank_on_purpose_is_no_split(ranks, variables):
    assert summary(*QUICK, ranks=ranks, env=variables, code=3)["ranks"] == 1


def test_no_mpi_library_gives_one_line(tmp_path):
    done = run(*QUICK, ranks=2, code=2, env={"MPI4PY_LIBMPI": str(tmp_path / "libmpi.so")})
    assert done.stderr.count("mpiopt: error: mpi4py found no MPI library") == 1
    assert "Traceback" not in done.stderr


LATE = """
import time
from mpi4py import MPI
from mpiopt.network.transport.world import World
comm = MPI.COMM_WORLD
for late in {1, 3}, {0}:
    comm.Barrier()
    if comm.rank in late:
        time.sleep(1.5)
        assert not comm.Iprobe(), "the caller's own code would receive this"
    World(warn_after=0.5).close()
"""


def test_ranks_that_have_not_called_solve_are_named_once():
    lines = python("-c", LATE, ranks=4).stderr.splitlines()
    assert [line.partition(" to call")[0] for line in lines] == [
        "rank 0 has waited 0.5 s for ranks 1,3",
        "rank 3 has waited 0.5 s for rank 0",
    ]
    assert "python -m mpi4py" in lines[0]


def test_python_m_mpi4py_ends_the_job_when_a_rank_raises_first(tmp_path):
    script = (
        "from mpiopt import solve\nfrom mpi4py import MPI\n1 / MPI.COMM_WORLD.rank\nsolve([], [0])"
    )
    done = python("-m", "mpi4py", "-c", script, ranks=2, code=None, timeout=30)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr


def test_a_split_communicator_leaves_cores_to_the_other_ranks():
    script = """
import os
os.sched_getaffinity = lambda pid: set(range(8))
from mpiopt.network.transport.world import MPI, World
print(World(MPI.COMM_SELF).cores, end="")
"""
    assert python("-c", script, ranks=2).stdout == "44"
