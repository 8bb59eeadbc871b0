"""The one loop. It decides when to measure, save and stop; all ranks leave it together."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.errors import Interrupted, ObjectiveError
from mpiopt.methods.state import copy_of, named_arrays
from mpiopt.methods.tracked.trust_region import TrackedMethod
from mpiopt.network.transport.failure import Disconnected
from mpiopt.solver.assessment import Assessment, Assessor
from mpiopt.solver.checkpoints import Checkpoints
from mpiopt.solver.costs import Costs
from mpiopt.solver.history import as_rows
from mpiopt.solver.monitor import Measurement, Monitor
from mpiopt.solver.outcome import Results
from mpiopt.solver.plan import Plan
from mpiopt.solver.result import Progress, Result, Status
from mpiopt.solver.schedule import POLL_EVERY, Flags, Schedule
from mpiopt.solver.snapshots import Measured, Snapshot, Snapshots
from mpiopt.solver.stopping import Scale
from mpiopt.solver.storage import checkpoint
from mpiopt.solver.tracked_monitor import TrackedMonitor
from mpiopt.system.interruption import Calls

if TYPE_CHECKING:
    from mpiopt.solver.storage.output import Output

_log = logging.getLogger("mpiopt")


@dataclass(frozen=True)
class Hooks:
    """How the caller takes part in a run, on one rank.

    Attributes
    ----------
    announce
        Is told the plan before the first iteration.
    watch
        Is shown every measurement.
    interrupted
        Says whether this rank wants all to checkpoint and stop.
    launched
        When the process began, by `perf_counter`.
    watch_interrupts
        Whether `watch` can change what `interrupted` says, which then needs a poll of its own.
    calls
        The calls of the objective, if a stop signal can end them. The loop then keeps
        snapshots to go back to. All ranks have this, or none.
    """

    announce: Callable[[Plan], None] = lambda plan: None
    watch: Callable[[Progress], None] | None = None
    interrupted: Callable[[], bool] = lambda: False
    launched: float = field(default_factory=perf_counter)
    watch_interrupts: bool = False
    calls: Calls | None = None


class Loop:
    """Runs a plan from its start, or from the checkpoint with the header `earlier`. Collective.

    A run from the start counts on from what its job has `spent` before it.

    Attributes
    ----------
    disconnection
        What ended the run, if its status is ``disconnected``.
    """

    disconnection: Disconnected | None = None

    def __init__(
        self,
        plan: Plan,
        output: "Output | None",
        hooks: Hooks,
        earlier: checkpoint.Header | None,
        spent: Costs | None = None,
    ) -> None:
        self._plan = plan
        self._hooks = hooks
        self._network = plan.context.network
        world = self._network.world
        self._watch_interrupts = any(world.allgather(hooks.watch_interrupts))
        before = earlier.result if earlier else spent
        self._results = Results(plan, before.timing if before else {})
        # Merging a wide fit's columns is work that any solver of it would have to count.
        earlier_seconds = plan.wide.seconds if plan.wide else 0.0
        if earlier:
            earlier_seconds = earlier.result.seconds
        elif spent:
            earlier_seconds += spent.seconds
        self._schedule = Schedule(plan.request, plan.monitor_every, hooks.launched, earlier_seconds)

        start = plan.start
        starts = plan.starts
        if earlier:
            start = earlier.monitor["start"]
            starts = np.broadcast_to(start, starts.shape)
        if plan.context.supports is None:
            starts = np.array(starts, order="C")
        self._monitor = monitor_class(plan)(plan, start, lambda: self._schedule.seconds)
        self._checkpoints = Checkpoints(plan, self._monitor, output)
        self._iteration = 0

        self._monitor.check_start(starts)
        self._state = plan.method.init(plan.context, starts)
        if spent:
            spent.enter(self._network.ledger, self._monitor.sweeps.ledger)
        if earlier:
            scale = Scale(*(earlier.monitor[name] for name in ("curvature", "reach", "iteration")))
            scale = scale.mapped(self._monitor.local)
        else:
            scale = self._monitor.first_scale(self._state)
        self._assessor = Assessor(
            plan, self._monitor, scale, self._keep_measurement, self._must_stop
        )
        if earlier:
            self._restore(earlier)
        self._first_iteration = self._iteration
        self._warns_of_max_time = bool(plan.request.max_time) and world.rank == 0
        own_bytes = sum(array.nbytes for array in named_arrays(self._state).values())
        self._schedule.expect_checkpoints_of(own_bytes * world.size)
        self._snapshots = Snapshots(world, hooks.calls, own_bytes) if hooks.calls else None
        self._observed_flags: Flags | None = None

    def run(self) -> Result:
        """Iterate until the run ends, and write the result file if there is one."""
        if self._snapshots is None:
            return self._iterate()
        world = self._network.world
        try:
            with world.guard():
                return self._iterate()
        except (Interrupted, ObjectiveError):
            # A failure that the signal did not cause will come again after the resume.
            if any(world.allgather(self._hooks.interrupted())):
                return self._end_at_last_of(self._snapshots)
            raise

    def _iterate(self) -> Result:
        method = self._plan.method
        context = self._plan.context
        # Snapshots rely on every check being a meeting of all ranks, which takes a sweep each way.
        if self._monitor.has_estimates and self._snapshots is None:
            context = replace(context, show_trial=self._observe)
        while (result := self._check()) is None:
            # Faults can end a step halfway, when it has already overwritten some of the state.
            state = self._state if self._network.courier is None else copy_of(self._state)
            try:
                self._state = method.step(context, state, self._iteration)
            except Disconnected as error:
                return self.end_disconnected(error)
            self._iteration += 1
        return result

    def end_disconnected(self, error: Disconnected) -> Result:
        """End at the last whole iteration, with the traffic of the one that was given up."""
        from mpiopt.solver.disconnection import disconnected

        assessor = self._assessor
        if assessor.rows and assessor.rows[-1].iteration == self._iteration:
            del assessor.rows[-1], assessor.monitor_bytes[-1]
        flags = Flags(self._schedule.seconds, False, False, False)
        ending = assessor.measure(self._state, self._iteration, flags)
        ending = replace(ending, status=Status.DISCONNECTED)
        result = self._result(ending, ending.measurement.flags.seconds)
        result = disconnected(result, error.parts, str(error))
        self.disconnection = error
        self._save(result)
        return result

    def _observe(self, values: Floats, gradients: Floats) -> None:
        """Let the next measurement's sum follow the method's, so that no rank waits twice."""
        iteration = self._iteration + 1
        if iteration % self._plan.monitor_every == 0:
            self._observed_flags = self._schedule.flags(iteration, self._hooks.interrupted())
            self._monitor.observe(values, gradients, self._assessor.scale, self._observed_flags)

    def _check(self) -> Result | None:
        """Measure, poll and save as far as each is due. Returns the result once the run is over."""
        iteration = self._iteration
        schedule = self._schedule
        is_scheduled = iteration % self._plan.monitor_every == 0
        is_last = iteration >= self._plan.max_iter
        is_polled = iteration < POLL_EVERY or iteration % POLL_EVERY == 0
        is_due = is_scheduled or is_last or is_polled or schedule.counts_a_checkpoint(iteration)
        if self._snapshots and self._snapshots.wants_one(is_due):
            self._snapshots.add(self._snapshot())
        if not is_due:
            return None

        own_flags = self._observed_flags or schedule.flags(iteration, self._hooks.interrupted())
        self._observed_flags = None
        assessment = None
        if is_scheduled or is_last:
            assessment = self._assessor.assess(self._state, iteration, own_flags, is_last)
            self._show(assessment.measurement)
        sent = self._monitor.sweeps.bytes
        if assessment and assessment.is_unfinished:
            # Unless some rank was interrupted, one has run out of time.
            flags = self._poll(replace(own_flags, out_of_time=True))
            is_last = False
        elif assessment and not self._watch_interrupts:
            flags = assessment.measurement.flags
        else:
            flags = self._poll(own_flags)
        if self._snapshots:
            self._snapshots.leave_check(iteration)
        status = _status(assessment.status if assessment else Status.RUNNING, is_last, flags)

        result = None
        if status != Status.RUNNING or flags.checkpoint:
            ending = assessment
            if ending is None or not ending.measurement.is_exact:
                ending = self._assessor.measure(self._state, iteration, own_flags)
            result = self._result(replace(ending, status=status), flags.seconds)
            self._save(result)
        if status == Status.MAX_TIME and iteration == self._first_iteration:
            self._warn_of_max_time("left no time for an iteration after the start-up")
        # Only a scheduled measurement leaves a trace, so a stop or a save changes nothing later.
        if is_scheduled and assessment:
            self._assessor.remember(assessment, flags.seconds, sent)
        return None if status == Status.RUNNING else result

    def _poll(self, own_flags: Flags) -> Flags:
        """Bring this rank's flags up to date, and return those of all ranks."""
        interrupted = self._hooks.interrupted()
        seconds = self._schedule.seconds
        return self._monitor.poll(replace(own_flags, seconds=seconds, interrupted=interrupted))

    def _must_stop(self) -> bool:
        """Whether this rank cannot wait for the end of an examination."""
        is_late = self._schedule.lacks_time_for(1)
        if is_late and self._iteration == self._first_iteration:
            # If it were given up even at the start of a launch, no launch could ever finish it.
            self._warn_of_max_time("is too short for the stop test, which goes on beyond it")
            is_late = False
        return is_late or self._hooks.interrupted()

    def _keep_measurement(self, iteration: int, found: Measurement) -> None:
        if self._snapshots:
            measured = Measured(found, self._checkpoints.fingerprint(found.mean))
            self._snapshots.add_measurement(iteration, measured)

    def _warn_of_max_time(self, fault: str) -> None:
        """Warn once. A limit of zero is a way of asking for a checkpoint, and no mistake."""
        if self._warns_of_max_time:
            _log.warning("`max_time` %s; raise it", fault)
        self._warns_of_max_time = False

    def _show(self, found: Measurement) -> None:
        # Only a callback reads x, which may take long to gather and to transform.
        x = np.empty(0)
        if self._watch_interrupts:
            x = self._plan.to_user(self._monitor.whole(found.mean))
        if self._hooks.watch is None:
            return
        progress = Progress(
            iteration=self._iteration,
            x=x,
            objective=found.objective,
            gradient_norm=found.gradient_norm,
            consensus=found.consensus,
            error=found.error,
            bytes=found.bytes,
            rounds=self._network.ledger.rounds,
            seconds=self._schedule.seconds,
            monitor_bytes=self._monitor.sweeps.bytes,
        )
        self._hooks.watch(progress)

    def _result(self, ending: Assessment, seconds: float) -> Result:
        return self._results.at(ending, self._assessor, self._monitor.sweeps, seconds)

    def _save(self, result: Result, fingerprint: Floats | None = None) -> None:
        if self._plan.request.output is not None:
            self._checkpoints.save(result, self._snapshot(), fingerprint)
            self._schedule.saved()

    def _restore(self, earlier: checkpoint.Header) -> None:
        """Go back to just before the checkpoint's own measurement, which is then repeated."""
        result = earlier.result
        snapshot = self._checkpoints.load(earlier, like=self._snapshot())
        rows = list(as_rows(result.history))[: snapshot.rows]
        # Where a file has only the monitor's total, that bounds each of its rows.
        monitor_bytes = result.monitor_history.tolist() or [result.monitor_bytes] * len(rows)
        for row, sent in zip(rows, monitor_bytes, strict=False):
            self._assessor.record(row, sent)
        self._monitor.sweeps.ledger.on_tree = result.monitor_bytes
        self._network.ledger.on_tree = result.bytes
        self._go_back(snapshot)

    def _snapshot(self) -> Snapshot:
        courier = self._network.courier
        return Snapshot(
            iteration=self._iteration,
            state=self._state,
            edge_bytes=self._network.ledger.edge_bytes,
            evaluations=self._plan.context.objectives.counts,
            rounds=self._network.ledger.rounds,
            lost=self._network.ledger.lost,
            repeated=self._network.ledger.repeated,
            links=courier.memory() if courier else None,
            rows=len(self._assessor.rows),
            scale=self._assessor.scale,
            retry=self._assessor.retry,
        )

    def _go_back(self, snapshot: Snapshot) -> None:
        self._iteration = snapshot.iteration
        self._state = snapshot.state
        self._plan.context.objectives.counts = snapshot.evaluations
        ledger = self._network.ledger
        ledger.on_each = snapshot.edge_bytes
        ledger.on_all = 0
        ledger.rounds = snapshot.rounds
        ledger.lost = snapshot.lost
        ledger.repeated = snapshot.repeated
        if self._network.courier and snapshot.links:
            self._network.courier.restore(snapshot.links)
        del self._assessor.rows[snapshot.rows :]
        del self._assessor.monitor_bytes[snapshot.rows :]
        self._assessor.scale = snapshot.scale
        self._assessor.retry = snapshot.retry

    def _end_at_last_of(self, snapshots: Snapshots) -> Result:
        """Save the last iteration that all ranks completed, without calling an objective.

        The result's x and its measures are those of the last measurement, which may be older.
        """
        world = self._network.world
        last = snapshots.last_of_all()
        if last is None:
            raise Interrupted
        snapshot, measured = last
        self._go_back(snapshot)
        own = (snapshot.edge_bytes.sum(), snapshot.evaluations.sum(axis=0), self._schedule.seconds)
        sent, counts, seconds = zip(*world.allgather(own), strict=True)
        found = replace(
            measured.measurement, bytes=int(sum(sent)), counts=tuple(np.sum(counts, axis=0))
        )
        ending = Assessment(
            snapshot.iteration, found, snapshot.scale, snapshot.retry, Status.INTERRUPTED
        )
        result = self._result(ending, max(seconds))
        self._save(result, measured.fingerprint)
        return result


def monitor_class(plan: Plan) -> type[Monitor]:
    """Return the cheapest kind of monitor that can read the state of the plan's method."""
    if plan.context.supports is not None:
        from mpiopt.solver.support_monitor import SupportMonitor

        return SupportMonitor
    if isinstance(plan.method, TrackedMethod) and plan.context.mixer.exact:
        return TrackedMonitor
    return Monitor


def _status(verdict: Status, is_last: bool, flags: Flags) -> Status:
    """Return the first reason to stop that holds, with the stop test's `verdict` before all."""
    if verdict != Status.RUNNING:
        return verdict
    if is_last:
        return Status.MAX_ITER
    if flags.interrupted:
        return Status.INTERRUPTED
    if flags.out_of_time:
        return Status.MAX_TIME
    return Status.RUNNING
