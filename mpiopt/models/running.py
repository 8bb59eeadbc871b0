"""A run as the front ends start it: one solve, or the many that cross-validation takes."""

from mpiopt.network.transport.world import World
from mpiopt.solver.driver import launched, run_request
from mpiopt.solver.loop import Hooks
from mpiopt.solver.request import Request
from mpiopt.solver.result import Result
from mpiopt.solver.topology import Topology


def run_fit(
    world: World, request: Request, hooks: Hooks, topology: Topology | None = None
) -> Result:
    """Run `request`, on a session's `topology` or else on the graph that it names. Collective."""
    # Only `DataOptions` has folds. A run without data should not wait for its imports.
    if not getattr(request.problem, "folds", None):
        return run_request(world, request, hooks, topology)
    from mpiopt.models.selection.choice import run_validated

    with launched(world, request, topology) as launch:
        return run_validated(launch, request, hooks)
