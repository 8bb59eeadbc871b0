"""How the root evaluates F anywhere, by sums along the spanning tree."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import IntEnum
from functools import cached_property
from time import perf_counter
from typing import Protocol

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.errors import ObjectiveError
from mpiopt.network.mixing.codecs import Joined, Plain, Singles, TriangleFromBelow
from mpiopt.problems.evaluation import AgentObjective, ObjectiveBlock
from mpiopt.problems.precision import working_precision
from mpiopt.solver.confirmation.expansion import Expansion
from mpiopt.solver.sweeps import Sweeps
from mpiopt.triangles import triangle_of

# An examination that is over within this time is finished, even if the run is about to stop.
_GRACE_SECONDS = 1.0
# A command, and the length of its argument.
_HEADER = Joined([Plain(1, np.uint8), Plain(1, np.uint32)])


class Function(Protocol):
    """F, as the confirmation sees it. Hessians and the precision are those at the iterate.

    The last three methods work in units of 1/√D, where D is the monitor's diagonal.
    """

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return F (k,) and ∇F (k, d) at `points` (k, d), with NaN where they do not exist."""

    def values(self, points: Floats) -> Floats:
        """Return the first result of `evaluate`, with half the traffic."""

    def hessian(self) -> Floats:
        """Return the packed upper triangle of ∇²F."""

    def last_block(self, size: int) -> Floats:
        """Return the part (size, size) of ∇²F that belongs to the last unknowns."""

    def precision(self) -> float:
        """Return the machine epsilon of the least precise agent."""

    def own_curvatures(self, radius: float) -> float:
        """Return the mean over the agents of `Expansion.least_curvature`."""

    def hessian_from_below(self, bits: int) -> Floats:
        """Return a packed matrix M ⪯ ∇²F, which has travelled in so many `bits` an entry."""

    def misses(self, step: Floats) -> Floats:
        """Return the mean over the agents of `Expansion.misses`."""


class _Command(IntEnum):
    EVALUATE = 0
    VALUES = 1
    HESSIAN = 2
    LAST_ROWS = 3
    PRECISION = 4
    OWN_CURVATURES = 5
    HESSIAN_FROM_BELOW = 6
    MISSES = 7
    FINISH = 8
    ABANDON = 9


class _Abandoned(Exception):
    """Ends the root's task when some rank has to stop."""


