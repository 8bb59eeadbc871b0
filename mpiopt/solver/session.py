"""The ways in from Python: a `Session` for many solves on one network, and `solve` for one.

Importing this module does not start MPI. A pool's workers import the user's script again, and they
are no ranks. That is why some imports here are inside functions.
"""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mpiopt.errors import InputError, RunError, unknown_name
from mpiopt.methods.base import AnyMethod
from mpiopt.problems.objective import Objective
from mpiopt.problems.sources import GivenObjectives
from mpiopt.solver.request import DEFAULT_GRAPH, Request, checked_links, checked_start
from mpiopt.solver.result import Progress, Result
from mpiopt.system.platforms import require_posix

if TYPE_CHECKING:
    from mpiopt.solver.loop import Hooks
    from mpiopt.solver.plan import Plan

_log = logging.getLogger("mpiopt")

Objectives = Callable[[int], Objective] | Sequence[Objective]
Callback = Callable[[Progress], object]

_OF_THE_SESSION = ("agents", "graph", "weights", "comm")
_OF_A_SOLVE = {item.name for item in fields(Request)} - {
    "problem",
    "x0",
    "x0_name",
    *_OF_THE_SESSION,
}


class Session:
    """A graph of agents on which many problems are solved. All its methods are collective.

    The graph, its spectrum, its communicator and the mixers are built once. Use it in a ``with``
    statement, or call `close`. A solve that raises leaves the session usable.

    Parameters
    ----------
    agents
        N. By default the first solve settles it, as `solve` does.
    graph, weights, comm
        As for `solve`.
    links
        The faults of every solve that names no others.
    seed
        The seed of a random graph, and of every solve that names no other.

    Examples
    --------
    >>> with mpiopt.Session(agents=10, graph="ring") as session:
    ...     for objectives in problems:
    ...         x = session.solve(objectives, x).x
    """

    def __init__(
        self,
        *,
        agents: int | None = None,
        graph: Any = DEFAULT_GRAPH,
        weights: str | None = None,
        links: str | None = None,
        seed: int = 0,
        comm: Any = None,
    ) -> None:
        require_posix()
        from mpiopt.network.transport.world import World
        from mpiopt.solver.topology import Topology

        self._world = World(comm)
        self._is_solving = False
        try:
            self._links = checked_links(links)
            self._topology = Topology(self._world, agents, graph, weights, seed)
            if agents is not None:
                self._topology.connect()
        except BaseException as error:
            self._world.close(error)
            raise

    def solve(
        self,
        objectives: Objectives,
        x0: ArrayLike,
        *,
        callback: Callback | None = None,
        **keywords: Any,
    ) -> Result:
        """Minimise the mean of the agents' objectives, as `mpiopt.solve` does.

        It takes the keywords of `mpiopt.solve`, apart from those that the session has fixed:
        `agents`, `graph`, `weights` and `comm`. Counts and times start from zero.
        """
        from mpiopt.solver.driver import run_request

        world = self._world
        if world.closed:
            raise RunError("this session is closed")
        if self._is_solving:
            raise RunError("this session is busy: a solve within a solve needs one of its own")
        self._is_solving = True
        try:
            with world.guard():
                request = self._request(objectives, x0, keywords)
                return run_request(
                    world, request, python_hooks(callback, world.rank), self._topology
                )
        finally:
            self._is_solving = False

    def close(self) -> None:
        """Free the communicators. Closing again does nothing."""
        self._world.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._world.close(error)

    def _request(self, objectives: Objectives, x0: ArrayLike, keywords: dict[str, Any]) -> Request:
        for name in keywords:
            if name in _OF_THE_SESSION:
                raise InputError(f"`{name}` is fixed for the whole session: pass it to Session")
            if name not in _OF_A_SOLVE:
                raise unknown_name("keyword", name, sorted(_OF_A_SOLVE))
        agents = _agent_count(objectives, self._topology.agents)
        start = checked_start(x0, "`x0`")
        if agents is None and start.ndim == 2:
            agents = len(start)
        # For these, None stands for the default.
        for name in ("tol", "options", "l1"):
            if name in keywords and keywords[name] is None:
                del keywords[name]
        keywords.setdefault("seed", self._topology.seed)
        keywords.setdefault("links", self._links)
        problem = GivenObjectives(objectives, start.shape[-1])
        return Request(problem=problem, x0=start, agents=agents, **keywords)


