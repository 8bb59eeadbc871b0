"""Cross-validation: the path of penalties on all rows, and then without each fold in turn.

All paths run on one graph and count in one set of totals. Between any two iterations the job can
be saved, and stopped.
"""

import logging
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.models.linear_model import LinearModel
from mpiopt.models.selection import penalties, unfinished
from mpiopt.models.selection.folds import Folds
from mpiopt.models.selection.record import Record
from mpiopt.models.selection.scales import Scales
from mpiopt.models.selection.stages import (
    GivenProblem,
    Stage,
    make_stage,
    with_penalty,
    without_warnings,
)
from mpiopt.models.training import DataOptions
from mpiopt.models.training_rows import TrainingRows
from mpiopt.network.transport.failure import Disconnected
from mpiopt.network.transport.network import Network
from mpiopt.solver.continuation import Continuation, HeldOut
from mpiopt.solver.costs import Costs
from mpiopt.solver.disconnection import disconnected
from mpiopt.solver.driver import Launch
from mpiopt.solver.loop import Hooks, Loop
from mpiopt.solver.outcome import Results
from mpiopt.solver.plan import Plan, make_plan, start_of
from mpiopt.solver.request import Request
from mpiopt.solver.result import Result, Status
from mpiopt.solver.resume import check_same_run
from mpiopt.solver.schedule import Schedule
from mpiopt.solver.storage.checkpoint import Header
from mpiopt.solver.sweeps import Sweeps

_log = logging.getLogger("mpiopt")

# Smaller penalties are harder still, so a path is given up after this many fits have failed.
_MOST_FAILURES = 3
# The largest L1 penalty is only as accurate as the null model's intercepts.
_NULL_TOL = 1e-11
_LEAST_LOSS = 1e-3  # As a share of the null model's.
# The seconds between two lines of progress. Each of a few paths also gets one as it begins.
_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 60.0
_PAUSE_GROWTH = 1.5
_FEW_PATHS = 21


