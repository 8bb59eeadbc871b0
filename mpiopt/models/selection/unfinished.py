"""The result and the checkpoint of a cross-validation that has not come to its final fit.

There is no model yet, so the result holds the null model. The `Record` goes in the file's group
``/monitor``, with the stop test's memory of the fit under way.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiopt.arrays import Floats, Ints
from mpiopt.models.selection.record import Record
from mpiopt.problems.glm.coordinates import stored_form
from mpiopt.solver.continuation import Continuation, PathState
from mpiopt.solver.costs import Costs
from mpiopt.solver.history import Row, as_columns
from mpiopt.solver.plan import Plan
from mpiopt.solver.result import Result, Status
from mpiopt.solver.resume import fingerprint
from mpiopt.solver.storage import checkpoint

if TYPE_CHECKING:
    from mpiopt.solver.storage.output import Output

_PREFIX = "path_"


@dataclass(frozen=True, eq=False)
class _Arrays:
    """A rank's rows of the checkpoint. Between two paths there is no `state`."""

    state: PathState | None
    edge_bytes: Ints
    fingerprint: Floats | None = None


def unfinished_result(
    plan: Plan, record: Record, costs: Costs, status: Status, samples: int
) -> Result:
    """Return the result of a job that ends, or is saved, on the path of `plan`. Collective."""
    x = plan.to_user(plan.start)
    assert plan.problem.describe is not None
    measures = (record.null_value, record.null_gradient_norm, 0.0, math.inf)
    losses = (costs.lost_messages, costs.repeated_messages)
    row = Row(0, *measures, costs.seconds, costs.bytes, costs.rounds, 0, 0, 0, 0, *losses)
    diagnosis = (
        "cross-validation has not finished, so x is the null model; `resume` continues a run "
        "that has an `output`"
    )
    if status == record.failure:
        diagnosis = (
            "there is no penalty whose fits converged in all folds, so x is the null model; raise "
            "`max_iter`, loosen `tol`, or try `scale` or another method"
        )
        if record.always_overflows:
            diagnosis = (
                "a fold's held-out loss overflows at every penalty, so x is the null model; look "
                "for a row with an extreme value, such as a code for a missing one"
            )
    return Result(
        status=status.value,
        iterations=0,
        objective=row.objective,
        gradient_norm=row.gradient_norm,
        consensus=0.0,
        x=x,
        bytes=costs.bytes,
        rounds=costs.rounds,
        monitor_bytes=costs.monitor_bytes,
        seconds=costs.seconds,
        method=plan.choice.name,
        agents=plan.context.agents,
        ranks=plan.topology.world.size,
        dimension=len(x),
        samples=samples,
        history=as_columns([row]),
        settings=plan.settings,
        timing=costs.timing,
        model=plan.problem.describe(x),
        diagnosis=diagnosis,
        monitor_history=np.array([costs.monitor_bytes]),
        lost_messages=costs.lost_messages,
        repeated_messages=costs.repeated_messages,
    )


def save(
    plan: Plan, output: "Output | None", result: Result, record: Record, path: Continuation | None
) -> None:
    """Write the checkpoint, with the state of any `path` that is under way. Collective."""
    monitor = {_PREFIX + name: value for name, value in vars(record).items()}
    monitor |= {"start": plan.start, **(path.memory() if path else {})}
    transform = stored_form(plan.coordinates.columns) if plan.coordinates else None
    points = plan.start, plan.from_user(result.x)
    fingerprints = np.stack([fingerprint(plan, x) for x in points], axis=1)
    network = plan.context.network
    arrays = _Arrays(path.state if path else None, network.ledger.edge_bytes, fingerprints)
    checkpoint.save(network, output, checkpoint.Header(result, monitor, transform), arrays)


def stored_record(monitor: Mapping[str, Any]) -> Record | None:
    """Return the record in a checkpoint's `monitor`, or None if that is of an ordinary fit."""
    if _PREFIX + "stage" not in monitor:
        return None
    return Record(**{item.name: monitor[_PREFIX + item.name] for item in fields(Record)})


def restore(plan: Plan, earlier: checkpoint.Header, path: Continuation | None) -> Costs:
    """Take any `path` back to the checkpoint, and return what was spent by then. Collective."""
    network = plan.context.network
    assert plan.request.output is not None
    like = _Arrays(path.state if path else None, network.ledger.edge_bytes)
    stored = checkpoint.restore(network.world, plan.request.output, like)
    if path and stored.state:
        path.restore(stored.state, earlier.monitor)
    if network.courier and earlier.links:
        network.courier.restore(earlier.links)
    return Costs.of(earlier.result, stored.edge_bytes)
