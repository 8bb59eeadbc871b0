"""The CPUs that a rank may use, and how many BLAS threads it can run without crowding others."""

import math
import os
from collections.abc import Collection, Sequence

from mpiopt.errors import counted
from mpiopt.system.launcher import per_node, processes_on_host


def allowed_cpus(pid: int = 0) -> frozenset[int]:
    """Return the CPUs on which a process may run, by default the calling one."""
    try:
        return frozenset(os.sched_getaffinity(pid))
    except (AttributeError, OSError):
        return frozenset(range(os.cpu_count() or 1))


def share_of_cpus(own: frozenset[int], on_host: Sequence[frozenset[int]], quota: float) -> int:
    """Return how many threads a rank may keep busy.

    `own` are its allowed CPUs, and `on_host` those of all its communicator's ranks on this host.
    The `quota` is how many CPUs' worth of time the host's ranks get together.
    """
    share = len(own) / sum(bool(own & theirs) for theirs in on_host)
    ranks = max(len(on_host), processes_on_host())
    if ranks > len(on_host):
        # The ranks of other communicators cannot be asked, so all get equal parts.
        of_launcher = len(own | allowed_cpus(os.getppid()))
        share = min(share, min(of_launcher, cpus_given() or math.inf) / ranks)
    return max(1, int(min(share, quota / ranks)))


def threads_in(variable: str) -> int:
    """Return the threads that a variable sets, or 0. OpenMP's list begins with the outer level."""
    first = os.environ.get(variable, "").split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def blas_threads(share: int) -> int:
    """Return the BLAS threads of a rank: its `share`, or fewer if ``OMP_NUM_THREADS`` says so."""
    return min(share, threads_in("OMP_NUM_THREADS") or share)


def cpus_given() -> int | None:
    """Return how many CPUs Slurm has given the job on this host, if it runs under Slurm."""
    # SLURM_CPUS_ON_NODE would not do: within a step, it counts the step's CPUs.
    counts = per_node("SLURM_JOB_CPUS_PER_NODE")
    return min(counts) if counts else None


def crowding(on_host: Sequence[frozenset[int]], available: int | None) -> str | None:
    """Describe the fault, if a host's ranks take turns on only some of the `available` CPUs."""
    used = frozenset().union(*on_host)
    available = min(available or 0, os.cpu_count() or 1)
    if len(used) >= min(available, len(on_host)):
        return None
    fault = f"{len(on_host)} ranks share {counted(len(used), 'CPU')} ({as_ranges(used)})"
    if cpus_given():
        cure = "unset SRUN_CPUS_PER_TASK for mpirun, or start the ranks with srun"
        return f"{fault}, although the job was given {available}; {cure}"
    cure = "check the launcher's --bind-to, taskset, and a container's --cpuset-cpus"
    return f"{fault}, although the host has {available}; {cure}"


def as_ranges(numbers: Collection[int]) -> str:
    """Write numbers as Linux lists CPUs, such as ``0-3,8``."""
    firsts = sorted(number for number in numbers if number - 1 not in numbers)
    lasts = sorted(number for number in numbers if number + 1 not in numbers)
    return ",".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True))
