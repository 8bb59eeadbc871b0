"""Waiting for all ranks of the caller's communicator to arrive, and saying who has not.

No message may be sent to an absent rank, whose own code might receive it. Collectives cannot be
mistaken for anything else. So each rank signs in with two roots by a gather, and a root that waits
long sees in its buffer who has signed. MPI makes no promise about a buffer before its gather is
complete, but the libraries receive straight into it, and only the wording depends on that.
"""

import logging

from mpiopt.network.transport.library import MPI
from mpiopt.network.transport.waiting import Stopwatch, Waiter
from mpiopt.system.cpus import as_ranges

_log = logging.getLogger("mpiopt")


def wait_for_all(comm: MPI.Intracomm, warn_after: float) -> None:
    """Return once every rank has called this, and `warn_after` so many seconds. Collective."""
    if comm.size == 1:
        return
    # The last rank stands in if rank 0 is among the absent.
    roots = (0, comm.size - 1)
    signed = bytearray(comm.size)
    requests = [
        comm.Igatherv(b"\1", [signed, [1] * comm.size] if comm.rank == root else None, root)
        for root in roots
    ]
    requests.append(comm.Ibarrier())
    stopwatch = Stopwatch()
    has_spoken = False

    def speak_if_late() -> None:
        nonlocal has_spoken
        if has_spoken or stopwatch.read() < warn_after:
            return
        has_spoken = True
        absent = {rank for rank in range(comm.size) if not signed[rank] and rank != comm.rank}
        if absent and (comm.rank == 0 or (comm.rank == roots[1] and 0 in absent)):
            _log.warning("%s", _advice(comm.rank, absent, warn_after))

    Waiter(comm.rank).wait(requests, lambda: "all ranks to call solve", speak_if_late)


def _advice(rank: int, absent: set[int], seconds: float) -> str:
    who = f"{'ranks' if len(absent) > 1 else 'rank'} {as_ranges(absent)}"
    return (
        f"rank {rank} has waited {seconds:g} s for {who} to call solve or Session; a rank "
        "that has raised will never come, and `python -m mpi4py SCRIPT` then ends the job"
    )
