"""A whole run, from a request to its result."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpiopt.network.transport.failure import Disconnected
from mpiopt.network.transport.world import World
from mpiopt.solver.costs import Costs
from mpiopt.solver.loop import Hooks, Loop
from mpiopt.solver.plan import Plan, make_plan, require_same_request
from mpiopt.solver.request import Request
from mpiopt.solver.result import Result, Status
from mpiopt.solver.resume import check_same_run, has_no_state, stored_costs
from mpiopt.solver.storage.checkpoint import Header, read_header
from mpiopt.solver.topology import Topology
from mpiopt.system.threads import limited_threads

if TYPE_CHECKING:
    from mpiopt.solver.storage.output import Output

_log = logging.getLogger("mpiopt")

# Freeing a block of this size teaches glibc to keep freed memory. It would otherwise return each
# iteration's temporaries to the kernel, and fault them in again.
_KEPT_BYTES = 30 << 20


class Launch(NamedTuple):
    """A job's graph, its `output` on rank 0, and the header of any `earlier` run to resume."""

    topology: Topology
    output: "Output | None"
    earlier: Header | None


def run_request(
    world: World, request: Request, hooks: Hooks, topology: Topology | None = None
) -> Result:
    """Run `request`, on a session's `topology` or else on the graph that it names. Collective."""
    with launched(world, request, topology) as launch:
        return run_launched(launch, request, hooks)


@contextmanager
def launched(world: World, request: Request, topology: Topology | None) -> Iterator[Launch]:
    """Check the request and its output, and hold what its solves need. Collective."""
    if topology is None:
        topology = Topology(world, request.agents, request.graph, request.weights, request.seed)
    require_same_request(world, request)
    topology.set_faults(request.links, request.seed)
    with ExitStack() as stack:
        # Overflow is reported once, as a status, and not as a warning from every rank.
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(limited_threads(world.cores))
        np.empty(_KEPT_BYTES, np.uint8)

        output = None
        if request.output is not None and world.rank == 0:
            from mpiopt.solver.storage.output import Output

            output = Output(request.output, request.resume or request.overwrite)
            stack.callback(output.release)
            # Loading h5py from a busy file system must not delay the write before a time limit.
            import_module("mpiopt.solver.storage.result_file")
        earlier = None
        if request.resume and request.output:
            earlier = read_header(world, request.output)
        # A run that is resumed may have nothing left to write.
        if output and not earlier:
            output.require_replaceable()
        yield Launch(topology, output, earlier)


def run_launched(
    launch: Launch, request: Request, hooks: Hooks, spent: Costs | None = None
) -> Result:
    """Run `request` as the last solve of a `launch`, after any that have `spent`. Collective."""
    topology, output, earlier = launch
    world = topology.world
    plan = make_plan(topology, request, earlier)
    # Setting up may have loaded another BLAS, such as SciPy's.
    with limited_threads(world.cores):
        if earlier:
            check_same_run(plan, earlier)
            is_over = _is_over(plan, earlier)
            if world.rank == 0:
                what = "nothing to do: %s ended at" if is_over else "resuming %s from"
                _log.info(f"{what} iteration %d", request.output, earlier.result.iterations)
            if is_over:
                return earlier.result

        if earlier and has_no_state(earlier):
            spent = stored_costs(plan, earlier)
            earlier = None

        hooks.announce(plan)
        try:
            with plan.context.network.without_faults() if earlier else nullcontext():
                loop = Loop(plan, output, hooks, earlier, spent)
        except Disconnected as error:
            return end_before_the_start(launch, plan, hooks, spent, error)
        # The file is claimed last, so that a run that is refused disturbs no other.
        world.on_root(output.take if output else lambda: None)
        return loop.run()


def end_before_the_start(
    launch: Launch, plan: Plan, hooks: Hooks, spent: Costs | None, error: Disconnected
) -> Result:
    """Report the start of a run whose graph has split before its first iteration. Collective."""
    from mpiopt.solver.disconnection import before_the_start

    loop = Loop(before_the_start(plan), launch.output, hooks, None, spent)
    launch.topology.world.on_root(launch.output.take if launch.output else lambda: None)
    return loop.end_disconnected(error)


def _is_over(plan: Plan, earlier: Header) -> bool:
    """Whether the stored result would stand as it is under the present limits."""
    result, tol = earlier.result, plan.request.tol
    if result.status == Status.CONVERGED:
        # A file of format 1 has no reason, and its claim has yet to be examined.
        return bool(result.reason) and tol >= result.settings["tol"]
    if result.status == Status.DISCONNECTED:
        return plan.request.links is not None
    same_tol = tol == result.settings["tol"]
    if result.status == Status.MAX_ITER:
        return same_tol and result.iterations >= plan.max_iter
    return result.status == Status.DIVERGED or (result.status == Status.STALLED and same_tol)
