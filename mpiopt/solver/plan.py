"""Setting up a run: the problem, the start and the method, each checked on every rank."""

import json
import logging
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.errors import InputError, ObjectiveError
from mpiopt.methods.base import AnyMethod, Context
from mpiopt.methods.records import record_of
from mpiopt.methods.settings import setting_values
from mpiopt.methods.tracked.trust_region import TrackedMethod
from mpiopt.methods.user import CheckedMethod, is_built_in
from mpiopt.network.mixing.compression import compressor_named
from mpiopt.network.transport.network import Network
from mpiopt.network.transport.world import World
from mpiopt.problems.evaluation import AgentObjective, ObjectiveBlock
from mpiopt.problems.glm.coordinates import (
    Coordinates,
    collinearity_warning,
    column_spreads,
    column_transform,
    from_stored_form,
    in_coordinates,
    unknowns_by_column,
)
from mpiopt.problems.problem import Problem
from mpiopt.solver.choice import (
    Choice,
    automatic_choice,
    check_choice,
    named_choice,
    on_one_way_links,
    proximal_form,
    resumed_choice,
)
from mpiopt.solver.constraints import scaled_bounds_warning, with_nonsmooth
from mpiopt.solver.request import Request
from mpiopt.solver.storage.checkpoint import Header
from mpiopt.solver.topology import Topology, digest, require_same
from mpiopt.solver.wide_fits import WideFit, check_memory_of_agents, uses_supports, wide_fit

_log = logging.getLogger("mpiopt")


@dataclass(frozen=True, eq=False)
class Plan:
    """A run that is ready to start, on one rank.

    Attributes
    ----------
    method
        What the loop calls: the choice's method, inside checks if it is the user's own, or its
        form for supports or for a nonsmooth term.
    coordinates, wide
        Either may map the method's unknowns to the user's. If neither does, those are the same.
    start, starts
        The mean of all agents' starts, of shape (d,), and the local agents' own, of shape (a, d),
        in the method's coordinates. The second is a read-only view.
    spreads
        The standard deviation of each column of a linear model that may have no minimiser.
    settings
        What the result file records of the run.
    """

    request: Request
    topology: Topology
    problem: Problem
    choice: Choice
    method: AnyMethod
    context: Context
    coordinates: Coordinates | None
    wide: WideFit | None
    start: Floats
    starts: Floats
    spreads: Floats | None
    max_iter: int
    monitor_every: int
    settings: dict[str, Any]

    def to_user(self, z: Floats) -> Floats:
        """Return the method's point z as a new array in the user's coordinates. Collective."""
        if self.wide and self.wide.merged:
            return self.wide.merged.to_user(z)
        return z.copy() if self.coordinates is None else self.coordinates.to_user(z)

    def from_user(self, x: Floats) -> Floats:
        """Undo `to_user`. Collective."""
        if self.wide and self.wide.merged:
            return self.wide.merged.from_user(x)
        return _within_bounds(
            self.problem, self.coordinates.from_user(x) if self.coordinates else x
        )


