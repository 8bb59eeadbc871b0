"""A study's finished runs, measured against its target."""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.solver.result import Result
from mpiopt.solver.storage.result_file import load
from mpiopt.studies.grid import Point
from mpiopt.studies.measures import known_minimum, measured, spent
from mpiopt.studies.runner import FAILED, failure_reason
from mpiopt.studies.store import Slot
from mpiopt.studies.study_file import Study

K = TypeVar("K", bound=Hashable)


@dataclass(frozen=True)
class Outcome:
    """One run. If it failed, it has a `reason` and no `result`.

    Attributes
    ----------
    file
        The name of its result file, or of its log if it failed.
    progress
        The study's measure at each row of the history; NaN for a gap with no known minimum.
    reached
        The first row at which that met the target, if any did.
    """

    point: Point
    file: str
    result: Result | None
    reason: str
    progress: Floats
    reached: int | None

    @property
    def status(self) -> str:
        """The result's status, or ``failed``."""
        return self.result.status if self.result else FAILED

    def to_target(self, cost: str) -> float:
        """Return what it cost to reach the target: infinity if it was missed, NaN if unknown."""
        if self.result is None or self.reached is None:
            return math.inf
        return float(spent(self.result, cost)[self.reached])


def collect(study: Study, slots: Sequence[Slot]) -> list[Outcome]:
    """Read every run of a finished study, in the grid's order."""
    unmeasured = [_read(point, slot) for point, slot in zip(study.points, slots, strict=True)]
    minima = {}
    for instance, runs in grouped(unmeasured, _instance).items():
        minima[instance] = known_minimum(run.result for run in runs if run.result)
    return [_measure(run, study, minima[_instance(run)]) for run in unmeasured]


def grouped(runs: Iterable[Outcome], key: Callable[[Outcome], K]) -> dict[K, list[Outcome]]:
    """Sort `runs` into lists by `key`, in order of first appearance."""
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return dict(groups)


def on_fewest_ranks(runs: Sequence[Outcome]) -> list[Outcome]:
    """Keep one rank count of each method and problem, so that no run counts twice."""
    series = grouped(runs, lambda run: (run.point.problem, run.point.method))
    fewest = {names: min(run.point.ranks for run in group) for names, group in series.items()}
    return [run for run in runs if run.point.ranks == fewest[run.point.problem, run.point.method]]


def _read(point: Point, slot: Slot) -> Outcome:
    if not slot.result.exists():
        return Outcome(point, slot.failure.name, None, failure_reason(slot), np.empty(0), None)
    # A large study's solutions and models would fill the memory, and nothing here needs them.
    result = replace(load(slot.result), x=np.empty(0), model=None)
    return Outcome(point, slot.result.name, result, "", np.empty(0), None)


def _instance(run: Outcome) -> str:
    """Return what is equal between runs that minimise the same function from the same start."""
    if run.result is None:
        return ""
    # A result records neither a user's objective nor the start.
    own = [run.point.options.get(name) for name in ("objective", "x0")]
    return json.dumps(
        [run.result.settings["problem"], run.result.agents, run.result.dimension, own]
    )


def _measure(run: Outcome, study: Study, minimum: float) -> Outcome:
    """Add the run's progress, and the row at which that met the study's target."""
    if run.result is None:
        return run
    progress = measured(run.result, study.measure, minimum)
    # Agents usually start at one point, so their consensus at the start is no achievement.
    first = int(study.measure == "consensus")
    met = first + np.flatnonzero(progress[first:] <= study.target)
    reached = None
    if len(met) and run.status != "diverged":
        reached = int(met[0])
    return replace(run, progress=progress, reached=reached)
