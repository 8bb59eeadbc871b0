"""What the launcher's environment variables say of this process, whatever MPI makes of it."""

import os
import re
from typing import NamedTuple

from mpiopt.system.processes import Process, all_processes

_ON_HOST_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


class Launch(NamedTuple):
    """A launcher has started at least `size` processes, as its `variable` shows.

    Attributes
    ----------
    by_srun
        Whether they are the tasks of a Slurm step.
    reports
        Whether this is the one that speaks for all if MPI does not connect them.
    """

    variable: str
    size: int
    by_srun: bool
    reports: bool


def parallel_launch() -> Launch | None:
    """Describe the launch, if this process is one of several copies that were started together."""
    # The innermost launcher comes first, as `mpirun -n 1` inside a Slurm step means one rank.
    if number_in("OMPI_COMM_WORLD_SIZE"):
        return _launch("OMPI_COMM_WORLD_SIZE", number_in("OMPI_COMM_WORLD_RANK"))
    if number_in("PMI_SIZE"):
        return _launch("PMI_SIZE", number_in("PMI_RANK"))

    # In the cases below, the first process may not know of the others, so the second one reports.
    if "PMI_ID" in os.environ:
        # Hydra with -pmi-port tells only how many processes it has started on this host.
        rank = number_in("PMI_ID")
        if rank >= max(1, number_in("MPI_LOCALNRANKS")):
            return Launch("PMI_ID", rank + 1, by_srun=False, reports=rank == 1)
        return _launch("MPI_LOCALNRANKS", rank, reporter=1)
    rank = number_in("SLURM_PROCID")
    if _is_a_slurm_task():
        return _launch("SLURM_STEP_NUM_TASKS", rank)
    launch = _launch("SLURM_STEP_NUM_TASKS", rank, reporter=1)
    # A notebook's kernel, or a command typed into `srun --pty`, only inherits task 0's variables.
    return launch if launch and (rank > 0 or _runs_in_another_task()) else None


def is_under_mpirun() -> bool:
    """Whether MPICH's, Intel's or Open MPI's launcher has started this process or an ancestor."""
    return any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMI_ID"))


def processes_on_host() -> int:
    """Return how many processes the launcher has started on this host, or 1 if it does not say."""
    for variable in _ON_HOST_VARIABLES:
        if count := number_in(variable):
            return count
    tasks = per_node("SLURM_STEP_TASKS_PER_NODE")
    node = number_in("SLURM_NODEID")
    return tasks[node] if node < len(tasks) and parallel_launch() else 1


def per_node(variable: str) -> list[int]:
    """Return one of Slurm's lists with a number for each node, in which ``4(x2),3`` is 4, 4, 3."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(variable, ""))
    return [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]


def number_in(variable: str) -> int:
    """Return the whole number in an environment variable, or 0."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _launch(variable: str, rank: int, reporter: int = 0) -> Launch | None:
    """Return the launch whose number of processes is in `variable`, if there are several."""
    size = number_in(variable)
    by_srun = size == number_in("SLURM_STEP_NUM_TASKS") and rank == number_in("SLURM_PROCID")
    return Launch(variable, size, by_srun, rank == reporter) if size > 1 else None


def _is_a_slurm_task() -> bool:
    """Whether srun has started this very process, and not one of its ancestors."""
    if task := number_in("SLURM_TASK_PID"):
        return task == os.getpid()
    return "SLURM_PTY_PORT" not in os.environ


def _runs_in_another_task() -> bool:
    """Whether another task of the step runs the same command here, as through a wrapper script."""
    me = Process.find(os.getpid())
    if me is None:
        return False
    command = me.command()
    for process in all_processes():
        if process.command() != command:
            continue
        theirs = process.environment()
        step = ("SLURM_JOB_ID", "SLURM_STEP_ID")
        is_same_step = all(theirs.get(name) == os.environ.get(name) for name in step)
        if is_same_step and theirs.get("SLURM_PROCID", "0") != "0":
            return True
    return False
