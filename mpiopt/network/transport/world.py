"""The ranks of a session, and how they fail together.

A rank that raises sends an alarm to its neighbours, which pass it on. Every exchange listens for
alarms, and every collective starts with a roll call, which a failed rank answers too. So all ranks
reach the end of `World.guard`. There they agree on what happened, drain their messages, and raise.

This module does not import NumPy, so that the command can size BLAS's threads before it loads.
"""

import logging
import math
import pickle
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import accumulate, chain, pairwise
from time import sleep
from types import TracebackType
from typing import Any, Self, TypeVar

from mpiopt.errors import InputError, RunError
from mpiopt.network.transport import abort
from mpiopt.network.transport.arrival import wait_for_all
from mpiopt.network.transport.failure import Failure, PeerFailed
from mpiopt.network.transport.library import MPI, check_launch
from mpiopt.network.transport.waiting import Stopwatch, Waiter
from mpiopt.system.control_groups import cpu_quota
from mpiopt.system.cpus import allowed_cpus, share_of_cpus

T = TypeVar("T")

_log = logging.getLogger("mpiopt")

# The tags on the graph communicator. Those from `_SIGNATURE` on belong to `out_of_step`.
DATA, _ALARM, _LAST, _SIGNATURE = range(4)
SIGNATURES = 32_000  # MPI promises tags up to 32,767.

# What a roll call finds out: whether any rank has failed, is closing the world, or is not.
_FAILED, _CLOSING, _WORKING = range(3)
_LONELY_SECONDS = 10.0  # A failed rank that has waited this long for the others says so.


class _OutOfStep(Exception):
    """Ends a wait for a signature. Its arguments are a rank, and the signature that it sent."""