def make_plan(topology: Topology, request: Request, resumed: Header | None) -> Plan:
    """Set everything up, or raise on bad input. Collective.

    If a run is being `resumed`, its agent count and its method stand in for defaults, which may
    depend on the ranks and the memory at hand.
    """
    earlier = resumed.result.settings if resumed else {}
    world = topology.world
    is_automatic = isinstance(request.method, str) and request.method == "auto"
    # The method comes first, so that a misspelt name does not wait for the data.
    choice = None
    if not is_automatic:
        choice = named_choice(request.method, request)
    elif earlier.get("auto"):
        choice = resumed_choice(earlier, request)

    default_agents = earlier.get("agents") or request.default_agents(world.size)
    network = topology.connect(request.agents, default_agents)
    if choice is not None and network.layout.is_directed:
        choice = on_one_way_links(choice, topology.description["graph"])
    problem = request.problem.build(network.agents, network.owned, world.fold)
    problem = with_nonsmooth(problem, request)
    if world.rank == 0 and (warning := scaled_bounds_warning(problem)):
        _log.warning("%s", warning)
    spreads = None
    if problem.describe is not None and not problem.has_minimiser:
        spreads = column_spreads(problem, world.fold)
    x0 = _within_bounds(problem, start_of(request, problem, network.agents))
    require_same(world, {"x0": digest(x0), "method": _method_in_brief(choice)})
    start = x0 if x0.ndim == 1 else _within_bounds(problem, x0.mean(axis=0))
    dimension = len(start)
    starts = np.broadcast_to(x0, (network.agents, dimension))[_rows(network)]
    objectives = objectives_of(problem, network, dimension)
    if request.check_derivatives:
        from mpiopt.problems.derivatives import check_derivatives

        for agent, objective, x in zip(network.owned, problem.objectives, starts, strict=True):
            check_derivatives(objective, agent, x.copy(), request.seed, problem.nonsmooth)

    local_offers = frozenset.intersection(*(agent.offers for agent in objectives.agents))
    offers = frozenset.intersection(*world.allgather(local_offers))
    if choice is None:
        choice = automatic_choice(request, network, problem, offers)
    else:
        check_choice(choice, network, dimension, offers)
    problem, coordinates = _conditioned(problem, choice, network, resumed)
    if coordinates is not None:
        objectives = objectives_of(problem, network, dimension)
        start = _within_bounds(problem, coordinates.from_user(start))
        moved = [coordinates.from_user(x) for x in starts] if x0.ndim == 2 else [start]
        starts = np.broadcast_to(_within_bounds(problem, np.array(moved)), starts.shape)

    method = choice.method if is_built_in(choice.method) else CheckedMethod(choice.method)
    if problem.nonsmooth:
        method = proximal_form(choice)
    wide = None
    # A support follows one tree, and a directed graph has two.
    if not network.layout.is_directed and uses_supports(choice, problem, x0.ndim == 1, earlier):
        wide = wide_fit(choice, problem, start, network, earlier)
        method = wide.method
        problem = wide.problem
    if wide and wide.merged:
        start = problem.x0
        starts = np.broadcast_to(start, (len(starts), len(start)))
        objectives = objectives_of(problem, network, len(start))
    check_memory_of_agents(problem, network, wide is not None)
    network.resends = method.traits.resends
    context = Context(
        objectives=objectives,
        network=network,
        compressor=compressor_named(choice.compress, dimension),
        mixer=topology.mixer(choice.mixing),
        offers=offers,
        seed=request.seed,
        common_start=x0.ndim == 1,
        supports=wide.supports if wide else None,
        nonsmooth=problem.nonsmooth,
    )

    max_iter = method.traits.max_iter if request.max_iter is None else request.max_iter
    monitor_every = request.monitor_every or method.traits.monitor_every
    settings = {
        "method": choice.name,
        "auto": is_automatic,
        "options": setting_values(choice.method),
        "mixing": choice.mixing,
        "compress": choice.compress,
        "supports": wide is not None,
        "merged_columns": bool(wide and wide.merged),
        "agents": network.agents,
        **topology.description,
        "links": request.links,
        "dimension": dimension,
        "problem": dict(problem.identity),
        "seed": request.seed,
        "tol": request.tol,
        "max_iter": max_iter,
        "max_time": request.max_time,
        "monitor_every": monitor_every,
    }
    return Plan(
        request=request,
        topology=topology,
        problem=problem,
        choice=choice,
        method=method,
        context=context,
        coordinates=coordinates,
        wide=wide,
        start=start,
        starts=starts,
        spreads=spreads,
        max_iter=max_iter,
        monitor_every=monitor_every,
        settings=record_of(settings),
    )


