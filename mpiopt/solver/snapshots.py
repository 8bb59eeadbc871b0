"""Copies of a run's latest iterations, to which the ranks go back if a step is abandoned.

Between two checks the ranks drift apart, but none leaves a check before all have entered it. So
all hold the iteration of any check that one has left.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any, TypeVar

from mpiopt.arrays import Floats, Ints
from mpiopt.errors import Interrupted
from mpiopt.methods.state import copy_of
from mpiopt.network.transport.world import World
from mpiopt.solver.monitor import Measurement
from mpiopt.solver.schedule import POLL_EVERY
from mpiopt.solver.stopping import Retry, Scale
from mpiopt.system.interruption import Calls

T = TypeVar("T")

_MOST_BYTES = 512 << 20  # for all copies on a rank
# A signal may end a child this long before it reaches the rank, and the objective not notice.
_DOUBTFUL_SECONDS = 0.25


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A rank's part of the run after a step, and before that iteration's measurement.

    `links` is the `Courier.memory` of a run with faults.
    """

    iteration: int
    state: Any
    edge_bytes: Ints
    evaluations: Ints
    rounds: int
    lost: int
    repeated: int
    links: Mapping[str, Any] | None
    rows: int
    scale: Scale
    retry: Retry


@dataclass(frozen=True, eq=False)
class Measured:
    """A measurement with the fingerprint of its point, which a checkpoint needs."""

    measurement: Measurement
    fingerprint: Floats


class Snapshots:
    """One rank's latest snapshots and measurements, for a state of `state_bytes`. Collective."""

    def __init__(self, world: World, calls: Calls, state_bytes: int) -> None:
        self._world = world
        self._calls = calls
        self._any_has_children = any(world.allgather(calls.have_children()))
        self._room = _MOST_BYTES // max(state_bytes, 1)
        # Each entry is an iteration, with the time at which its item was kept.
        self._snapshots: deque[tuple[int, float, Snapshot]] = deque(maxlen=self._room)
        self._measurements: deque[tuple[int, float, Measured]] = deque()
        self._checks: deque[tuple[int, float]] = deque()

    def wants_one(self, at_a_check: bool) -> bool:
        """Whether this iteration is to be kept."""
        if at_a_check:
            return self._room >= 2
        # Beside a call to another process, a copy of the state costs nothing.
        return self._room > 2 * POLL_EVERY and self._calls.have_children()

    def add(self, snapshot: Snapshot) -> None:
        """Keep a copy of `snapshot`, whose arrays the next step may overwrite."""
        state = copy_of(snapshot.state)
        copy = replace(snapshot, state=state, evaluations=snapshot.evaluations.copy())
        self._snapshots.append((snapshot.iteration, monotonic(), copy))

    def add_measurement(self, iteration: int, measured: Measured) -> None:
        """Keep `measured` as that of `iteration`."""
        self._measurements.append((iteration, monotonic(), measured))

    def leave_check(self, iteration: int) -> None:
        """Forget what no rank can need again. Raises `Interrupted` if the check is in doubt."""
        if self._calls.abandoned:
            raise Interrupted
        now = monotonic()
        checks = self._checks
        checks.append((iteration, now))
        has_children = self._any_has_children or self._calls.have_children()
        span = 2 * _DOUBTFUL_SECONDS if has_children else 0.0
        while len(checks) > 2 and checks[1][1] <= now - span:
            checks.popleft()
        oldest = checks[0][0]
        while self._snapshots and self._snapshots[0][0] < oldest:
            self._snapshots.popleft()
        while len(self._measurements) > 1 and self._measurements[1][0] < oldest:
            self._measurements.popleft()

    def last_of_all(self) -> tuple[Snapshot, Measured] | None:
        """Return the last snapshot and the last measurement that all ranks trust. Collective."""
        until = self._calls.abandoned_at - _DOUBTFUL_SECONDS
        snapshot = _last_trusted(self._world, self._snapshots, until)
        if snapshot is None:
            return None
        not_later = [entry for entry in self._measurements if entry[0] <= snapshot.iteration]
        measured = _last_trusted(self._world, not_later, until)
        return (snapshot, measured) if measured else None


def _last_trusted(world: World, entries: Iterable[tuple[int, float, T]], until: float) -> T | None:
    """Return the newest item that all ranks have kept before their `until`, or else the oldest."""
    own = {iteration: (time <= until, item) for iteration, time, item in entries}
    trusted = world.allgather({iteration: entry[0] for iteration, entry in own.items()})
    common = [iteration for iteration in own if all(iteration in each for each in trusted)]
    if not common:
        return None
    by_all = [iteration for iteration in common if all(each[iteration] for each in trusted)]
    return own[max(by_all, default=min(common))][1]