class World:
    """A private copy of `comm`, and a context manager. Methods are collective unless marked.

    Parameters
    ----------
    comm
        The caller's intracommunicator, by default ``COMM_WORLD``.
    grace
        How many seconds a failed rank waits for the others before it aborts the job. By default
        it waits for ever and never aborts.
    warn_after
        How many seconds the ranks wait for each other to come here, before the absent are named.

    Attributes
    ----------
    links
        The distributed graph communicator, once `connect` has made it.
    neighbours
        The ranks at the other end of any link, with their names in messages.
    in_flight
        The receives and the sends of the exchange under way, which a failure has to drain.
    persistent
        The persistent requests, which closing frees.
    cores, cpus_on_host
        This rank's share of the cores, and the CPUs that each rank on its host may use.
    failure
        After a failure, that of the lowest rank which had one. It is the same on every rank.
    """

    def __init__(self, comm: Any = None, grace: float = math.inf, warn_after: float = 10.0) -> None:
        if comm is None or comm is MPI.COMM_WORLD:
            check_launch()
            comm = MPI.COMM_WORLD
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise InputError("`comm` must be an mpi4py intracommunicator that this rank belongs to")
        wait_for_all(comm, warn_after)
        self.comm: MPI.Intracomm = comm.Dup()
        self.rank = self.comm.rank
        self.size = self.comm.size
        self.waiter = Waiter(self.rank)
        self.links: MPI.Comm = MPI.COMM_NULL
        self.neighbours: Mapping[int, str] = {}
        self._sources: list[int] = []
        self._destinations: list[int] = []
        self.in_flight: tuple[Sequence[MPI.Request], Sequence[MPI.Request]] = ((), ())
        self.persistent: list[MPI.Prequest] = []
        cpus = allowed_cpus()
        self.cpus_on_host = self._gather_on_host(cpus)
        self.cores = share_of_cpus(cpus, self.cpus_on_host, cpu_quota())
        self.failure: Failure | None = None
        self.closed = False
        self._grace = grace
        self._closing = False
        self._roll: MPI.Request | None = None
        self._answers = array("b", [0, 0, 0])

    def connect(self, sources: Mapping[int, str], destinations: Mapping[int, str]) -> None:
        """Build the graph communicator. Both arguments map ranks to their names in messages."""
        self.roll_call()
        if self.links != MPI.COMM_NULL:
            self.links.Free()
        self._sources = list(sources)
        self._destinations = list(destinations)
        self.links = self.comm.Create_dist_graph_adjacent(
            self._sources, self._destinations, reorder=False
        )
        self.neighbours = {**sources, **destinations}

    def roll_call(self) -> None:
        """Wait for all ranks. After it, a blocking collective cannot hang on a failed one."""
        # No alarm may end this wait: the roll call might yet pass, and its collective follow.
        self.wait(self._answer_roll_call(failed=False), "the other ranks")
        if self._answers[_FAILED]:
            raise PeerFailed
        self._roll = None
        if self._answers[_CLOSING] and self._answers[_WORKING]:
            raise RunError(
                "some ranks closed the session while others went on to solve; every rank must "
                "make the same calls"
            )

    def out_of_step(self, signature: int) -> tuple[int, int] | None:
        """Check that every rank that sends to this one has reached the same point of the program.

        The `signature`, a number below `SIGNATURES`, stands for that point. It travels as the
        tag of an empty message, so the check adds no bytes. Returns None if all agree. Otherwise
        it returns a rank that differs and its signature, and the caller has to raise.
        """
        tag = _SIGNATURE + signature
        receives = [self.links.Irecv(bytearray(), rank, tag) for rank in self._sources]
        sends = [self.links.Isend(b"", rank, tag) for rank in self._destinations]
        self.in_flight = (receives, sends)

        def look_for_other_signatures() -> None:
            self.listen()
            for rank, receive in zip(self._sources, receives, strict=True):
                # Messages do not overtake, so another one first means that ours will never come.
                status = MPI.Status()
                has_message = self.links.Iprobe(rank, MPI.ANY_TAG, status)
                if has_message and status.tag >= _SIGNATURE and not receive.Get_status():
                    raise _OutOfStep(rank, status.tag - _SIGNATURE)

        try:
            self.waiter.wait([*receives, *sends], lambda: "a neighbour", look_for_other_signatures)
        except _OutOfStep as found:
            return found.args[0], found.args[1]
        self.in_flight = ((), ())
        return None

    def wait(self, request: MPI.Request, awaited: str) -> None:
        """Wait for a request on `comm` that even a failing rank completes. Not collective."""
        self.waiter.wait([request], lambda: awaited, self._listen_for_abort)

    def listen(self) -> None:
        """Raise `PeerFailed` if a neighbour has sent an alarm. Not collective."""
        if self.neighbours and self.links.Iprobe(MPI.ANY_SOURCE, _ALARM):
            raise PeerFailed
        self._listen_for_abort()

    def names_of(self, ranks: set[int]) -> str:
        """Return what a message calls these neighbouring `ranks`. Not collective."""
        return " and ".join(self.neighbours[rank] for rank in sorted(ranks)) or "a neighbour"

    def from_holder(self, value: T | None) -> T:
        """Give every rank the `value` of the one rank on which it is not None."""
        holder = self.allgather(value is not None).index(True)
        return self.comm.bcast(value, holder)

    def on_root(self, task: Callable[[], T]) -> T:
        """Run `task` on rank 0 and give every rank its result."""
        result = task() if self.rank == 0 else None
        self.roll_call()
        return self.comm.bcast(result)

    def scatter(self, task: Callable[[], Sequence[T]]) -> T:
        """Run `task` on rank 0 and give each rank its own entry of the result."""
        parts = task() if self.rank == 0 else None
        self.roll_call()
        return self.comm.scatter(parts)

    def allgather(self, value: T) -> list[T]:
        """Return every rank's `value`, which should be small."""
        own = pickle.dumps(value)
        lengths = array("q", [len(own)] * self.size)
        self.roll_call()
        # Checkpoints come here in mid-run, where a rank that freezes must not go unnoticed.
        self.wait(self.comm.Iallgather(MPI.IN_PLACE, lengths), "the other ranks")
        joined = bytearray(sum(lengths))
        self.wait(self.comm.Iallgatherv(own, [joined, lengths.tolist()]), "the other ranks")
        return [pickle.loads(joined[a:b]) for a, b in pairwise(accumulate(lengths, initial=0))]

    def fold(self, items: Iterable[T], merge: Callable[[T, T], T]) -> T:
        """Merge all ranks' `items` from left to right, and give every rank the result."""
        self.roll_call()
        # An empty list stands for a merge that failed on an earlier rank.
        so_far: list[T] = []
        if self.rank:
            # A blocking receive may spin, and keep a shared core from the rank whose turn it is.
            self.wait(self.comm.Irecv(bytearray(), self.rank - 1, tag=0), "the other ranks")
            so_far = self.comm.recv(source=self.rank - 1, tag=0)
        merged: list[T] = []
        try:
            if so_far or self.rank == 0:
                merged = [reduce(merge, chain(so_far, items))]
        finally:
            if self.rank + 1 < self.size:
                self.comm.Send(b"", self.rank + 1)
                self.comm.send(merged, self.rank + 1)
        self.roll_call()
        return self.comm.bcast(merged, self.size - 1)[0]

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Run a block, and raise on every rank if any rank raised in it.

        The world is usable afterwards, unless another rank has closed it meanwhile.
        """
        try:
            yield
            self.roll_call()
        except BaseException as error:
            raise self._recover(error) from error.__cause__

    def close(self, error: BaseException | None = None) -> None:
        """Free the communicators. An `error` that ends this rank's work is raised on all ranks."""
        if self.closed:
            return
        self._closing = True
        try:
            with self.guard():
                if error is not None:
                    raise error
        finally:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close(error)

    def _answer_roll_call(self, failed: bool) -> MPI.Request:
        self._answers[_FAILED] = failed
        self._answers[_CLOSING] = self._closing
        self._answers[_WORKING] = not self._closing
        self._roll = self.comm.Iallreduce(MPI.IN_PLACE, self._answers, MPI.MAX)
        return self._roll

    def _listen_for_abort(self) -> None:
        if abort.is_called(self.comm):
            raise PeerFailed

    def _recover(self, error: BaseException) -> BaseException:
        """Meet the other ranks after `error`, and return what this rank should raise."""
        own = None if isinstance(error, PeerFailed) else Failure.of(error, self.rank)
        witness = abort.Witness(own, self.neighbours)
        # After a stall someone is known to be absent, and a roll call would wait in vain.
        if self._grace < math.inf and ((own and own.stalled) or abort.is_called(self.comm)):
            abort.abort(self.comm, witness)
        alarms = [self.links.Isend(b"", rank, _ALARM) for rank in self.neighbours]
        self._join_roll_call(witness)
        another_closes = self._answers[_CLOSING]
        failures = filter(None, self.comm.allgather(own))
        self.failure = min(failures, key=lambda failure: failure.interrupted)
        self._drain(alarms)
        if another_closes:
            self._release()
        return error if own else self.failure.exception()

    def _join_roll_call(self, witness: abort.Witness) -> None:
        """Answer roll calls as failed, until one has told all ranks of the failure."""
        stopwatch = Stopwatch()
        has_spoken = False
        # After a signal, the others may have a long evaluation to finish before all can save.
        has_failed = witness.failure is not None and not witness.failure.interrupted
        # A rank that answered a roll call before it failed needs another if that one passes.
        while self._roll is None or not (self._roll.Test() and self._answers[_FAILED]):
            if not self._roll:
                self._answer_roll_call(failed=True)
            waited = stopwatch.read()
            if (has_failed and waited > self._grace) or abort.is_called(self.comm):
                abort.abort(self.comm, witness)
            if witness.failure and has_failed and waited > _LONELY_SECONDS and not has_spoken:
                _log.warning("waiting for the other ranks after this: %s", witness.failure.message)
                has_spoken = True
            sleep(0.001)
        self._roll = None

    def _drain(self, alarms: Sequence[MPI.Request]) -> None:
        """Match every message that is still on its way. Messages never overtake each other."""
        receives, sends = self.in_flight
        for request in receives:
            if not request.Test():
                request.Cancel()
                request.Wait()
        last = [self.links.Isend(b"", rank, _LAST) for rank in self.neighbours]
        for rank in self.neighbours:
            status = MPI.Status()
            while status.tag != _LAST:
                self.links.Probe(rank, MPI.ANY_TAG, status)
                self.links.Recv(bytearray(status.count), rank, status.tag)
        MPI.Request.Waitall([*sends, *alarms, *last])
        self.in_flight = ((), ())

    def _release(self) -> None:
        if self.closed:
            return
        self.closed = True
        for request in self.persistent:
            request.Free()
        if self.links != MPI.COMM_NULL:
            self.links.Free()
        self.comm.Free()

    def _gather_on_host(self, value: T) -> list[T]:
        host = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        values = host.allgather(value)
        host.Free()
        return values
