"""Measuring a run's progress along the spanning tree. No method sees any of it."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpiopt.arrays import Floats, dot, generator, norm
from mpiopt.problems.evaluation import COUNTS, ObjectiveBlock
from mpiopt.solver.confirmation.examination import Examiner, Finding, Occasion
from mpiopt.solver.confirmation.model import Point
from mpiopt.solver.confirmation.probe import Function, Probe
from mpiopt.solver.history import Row
from mpiopt.solver.plan import Plan
from mpiopt.solver.schedule import Flags
from mpiopt.solver.stopping import Scale
from mpiopt.solver.sweeps import Sweeps

# The columns of a measurement's message to the root. The flags and the gradient follow.
_CHECKSUM, _VALUE, _VARIANCE, _DISAGREEMENT, _SPREAD, _SENT = range(6)
_COUNTED = slice(6, 6 + len(COUNTS))

# The relative step from which the curvature of an objective without a Hessian is estimated.
_RELATIVE_STEP = 1e-6


@dataclass(frozen=True)
class Measurement:
    """The agents at one iteration, as every rank knows them.

    Attributes
    ----------
    mean
        The mean iterate (d,), in the method's coordinates. The norms are in the user's.
    counts
        All agents' evaluations so far, in the order of `COUNTS`.
    flags
        They travel with the measurement, which spares two sweeps. Their `seconds` are the root's.
    point
        What an examination would start from. It is None except where the root lives.
    """

    mean: Floats
    objective: float
    gradient_norm: float
    consensus: float
    error: float
    bytes: int
    counts: tuple[int, ...]
    flags: Flags
    point: Point | None

    def as_row(self, iteration: int, rounds: int, seconds: float) -> Row:
        """Return the row of the history that records it."""
        measures = (self.objective, self.gradient_norm, self.consensus, self.error)
        return Row(iteration, *measures, seconds, self.bytes, rounds, *self.counts)


class Monitor:
    """Sums over all agents. Every method of it is collective.

    Attributes
    ----------
    start
        The mean of the agents' starts, in the method's coordinates.
    first_objective
        F there, once the loop has recorded it.
    """

    def __init__(self, plan: Plan, start: Floats, clock: Callable[[], float]) -> None:
        context = plan.context
        self._context = context
        self._network = context.network
        self._coordinates = plan.coordinates
        self._clock = clock
        needs_hessian = "hessian" in plan.method.traits.needs
        self._has_diagonal = needs_hessian or "hessian_diagonal" in context.offers
        # A block of its own keeps the monitor's evaluations out of the method's counts.
        self._objectives = ObjectiveBlock(context.objectives.agents)
        self.sweeps = Sweeps(context.network)
        self.start = start
        self.first_objective = -np.inf

    def measure(self, iterates: Floats, scale: Scale, agreed: bool, flags: Flags) -> Measurement:
        """Measure F, its gradient and the error at the mean of `iterates` (a, d).

        If the agents `agreed` to the bit last time, they probably still do, and each can take
        its own iterate for the mean. A checksum shows whether that was right.
        """
        found = None
        if agreed:
            found = self._measure_at(np.ascontiguousarray(iterates), iterates, scale, flags)
        if found is None:
            mean = self.sweeps.down(self.sweeps.mean(iterates))
            found = self._measure_at(np.tile(mean, (len(iterates), 1)), iterates, scale, flags)
        assert found is not None
        return found

    def measure_scale(self, x: Floats, reach: Floats, iteration: int) -> Scale:
        """Measure the Hessian's diagonal at the mean iterate x (d,)."""
        reach = np.fmax(reach, abs(x))
        points = self._for_each_agent(x)
        if self._has_diagonal:
            diagonals = abs(self._objectives.diagonals(points, trial=True))
            curvature = self.sweeps.mean(np.nan_to_num(diagonals, posinf=0.0))
        else:
            curvature = self._estimated_diagonal(points, reach, iteration)
        return Scale(self.sweeps.down(curvature), reach, iteration)

    def examine(
        self,
        examiner: Examiner,
        found: Measurement,
        occasion: Occasion,
        must_stop: Callable[[], bool],
    ) -> Finding | None:
        """Have the root examine the mean iterate, and give every rank its finding.

        Returns None if that takes long, and any rank `must_stop` meanwhile.
        """

        def task(function: Function) -> Floats:
            assert found.point is not None
            rng = generator(self._context.seed, "noise", iteration=occasion.iteration)
            return examiner.examine(function, found.point, occasion, rng).as_row()

        row = Probe(self.sweeps, self._objectives, found.mean, must_stop).run(task)
        return None if row is None else Finding.from_row(row)

    def value(self, x: Floats) -> float:
        """Return F at x (d,), in the method's coordinates."""
        values = self._objectives.values(self._for_each_agent(x), trial=True)
        return float(self.sweeps.down(self.sweeps.mean(values[:, None])).item())

    def poll(self, flags: Flags) -> Flags:
        """Return the maximum of all ranks' `flags`, without a measurement."""
        rows = self._for_each_agent(flags.as_row())
        return Flags.from_row(self.sweeps.down(self.sweeps.up(rows, np.maximum)))

    def _for_each_agent(self, row: Floats) -> Floats:
        return np.broadcast_to(row, (len(self._network.owned), len(row)))

    def _measure_at(
        self, means: Floats, iterates: Floats, scale: Scale, flags: Flags
    ) -> Measurement | None:
        """Measure with each agent's row of `means`, and return None if those rows differ."""
        x = means[0].copy()
        rows = self._terms(means, iterates, scale, flags)
        totals = self.sweeps.up(rows)

        # The root turns the first five sums into five measures, and sends all but the gradient.
        point = None
        for total in totals:
            mean = total / self._network.agents
            point = self._point(x, mean, scale)
            gradient = point.gradient
            if self._coordinates is not None:
                gradient = self._coordinates.gradient_to_user(gradient)
            own_checksum = rows[self.sweeps.root[0], _CHECKSUM]
            is_same = total[_CHECKSUM] == own_checksum * self._network.agents
            consensus = np.sqrt(mean[_VARIANCE])
            total[:_SENT] = is_same, point.value, norm(gradient), consensus, scale.error(point)
            total[_COUNTED.stop] = self._clock()
        report = self.sweeps.down(totals[:, : -len(x)])

        is_same, objective, gradient_norm, consensus, error, sent = report[: _SENT + 1].tolist()
        if not is_same:
            return None
        return Measurement(
            mean=x,
            objective=objective,
            gradient_norm=gradient_norm,
            consensus=consensus,
            error=error,
            bytes=int(sent),
            counts=tuple(map(int, report[_COUNTED])),
            flags=Flags.from_row(report[_COUNTED.stop :]),
            point=point,
        )

    def _terms(self, means: Floats, iterates: Floats, scale: Scale, flags: Flags) -> Floats:
        """Return each agent's terms of the sums, as its row of the message to the root."""
        network = self._network
        agents, dimension = means.shape
        flag_row = flags.as_row()
        values, gradients = self._objectives.values_and_gradients(means)
        deviations = iterates - means
        squares = deviations**2
        rows = np.empty((agents, _COUNTED.stop + len(flag_row) + dimension))
        rows[:, _CHECKSUM] = [zlib.crc32(row.data) for row in means]
        rows[:, _VALUE] = values
        rows[:, _DISAGREEMENT] = dot(squares, scale.curvature)
        if self._coordinates is not None:
            squares = np.ascontiguousarray(self._coordinates.moves_to_user(deviations)) ** 2
        rows[:, _VARIANCE] = squares.sum(axis=1)
        rows[:, _SPREAD] = dot(gradients * scale.inverse, gradients)
        rows[:, _SENT] = np.bincount(network.edge_agent, network.ledger.edge_bytes, agents)
        rows[:, _COUNTED] = self._context.objectives.counts
        rows[:, _COUNTED.stop : -dimension] = flag_row
        rows[:, -dimension:] = gradients
        return rows

    def _point(self, x: Floats, mean: Floats, scale: Scale) -> Point:
        """Read the `mean` of all agents' `_terms`."""
        value = float(mean[_VALUE])
        return Point(
            x=x,
            value=value,
            gradient=mean[-len(x) :],
            start=self.start,
            decrease=max(0.0, self.first_objective - value),
            diagonal=scale.curvature,
            reach=np.maximum(scale.reach, abs(x)),
            level=abs(value) + float(mean[_SPREAD]),
            disagreement=float(mean[_DISAGREEMENT]),
        )

    def _estimated_diagonal(self, points: Floats, reach: Floats, iteration: int) -> Floats:
        """Estimate D from how the gradient responds when every x_j moves by the same fraction.

        With r that response, D = r² / mean(r |x|) is exact where all unknowns matter alike, and
        makes the error about rms(∇F / r) in any case.
        """
        x = points[0]
        size = np.ones(len(x))
        if reach.any():
            size = np.maximum(abs(x), 1e-3 * reach)
        seed = self._context.seed
        streams = [generator(seed, "probe", agent, iteration) for agent in self._network.owned]
        # These draws have a variance of about 1.
        moves = np.array([stream.uniform(-1.7, 1.7, len(x)) for stream in streams])

        gradients = self._objectives.values_and_gradients(points, trial=True)[1]
        moved = self._objectives.gradients(points + _RELATIVE_STEP * size * moves, trial=True)
        responses = np.nan_to_num((moved - gradients) / _RELATIVE_STEP, posinf=0.0, neginf=0.0)
        response = np.sqrt(self.sweeps.mean(responses**2))
        typical = dot(response, size)[:, None] / len(x)
        return np.divide(response**2, typical, out=np.zeros_like(response), where=typical > 0)
