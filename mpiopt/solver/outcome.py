"""From a run's last assessment to its `Result`."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.solver.assessment import Assessment, Assessor
from mpiopt.solver.diagnosis import diagnose
from mpiopt.solver.history import as_columns
from mpiopt.solver.plan import Plan
from mpiopt.solver.result import Reason, Result, Status
from mpiopt.solver.sweeps import Sweeps

_log = logging.getLogger("mpiopt")

# A run with one of these is to be resumed, and its checkpoint cannot wait.
_UNFINISHED = (Status.RUNNING, Status.INTERRUPTED, Status.MAX_TIME, Status.DISCONNECTED)


class Results:
    """Makes the results of a run that starts now, after any `earlier_timing`. Collective."""

    def __init__(self, plan: Plan, earlier_timing: Mapping[str, float]) -> None:
        self._plan = plan
        self._network = plan.context.network
        self._waited_before = self._network.world.waiter.seconds
        self._earlier_timing = earlier_timing

    def at(self, ending: Assessment, assessor: Assessor, sweeps: Sweeps, seconds: float) -> Result:
        """Return the result of a run that ends, or is saved, at the measurement `ending`."""
        plan = self._plan
        network = self._network
        ending = assessor.in_user_coordinates(assessor.in_whole_vectors(ending))
        found = ending.measurement
        x = plan.to_user(found.mean)
        reason, diagnosis = diagnose(plan, ending.status, ending.finding, found, ending.scale)
        if ending.status == Status.CONVERGED and diagnosis and network.world.rank == 0:
            _log.warning("%s", diagnosis)
        row = found.as_row(ending.iteration, network.ledger, seconds)
        result = Result(
            status=ending.status.value,
            iterations=ending.iteration,
            objective=found.objective,
            gradient_norm=found.gradient_norm,
            consensus=found.consensus,
            x=x,
            bytes=found.bytes,
            rounds=network.ledger.rounds,
            monitor_bytes=sweeps.bytes,
            seconds=seconds,
            method=plan.choice.name,
            agents=network.agents,
            ranks=network.world.size,
            dimension=len(x),
            samples=plan.problem.samples,
            history=as_columns([*assessor.rows, row]),
            settings=plan.settings,
            timing=self.timing(sweeps, seconds),
            model=self._model(x, ending.status, reason),
            reason=reason.value,
            gap=ending.finding.gap,
            diagnosis=diagnosis,
            monitor_history=np.array([*assessor.monitor_bytes, sweeps.bytes]),
            lost_messages=network.ledger.lost,
            repeated_messages=network.ledger.repeated,
        )
        if network.courier is None:
            return result
        from mpiopt.solver.disconnection import with_losses_explained

        return with_losses_explained(result, plan)

    def _model(self, x: Floats, status: Status, reason: Reason) -> Mapping[str, Any] | None:
        """Describe a linear model, with its regression table once the run has ended."""
        problem = self._plan.problem
        if problem.describe is None:
            return None
        model = problem.describe(x)
        if problem.infer is None or status in _UNFINISHED:
            return model
        nonsmooth = problem.nonsmooth
        if nonsmooth and (coordinates := self._plan.coordinates):
            nonsmooth = nonsmooth.rescaled(1 / coordinates.matrix.diagonal())
        fold = self._network.world.fold
        return {**model, **problem.infer(x, nonsmooth, status.value, reason.value, fold)}

    def timing(self, sweeps: Sweeps, seconds: float) -> dict[str, float]:
        """Split `seconds` into computing, exchanging and waiting, as the mean over the ranks."""
        world = self._network.world
        talking = self._network.ledger.seconds + sweeps.ledger.seconds
        waiting = min(talking, world.waiter.seconds - self._waited_before)
        means = np.mean(world.allgather((talking - waiting, waiting)), axis=0).tolist()
        timing = {
            name: mean + self._earlier_timing.get(name, 0.0)
            for name, mean in zip(("exchange", "waiting"), means, strict=True)
        }
        return {"compute": max(0.0, seconds - sum(timing.values())), **timing}
