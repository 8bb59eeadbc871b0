"""The names of the built-in methods, and where each is defined.

Each module named here ends with a table ``METHODS`` of its methods. It is imported only when one
of them is asked for, so listing the names does not even import NumPy.

To add a method, give it a line in its module's table and one in `REGISTRY`.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from mpiopt.errors import unknown_name

if TYPE_CHECKING:
    from mpiopt.methods.base import AnyMethod


class Entry(NamedTuple):
    """A method's module within this package, and how ``mpiopt methods`` describes it.

    `paper` is the short name of the paper whose description the code follows. For a baseline,
    that may be a later paper than the one that introduced it.
    """

    module: str
    paper: str
    summary: str


_DISGREM = "published.disgrem"
_TRACKING = "published.tracking"
_LOCAL_UPDATES = "published.local_updates"
_PUSH = "published.push"
_DPDM = "published.dpdm"
_PRIMAL_DUAL = "published.primal_dual"

REGISTRY = {
    "tracked-newton": Entry(
        "tracked.newton", "mpiopt", "Newton's method on a tracked model; needs no tuning"
    ),
    "tracked-lbfgs": Entry(
        "tracked.lbfgs", "mpiopt", "limited-memory quasi-Newton on the tracked gradient"
    ),
    "tracked-compressed": Entry(
        "tracked.compressed", "mpiopt", "tracked-lbfgs preconditioned by a compressed Hessian"
    ),
    "disgrem": Entry(_DISGREM, "DisGrem", "regularised Newton with a tracked Hessian"),
    "ada-disgrem": Entry(_DISGREM, "DisGrem", "disgrem with adaptive M"),
    "ce-disgrem": Entry(_DISGREM, "DisGrem", "disgrem with compressed Hessians"),
    "ce-ada-disgrem": Entry(_DISGREM, "DisGrem", "compressed and adaptive"),
    "udna": Entry(_TRACKING, "UDNA", "gradient tracking with any mixing and direction rule"),
    "udna-sr1": Entry(_TRACKING, "UDNA", "memoryless SR1"),
    "udna-bfgs": Entry(_TRACKING, "UDNA", "memoryless BFGS"),
    "udna-dk": Entry(_TRACKING, "UDNA", "corrected quasi-Newton of Dai-Kou type"),
    "udna-hz": Entry(_TRACKING, "UDNA", "corrected quasi-Newton of Hager-Zhang type"),
    "diging": Entry(_TRACKING, "UDNA", "gradient tracking in one round"),
    "atc-gt": Entry(_TRACKING, "UDNA", "gradient tracking that steps, then mixes"),
    "semi-atc-gt": Entry(_TRACKING, "UDNA", "atc-gt for x, diging for the tracker"),
    "dqn": Entry(_TRACKING, "UDNA", "dense BFGS, with mixed directions"),
    "dgm-bb-c": Entry(_TRACKING, "UDNA", "Barzilai-Borwein steps, several rounds"),
    "dsg": Entry(_TRACKING, "UDNA", "spectral gradient steps"),
    "adadqn": Entry(_LOCAL_UPDATES, "AdaDQN", "fixed-dqn that saves steps and messages"),
    "fixed-dqn": Entry(_LOCAL_UPDATES, "AdaDQN", "several local BFGS steps, then several rounds"),
    "gta": Entry(_LOCAL_UPDATES, "AdaDQN", "several local gradient steps, then several rounds"),
    "dpdm": Entry(_DPDM, "DPDM", "primal-dual with BFGS and a dual correction"),
    "gdpdm": Entry(_DPDM, "DPDM", "dpdm with several primal steps"),
    "gdpdm-plus": Entry(_DPDM, "DPDM", "gdpdm that ends them early"),
    "newton-tracking": Entry(_PRIMAL_DUAL, "DPDM", "primal-dual local Newton"),
    "vr-lbfgs": Entry(_TRACKING, "VR-QN", "damped L-BFGS on SVRG gradients"),
    "vr-dfp": Entry(_TRACKING, "VR-QN", "damped, regularised DFP on SVRG gradients"),
    "gt-svrg": Entry(_TRACKING, "VR-QN", "diging on SVRG gradients"),
    "gt-saga": Entry(_TRACKING, "VR-QN", "diging on SAGA gradients"),
    "extra": Entry(_PRIMAL_DUAL, "EXTRA", "gradient steps with a correction"),
    "dqm": Entry(_PRIMAL_DUAL, "DQM", "ADMM on quadratic models"),
    "esom": Entry(_PRIMAL_DUAL, "ESOM", "multipliers, with a truncated Newton step"),
    "sonata": Entry(_TRACKING, "SONATA", "proximal local Newton on a tracked gradient"),
    "network-giant": Entry(_TRACKING, "Network-GIANT", "local Newton on a tracked gradient"),
    "push-diging": Entry(_PUSH, "Push-DIGing", "diging by push-sum, for one-way links"),
    "push-pull": Entry(_PUSH, "Push-Pull", "pulls x and pushes the tracker, for one-way links"),
}


def method_names() -> list[str]:
    """Return the name of every method, after ``auto``, which picks one of them."""
    return ["auto", *REGISTRY]


def build_method(name: str, options: Mapping[str, object]) -> "AnyMethod":
    """Return the built-in method called `name`, with the user's `options` applied."""
    # This import loads NumPy, so it waits until a method is needed.
    from mpiopt.methods.settings import configured

    if name not in REGISTRY:
        raise unknown_name("method", name, method_names())
    module = import_module(f"mpiopt.methods.{REGISTRY[name].module}")
    return configured(module.METHODS[name], name, options)
