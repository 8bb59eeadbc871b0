"""Choosing the method and its parts, and refusing a choice that cannot work. It starts no MPI."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mpiopt.errors import InputError, unknown_name
from mpiopt.methods.base import MEMBERS_IN_WORDS, MIXINGS, AnyMethod
from mpiopt.methods.tracked.lbfgs import TrackedLBFGS
from mpiopt.methods.tracked.newton import TrackedNewton
from mpiopt.methods.user import is_built_in, resolve_method
from mpiopt.network.mixing.compression import LowRank, compressor_named
from mpiopt.solver.request import Request
from mpiopt.solver.weighing import cheaper_than_newton
from mpiopt.system.memory import available_bytes

if TYPE_CHECKING:
    from mpiopt.network.transport.network import Network
    from mpiopt.problems.problem import Problem

# Beyond this dimension, forming and sending a few Hessians costs more than hundreds of gradients.
NEWTON_UP_TO = 1000
_UNCOMPRESSED = ("tracked-newton", "tracked-lbfgs")
_PUSH_SUM = "push-sum"
_COMPRESSED = "tracked-compressed"
_COMPRESSED_DISGREM = "ce-ada-disgrem"
AUTOMATIC = (*_UNCOMPRESSED, _COMPRESSED_DISGREM)  # Whose settings auto takes.
_VECTORS_PER_PROBE = 8  # How many d-vectors an agent holds at its peak for each probe of lowrank.


@dataclass(frozen=True)
class Choice:
    """A method with its mixer and compressor. `reason` says why, if ``auto`` chose."""

    name: str
    method: AnyMethod
    mixing: str
    compress: str
    reason: str = ""


def named_choice(method: object, request: Request) -> Choice:
    """Return `method` with the settings and parts that `request` asks for, or else its own."""
    nonsmooth = request.nonsmooth_option
    if nonsmooth and _compresses(request):
        raise InputError(
            f'`compress="{request.compress}"` cannot be combined with `{nonsmooth}`; leave it out, '
            'or use `method="tracked-lbfgs"`, which sends no Hessians'
        )
    if _compresses(request) and isinstance(method, str) and method in _UNCOMPRESSED:
        method = _COMPRESSED
    name, resolved = resolve_method(method, request.options)
    if nonsmooth and type(resolved) not in (TrackedNewton, TrackedLBFGS):
        raise InputError(
            f"{name} cannot use `{nonsmooth}`: it is a method for smooth problems; only auto, "
            "tracked-newton and tracked-lbfgs take an L1 penalty or bounds"
        )
    traits = resolved.traits
    mixing = request.mixing or traits.mixers[0]
    if mixing == _PUSH_SUM:
        # Over two-way links its weights stay at one, which is gossip.
        mixing = "gossip"
    if mixing not in MIXINGS:
        raise unknown_name("`mixing`", mixing, (*MIXINGS, _PUSH_SUM))
    if mixing not in traits.mixers:
        raise InputError(
            f'{name} cannot use `mixing="{mixing}"`: its update is written for single exchanges '
            f"with the neighbours, so it takes only {' or '.join(traits.mixers)}"
        )
    if traits.compress is None and _compresses(request):
        raise InputError(
            f'{name} cannot use `compress="{request.compress}"`: only the tracked methods and '
            "the disgrem family send Hessians"
        )
    compress = request.compress or traits.compress or "none"
    if name == _COMPRESSED and compress == "none":
        raise InputError(f'{name} cannot use `compress="none"`: that is tracked-newton')
    if name == _COMPRESSED and compress.rstrip(":") == "lowrank":
        # The usual rank of d/5 suits DisGrem, whose steps rest on the compressed matrix alone.
        compress = traits.compress or compress
    return Choice(name, resolved, mixing, compress)


def on_one_way_links(choice: Choice, graph: str) -> Choice:
    """Return the choice as it runs on the directed `graph`, or refuse one that cannot."""
    mixers = choice.method.traits.one_way_mixers(compresses=choice.compress != "none")
    # What a user's method needs shows only in its calls, which are checked.
    if choice.mixing not in mixers and is_built_in(choice.method):
        other_way = ', or give it `mixing="tree"`' if "tree" in mixers else ""
        raise InputError(
            f"{choice.name} needs two-way links, and the graph ({graph}) is directed; use auto, "
            f"push-diging or push-pull{other_way}"
        )
    return choice if choice.mixing == "tree" else replace(choice, mixing=_PUSH_SUM)


def proximal_form(choice: Choice) -> AnyMethod:
    """Return the chosen tracked method as it runs with an L1 penalty or bounds."""
    from mpiopt.methods.tracked.proximal_lbfgs import ProximalLBFGS
    from mpiopt.methods.tracked.proximal_newton import ProximalNewton

    form = ProximalNewton if isinstance(choice.method, TrackedNewton) else ProximalLBFGS
    return form(**vars(choice.method))


def resumed_choice(earlier: Mapping[str, Any], request: Request) -> Choice:
    """Return what auto chose for the run with the settings `earlier`, which is being resumed."""
    method = earlier["method"]
    if earlier["compress"] == "none" and method != "tracked-newton":
        # The problem is one whose Hessian auto does not send, whatever `compress` says.
        request = replace(request, compress=None)
    return named_choice(method, request)


def automatic_choice(
    request: Request, network: Network, problem: Problem, offers: frozenset[str]
) -> Choice:
    """Pick the method for a problem whose objectives all have `offers`. Collective."""
    dimension = len(problem.x0)
    if _compresses(request):
        choice, why = _compressed_choice(request, network, dimension, offers)
    elif why := _against_newton(request, network, dimension, offers):
        choice = named_choice("tracked-lbfgs", request)
    else:
        choice = named_choice("tracked-newton", request)
        why = f"the objective has a Hessian, and d = {dimension} is small enough"
        # Settings of Newton's method ask for it, and so does `compress="none"`.
        is_open = not request.options and request.compress is None
        on_tree = choice.mixing == "tree"
        fold = network.world.fold
        if is_open and (cheaper := cheaper_than_newton(problem, network.agents, on_tree, fold)):
            choice = named_choice(cheaper.method, request)
            why = cheaper.reason
    if network.layout.is_directed:
        choice = on_one_way_links(choice, network.from_graph(lambda graph: graph.description))
    if request.mixing is None and choice.mixing == "tree":
        edges = network.agents - 1
        height = network.layout.in_tree.height
        why += f"; exact sums over {edges} edges, {height} deep, are the cheapest mixing"
    return replace(choice, reason=f"auto chose {choice.name} with {choice.mixing} mixing: {why}")


def check_choice(choice: Choice, network: Network, dimension: int, offers: frozenset[str]) -> None:
    """Refuse a method that needs more than the objectives offer or memory holds. Collective."""
    _check_needs(choice, dimension, offers)
    if shortage := _memory_shortage(choice, network, dimension, offers):
        raise InputError(f"{choice.name} {shortage}; tracked-lbfgs needs only O(d) memory")


def check_method_request(request: Request, dimension: int) -> None:
    """Refuse a method, settings or parts that no problem of this `dimension` could run with."""
    if request.compress is not None:
        compressor_named(request.compress, dimension)
    # What auto chooses depends on the problem, so its settings need only suit one candidate.
    candidates = AUTOMATIC if request.method == "auto" else (request.method,)
    refusals = []
    for method in candidates:
        try:
            named_choice(method, request)
            return
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def _compresses(request: Request) -> bool:
    return request.compress not in (None, "none")


def _compressed_choice(
    request: Request, network: Network, dimension: int, offers: frozenset[str]
) -> tuple[Choice, str]:
    """Return auto's choice where `compress` is given, and why. Collective."""
    try:
        choice = named_choice(_COMPRESSED, request)
    except InputError as refusal:
        try:
            choice = named_choice(_COMPRESSED_DISGREM, request)
        except InputError:
            raise refusal from None
        check_choice(choice, network, dimension, offers)
        return choice, "`compress` is given with settings of that method"
    _check_needs(choice, dimension, offers)
    if dimension > NEWTON_UP_TO and not choice.compress.startswith("lowrank"):
        why = f"d = {dimension} is too many unknowns for {choice.compress}, unlike for lowrank"
    elif shortage := _memory_shortage(choice, network, dimension, offers):
        why = f"{choice.compress} {shortage}"
    else:
        return choice, f"it sends Hessians as {choice.compress}"
    fallback = named_choice("tracked-lbfgs", replace(request, compress=None))
    return fallback, f"{why}, so no Hessian is sent"


