"""Aborting a job whose ranks cannot all meet, with one message that names the absent ones.

No collective can work by now. A failed rank sends every other a notice of the abort, collects
their replies for a moment, prints, and aborts. A rank that gets a notice replies and prints
nothing. Only the command comes here: the library never aborts its caller's job.
"""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from threading import Timer
from time import perf_counter, sleep
from typing import NamedTuple, NoReturn

from mpiopt import exit_codes
from mpiopt.network.transport.failure import Failure
from mpiopt.network.transport.library import MPI

# These are tags on the world's communicator, whose other messages have tag 0.
_NOTICE = 1
_REPLY = 2

_POLL_SECONDS = 0.001
# A rank that is merely waiting looks for a notice twenty times in this span.
_COLLECT_SECONDS = 1.0
# The launcher may drop output that is still on its way when the job ends.
_FLUSH_SECONDS = 0.2
# If the job has not ended by then, the process exits without MPI.
_GIVE_UP_SECONDS = 10.0
# The message names this many absent ranks, and counts the rest.
_MOST_NAMED = 4


class Witness(NamedTuple):
    """What a rank knows: its own failure if any, and how to name its neighbours' ranks."""

    failure: Failure | None
    neighbours: Mapping[int, str]


def is_called(comm: MPI.Comm) -> bool:
    """Whether another rank has given notice that it will abort the job. Not collective."""
    return comm.Iprobe(MPI.ANY_SOURCE, _NOTICE)


def abort(comm: MPI.Comm, own: Witness) -> NoReturn:
    """End the job, or wait for the rank that is already doing so. Not collective."""
    # Even a nonblocking send can block for good while it connects to a frozen process.
    watchdog = Timer(_GIVE_UP_SECONDS, _give_up, [own.failure])
    watchdog.start()
    # No send is ever waited for, but its request has to live, for it owns the buffer.
    sends: list[MPI.Request] = []

    if not is_called(comm):
        others = [rank for rank in range(comm.size) if rank != comm.rank]
        sends += [comm.isend(own, rank, _NOTICE) for rank in others]
        witnesses, also_aborting = _collect_replies(comm)
        # Of the ranks that gave notice at the same time, the lowest prints.
        if all(comm.rank < rank for rank in also_aborting):
            witnesses[comm.rank] = own
            failure = _root_cause(witnesses, comm.size)
            _print(failure)
            sleep(_FLUSH_SECONDS)
            # For any other communicator, MPICH's launcher may report a KILL and not this code.
            MPI.COMM_WORLD.Abort(failure.exit_code)

    while True:
        status = MPI.Status()
        if notice := comm.improbe(MPI.ANY_SOURCE, _NOTICE, status):
            notice.recv()
            sends.append(comm.isend(own, status.source, _REPLY))
        sleep(_POLL_SECONDS)


def _collect_replies(comm: MPI.Comm) -> tuple[dict[int, Witness], set[int]]:
    """Return what each responsive rank knows, and which of them sent a notice of their own."""
    witnesses: dict[int, Witness] = {}
    also_aborting = set()
    deadline = perf_counter() + _COLLECT_SECONDS
    while perf_counter() < deadline:
        for tag in (_NOTICE, _REPLY):
            status = MPI.Status()
            while message := comm.improbe(MPI.ANY_SOURCE, tag, status):
                witnesses[status.source] = message.recv()
                if tag == _NOTICE:
                    also_aborting.add(status.source)
        sleep(_POLL_SECONDS)
    return witnesses, also_aborting


def _root_cause(witnesses: Mapping[int, Witness], ranks: int) -> Failure:
    """Return the lowest rank's failure, a stall only if there is no other, with who is absent."""
    failures = [witnesses[rank].failure for rank in sorted(witnesses)]
    failure = min(filter(None, failures), key=lambda each: (each.interrupted, each.stalled))
    absent = [rank for rank in range(ranks) if rank not in witnesses]
    if not absent:
        return failure

    names: dict[int, str] = {}
    for witness in witnesses.values():
        names.update(witness.neighbours)
    listed = ", ".join(names.get(rank, f"rank {rank}") for rank in absent[:_MOST_NAMED])
    if len(absent) > _MOST_NAMED:
        listed += f" and {len(absent) - _MOST_NAMED} more"
    if failure.stalled:
        # Its own message names whom it waited for, who may itself only have been waiting.
        return replace(failure, message=f"`stall_timeout` ends the job: no answer from {listed}")
    return replace(failure, message=f"{failure.message}; no answer from {listed}")


def _print(failure: Failure) -> None:
    # The front end prints the record, with the options in its own spelling.
    logging.getLogger("mpiopt").error("%s", failure)


def _give_up(failure: Failure | None) -> NoReturn:
    """Exit without MPI, which has not managed to end the job."""
    if failure is None:
        os._exit(exit_codes.FAILURE)
    _print(failure)
    os._exit(failure.exit_code)
