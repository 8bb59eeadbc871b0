"""Making sure that a checkpoint belongs to the run that wants to continue it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiopt.arrays import Floats, Ints, norm
from mpiopt.errors import InputError
from mpiopt.solver.costs import Costs
from mpiopt.solver.plan import Plan
from mpiopt.solver.result import Status
from mpiopt.solver.storage.checkpoint import Header, restore

_BINDING = ("agents", "dimension", "method", "mixing", "compress", "seed", "links")
_SAME_OBJECTIVE = 1e-9  # other hardware may round differently
_EXCERPT = 70  # The most characters of a value that a message shows.


@dataclass(frozen=True, eq=False)
class _Stored:
    fingerprint: Floats


@dataclass(frozen=True, eq=False)
class _Traffic:
    edge_bytes: Ints


def fingerprint(plan: Plan, x: Floats) -> Floats:
    """Return each local agent's value and gradient norm at the method's point x, shape (a, 2).

    A function cannot be compared, but this tells whether it is still the same one. A checkpoint
    holds it for the start and for the result, in an array of shape (a, 2, 2).
    """
    pairs: Iterable[tuple[float, Floats]]
    if supports := plan.context.supports:
        losses = supports.at(supports.tree.local(x))
        pairs = zip(losses.values, supports.terms.gradients(losses), strict=True)
    else:
        pairs = (agent.value_and_gradient(x) for agent in plan.context.objectives.agents)
    return np.array([(value, norm(gradient)) for value, gradient in pairs])


def check_same_run(plan: Plan, header: Header) -> None:
    """Refuse other data, another graph or other method settings, naming them. Collective."""
    path = plan.request.output
    world = plan.context.network.world
    assert path is not None
    settings = {"links": None, **header.result.settings}
    if header.result.status == Status.DISCONNECTED and plan.request.links is None:
        # Mending the links is the way to finish such a run.
        settings["links"] = None
    if differences := _differences(settings, plan.settings):
        raise InputError(f"cannot resume {path}: {'; '.join(differences)}")
    if has_no_state(header):
        # A wide fit's fingerprint would need the supports, which it may never have found.
        return
    points = header.monitor["start"], plan.from_user(header.result.x)
    now = np.stack([fingerprint(plan, x) for x in points], axis=1)
    then = restore(world, path, _Stored(now)).fingerprint
    size = abs(np.nan_to_num(then, posinf=0.0, neginf=0.0)).sum(axis=1, keepdims=True)
    changed = np.isfinite(then) & ~(abs(now - then) <= _SAME_OBJECTIVE * size)
    for row in np.flatnonzero(changed.any(axis=(1, 2))):
        agent = plan.context.network.owned[row]
        raise InputError(f"cannot resume {path}: the objective or data of agent {agent} differs")
    world.roll_call()


def has_no_state(header: Header) -> bool:
    """Whether the graph split before the first iteration, so that the method has to start anew."""
    return header.result.status == Status.DISCONNECTED and header.result.iterations == 0


def stored_costs(plan: Plan, header: Header) -> Costs:
    """Return what the run of a checkpoint has spent. Collective."""
    network = plan.context.network
    assert plan.request.output is not None
    stored = restore(network.world, plan.request.output, _Traffic(network.ledger.edge_bytes))
    return Costs.of(header.result, stored.edge_bytes)


def changes(settings: Iterable[tuple[str, Any, Any]]) -> list[str]:
    """Describe those of the `settings` that differ. Each is a name, its old value and its new."""
    return [_change(name, repr(old), repr(new)) for name, old, new in settings if old != new]


def _differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    pairs = [(name, then[name], now[name]) for name in _BINDING]
    for group in ("problem", "options") if then["method"] == now["method"] else ("problem",):
        # A setting that the earlier release did not have cannot have been changed.
        names = then[group] if group == "options" else then[group] | now[group]
        pairs += [(name, then[group].get(name), now[group].get(name)) for name in names]
    # The problem repeats the seed and the dimension, so a change of these would be named twice.
    found = list(dict.fromkeys(changes(pairs)))
    other_weights = then["weights_named"] != now["weights_named"] and now["mixing"] == "chebyshev"
    if then["graph_digest"] != now["graph_digest"] or other_weights:
        found.append(f"the graph or its weights differ (was {then['graph']}, now {now['graph']})")
    return found


def _change(name: str, old: str, new: str) -> str:
    """Say how a value has changed. Of a long one, show the place where it first differs."""
    start = 0
    if max(len(old), len(new)) > _EXCERPT:
        pairs = enumerate(zip(old, new, strict=False))
        first_difference = next((place for place, (a, b) in pairs if a != b), 0)
        start = max(0, first_difference - _EXCERPT // 2)
    return f"{name} was {_excerpt(old, start)} and is now {_excerpt(new, start)}"


def _excerpt(text: str, start: int) -> str:
    stop = start + _EXCERPT
    before = "..." if start else ""
    after = "..." if stop < len(text) else ""
    return before + text[start:stop] + after
