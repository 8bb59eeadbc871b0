"""The exit codes of every command. Job scripts rely on them, so they never change.

This module imports neither NumPy nor MPI, since a failure to load those needs a code too.
"""

from mpiopt.errors import InputError, Interrupted

SUCCESS = 0
FAILURE = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
# This is EX_TEMPFAIL of sysexits.h: the same command, given again, continues the work.
RESUMABLE = 75
# A shell reports the end by a signal as 128 plus its number: 2 for INT, and 13 for PIPE.
KEYBOARD_INTERRUPT = 130
BROKEN_PIPE = 141

OF_STATUS = {
    "converged": SUCCESS,
    "max_iter": NOT_CONVERGED,
    "diverged": NOT_CONVERGED,
    "stalled": NOT_CONVERGED,
    "disconnected": NOT_CONVERGED,
    "max_time": RESUMABLE,
    "interrupted": RESUMABLE,
}
"""The code of a run that ended with a result, by the result's status."""


def of_error(kind: type[BaseException]) -> int:
    """Return the code of a command that ends with an exception of this class."""
    if issubclass(kind, Interrupted):
        return RESUMABLE
    return BAD_INPUT if issubclass(kind, InputError) else FAILURE
