"""How a run ends whose graph stays split, and what is said of one that lost messages hold back."""

from dataclasses import dataclass, replace

from mpiopt.arrays import Floats
from mpiopt.errors import first_few
from mpiopt.methods.base import Context, Method
from mpiopt.network.transport.failure import Parts
from mpiopt.solver.plan import Plan
from mpiopt.solver.result import Result, Status

_SHORT_OF_THE_OPTIMUM = (Status.STALLED, Status.MAX_ITER, Status.DIVERGED)
# A method that waits for no message is given up by the stop test, after about this many rounds.
_LASTING_SPLIT = 1000
_AGENTS_NAMED = 12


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


def disconnected(result: Result, parts: Parts, evidence: str) -> Result:
    """Return the `result` of a run whose graph has these `parts`, as the `evidence` shows."""
    named = first_few("{" + first_few(part, _AGENTS_NAMED) + "}" for part in parts)
    split = f"the graph is split into {len(parts)} parts, {named}"
    if len(parts) == 1:
        split = "the graph is in one piece over time, but its links carry too little"
    x = "the last whole iterate" if result.iterations else "the start"
    diagnosis = (
        f"{split}, and {evidence}; x is {x}, and no minimiser; ease `links`, or choose a graph "
        "with more links"
    )
    status = Status.DISCONNECTED.value
    return replace(result, status=status, reason="", parts=parts, diagnosis=diagnosis)


def with_losses_explained(result: Result, plan: Plan) -> Result:
    """Say why a method that goes without its lost messages has missed the optimum, if it has."""
    network = plan.context.network
    goes_without = not (network.resends or plan.context.mixer.exact)
    if not (result.lost_messages and goes_without and result.status in _SHORT_OF_THE_OPTIMUM):
        return result
    assert network.courier is not None
    if result.status != Status.DIVERGED and result.rounds >= _LASTING_SPLIT:
        parts = network.courier.parts_over(_LASTING_SPLIT)
        if len(parts) > 1:
            return disconnected(result, parts, f"has been for {_LASTING_SPLIT:,} rounds or more")

    advice = '`method="auto"` sends them again'
    if result.status == Status.MAX_ITER:
        advice += ", and a higher `max_iter` may help"
    diagnosis = (
        f"the optimum was not reached: {result.lost_messages:,} messages were lost under `links`, "
        f"and {result.method} puts an agent's own value in their place, which can move the point "
        f"that it tends to; {advice}"
    )
    return replace(result, diagnosis=diagnosis)
