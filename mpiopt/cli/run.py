"""``mpiopt run``: one solve. Every rank runs this, and rank 0 prints.

MPI starts before the options are read, so that a mistake in them is reported once for the job.
NumPy loads after that, when the number of cores for each rank is known. That is why most
imports here are inside functions.
"""

import gc
import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

from mpiopt import __version__, exit_codes
from mpiopt.cli.messages import Messages, Spelling
from mpiopt.cli.ranks import run_on_ranks
from mpiopt.cli.signals import StopSignals
from mpiopt.cli.standard_output import diverted_output
from mpiopt.errors import InputError, as_flags
from mpiopt.system.cpus import cpus_given, crowding
from mpiopt.system.interruption import calls
from mpiopt.system.watchdog import watchdog

if TYPE_CHECKING:
    from mpiopt.network.transport.world import World
    from mpiopt.solver.plan import Plan
    from mpiopt.solver.result import Result


class Job(NamedTuple):
    """The typed `values` of a run's options, how messages `spell` them, and any `warning`."""

    values: Mapping[str, Any]
    spell: Spelling = as_flags
    warning: str | None = None


def main(arguments: Sequence[str]) -> int:
    """Run the command on this rank, and return the exit code. Collective."""
    return run_job(partial(_read_command_line, arguments))


def run_job(read: Callable[[], Job | str]) -> int:
    """Start MPI, run a job, and return the exit code, which all ranks share. Collective.

    `read` is called once MPI runs. It returns the job, or a text to print in place of a run.
    """
    launched = perf_counter()

    def task(world: "World", messages: Messages, signals: StopSignals) -> tuple[int, str]:
        job = read()
        if isinstance(job, Job):
            return _solve(world, job, messages, signals, launched)
        return exit_codes.SUCCESS, job

    # Imports make many objects and no garbage, so the collector rests until they are done.
    gc.disable()
    try:
        return run_on_ranks(task)
    finally:
        gc.enable()


def _read_command_line(arguments: Sequence[str]) -> Job | str:
    from mpiopt.cli.options import empty_config_warning, merged, read_config, run_parser, values_of
    from mpiopt.options.table import OPTIONS

    parser = run_parser()
    args = parser.read(arguments)
    if args.help:
        return parser.format_help().rstrip()
    if args.version:
        return f"mpiopt {__version__}"
    flags = values_of(args, OPTIONS.values())
    if args.config is None:
        return Job(flags)
    config = read_config(args.config)
    values = merged(config, flags)
    _refuse_to_replace(values.get("output"), "config", args.config)
    from_the_file = (config.keys() & values.keys()) - flags.keys()
    warning = empty_config_warning(args.config, config, flags)
    return Job(values, partial(as_flags, keys=from_the_file), warning)


def _solve(
    world: "World", job: Job, messages: Messages, signals: StopSignals, launched: float
) -> tuple[int, str]:
    """Return the exit code, and the text for standard output. Collective."""
    from mpiopt.cli.report import ProgressLine, format_summary
    from mpiopt.models.running import run_fit
    from mpiopt.options.requests import request_of
    from mpiopt.solver.loop import Hooks

    values = job.values
    messages.spell = job.spell
    if job.warning and world.rank == 0:
        logging.getLogger("mpiopt").warning("%s", job.warning)
    quiet = "quiet" in values
    if quiet:
        messages.setLevel(logging.WARNING)
    _refuse_to_replace(values.get("output"), "graph", values.get("graph"))
    if "data" in values and "output" in values:
        _refuse_output_among_data(values["output"], values["data"])
    world.waiter.set_timeout(values.get("stall_timeout"))
    _warn_of_crowding(world)

    progress = ProgressLine(messages, shown=world.rank == 0 and not quiet)
    # A resumed run that has nothing left to do announces no plan.
    plans: list[Plan] = []

    def announce(plan: "Plan") -> None:
        plans.append(plan)
        progress.announce(plan)
        if calls.children:
            calls.children.count_finished_ones()

    if "objective" in values:
        watchdog.start()
        calls.watch()
        signals.wake_main_thread()
    hooks = Hooks(
        announce, progress.update, signals, launched, calls=calls if calls.children else None
    )
    request = request_of(values)
    if world.rank == 0:
        # Only this rank needs it. Later, all the others would be waiting for the import.
        import_module("scipy.sparse.csgraph")
    # What has been imported is there to stay, and no collection needs to go through it.
    gc.freeze()
    gc.enable()
    # Whatever a user's objective or method prints must not get into the summary.
    with diverted_output(), progress:
        result = run_fit(world, request, hooks)
    if plans and "data" in values and result.status in ("max_iter", "stalled"):
        _advise_on_threshold(world, plans[0], result)

    code = exit_codes.OF_STATUS[result.status]
    if "json" not in values:
        return code, job.spell(format_summary(result))
    if world.rank == 0 and code != exit_codes.SUCCESS:
        messages.say(f"mpiopt: {result.status}: {result.message}")
    return code, json.dumps(result.summary())


def _warn_of_crowding(world: "World") -> None:
    """Warn once if the ranks of any host are held to too few of the job's CPUs. Collective."""
    own = crowding(world.cpus_on_host, cpus_given())
    fault = next(filter(None, world.allgather(own)), None)
    if fault and world.rank == 0:
        logging.getLogger("mpiopt").warning("%s", fault)


def _advise_on_threshold(world: "World", plan: "Plan", result: "Result") -> None:
    """Warn if the threshold of a Huber loss may be why a fit did not converge. Collective."""
    from mpiopt.models.huber_threshold import threshold_advice

    advice = threshold_advice(plan.problem, plan.from_user(result.x), world.fold)
    if advice and world.rank == 0:
        logging.getLogger("mpiopt").warning("%s", advice)


def _refuse_to_replace(output: str | None, keyword: str, path: str | None) -> None:
    """Refuse an `output` that is the input file `path`, which the option `keyword` gave."""
    if output is None or path is None:
        return
    if os.path.exists(output) and os.path.exists(path) and os.path.samefile(output, path):
        raise InputError(f"`output` would replace the `{keyword}` file {path}")


def _refuse_output_among_data(output: str, data: str | list[str]) -> None:
    from mpiopt.data.files import expand

    paths = [data] if isinstance(data, str) else data
    for path in paths:
        if os.path.isdir(path) and Path(output).resolve().is_relative_to(Path(path).resolve()):
            raise InputError(f"`output` is in the `data` folder {path}, and would be read as data")
    for path in expand(paths):
        _refuse_to_replace(output, "data", path)
