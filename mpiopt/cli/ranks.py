"""The frame of a command that runs on every rank: MPI, signals, one message and one exit code."""

import gc
import os
from collections.abc import Callable
from time import sleep
from typing import TYPE_CHECKING

from mpiopt.cli.bytecode import share_compilation
from mpiopt.cli.messages import Messages
from mpiopt.cli.shutdown import Shutdown
from mpiopt.cli.signals import StopSignals
from mpiopt.errors import Interrupted
from mpiopt.network.transport.failure import Failure
from mpiopt.system.cpus import blas_threads
from mpiopt.system.interruption import calls
from mpiopt.system.launcher import parallel_launch

if TYPE_CHECKING:
    from mpiopt.network.transport.world import World

Task = Callable[["World", Messages, StopSignals], tuple[int, str]]
"""Does a command's work on one rank, and returns the exit code and the text for rank 0 to print."""

# A failed rank gives the others this many seconds to leave with it, before it aborts the job.
_GRACE_SECONDS = 5.0
# If MPI did not start, the other ranks give the one that reports this many seconds to say why.
_REPORT_SECONDS = 2.0


def run_on_ranks(task: Task) -> int:
    """Start MPI, do `task`, and return the exit code, which all ranks share. Collective."""
    signals = StopSignals()
    shutdown = Shutdown()
    try:
        code = _run(task, signals)
        shutdown.begin(code)
    finally:
        calls.stop_watching()
        # Python would otherwise comb through every module for garbage on its way out.
        gc.freeze()
    return code


def _run(task: Task, signals: StopSignals) -> int:
    messages = Messages()
    world = None
    try:
        with signals.starting_mpi():
            from mpiopt.network.transport.library import unlink_shared_memory
            from mpiopt.network.transport.world import World
        with messages, World(grace=_GRACE_SECONDS) as world:
            unlink_shared_memory()
            share_compilation(world)
            # OpenBLAS starts its threads as it loads, and they would fight the other ranks.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", str(blas_threads(world.cores)))
            code, text = task(world, messages, signals)
    except (Exception, KeyboardInterrupt, Interrupted) as error:
        return _report_failure(error, world, messages)
    finally:
        signals.ignore()
    if world.rank == 0:
        print(text, flush=True)
    return code


def _report_failure(error: BaseException, world: "World | None", messages: Messages) -> int:
    """Have one rank print the failure, and return its exit code."""
    failure = Failure.of(error, 0)
    if world is None:
        launch = parallel_launch()
        reports = launch is None or launch.reports
    else:
        reports = world.rank == 0
        # All ranks must exit with one code. MPICH's launcher ORs them, so a 1 beside a 2 would
        # pass for an iteration limit.
        failure = world.failure or failure
    if reports:
        messages.say(str(failure))
    elif world is None:
        # The launcher may kill the one that reports as soon as this rank exits.
        sleep(_REPORT_SECONDS)
    return failure.exit_code
