"""How the root evaluates F anywhere, by sums along the spanning tree."""

from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from time import perf_counter
from typing import Protocol

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.errors import ObjectiveError
from mpiopt.problems.evaluation import AgentObjective, ObjectiveBlock
from mpiopt.problems.precision import working_precision
from mpiopt.solver.sweeps import Sweeps

# An examination that is over within this time is finished, even if the run is about to stop.
_GRACE_SECONDS = 1.0


class Function(Protocol):
    """F, as the confirmation sees it. The Hessian and the precision are those at the iterate."""

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return F (k,) and ∇F (k, d) at `points` (k, d), with NaN where they do not exist."""

    def hessian(self) -> Floats:
        """Return the packed upper triangle of ∇²F."""

    def last_block(self, size: int) -> Floats:
        """Return the part (size, size) of ∇²F that belongs to the last unknowns."""

    def precision(self) -> float:
        """Return the machine epsilon of the least precise agent."""


class _Command(IntEnum):
    EVALUATE = 0
    HESSIAN = 1
    PRECISION = 2
    FINISH = 3
    ABANDON = 4
    LAST_ROWS = 5


class _Abandoned(Exception):
    """Ends the root's task when some rank has to stop."""


class Probe:
    """A `Function` for the root's rank, whose calls the other ranks serve.

    Each rank asks `must_stop` between its evaluations, of which a task may need thousands.
    """

    def __init__(
        self, sweeps: Sweeps, objectives: ObjectiveBlock, x: Floats, must_stop: Callable[[], bool]
    ) -> None:
        self._sweeps = sweeps
        self._objectives = objectives
        self._x = x
        self._must_stop = must_stop
        self._end_of_grace = perf_counter() + _GRACE_SECONDS

    def run(self, task: Callable[[Function], Floats]) -> Floats | None:
        """Run `task` at the root, and give every rank its row, or None if abandoned. Collective."""
        if len(self._sweeps.root):
            try:
                return self._order(_Command.FINISH, task(self))
            except _Abandoned:
                self._sweeps.down(np.array([[_Command.ABANDON, 0]], float))
                return None
        while True:
            command, size = self._sweeps.down(np.empty((0, 2)))
            if command == _Command.ABANDON:
                return None
            answer = self._carry_out(_Command(int(command)), np.empty((0, int(size))))
            if command == _Command.FINISH:
                return answer

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        [answer] = self._order(_Command.EVALUATE, points.ravel())
        if answer[0] > 0:
            raise _Abandoned
        means = answer[1:].reshape(len(points), -1)
        return means[:, 0], means[:, 1:]

    def hessian(self) -> Floats:
        return self._order(_Command.HESSIAN, np.empty(0))[0]

    def last_block(self, size: int) -> Floats:
        # Each column takes a pass over the data, so the ranks may stop between them.
        columns = []
        for column in range(-size, 0):
            [answer] = self._order(_Command.LAST_ROWS, np.array([column, size], float))
            if answer[0] > 0:
                raise _Abandoned
            columns.append(answer[1:])
        return np.array(columns)

    def precision(self) -> float:
        return float(self._order(_Command.PRECISION, np.empty(0)).item())

    def _order(self, command: _Command, argument: Floats) -> Floats:
        self._sweeps.down(np.array([[command, len(argument)]], float))
        return self._carry_out(command, argument[None])

    def _carry_out(self, command: _Command, argument: Floats) -> Floats:
        """Do this rank's part. `argument` has a row where the root lives, and none elsewhere."""
        sweeps = self._sweeps
        agents = self._objectives.agents
        if command == _Command.HESSIAN:
            points = np.broadcast_to(self._x, (len(agents), len(self._x)))
            return sweeps.mean(self._objectives.hessians(points, trial=True))
        if command == _Command.PRECISION:
            precisions = [[working_precision(agent, self._x)] for agent in agents]
            return sweeps.up(np.array(precisions), np.maximum)
        received = sweeps.down(argument)
        if command == _Command.FINISH:
            return received
        if command == _Command.LAST_ROWS:
            column, size = map(int, received)
            axis = np.zeros_like(self._x)
            axis[column] = 1.0
            rows = [agent.hessian_vector(self._x, axis)[-size:].copy() for agent in agents]
            return sweeps.mean(np.insert(rows, 0, self._is_stopping(), axis=1))
        points = received.reshape(-1, len(self._x))
        return sweeps.mean(np.array([self._evaluated(agent, points) for agent in agents]))

    def _is_stopping(self) -> bool:
        return perf_counter() > self._end_of_grace and self._must_stop()

    def _evaluated(self, agent: AgentObjective, points: Floats) -> Floats:
        """Return one row: whether the agent stopped early, then each point's value and gradient."""
        row = np.full(1 + points.size + len(points), np.nan)
        row[0] = False
        for result, point in zip(row[1:].reshape(len(points), -1), points, strict=True):
            if self._is_stopping():
                row[0] = True
                break
            # No method has asked for this point, so a failure there must not end the run.
            with suppress(ObjectiveError):
                result[0], result[1:] = agent.value_and_gradient(point)
        return row
