"""Refusing a study's mistakes before its first run, without reading data or starting MPI."""

import json
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import cache

from mpiopt.data.limits import MAX_UNKNOWNS
from mpiopt.errors import InputError, MethodError
from mpiopt.methods.registry import REGISTRY
from mpiopt.network.graphs.sources import build_graph
from mpiopt.options.requests import request_of
from mpiopt.problems.synthetic.catalogue import generated_problem
from mpiopt.solver.choice import check_method_request, named_choice, on_one_way_links
from mpiopt.studies.grid import Point

_OF_THE_METHOD = ("method", "options", "mixing", "compress", "dimension")


def check_points(points: Sequence[Point]) -> None:
    """Raise `InputError` for the first run that would be refused."""
    methods_checked: set[str] = set()
    with _importing_users_files():
        for point in points:
            try:
                _check_point(point, methods_checked)
            except (InputError, MethodError) as error:
                raise InputError(f"{point}: {error}") from None


def _check_point(point: Point, methods_checked: set[str]) -> None:
    values = point.values()
    request = request_of(values)
    dimension = values.get("dimension")

    # Checking a user's method runs its file, which should not happen again for every seed.
    method = json.dumps([values.get(keyword) for keyword in _OF_THE_METHOD])
    if method not in methods_checked:
        check_method_request(request, dimension or MAX_UNKNOWNS)
        methods_checked.add(method)
    if "problem" in values:
        _check_generator(values["problem"], dimension, values.get("l2"), values.get("nonconvex"))
    default = request.default_agents(point.ranks)
    agents, is_directed = _graph_facts(request.graph, request.agents, request.weights, default)
    if is_directed and request.method in REGISTRY:
        on_one_way_links(named_choice(request.method, request), os.path.basename(request.graph))
    if point.ranks > agents:
        raise InputError(f"{point.ranks} ranks are too many for {agents} agents")


@contextmanager
def _importing_users_files() -> Iterator[None]:
    """Keep a method's file from disturbing the study's process as it is imported.

    It must not start MPI, for a process that has cannot launch mpirun. It must not print into
    the study's output. And its folder must not stay on the path, where it could hide a library.
    """
    path = list(sys.path)
    os.environ["MPI4PY_RC_INITIALIZE"] = "0"
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        del os.environ["MPI4PY_RC_INITIALIZE"]
        sys.path[:] = path


@cache
def _check_generator(
    name: str, dimension: int | None, l2: float | None, nonconvex: float | None
) -> None:
    # With no agents to draw, this only checks its arguments.
    generated_problem(name, dimension, 1, range(0), 0, l2=l2, nonconvex=nonconvex)


@cache
def _graph_facts(
    graph: str, agents: int | None, weights: str | None, default: int
) -> tuple[int, bool]:
    """Return the number of agents, and whether the graph is directed."""
    built = build_graph(graph, agents, weights=weights, default_agents=default)
    return built.agents, built.is_directed
