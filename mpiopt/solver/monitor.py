"""Measuring a run's progress along the spanning tree. No method sees any of it."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiopt.arrays import Floats, dot, generator, norm
from mpiopt.network.mixing.codecs import Bits, Codec, Joined, Plain, Shortened
from mpiopt.network.transport.network import Ledger
from mpiopt.problems.evaluation import COUNTS, ObjectiveBlock
from mpiopt.solver.confirmation.examination import Examiner, Finding, Occasion
from mpiopt.solver.confirmation.model import Point
from mpiopt.solver.confirmation.probe import Function, Probe
from mpiopt.solver.history import Row
from mpiopt.solver.plan import Plan, check_start
from mpiopt.solver.schedule import FLAGS, Flags
from mpiopt.solver.stopping import Scale
from mpiopt.solver.sweeps import Sweeps

# The columns of a measurement's message to the root. The flags and the gradient follow.
_CHECKSUM, _VALUE, _VARIANCE, _DISAGREEMENT, _SPREAD, _SENT = range(6)
_COUNTED = slice(6, 6 + len(COUNTS))

# The relative step from which the curvature of an objective without a Hessian is estimated.
_RELATIVE_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Measurement:
    """The agents at one iteration, as every rank knows them.

    Attributes
    ----------
    mean
        The mean iterate, in the method's coordinates. The norms are in the user's. It is a
        *local* vector, as are those of a `Scale`: see `Monitor.whole`.
    largest
        The largest |x_j|.
    counts
        All agents' evaluations so far, in the order of `COUNTS`.
    flags
        They travel with the measurement, which spares two sweeps. Their `seconds` are the root's.
    point
        What an examination would start from. It is None except where the root lives.
    is_exact
        False if the gradient is the method's own sum, which is rounded. No run ends on that.
    """

    mean: Floats
    largest: float
    objective: float
    gradient_norm: float
    consensus: float
    error: float
    bytes: int
    counts: tuple[int, ...]
    flags: Flags
    point: Point | None
    is_exact: bool = True

    def as_row(self, iteration: int, ledger: Ledger, seconds: float) -> Row:
        """Return the row of the history that records it, with the method's `ledger`."""
        measures = (self.objective, self.gradient_norm, self.consensus, self.error)
        costs = (seconds, self.bytes, ledger.rounds, *self.counts, ledger.lost, ledger.repeated)
        return Row._make((iteration, *measures, *costs))