class Validation:
    """Fits all paths, from the start or from the checkpoint in `launch`. Collective.

    Attributes
    ----------
    record, costs
        What has been found, and what that took.
    model
        That of the last path. All have the same features.
    """

    record: Record
    costs: Costs
    model: LinearModel
    _schedule: Schedule
    _stage: Stage
    _plan: Plan
    _path: Continuation | None

    def __init__(
        self,
        launch: Launch,
        request: Request,
        hooks: Hooks,
        network: Network,
        data: TrainingRows,
        folds: Folds,
    ) -> None:
        assert isinstance(request.problem, DataOptions)
        self._options = request.problem
        self._launch = launch
        self._request = request
        self._hooks = hooks
        self._network = network
        self._world = network.world
        self._data = data
        self._folds = folds
        # The fold that each path holds out.
        self._held_out = [None, *folds.usable]
        self._checks = 0
        self._pause = _FIRST_PAUSE
        self._progress_due = 0.0

    def run(self, spent: Costs | None = None) -> Result | None:
        """Return None once a final fit can follow, and else the result with which the job ends.

        If the graph splits before there is a `record`, it raises `Disconnected`. The next launch
        then counts on from what this one has `spent`.
        """
        self.costs = spent or Costs.none(len(self._network.edge_agent))
        try:
            return self._run()
        except Disconnected as error:
            if not hasattr(self, "record"):
                raise
            # The fit under way has no whole state, so a resumed run begins its path again.
            self._path = None
            self.record.index = self.record.failures = 0
            self._claim_output()
            return self._saved(Status.DISCONNECTED, error)

    def _run(self) -> Result | None:
        earlier = self._launch.earlier
        if earlier:
            self._resume(earlier)
            if self._is_over(earlier):
                self._say("nothing to do: the cross-validation in %s", self._request.output)
                return earlier.result
        if earlier and earlier.result.status == self.record.failure:
            self.costs = Costs.none(len(self._network.edge_agent))
            earlier = None
        if not earlier:
            self._start()
        self._claim_output()
        while True:
            if self._path and (result := self._follow(self._path)):
                return result
            is_last = self.record.stage + 1 == len(self._held_out)
            losses, _ = self.record.mean_losses(self._folds.usable)
            if is_last and self._options.cv and not np.isfinite(losses).any():
                if self.record.always_overflows or not self.record.failure:
                    self.record.failure = Status.DIVERGED.value
                return self._saved(Status(self.record.failure))
            if self._request.output is not None:
                self._saved(Status.RUNNING)
            self.costs = self._costs_now()
            if is_last:
                return None
            self._next_stage()

    def _claim_output(self) -> None:
        output = self._launch.output
        self._world.on_root(output.take if output else lambda: None)

    def _start(self) -> None:
        """Find the penalties, and begin the path on all rows."""
        options, network = self._options, self._network
        agents, fold = network.agents, self._world.fold
        stage = make_stage(self._data, self._folds, None, options, network)
        # A start that the final fit would refuse should not wait for the folds.
        start_of(self._request, stage.problem, agents)
        features = stage.model.outputs * stage.model.encoding.features
        self._count_time_from(self.costs.seconds)
        x = np.zeros(stage.model.dimension)
        if options.intercept:
            x[features:] = self._fit_intercepts(stage, features)
        null = penalties.null_model(stage.problem, x, agents, fold)
        scales = Scales.of(stage.problem, fold)
        path = penalties.path_of(
            options.cv, stage.problem, null, scales, self._request, agents, fold
        )
        self.record = Record.empty(path, null, scales, stage.model, len(self._folds.names), agents)
        self._begin(stage)

    def _fit_intercepts(self, stage: Stage, features: int) -> Floats:
        source = GivenProblem(penalties.intercept_problem(stage.problem, features))
        request = Request(problem=source, mixing=self._request.mixing, tol=_NULL_TOL)
        with without_warnings():
            self._plan = make_plan(self._launch.topology, request, None)
            try:
                loop = Loop(self._plan, None, Hooks(), None, self.costs)
            except Disconnected:
                self._count_from(self.costs)
                self.costs = self._costs_now()
                raise
            result = loop.run()
        self.costs = Costs.of(result, self._network.ledger.edge_bytes)
        if loop.disconnection:
            raise loop.disconnection
        # Adding one number to the intercepts of all classes changes nothing.
        return result.x - result.x.mean() if len(result.x) > 1 else result.x

    def _next_stage(self) -> None:
        record = self.record
        record.stage += 1
        record.index = record.failures = 0
        # One problem's rows are let go before the next one's are copied.
        del self._stage, self._plan, self._results
        self._begin(self._make_stage())

    def _make_stage(self) -> Stage:
        held_out = self._held_out[self.record.stage]
        return make_stage(self._data, self._folds, held_out, self._options, self._network)

    def _begin(self, stage: Stage) -> None:
        """Start the path of `stage`."""
        self._set_plan(stage, None)
        self._count_from(self.costs)
        self._path = self._new_path()
        if len(self._held_out) <= _FEW_PATHS:
            self._progress_due = 0.0

    def _resume(self, earlier: Header) -> None:
        record = unfinished.stored_record(earlier.monitor)
        assert record is not None
        self.record = record
        self._count_time_from(earlier.result.seconds)
        self._set_plan(self._make_stage(), earlier)
        check_same_run(self._plan, earlier)
        self._plan = replace(self._plan, start=earlier.monitor["start"])
        self._sweeps = Sweeps(self._network)
        was_split = earlier.result.status == Status.DISCONNECTED
        with self._network.without_faults():
            self._path = None if was_split or self._has_ended() else self._new_path()
        self.costs = unfinished.restore(self._plan, earlier, self._path)
        # The checkpoint has counted the start of the fit that is under way.
        self._network.ledger.clear()
        self._sweeps.ledger.clear()
        self._count_from(self.costs, self._sweeps)
        if was_split:
            self._path = self._new_path()
        if earlier.result.status != record.failure:
            self._say("resuming the cross-validation in %s", self._request.output)

    def _is_over(self, earlier: Header) -> bool:
        """Whether the stored cross-validation has failed, and would fail again."""
        then, now = earlier.result.settings, self._plan.settings
        has_same_limits = all(then[name] == now[name] for name in ("tol", "max_iter"))
        return earlier.result.status == self.record.failure and has_same_limits

    def _set_plan(self, stage: Stage, earlier: Header | None) -> None:
        """Plan for the least penalty, which is the hardest, and a start at the null model."""
        record = self.record
        self._stage = stage
        self.model = stage.model
        x0 = np.zeros(stage.model.dimension)
        x0[len(x0) - len(record.null_intercepts) :] = record.null_intercepts
        request = with_penalty(self._request, stage.problem, float(record.penalties[-1]))
        request = replace(request, x0=x0, check_derivatives=False)
        with without_warnings():
            self._plan = make_plan(self._launch.topology, request, earlier)

    def _new_path(self) -> Continuation:
        record, fold = self.record, self._world.fold
        held_out = None
        if record.stage:
            held_out = HeldOut(
                loss=partial(self._stage.loss, fold=fold),
                least_loss=_LEAST_LOSS * abs(record.null_value),
                spreads=Scales.of(self._stage.problem, fold).spreads,
            )
        path = Continuation(
            self._plan, self._options.cv, record.penalties, record.index, held_out, self._sweeps
        )
        if not self._checks:
            self._schedule.expect_checkpoints_of(path.state_bytes * self._world.size)
        return path

    def _count_time_from(self, seconds: float) -> None:
        # The flags are asked for at every measurement, which to the schedule is one iteration.
        self._schedule = Schedule(self._request, 1, self._hooks.launched, seconds)

    def _count_from(self, costs: Costs, sweeps: Sweeps | None = None) -> None:
        self._sweeps = sweeps or Sweeps(self._network)
        costs.enter(self._network.ledger, self._sweeps.ledger)
        self._results = Results(self._plan, costs.timing)

    def _follow(self, path: Continuation) -> Result | None:
        """Fit the rest of the `path`, and return a result if the job has to stop before its end."""
        record = self.record
        while True:
            self._show_progress()
            found = path.measure(self._schedule.flags(self._checks, self._hooks.interrupted()))
            flags = found.flags
            if flags.out_of_time and not self._checks and self._request.max_time:
                self._say("`max_time` left no time for an iteration; raise it", is_warning=True)
            self._checks += 1
            if flags.interrupted or flags.out_of_time:
                return self._saved(Status.INTERRUPTED if flags.interrupted else Status.MAX_TIME)
            if flags.checkpoint:
                self._saved(Status.RUNNING)

            status = path.verdict(found)
            if status == Status.RUNNING:
                path.step(found)
                continue
            solution = None
            if status == Status.CONVERGED:
                solution = path.solution(found)
                self._score(self._plan.to_user(solution))
            else:
                record.failures += 1
                record.failure = status.value
            record.index += 1
            if self._has_ended():
                self._path = None
                if record.stage == 0:
                    costs = self._costs_now()
                    record.path_bytes = costs.bytes + costs.monitor_bytes
                return None
            path.go_on(solution)

    def _has_ended(self) -> bool:
        record = self.record
        return record.index == len(record.penalties) or record.failures == _MOST_FAILURES

    def _score(self, x: Floats) -> None:
        sums = self._stage.sums(x, self._world.fold)
        held_out = self._held_out[self.record.stage]
        if held_out is None:
            self.record.add_fit(self.model, x, sums)
        else:
            self.record.add_held_out(held_out, sums)

    def _costs_now(self) -> Costs:
        ledger = self._network.ledger
        own = (int(ledger.edge_bytes.sum()), self._schedule.seconds)
        sent, times = zip(*self._world.allgather(own), strict=True)
        seconds = max(times)
        timing = self._results.timing(self._sweeps, seconds)
        totals = (sum(sent), ledger.rounds, self._sweeps.bytes, seconds)
        return Costs(ledger.edge_bytes, *totals, timing, ledger.lost, ledger.repeated)

    def _saved(self, status: Status, split: Disconnected | None = None) -> Result:
        """Return the result as it stands, and write it if there is an output."""
        counts = self._data.counts
        samples = counts.rows + counts.weightless
        costs = self._costs_now()
        result = unfinished.unfinished_result(self._plan, self.record, costs, status, samples)
        if split:
            result = disconnected(result, split.parts, str(split))
        if self._request.output is not None:
            unfinished.save(self._plan, self._launch.output, result, self.record, self._path)
            self._schedule.saved()
        return result

    def _show_progress(self) -> None:
        if perf_counter() < self._progress_due:
            return
        record = self.record
        held_out = self._held_out[record.stage]
        rows = "all rows" if held_out is None else f"without {self._folds.names[held_out]}"
        line = f"cross-validation: {rows} ({record.stage + 1} of {len(self._held_out)})"
        if name := self._options.cv:
            place = f"penalty {record.index + 1} of {len(record.penalties)}"
            line += f", {place}, {name} = {record.penalties[record.index]:.3g}"
        self._say("%s", line)
        if self._progress_due:
            self._pause = min(_PAUSE_GROWTH * self._pause, _LONGEST_PAUSE)
        self._progress_due = perf_counter() + self._pause

    def _say(self, message: str, *arguments: object, is_warning: bool = False) -> None:
        if self._world.rank == 0:
            _log.log(logging.WARNING if is_warning else logging.INFO, message, *arguments)