def solve(
    objectives: Objectives,
    x0: ArrayLike,
    *,
    l1: float = 0.0,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    agents: int | None = None,
    graph: Any = DEFAULT_GRAPH,
    weights: str | None = None,
    links: str | None = None,
    method: str | AnyMethod | type[AnyMethod] = "auto",
    options: Mapping[str, object] | None = None,
    mixing: str | None = None,
    compress: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    monitor_every: int | None = None,
    seed: int = 0,
    check_derivatives: bool = False,
    output: str | os.PathLike[str] | None = None,
    checkpoint_every: int | str = "60s",
    resume: bool = False,
    overwrite: bool = False,
    callback: Callback | None = None,
    comm: Any = None,
) -> Result:
    """Minimise F(x) = (1/N) Σ f_i(x), the mean of the agents' objectives. Collective over `comm`.

    Parameters
    ----------
    objectives
        A list with an `Objective` for each agent, or a function from an agent's number to its
        objective. The function is called only on the rank that owns the agent.
    x0
        The start, of shape (d,), or a start for each agent, of shape (N, d).
    l1
        Adds l1 · ‖x‖₁ to F. The entries that it removes are exactly zero.
    lower, upper
        Bounds on x: a number, or one for each entry. No objective is called beyond them, and a
        start beyond them is moved onto them.
    agents
        N. By default the list's length, the number of starts, the graph's size, the number of
        ranks if there are several, or 10.
    graph, weights
        A family such as ``"ring"``, a file, a networkx graph or a weight matrix; and the rule
        for its weights. A ``networkx.DiGraph`` has one-way links.
    links
        Faults to emulate: ``"drop:P"``, ``"outage:P:L"`` or ``"churn:P:L"``.
    method, options, mixing, compress
        One of `method_names` or your own `Method`; its settings; and its mixer and compressor if
        not its own.
    tol, max_iter, max_time, monitor_every
        When to stop (`max_time` in seconds), and how often to measure the progress.
    seed
        The seed of everything random.
    check_derivatives
        Whether to compare the derivatives with finite differences first.
    output, checkpoint_every, resume, overwrite
        The result file, which is also the checkpoint, and how often to write it. An existing
        file is refused unless it is to be resumed or overwritten.
    callback
        Called with the progress at each measurement, on each rank that passes one. Returning
        True on any rank ends the run as ``interrupted``.
    comm
        An mpi4py communicator, by default ``COMM_WORLD``. It is never aborted.

    Returns
    -------
    Result
        The same on every rank. Check its `status`: a run that does not converge does not raise.

    Raises
    ------
    InputError, ObjectiveError, RunError
        On every rank, whichever one met the fault. `comm` is still usable afterwards.
    """
    with Session(agents=agents, graph=graph, weights=weights, seed=seed, comm=comm) as session:
        return session.solve(
            objectives,
            x0,
            l1=l1,
            lower=lower,
            upper=upper,
            links=links,
            method=method,
            options=options,
            mixing=mixing,
            compress=compress,
            tol=tol,
            max_iter=max_iter,
            max_time=max_time,
            monitor_every=monitor_every,
            check_derivatives=check_derivatives,
            output=output,
            checkpoint_every=checkpoint_every,
            resume=resume,
            overwrite=overwrite,
            callback=callback,
        )


def _agent_count(objectives: object, agents: int | None) -> int | None:
    """Return N as far as it is known, where the user or the session has said `agents`."""
    wanted = "a list with an mpiopt.Objective for each agent, or a function that returns them"
    if isinstance(objectives, str | bytes | os.PathLike):
        raise InputError(
            f"objectives must be {wanted}, not the text {objectives!r}; only the command line "
            "takes the name of a problem or of a data file"
        )
    if callable(objectives):
        return agents
    if not isinstance(objectives, Sequence | np.ndarray) or not len(objectives):
        raise InputError(f"objectives must be {wanted}")
    if agents not in (None, len(objectives)):
        raise InputError(f"`agents` is {agents}, but there are {len(objectives)} objectives")
    return len(objectives)


def python_hooks(callback: Callback | None, rank: int) -> "Hooks":
    """Log what ``auto`` chose, and let `callback` watch the run and end it."""
    from mpiopt.solver.loop import Hooks

    if not (callback is None or callable(callback)):
        raise InputError(f"`callback` must be a function, not {callback!r}")
    wants_to_stop = False

    def announce(plan: "Plan") -> None:
        if plan.choice.reason and rank == 0:
            _log.info("%s", plan.choice.reason)

    def watch(progress: Progress) -> None:
        nonlocal wants_to_stop
        assert callback is not None
        answer = callback(progress)
        # A callback that ends in ``file.write(...)`` returns a count, which means nothing.
        if answer is True or answer is np.True_:
            wants_to_stop = True

    if callback is None:
        return Hooks(announce)
    return Hooks(announce, watch, lambda: wants_to_stop, watch_interrupts=True)