def check_start(objectives: ObjectiveBlock, starts: Floats) -> None:
    """Raise if an agent's value or gradient is not finite at its row of `starts`."""
    for agent, x in zip(objectives.agents, starts, strict=True):
        value, gradient = agent.value_and_gradient(x)
        for what, found in ("value", np.array([value])), ("gradient", gradient):
            bad = found[~np.isfinite(found)]
            if len(bad):
                kind = "NaN" if np.isnan(bad[0]) else "infinite"
                raise ObjectiveError(
                    f"agent {agent.agent}: its {what} is {kind} at the start; try another `x0`"
                )


def require_same_request(world: World, request: Request) -> None:
    """Refuse ranks that were called with different keywords. Collective.

    The graph, the start and the method are compared where they are resolved.
    """
    names = [item.name for item in fields(request)]
    elsewhere = ("problem", "x0", "x0_name", "graph", "method", "options", "output")
    given = {name: repr(getattr(request, name)) for name in names if name not in elsewhere}
    for name, bound in ("lower", request.lower), ("upper", request.upper):
        if isinstance(bound, np.ndarray):
            given[name] = f"{len(bound)} numbers with {digest(bound)}"
    given["output"] = str(request.output)
    given["options"] = json.dumps(record_of(dict(request.options)), sort_keys=True)
    require_same(world, given)


def start_of(request: Request, problem: Problem, agents: int) -> Floats:
    """Return the start in shape (d,) if all agents share it, and else in shape (N, d)."""
    x0 = request.x0
    if x0 is None:
        return problem.x0
    if x0.shape[-1] != len(problem.x0):
        raise InputError(
            f"{request.x0_name} has {x0.shape[-1]} entries, and the problem {len(problem.x0)} "
            "unknowns"
        )
    if x0.ndim == 1:
        return x0
    if len(x0) != agents:
        raise InputError(
            f"{request.x0_name} must be a vector, or have a row for each of the {agents} agents, "
            f"but its shape is {x0.shape}"
        )
    return x0[0] if (x0 == x0[0]).all() else x0


def _within_bounds(problem: Problem, x: Floats) -> Floats:
    return problem.nonsmooth.project(x) if problem.nonsmooth else x


def _conditioned(
    problem: Problem, choice: Choice, network: Network, resumed: Header | None
) -> tuple[Problem, Coordinates | None]:
    """Give the tracked methods a linear model in well-conditioned coordinates. Collective.

    Every other method keeps the user's coordinates, and so its published iterates.
    """
    if problem.describe is None:
        return problem, None
    if resumed is not None:
        # The state is in the stored coordinates. A file that does not fit is refused later.
        is_same_size = resumed.result.dimension == len(problem.x0)
        if resumed.coordinates is None or not is_same_size:
            return problem, None
        columns = from_stored_form(resumed.coordinates)
        if len(columns.sizes) != unknowns_by_column(problem).shape[1]:
            return problem, None
        return in_coordinates(problem, columns)

    is_tracked = isinstance(choice.method, TrackedMethod)
    if not is_tracked and problem.identity["l2"] > 0:
        return problem, None
    columns = column_transform(problem, network.agents, network.world.fold)
    if network.world.rank == 0 and columns.is_redundant.any():
        _log.warning("%s", collinearity_warning(problem, columns))
    if not is_tracked or columns.is_identity:
        return problem, None
    return in_coordinates(problem, columns)


def _rows(network: Network) -> slice:
    return slice(network.owned.start, network.owned.stop)


def objectives_of(problem: Problem, network: Network, dimension: int) -> ObjectiveBlock:
    """Return what a method evaluates of this rank's part of the `problem`."""
    pairs = zip(problem.objectives, network.owned, strict=True)
    bounds = problem.nonsmooth
    return ObjectiveBlock([AgentObjective(each, agent, dimension, bounds) for each, agent in pairs])


def _method_in_brief(choice: Choice | None) -> str:
    if choice is None:
        return "auto"
    if is_built_in(choice.method):
        return choice.name
    return f"{choice.name} with {json.dumps(record_of(setting_values(choice.method)))}"
