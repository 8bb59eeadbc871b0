"""From a measurement to a status: when to examine the iterate, and what the finding means."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mpiopt.solver.confirmation.examination import Finding, Occasion
from mpiopt.solver.diagnosis import examiner_for, is_lost_in_rounding, wants_more_digits
from mpiopt.solver.history import Row
from mpiopt.solver.monitor import Measurement, Monitor
from mpiopt.solver.plan import Plan
from mpiopt.solver.request import DEFAULT_TOL
from mpiopt.solver.result import Reason, Status
from mpiopt.solver.schedule import Flags
from mpiopt.solver.stopping import Retry, Scale, StoppingTest

_VANISHING = 1e-6
# A method's first sum is of whole gradients in single precision. Its rounding can give a start at
# the minimiser an estimated error of up to this.
_FIRST_ROUNDING = 1e-3
# Each later sum is off by about 1e-7 of the gradient before it, which shows after such a fall.
_STEEP_FALL = 1e-6
_ROWS_BACK = 10


@dataclass(frozen=True, eq=False)
class Assessment:
    """A measurement, what follows from it, and what the stop test is to remember afterwards.

    If it `is_unfinished`, the run has to stop, and will repeat it when it resumes.
    """

    iteration: int
    measurement: Measurement
    scale: Scale
    retry: Retry
    status: Status = Status.RUNNING
    finding: Finding = field(default_factory=Finding)
    is_unfinished: bool = False


class Assessor:
    """Judges a run's iterates. Measuring and assessing are collective, and change nothing here.

    Parameters
    ----------
    on_measurement
        Is given each measurement with its iteration, before an examination that may take long.
    must_stop
        Says whether this rank cannot wait for the end of such an examination.

    Attributes
    ----------
    rows, monitor_bytes
        The history, and the monitor's traffic up to each of its rows.
    scale, retry
        What the stop test has carried over from them.
    """

    def __init__(
        self,
        plan: Plan,
        monitor: Monitor,
        scale: Scale,
        on_measurement: Callable[[int, Measurement], None],
        must_stop: Callable[[], bool],
    ) -> None:
        self._plan = plan
        self._monitor = monitor
        self._on_measurement = on_measurement
        self._must_stop = must_stop
        self._test = StoppingTest(plan.request.tol, plan.method.traits.patience)
        self._examiner = examiner_for(plan)
        self.rows: list[Row] = []
        self.monitor_bytes: list[int] = []
        self.scale = scale
        self.retry = Retry()

    def measure(
        self,
        state: Any,
        iteration: int,
        flags: Flags,
        is_last: bool = False,
        scale: Scale | None = None,
    ) -> Assessment:
        """Measure the iterates, with a fresh scale if it is old or an examination may follow."""
        scale = scale or self.scale
        agreed = not self.rows or self.rows[-1].consensus == 0
        found = self._monitor.measure(state, scale, agreed, flags)
        is_stale = scale.iteration < 0 or scale.is_old(iteration, found.error)
        if (is_stale or self._is_due(iteration, found, is_last)) and iteration > scale.iteration:
            scale = self._monitor.measure_scale(found.mean, scale.reach, iteration)
            found = self._monitor.measure_again(state, found, scale, flags)
        self._on_measurement(iteration, found)
        return Assessment(iteration, found, scale, self.retry)

    def _estimate(self, state: Any, iteration: int, flags: Flags) -> Assessment:
        """Estimate the error from the method's own sums, with a fresh scale if that is old."""
        scale = self.scale
        found = self._monitor.estimate(state, scale, flags)
        is_old = self._monitor.estimates_need_scale and scale.is_old(iteration, found.error)
        if is_old and iteration > scale.iteration:
            scale = self._monitor.measure_scale(found.mean, scale.reach, iteration)
            found = self._monitor.estimate(state, scale, flags)
        self._on_measurement(iteration, found)
        return Assessment(iteration, found, scale, self.retry)

    def _failure(self, iteration: int, found: Measurement) -> Status:
        return self._test.failure(iteration, found.largest, found.objective, found.error)

    def _is_due(self, iteration: int, found: Measurement, is_last: bool) -> bool:
        """Whether to examine the iterate: if it may be the answer, or the run is about to fail."""
        if self._plan.request.tol == 0 or not math.isfinite(found.objective):
            return False
        passes = self._test.passes(found.error)
        failure = self._failure(iteration, found)
        if failure == Status.DIVERGED:
            return passes
        if is_last or failure == Status.STALLED or (passes and found.error < self.retry.error):
            return True
        is_slowing = self._test.is_slowing(iteration, found.objective, found.error)
        # Separable classes take F towards zero at a steady rate, which looks like progress.
        is_vanishing = abs(found.objective) < _VANISHING * self._monitor.first_objective
        is_suspect = is_slowing or (is_vanishing and self._examiner.may_recede)
        return (passes or is_suspect) and iteration >= self.retry.iteration

    def assess(self, state: Any, iteration: int, flags: Flags, is_last: bool) -> Assessment:
        """Decide on the status. An estimate is enough to go on, but never to end the run."""
        scale = self.scale
        if self._monitor.has_estimates:
            estimated = self._estimate(state, iteration, flags)
            found = estimated.measurement
            can_go_on = not is_last and self._failure(iteration, found) == Status.RUNNING
            if can_go_on and not self._may_be_rounding(found):
                if not self._is_due(iteration, found, is_last):
                    return estimated
                if retry := self._retry_for_more_digits(iteration, found):
                    return replace(estimated, retry=retry)
            scale = estimated.scale
            if iteration > scale.iteration:
                scale = self._monitor.measure_scale(found.mean, scale.reach, iteration)
        return self._assess_exactly(state, iteration, flags, is_last, scale)

    def _may_be_rounding(self, estimate: Measurement) -> bool:
        """Whether an estimate's gradient may be what rounding has left of a far larger one."""
        if not self.rows:
            return estimate.error < _FIRST_ROUNDING
        # A rejected trial repeats its row, and with it the rounding.
        earlier = (row for row in self.rows[:-_ROWS_BACK:-1] if row.objective != estimate.objective)
        before = next(earlier, self.rows[-1])
        return estimate.gradient_norm < _STEEP_FALL * before.gradient_norm

    def _retry_for_more_digits(self, iteration: int, found: Measurement) -> Retry | None:
        """Return a later schedule if the error passes for the first time, and more is wanted."""
        is_first_pass = self._test.passes(found.error) and self.retry.error == math.inf
        if not (is_first_pass and iteration > 0 and wants_more_digits(self._plan)):
            return None
        retry = Retry.for_more_digits(iteration, self._plan.request.tol)
        return retry if found.error >= retry.error else None

    def _assess_exactly(
        self, state: Any, iteration: int, flags: Flags, is_last: bool, scale: Scale
    ) -> Assessment:
        """Measure the iterates, and examine their mean if that is due."""
        measured = self.measure(state, iteration, flags, is_last, scale)
        found = measured.measurement
        status = self._failure(iteration, found)
        if not self._is_due(iteration, found, is_last):
            return replace(measured, status=status)
        can_go_on = status == Status.RUNNING and not is_last
        if can_go_on and (retry := self._retry_for_more_digits(iteration, found)):
            return replace(measured, retry=retry)

        occasion = Occasion(
            iteration=iteration,
            passes=self._test.passes(found.error),
            has_stalled=status == Status.STALLED,
            is_last=is_last,
            earlier_gap=self.retry.gap if iteration >= self.retry.iteration else math.inf,
            recent_decrease=self._recent_decrease(iteration, found.objective),
        )
        finding = self._monitor.examine(
            self._examiner, found, measured.scale, occasion, self._must_stop
        )
        if finding is None:
            return replace(measured, is_unfinished=True)
        if finding.forgets_reach:
            # D may have been estimated from steps as long as the reach, so it is measured anew.
            scale = self._monitor.measure_scale(found.mean, abs(found.mean), iteration)
            return self._assess_exactly(state, iteration, flags, is_last, scale)
        # Under a loose tolerance, what looks like a plateau may be a long valley.
        is_flat = found.error <= DEFAULT_TOL or math.isnan(finding.gap)
        if finding.is_minimiser:
            status = Status.CONVERGED
        elif finding.reason == Reason.PLATEAU and is_flat and not is_last:
            status = Status.STALLED
        retry = self.retry.after(iteration, found.error, finding)
        return replace(measured, retry=retry, status=status, finding=finding)

    def _recent_decrease(self, iteration: int, objective: float) -> float:
        since = iteration - max(5, iteration // 5)
        earlier = (row.objective for row in reversed(self.rows) if row.iteration <= since)
        return next(earlier, objective) - objective

    def remember(self, assessment: Assessment, seconds: float, sent: int) -> None:
        """Add a scheduled measurement to the history, with what the monitor had `sent` by then."""
        found = assessment.measurement
        self.scale = assessment.scale
        self.retry = assessment.retry
        ledger = self._plan.context.network.ledger
        self.record(found.as_row(assessment.iteration, ledger, seconds), sent)

    def record(self, row: Row, monitor_bytes: int) -> None:
        """Add a row to the history."""
        self.rows.append(row)
        self.monitor_bytes.append(monitor_bytes)
        if row.iteration == 0:
            self._monitor.first_objective = row.objective
        self._test.note(row.iteration, row.objective, row.error)

    def in_whole_vectors(self, ending: Assessment) -> Assessment:
        """Give every rank all entries of x and of the scale, which a result needs."""
        whole = self._monitor.whole
        found = replace(ending.measurement, mean=whole(ending.measurement.mean))
        return replace(ending, measurement=found, scale=ending.scale.mapped(whole))

    def in_user_coordinates(self, ending: Assessment) -> Assessment:
        """Allow for the rounding of x = T z, after which F may no longer be what it was at z."""
        coordinates = self._plan.coordinates
        found = ending.measurement
        if coordinates is None or not math.isfinite(found.objective):
            return ending
        objective = self._monitor.value(coordinates.rounded(found.mean))
        ending = replace(ending, measurement=replace(found, objective=objective))
        if ending.status != Status.CONVERGED:
            return ending
        loss = objective - found.objective
        finding = replace(ending.finding, gap=ending.finding.gap + max(loss, 0.0))
        if is_lost_in_rounding(self._plan, found, ending.scale, loss):
            finding = replace(finding, reason=Reason.ROUNDING)
            ending = replace(ending, status=Status.STALLED)
        return replace(ending, finding=finding)
