"""Setting up a linear model with many columns, of which each agent may touch only a few.

The code for supports is imported only when it is used, so that a narrow fit need not wait for it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.data.limits import MEMORY_HINT
from mpiopt.errors import InputError
from mpiopt.methods.base import AnyMethod
from mpiopt.methods.tracked.lbfgs import TrackedLBFGS
from mpiopt.network.transport.network import Network
from mpiopt.problems.problem import Problem
from mpiopt.solver.choice import Choice
from mpiopt.solver.weighing import SUPPORTS_FROM
from mpiopt.system.memory import available_bytes

if TYPE_CHECKING:
    from mpiopt.methods.supports import SupportedModel
    from mpiopt.problems.glm.singletons import MergedColumns

# An agent's peak memory for each unknown that it holds, which is some twenty vectors.
_BYTES_AN_UNKNOWN = 170
_SAME_START = 1e-12


def uses_supports(
    choice: Choice, problem: Problem, has_common_start: bool, earlier: Mapping[str, Any]
) -> bool:
    """Whether each agent is to hold only its support. A resumed run has `earlier` settings."""
    if not (earlier.get("supports") if earlier else has_common_start):
        return False
    method = choice.method
    if not (type(method) is TrackedLBFGS and method.scaled and choice.mixing == "tree"):
        return False
    return problem.is_ridge_fit and len(problem.x0) >= SUPPORTS_FROM


@dataclass(frozen=True, eq=False)
class WideFit:
    """The form of the chosen method that works on supports, and what it solves.

    `problem` has fewer unknowns than the user's if columns were `merged`, which took `seconds`.
    """

    method: AnyMethod
    problem: Problem
    supports: SupportedModel
    merged: MergedColumns | None
    seconds: float


def wide_fit(
    choice: Choice, problem: Problem, start: Floats, network: Network, earlier: Mapping[str, Any]
) -> WideFit:
    """Set up a run that `uses_supports`. Collective."""
    from mpiopt.methods.supports import SupportedModel
    from mpiopt.methods.tracked.wide import WideLBFGS
    from mpiopt.problems.glm.singletons import merge_singletons

    assert isinstance(choice.method, TrackedLBFGS)
    began = perf_counter()
    merged = None
    if earlier.get("merged_columns", True):
        fewer, merged = merge_singletons(problem, network.owned, network.world.fold)
    # A resumed run takes its start from the file.
    if merged is not None and start.any() and not earlier:
        fewer = replace(fewer, x0=merged.from_user(start))
        # The result of another fit of these data can be merged, but an arbitrary start cannot.
        if not np.allclose(merged.to_user(fewer.x0), start, rtol=_SAME_START, atol=0):
            merged = None
    if merged is not None:
        problem = fewer
    supports = SupportedModel(network, problem)
    return WideFit(WideLBFGS(choice.method), problem, supports, merged, perf_counter() - began)


def check_memory_of_agents(problem: Problem, network: Network, has_supports: bool) -> None:
    """Refuse a fit of data whose agents' vectors would not fit in a rank's memory."""
    if problem.describe is None:
        return
    world = network.world
    available = available_bytes(len(world.cpus_on_host))
    needed = _BYTES_AN_UNKNOWN * len(network.owned) * len(problem.x0)
    if needed > available and has_supports:
        needed = _BYTES_AN_UNKNOWN * sum(int(term.touched().sum()) for term in problem.data_terms)
    if needed > available:
        raise InputError(
            f"the {len(problem.x0):,} coefficients of {len(network.owned)} agents would need "
            f"{needed / 1e9:,.1f} GB on rank {world.rank}, where {available / 1e9:,.1f} GB are "
            f"available; {MEMORY_HINT}"
        )