class Monitor:
    """Sums over all agents. Every method of it is collective.

    Attributes
    ----------
    start
        The mean of the agents' starts, in the method's coordinates.
    first_objective
        F there, once the loop has recorded it.
    has_estimates
        Whether it has `observe` and `estimate`.
    estimates_need_scale
        Whether these use D, which then has to be measured now and then.
    """

    has_estimates = False
    estimates_need_scale = True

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
        self._scale_codec = Shortened(len(start))

    def whole(self, local: Floats) -> Floats:
        """Return all d entries of a vector, of which a rank may hold only those that it needs."""
        return local

    def local(self, whole: Floats) -> Floats:
        """Undo `whole`. Not collective."""
        return whole

    def check_start(self, starts: Floats) -> None:
        """Raise if an agent's objective is not finite at its row of `starts` (a, d)."""
        check_start(self._objectives, starts)

    def first_scale(self, state: Any) -> Scale:
        """Return the scale at the start, where the method's state is `state`."""
        return self.measure_scale(self.start, abs(self.start), 0)

    def observe(self, values: Floats, gradients: Floats, scale: Scale, flags: Flags) -> None:
        """Sum what `estimate` needs of the agents' results at a trial point, if it is accepted."""
        raise NotImplementedError

    def estimate(self, state: Any, scale: Scale, flags: Flags) -> Measurement:
        """Like `measure`, but with the gradient that the method has summed."""
        raise NotImplementedError

    def measure(self, state: Any, scale: Scale, agreed: bool, flags: Flags) -> Measurement:
        """Measure F, its gradient and the error at the mean of the iterates in the method's state.

        If the agents `agreed` to the bit last time, they probably still do, and each can take
        its own iterate for the mean. A checksum shows whether that was right.
        """
        iterates = state.x
        found = None
        if agreed:
            found = self._measure_at(np.ascontiguousarray(iterates), iterates, scale, flags)
        if found is None:
            mean = self.sweeps.down(self.sweeps.mean(iterates))
            found = self._measure_at(np.tile(mean, (len(iterates), 1)), iterates, scale, flags)
        assert found is not None
        return found

    def measure_again(
        self, state: Any, found: Measurement, scale: Scale, flags: Flags
    ) -> Measurement:
        """Repeat the measurement that has `found` the mean of the same iterates."""
        again = self._measure_at(np.tile(found.mean, (len(state.x), 1)), state.x, scale, flags)
        assert again is not None
        return again

    def measure_scale(self, x: Floats, reach: Floats, iteration: int) -> Scale:
        """Measure the Hessian's diagonal at the mean iterate x."""
        reach = np.fmax(reach, abs(x))
        points = self._for_each_agent(x)
        if self._has_diagonal:
            diagonals = abs(self._objectives.diagonals(points, trial=True))
            curvature = self.sweeps.mean(np.nan_to_num(diagonals, posinf=0.0), self._scale_codec)
        else:
            curvature = self._estimated_diagonal(points, reach, iteration)
        return Scale(self.sweeps.down(curvature, self._scale_codec), reach, iteration)

    def examine(
        self,
        examiner: Examiner,
        found: Measurement,
        scale: Scale,
        occasion: Occasion,
        must_stop: Callable[[], bool],
    ) -> Finding | None:
        """Have the root examine the mean iterate, and give every rank its finding.

        Returns None if that takes long, and any rank `must_stop` meanwhile.
        """
        if nonsmooth := self._context.nonsmooth:
            from mpiopt.solver.confirmation.face import Measured, examine_face

            measured = Measured(found.mean, scale.curvature, found.point)
            rng = generator(self._context.seed, "noise", iteration=occasion.iteration)
            return examine_face(
                examiner,
                self.sweeps,
                self._objectives,
                nonsmooth,
                measured,
                occasion,
                rng,
                must_stop,
            )

        def task(function: Function) -> Floats:
            return self._examined(examiner, function, found, occasion)

        row = Probe(self.sweeps, self._objectives, found.mean, scale.curvature, must_stop).run(task)
        return None if row is None else Finding.from_row(row)

    def value(self, x: Floats) -> float:
        """Return F at the whole x (d,), in the method's coordinates."""
        nonsmooth = self._context.nonsmooth
        if nonsmooth:
            x = nonsmooth.project(x)
        values = self._objectives.values(self._for_each_agent(x), trial=True)
        if nonsmooth:
            values += nonsmooth.value(x)
        return float(self.sweeps.down(self.sweeps.mean(values[:, None])).item())

    def poll(self, flags: Flags) -> Flags:
        """Return the maximum of all ranks' `flags`, without a measurement."""
        rows = self._for_each_agent(flags.as_row())
        return Flags.from_row(self.sweeps.down(self.sweeps.up(rows, np.maximum)))

    def _examined(
        self, examiner: Examiner, function: Function, found: Measurement, occasion: Occasion
    ) -> Floats:
        """Return the root's finding, as a row."""
        assert found.point is not None
        rng = generator(self._context.seed, "noise", iteration=occasion.iteration)
        return examiner.examine(function, found.point, occasion, rng).as_row()

    def _for_each_agent(self, row: Floats) -> Floats:
        return np.broadcast_to(row, (len(self._network.owned), len(row)))

    def _measure_at(
        self, means: Floats, iterates: Floats, scale: Scale, flags: Flags
    ) -> Measurement | None:
        """Measure with each agent's row of `means`, and return None if those rows differ."""
        x = means[0].copy()
        rows = self._terms(means, iterates, scale, flags)
        head: list[Codec] = [Plain(_COUNTED.stop + 1), Bits(FLAGS)]
        totals = self.sweeps.up(rows, codec=Joined([*head, Plain(len(x))]))

        # The root turns the first five sums into five measures, and sends all but the gradient.
        point = None
        for total in totals:
            mean = total / self._network.agents
            point = self._point(
                x, mean[_VALUE], mean[-len(x) :], mean[_SPREAD], scale, mean[_DISAGREEMENT]
            )
            gradient = self._in_user_coordinates(point.gradient)
            own_checksum = rows[self.sweeps.root[0], _CHECKSUM]
            is_same = total[_CHECKSUM] == own_checksum * self._network.agents
            consensus = np.sqrt(mean[_VARIANCE])
            total[:_SENT] = is_same, point.value, norm(gradient), consensus, scale.error(point)
            total[_COUNTED.stop] = self._clock()
        report = self.sweeps.down(totals[:, : -len(x)], Joined(head))

        is_same, objective, gradient_norm, consensus, error, sent = report[: _SENT + 1].tolist()
        if not is_same:
            return None
        return Measurement(
            mean=x,
            largest=self._largest(x),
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

    def _point(
        self,
        x: Floats,
        value: float,
        gradient: Floats,
        spread: float,
        scale: Scale,
        disagreement: float = 0.0,
    ) -> Point:
        """Put the root's sums together. `spread` is mean_i ‖∇f_i‖²_{1/D}."""
        smooth_gradient = None
        if nonsmooth := self._context.nonsmooth:
            value += float(nonsmooth.value(x))
            smooth_gradient = gradient
            gradient = nonsmooth.least_subgradient(x, gradient)
        return Point(
            x=x,
            value=float(value),
            gradient=gradient,
            start=self.start,
            decrease=max(0.0, float(self.first_objective - value)),
            diagonal=scale.curvature,
            reach=np.maximum(scale.reach, abs(x)),
            level=float(abs(value) + spread),
            disagreement=float(disagreement),
            smooth_gradient=smooth_gradient,
        )

    def _largest(self, x: Floats) -> float:
        return float(abs(x).max())

    def _in_user_coordinates(self, gradient: Floats) -> Floats:
        if self._coordinates is None:
            return gradient
        return self._coordinates.gradient_to_user(gradient)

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
        steps = _RELATIVE_STEP * size * moves
        ends = points + steps
        if bounds := self._context.nonsmooth:
            ends = bounds.project(np.where(bounds.project(ends) == ends, ends, points - steps))
        moved = self._objectives.gradients(ends, trial=True)
        responses = np.nan_to_num((moved - gradients) / _RELATIVE_STEP, posinf=0.0, neginf=0.0)
        response = np.sqrt(self.sweeps.mean(responses**2, self._scale_codec))
        typical = dot(response, size)[:, None] / len(x)
        return np.divide(response**2, typical, out=np.zeros_like(response), where=typical > 0)
