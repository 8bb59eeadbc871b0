"""A run with cross-validation: reading the rows, choosing the penalty, and the final fit."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.errors import InputError
from mpiopt.models.inference.requirements import check_data
from mpiopt.models.objectives import identity_of
from mpiopt.models.selection.folds import Folds, make_folds
from mpiopt.models.selection.record import Record
from mpiopt.models.selection.stages import GivenProblem, make_stage, with_penalty, without_warnings
from mpiopt.models.selection.stored import stored_entries
from mpiopt.models.selection.unfinished import stored_record
from mpiopt.models.selection.validation import Validation
from mpiopt.models.training import DataOptions, problem_of
from mpiopt.models.training_rows import TrainingRows, read_rows
from mpiopt.network.transport.failure import Disconnected
from mpiopt.network.transport.network import Network
from mpiopt.solver.choice import named_choice, on_one_way_links
from mpiopt.solver.costs import Costs
from mpiopt.solver.driver import Launch, end_before_the_start, run_launched
from mpiopt.solver.loop import Hooks
from mpiopt.solver.plan import Plan, make_plan
from mpiopt.solver.request import Request
from mpiopt.solver.result import Result, Status
from mpiopt.solver.resume import changes, check_same_run, stored_costs
from mpiopt.system.threads import limited_threads

_log = logging.getLogger("mpiopt")

_UNEQUAL = 100.0  # An imbalance of the features' scales that is worth a warning.


def run_validated(launch: Launch, request: Request, hooks: Hooks) -> Result:
    """Cross-validate, and fit all rows at the best penalty as a plain run would. Collective."""
    options = request.problem
    assert isinstance(options, DataOptions)
    topology, _, earlier = launch
    world = topology.world
    choice = None
    if not (isinstance(request.method, str) and request.method == "auto"):
        # A method that will be refused should not wait for the data.
        choice = named_choice(request.method, request)
    agents = earlier.result.agents if earlier else request.default_agents(world.size)
    network = topology.connect(request.agents, agents)
    if choice is not None and network.layout.is_directed:
        on_one_way_links(choice, topology.description["graph"])
    with options.memory_checked():
        data = read_rows(options, network.agents, network.owned, world.fold)
    # Only the last fit makes a table, and its refusal should not wait for the folds.
    check_data(data, options, len(network.owned), world.fold)

    costs: Costs | None = None
    if earlier:
        _check_same_folds(earlier.result, request, options, data, network)
    if earlier and earlier.result.status == Status.DISCONNECTED and request.links is not None:
        _check_same_links(earlier.result, request)
        return earlier.result
    if earlier and "path_chosen" in (earlier.result.model or {}):
        entries = stored_entries(earlier.result.model or {})
    else:
        folds = make_folds(data, options, network.agents, network.owned, world.fold)
        if earlier and stored_record(earlier.monitor) is None:
            # The graph split in the fit of the null model, before there was a record to keep.
            plan = _plan_of_the_start(launch, request, data, folds, network)
            check_same_run(plan, earlier)
            costs = stored_costs(plan, earlier)
            launch = launch._replace(earlier=None)
        validation = Validation(launch, request, hooks, network, data, folds)
        with limited_threads(world.cores):
            try:
                if result := validation.run(costs):
                    return result
            except Disconnected as error:
                plan = _plan_of_the_start(launch, request, data, folds, network)
                return end_before_the_start(launch, plan, hooks, validation.costs, error)
        entries = _entries(validation, folds, options, warn=world.rank == 0)
        costs = validation.costs
        launch = launch._replace(earlier=None)
        del validation

    chosen = entries["path_chosen"]
    options = replace(options, l2=chosen) if options.cv == "l2" else options
    problem = problem_of(data, options, network.agents, network.owned, world.fold)
    describe = problem.describe
    assert describe is not None
    problem = replace(problem, describe=lambda x: {**describe(x), **entries})
    return run_launched(launch, with_penalty(request, problem, chosen), hooks, costs)


def _check_same_folds(
    earlier: Result, request: Request, options: DataOptions, data: TrainingRows, network: Network
) -> None:
    """Refuse to resume with other rows or folds, of which the stored record could make no sense."""
    then = {**earlier.settings["problem"], "agents": earlier.agents}
    now = {**identity_of(options, data.counts, data.encoding), "agents": network.agents}
    names = ("cv", "folds", "data", "seed", "loss", "intercept", "agents")
    if found := changes((name, then.get(name), now.get(name)) for name in names):
        raise InputError(f"cannot resume {request.output}: {'; '.join(found)}")


def _plan_of_the_start(
    launch: Launch, request: Request, data: TrainingRows, folds: Folds, network: Network
) -> Plan:
    """Return the plan of a plain fit, which reports on a job that has no record. Collective."""
    assert isinstance(request.problem, DataOptions)
    problem = make_stage(data, folds, None, request.problem, network).problem
    with without_warnings():
        return make_plan(launch.topology, replace(request, problem=GivenProblem(problem)), None)


def _check_same_links(earlier: Result, request: Request) -> None:
    if found := changes([("links", earlier.settings["links"], request.links)]):
        raise InputError(f"cannot resume {request.output}: {found[0]}")


def _entries(
    validation: Validation, folds: Folds, options: DataOptions, warn: bool
) -> dict[str, Any]:
    """Choose the penalty, `warn` of any doubt, and return what the model keeps of it."""
    record = validation.record
    losses, _ = record.mean_losses(folds.usable)
    # Of equal losses the first wins, which has the largest penalty.
    best = 0 if np.isnan(losses).all() else int(np.nanargmin(losses))
    if warn:
        for doubt in _doubts(options.cv, record, losses, best):
            _log.warning("%s", doubt)
    entries = record.entries(validation.model, folds.usable, best)
    return entries | (record.site_entries(best) if options.folds == "sites" else {})


def _doubts(name: str, record: Record, losses: Floats, best: int) -> list[str]:
    """Say why the choice of the `best` among the penalties may be a poor one."""
    penalties = record.penalties
    is_known = np.isfinite(losses)
    cause = "a held-out loss overflowed"
    if np.isnan(losses).any():
        cause = f"a fit did not converge ({record.failure})"
    doubts = []
    if lost := int(np.isnan(record.nonzeros).sum()):
        doubts.append(
            f"the path on all rows lacks {lost} of its {len(losses)} fits, since a fit did not "
            f"converge ({record.failure}); their coefficients and `path_fit_loss` are NaN"
        )
    if not name:
        return doubts if is_known.all() else [*doubts, f"there is no held-out loss, since {cause}"]
    if not is_known.all():
        doubts.append(
            f"{np.sum(~is_known)} of the {len(losses)} penalties could not be chosen, since "
            f"{cause}; the largest of them is {penalties[~is_known][0]:.3g}"
        )
    advice = ""
    if record.imbalance > _UNEQUAL:
        advice = "; try `scale`"
        doubts.append(
            f"the features' scales differ by a factor of {record.imbalance:.2g} or more, so "
            f'`{name}` holds back those with small values far more; try `scale="standard"`'
        )
    chosen = f"the best `{name}`, {penalties[best]:.3g},"
    if not is_known[:best].any():
        meaning = advice or ": the features hardly predict new rows"
        doubts.append(f"{chosen} is the largest on the path{meaning}")
    elif not is_known[best + 1 :].any():
        meaning = f", and a smaller one may be better still{advice}"
        doubts.append(f"{chosen} is the least on the path{meaning}")
    return doubts