def _check_needs(choice: Choice, dimension: int, offers: frozenset[str]) -> None:
    """Refuse a method that needs more than the objectives offer."""
    if _probes(choice, dimension, offers):
        return
    for need in choice.method.traits.needs:
        if need not in offers:
            raise InputError(
                f"{choice.name} needs {MEMBERS_IN_WORDS[need]}, which the objective does not "
                "offer; tracked-lbfgs needs only values and gradients"
            )


def _probes(choice: Choice, dimension: int, offers: frozenset[str]) -> int:
    """Return the number of products that the method takes in place of a Hessian, or else 0."""
    if choice.name != _COMPRESSED:
        return 0
    # Most runs do not compress, and should not wait for this import.
    from mpiopt.methods.tracked.compressed import TrackedCompressed

    method = choice.method
    compressor = compressor_named(choice.compress, dimension)
    if isinstance(method, TrackedCompressed) and isinstance(compressor, LowRank):
        return compressor.rank * method.is_matrix_free(compressor, dimension, offers)
    return 0


def _against_newton(
    request: Request, network: Network, dimension: int, offers: frozenset[str]
) -> str:
    """Say why ``tracked-newton`` does not suit the problem, or nothing. Collective."""
    if "hessian" not in offers:
        return "the objective has no Hessian"
    if dimension > NEWTON_UP_TO:
        return f"d = {dimension} is too many unknowns to send Hessians"
    # The settings may be meant for the other method, and do not change the memory.
    newton = named_choice("tracked-newton", replace(request, options={}))
    shortage = _memory_shortage(newton, network, dimension, offers)
    return shortage and f"tracked-newton {shortage}"


def _memory_shortage(
    choice: Choice, network: Network, dimension: int, offers: frozenset[str]
) -> str:
    """Say how the method's matrices overflow some rank's memory, or nothing. Collective."""
    traits, world = choice.method.traits, network.world
    own = len(network.owned)
    if choice.mixing == "tree":
        pool = own + network.layout.in_tree.most_children
    else:
        pool = network.weights.shape[1]
    needed = 8.0 * dimension**2 * (traits.matrices * own + traits.pooled_matrices * pool)
    if probes := _probes(choice, dimension, offers):
        needed = 8.0 * dimension * probes * _VECTORS_PER_PROBE * max(own, pool)
    shares = world.allgather((needed, available_bytes(len(world.cpus_on_host))))
    needed, available = max(shares, key=lambda share: share[0] - share[1])
    if needed <= available:
        return ""
    return (
        f"would need {needed / 1e9:,.1f} GB on a rank for d = {dimension}, "
        f"where {available / 1e9:,.1f} GB are available"
    )
