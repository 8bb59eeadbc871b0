"""How a run ends whose graph stays split, and what is said of one that lost messages hold back."""

from dataclasses import dataclass, replace

from mpiopt.arrays import Floats
from mpiopt.errors import first_few
from mpiopt.methods.base import Context, Method
from mpiopt.network.transport.failure import Disconnected
from mpiopt.solver.plan import Plan
from mpiopt.solver.result import Result, Status

_SHORT_OF_THE_OPTIMUM = (Status.STALLED, Status.MAX_ITER, Status.DIVERGED)


@dataclass(frozen=True)
class _Start:
    x: Floats


class _NotStarted(Method[_Start]):
    """Holds the agents' starts, so that the monitor can measure them."""

    def init(self, context: Context, x: Floats) -> _Start:
        return _Start(x)

    def step(self, context: Context, state: _Start, iteration: int) -> _Start:
        return state


def before_the_start(plan: Plan) -> Plan:
    """Return the plan that reports on a run whose method could not even begin."""
    return replace(plan, method=_NotStarted(), context=replace(plan.context, supports=None))


def with_parts(result: Result, error: Disconnected) -> Result:
    """Add to the `result` of a disconnected run where its graph is split."""
    parts = first_few("{" + first_few(part, 12) + "}" for part in error.parts)
    split = f"the graph is split into {len(error.parts)} parts, {parts}"
    if len(error.parts) == 1:
        split = "the graph is whole too seldom"
    x = "the last whole iterate" if result.iterations else "the start"
    diagnosis = (
        f"{split}, and {error} after {error.waited:,} rounds; x is {x}, and no minimiser; "
        "ease `links`, or choose a graph with more links"
    )
    return replace(result, parts=error.parts, diagnosis=diagnosis)


def blamed_on_losses(plan: Plan, status: Status) -> str:
    """Explain a run that has missed the optimum while it went without its lost messages."""
    network = plan.context.network
    goes_without = not (network.resends or plan.context.mixer.exact)
    if not (network.ledger.lost and goes_without and status in _SHORT_OF_THE_OPTIMUM):
        return ""
    advice = '`method="auto"` sends them again'
    if status == Status.MAX_ITER:
        advice += ", and a higher `max_iter` may help"
    return (
        f"the optimum was not reached: {network.ledger.lost:,} messages were lost under `links`, "
        f"and {plan.choice.name} puts an agent's own value in their place, which can move the "
        f"point that it tends to; {advice}"
    )
