"""What the command says while it runs, and at the end."""

import math
import os
import sys
from collections.abc import Mapping
from time import perf_counter
from typing import TYPE_CHECKING, Any, Self

from mpiopt.cli.messages import Messages
from mpiopt.errors import counted
from mpiopt.solver.result import Progress, Result

if TYPE_CHECKING:
    from mpiopt.solver.plan import Plan

SHOWN_FEATURES = 50

# The seconds between two lines of progress.
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 60.0
_PAUSE_GROWTH = 1.5


class ProgressLine:
    """Shows progress on standard error, if it is to be `shown` on this rank.

    On a terminal one line is redrawn. In a log, lines come at intervals that grow to a minute.
    """

    def __init__(self, messages: Messages, shown: bool) -> None:
        self._messages = messages
        self._shown = shown
        # Open MPI gives its ranks a terminal even when the job's output goes to a file.
        self._redraw = sys.stderr.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ
        self._drawn = False
        self._due = 0.0
        self._pause = _FIRST_PAUSE

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._drawn:
            print(file=sys.stderr, flush=True)

    def announce(self, plan: "Plan") -> None:
        """Say what is about to run."""
        if not self._shown:
            return
        settings = plan.settings
        choice = plan.choice
        ranks = plan.context.network.world.size
        self._messages.say(
            f"{counted(settings['dimension'], 'unknown')}, {counted(settings['agents'], 'agent')} "
            f"on {counted(ranks, 'rank')}, graph {_graph(settings)}"
        )
        self._messages.say(choice.reason or f"{choice.name} with {choice.mixing} mixing")

    def update(self, progress: Progress) -> None:
        """Show `progress`, unless the last line is too fresh."""
        if not self._shown or perf_counter() < self._due:
            return
        sent = format_bytes(progress.bytes + progress.monitor_bytes)
        # The line must fit in 80 columns, since one that wraps cannot be redrawn.
        line = (
            f"iteration {progress.iteration:<5} objective {progress.objective:<16.10g} "
            f"error {progress.error:<8.1e} {sent} with monitor"
        )
        if self._redraw:
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = True
        else:
            print(line, file=sys.stderr, flush=True)
            self._pause = min(_PAUSE_GROWTH * self._pause, _LONGEST_PAUSE)
        self._due = perf_counter() + self._pause


def _graph(settings: Mapping[str, Any]) -> str:
    one_way = " (directed)" if settings["directed"] else ""
    faults = f", links {settings['links']}" if settings["links"] else ""
    return settings["graph"] + one_way + faults


def format_summary(result: Result) -> str:
    """Return `format_ending`, and below it the regression table if the run has one."""
    if not (result.model and "errors" in result.model):
        return format_ending(result)
    from mpiopt.cli.regression_table import format_table

    return "\n".join([format_ending(result), "", *format_table(result.model, SHOWN_FEATURES)])


def format_ending(result: Result) -> str:
    """Return a few lines on how the run ended and what it cost, with options as keywords."""
    size = [counted(result.dimension, "unknown")]
    if result.samples is not None:
        size.append(counted(result.samples, "sample"))
    rows = {
        "status": f"{result.status}: {result.message}",
        "method": f"{result.method}, {result.settings['mixing']} mixing",
        "problem": ", ".join(
            [*size, counted(result.agents, "agent"), counted(result.ranks, "rank")]
        ),
        "iterations": f"{result.iterations} in {result.seconds:.3g} s",
        "objective": f"{result.objective:.14g}",
        "gradient norm": f"{result.gradient_norm:.2e}",
        "consensus": f"{result.consensus:.2e}",
        "traffic": f"{format_bytes(result.bytes + result.monitor_bytes)} in all: "
        f"{format_bytes(result.bytes)} by the method in {counted(result.rounds, 'round')}, "
        f"and {format_bytes(result.monitor_bytes)} by the monitor",
    }
    if links := result.settings.get("links"):
        lost = counted(result.lost_messages, "message")
        rows["links"] = f"{links}, emulated: {lost} lost, and {result.repeated_messages:,} repeated"
    sites = []
    if result.model and "path_loss" in result.model:
        from mpiopt.cli.validation_summary import site_table, validation_rows

        rows |= validation_rows(result, format_bytes)
        sites = site_table(result.model)
    return "\n".join([*(f"{name:15}{text}" for name, text in rows.items()), *sites])


def format_bytes(count: float) -> str:
    """Return `count` bytes in decimal units, such as ``1.23 MB``."""
    # From 999.5 on, three figures would round to 1000, so the next unit begins there.
    power = min(4, int(math.log(max(count, 1) / 0.9995, 1000)))
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"