class Probe:
    """A `Function` for the root's rank, whose calls the other ranks serve.

    Each rank asks `must_stop` between its evaluations, of which a task may need thousands.
    All ranks have the same iterate `x` and the same `diagonal` D, both of shape (d,).
    """

    def __init__(
        self,
        sweeps: Sweeps,
        objectives: ObjectiveBlock,
        x: Floats,
        diagonal: Floats,
        must_stop: Callable[[], bool],
    ) -> None:
        self._sweeps = sweeps
        self._objectives = objectives
        self._x = x
        self._diagonal = diagonal
        self._must_stop = must_stop
        self._end_of_grace = perf_counter() + _GRACE_SECONDS

    def run(self, task: Callable[[Function], Floats]) -> Floats | None:
        """Run `task` at the root, and give every rank its row, or None if abandoned. Collective."""
        if len(self._sweeps.root):
            try:
                return self._order(_Command.FINISH, task(self))
            except _Abandoned:
                self._sweeps.down(np.array([[_Command.ABANDON, 0]], float), _HEADER)
                return None
        while True:
            command, size = self._sweeps.down(np.empty((0, 2)), _HEADER)
            if command == _Command.ABANDON:
                return None
            answer = self._carry_out(_Command(int(command)), np.empty((0, int(size))))
            if command == _Command.FINISH:
                return answer

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        means = self._unless_stopped(_Command.EVALUATE, points.ravel()).reshape(len(points), -1)
        return means[:, 0], means[:, 1:]

    def values(self, points: Floats) -> Floats:
        return self._unless_stopped(_Command.VALUES, points.ravel())

    def hessian(self) -> Floats:
        return self._order(_Command.HESSIAN, np.empty(0))[0]

    def last_block(self, size: int) -> Floats:
        # Each column takes a pass over the data, so the ranks may stop between them.
        orders = (np.array([column, size], float) for column in range(-size, 0))
        return np.array([self._unless_stopped(_Command.LAST_ROWS, order) for order in orders])

    def precision(self) -> float:
        return float(self._order(_Command.PRECISION, np.empty(0)).item())

    def own_curvatures(self, radius: float) -> float:
        return float(self._order(_Command.OWN_CURVATURES, np.array([radius])).item())

    def hessian_from_below(self, bits: int) -> Floats:
        return self._order(_Command.HESSIAN_FROM_BELOW, np.array([bits], float))[0]

    def misses(self, step: Floats) -> Floats:
        return self._order(_Command.MISSES, step).reshape(2, -1)

    def _unless_stopped(self, command: _Command, argument: Floats) -> Floats:
        """Order something whose answer starts with whether any agent stopped early."""
        [answer] = self._order(command, argument)
        if answer[0] > 0:
            raise _Abandoned
        return answer[1:]

    def _order(self, command: _Command, argument: Floats) -> Floats:
        self._sweeps.down(np.array([[command, len(argument)]], float), _HEADER)
        return self._carry_out(command, argument[None])

    def _carry_out(self, command: _Command, argument: Floats) -> Floats:
        """Do this rank's part. `argument` has a row where the root lives, and none elsewhere."""
        sweeps = self._sweeps
        agents = self._objectives.agents
        match command:
            case _Command.FINISH:
                return sweeps.down(argument)
            case _Command.HESSIAN:
                return sweeps.mean(self._hessians)
            case _Command.PRECISION:
                return sweeps.up(self._precisions()[:, None], np.maximum)
            case _Command.LAST_ROWS:
                return sweeps.mean(self._last_rows(*map(int, sweeps.down(argument))))
            case _Command.OWN_CURVATURES:
                [radius] = sweeps.down(argument)
                least = [[expansion.least_curvature(radius)] for expansion in self._expansions()]
                return sweeps.mean(np.array(least))
            case _Command.HESSIAN_FROM_BELOW:
                [bits] = sweeps.down(argument)
                scaled = self._hessians * triangle_of(len(self._x)).outer(self._units)
                return sweeps.mean(scaled, TriangleFromBelow(len(self._x), int(bits)))
            case _Command.MISSES:
                step = sweeps.down(argument, Singles(len(self._x)))
                misses = [expansion.misses(step).ravel() for expansion in self._expansions()]
                return sweeps.mean(np.array(misses), Singles(len(misses[0])))
        points = sweeps.down(argument).reshape(-1, len(self._x))
        width = 1 if command == _Command.VALUES else 1 + len(self._x)
        return sweeps.mean(np.array([self._evaluated(agent, points, width) for agent in agents]))

    @cached_property
    def _hessians(self) -> Floats:
        points = np.broadcast_to(self._x, (len(self._objectives.agents), len(self._x)))
        return self._objectives.hessians(points, trial=True)

    @property
    def _units(self) -> Floats:
        return 1 / np.sqrt(self._diagonal)

    def _precisions(self) -> Floats:
        return np.array([working_precision(agent, self._x) for agent in self._objectives.agents])

    def _expansions(self) -> Iterator[Expansion]:
        for agent, hessian in zip(self._objectives.agents, self._hessians, strict=True):
            yield Expansion(agent, self._x, hessian, self._units)

    def _is_stopping(self) -> bool:
        return perf_counter() > self._end_of_grace and self._must_stop()

    def _last_rows(self, column: int, size: int) -> Floats:
        """Return for each agent whether it is stopping, then the end of its Hessian's `column`."""
        axis = np.zeros_like(self._x)
        axis[column] = 1.0
        agents = self._objectives.agents
        rows = [agent.hessian_vector(self._x, axis)[-size:].copy() for agent in agents]
        return np.insert(rows, 0, self._is_stopping(), axis=1)

    def _evaluated(self, agent: AgentObjective, points: Floats, width: int) -> Floats:
        """Return one row: whether the agent stopped early, then `width` results for each point.

        They are the value, and as much of the gradient as fits.
        """
        row = np.full(1 + len(points) * width, np.nan)
        row[0] = False
        for result, point in zip(row[1:].reshape(-1, width), points, strict=True):
            if self._is_stopping():
                row[0] = True
                break
            # No method has asked for this point, so a failure there must not end the run.
            with suppress(ObjectiveError):
                result[0], gradient = agent.value_and_gradient(point)
                result[1:] = gradient[: width - 1]
        return row
