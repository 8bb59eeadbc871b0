"""An exception in a form that can travel to the other ranks."""

import traceback
from dataclasses import dataclass

from mpiopt import exit_codes
from mpiopt.errors import InputError, Interrupted, MethodError, ObjectiveError, RunError
from mpiopt.system.memory import out_of_memory

Parts = tuple[tuple[int, ...], ...]
"""The groups of agents that can reach each other, the largest first."""


class PeerFailed(Exception):
    """Another rank has failed. Unwinds this one to the end of `World.guard`, where all meet."""


class Stalled(RunError):
    """A wait has lasted longer than the option `stall_timeout` allows."""


class Disconnected(RunError):
    """A message has been given up. Every rank raises this in the same exchange.

    `parts` are those of the graph over the later half of the sender's wait.
    """

    def __init__(self, sender: int, receiver: int, waited: int, parts: Parts) -> None:
        super().__init__(
            f"agent {sender} gave up on reaching agent {receiver} after {waited:,} rounds"
        )
        self.parts = parts


@dataclass(frozen=True)
class Failure:
    """What went wrong on one rank: the class to raise, a message, and any traceback."""

    kind: type[BaseException]
    message: str
    trace: str

    @classmethod
    def of(cls, error: BaseException, rank: int) -> "Failure":
        """Describe `error`, which was raised on `rank` or rebuilt there by `exception`."""
        # The place where memory ran out, be it in a user's objective, says little of the cause.
        for suspect in error, error.__cause__:
            if isinstance(suspect, MemoryError) and not isinstance(error, InputError):
                return cls(RunError, f"rank {rank} {out_of_memory(suspect)}", "")
        for kind in (InputError, ObjectiveError, MethodError, Stalled, RunError):
            if isinstance(error, kind):
                # Only an error in the user's own code has a cause that they need to see.
                is_users = isinstance(error, ObjectiveError | MethodError)
                cause = error.__cause__ if is_users else None
                notes = "".join(getattr(error, "__notes__", []))
                return cls(kind, str(error), _trace(cause) if cause else notes)
        if isinstance(error, Interrupted):
            return cls(Interrupted, "asked to stop before there was anything new to save", "")
        if isinstance(error, KeyboardInterrupt):
            return cls(RunError, f"rank {rank} was interrupted, and did not wait to save", "")
        return cls(RunError, f"rank {rank} raised {type(error).__name__}: {error}", _trace(error))

    @property
    def exit_code(self) -> int:
        """What the command exits with."""
        return exit_codes.of_error(self.kind)

    @property
    def stalled(self) -> bool:
        """Whether this rank only gave up waiting, so that the cause lies with another."""
        return self.kind is Stalled

    @property
    def interrupted(self) -> bool:
        """Whether this rank only left its objective on a signal, and waits for all to save."""
        return self.kind is Interrupted

    def exception(self) -> BaseException:
        """Return the exception that the other ranks raise."""
        error = self.kind(self.message)
        if self.trace:
            error.add_note(self.trace)
        return error

    def __str__(self) -> str:
        prefix = "interrupted" if self.interrupted else "error"
        return f"{self.trace}mpiopt: {prefix}: {self.message}"


def _trace(error: BaseException) -> str:
    return "".join(traceback.format_exception(error))
