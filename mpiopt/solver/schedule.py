"""When to stop for time, and when to checkpoint."""

import math
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.solver.request import Request

POLL_EVERY = 10  # iterations between the loop's calls of `flags`, at most
FLAGS = 3  # The fields of `Flags` after its seconds.

_FIRST_WRITE_RATE = 50e6  # bytes a second, assumed until a checkpoint has been timed
_FIRST_WRITE_SECONDS = 0.3


@dataclass(frozen=True)
class Flags:
    """What any one rank can ask of all. `seconds` is the slowest rank's time in the solve."""

    seconds: float
    interrupted: bool
    out_of_time: bool
    checkpoint: bool

    def as_row(self) -> Floats:
        return np.array([self.seconds, self.interrupted, self.out_of_time, self.checkpoint])

    @classmethod
    def from_row(cls, row: Floats) -> "Flags":
        return cls(float(row[0]), bool(row[1]), bool(row[2]), bool(row[3]))


class Schedule:
    """One rank's clock. The ranks act on the maximum of their `flags`, and so act together.

    Parameters
    ----------
    launched
        When the process began, by `perf_counter`. `max_time` counts from there.
    earlier_seconds
        The time of the solve before it was resumed.
    """

    def __init__(
        self, request: Request, monitor_every: int, launched: float, earlier_seconds: float
    ) -> None:
        allowed = math.inf if request.max_time is None else request.max_time
        # The launcher needs a little time before `launched`, and after the write.
        self._deadline = launched + allowed - min(0.02 * allowed, 10.0)
        self._gap = min(monitor_every, POLL_EVERY)
        self._iteration: int | None = None
        self._writes = request.output is not None
        self._iterations, self._period = request.checkpoint_period()
        self._checked = self._saved = perf_counter()
        self._origin = self._checked - earlier_seconds
        self._write_seconds = 0.0
        self._step_seconds = 0.0
        self._timed = False

    @property
    def seconds(self) -> float:
        """The time of the solve so far."""
        return perf_counter() - self._origin

    def expect_checkpoints_of(self, size: float) -> None:
        """Guess how long writing `size` bytes takes."""
        self._write_seconds = self._writes * (_FIRST_WRITE_SECONDS + size / _FIRST_WRITE_RATE)

    def counts_a_checkpoint(self, iteration: int) -> bool:
        """Whether a checkpoint is due by the number of iterations."""
        return self._writes and iteration > 0 and iteration % self._iterations == 0

    def flags(self, iteration: int, interrupted: bool) -> Flags:
        """Return this rank's flags. It asks to stop if the next check might come too late."""
        now = perf_counter()
        # A resumed run begins at the iteration that its checkpoint holds.
        counted = self._iteration is not None and self.counts_a_checkpoint(iteration)
        if self._iteration is not None:
            step_seconds = (now - self._checked) / (iteration - self._iteration)
            # The estimate follows a slow iteration at once, and forgets it gradually.
            self._step_seconds = max(step_seconds, 0.9 * self._step_seconds)
        self._checked = now
        self._iteration = iteration
        steps = 1 if iteration < POLL_EVERY else self._gap
        due = self._writes and now - self._saved >= self._period
        return Flags(self.seconds, interrupted, self.lacks_time_for(steps), due or counted)

    def lacks_time_for(self, steps: int) -> bool:
        """Whether so many more iterations and a checkpoint might end too late."""
        needed = steps * self._step_seconds + self._write_seconds
        return perf_counter() + 1.5 * needed > self._deadline

    def saved(self) -> None:
        """Note that a checkpoint has been written since the last `flags`."""
        self._saved = perf_counter()
        took = self._saved - self._checked
        self._write_seconds = max(took, self._write_seconds) if self._timed else took
        self._checked = self._saved
        self._timed = True
