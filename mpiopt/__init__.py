"""Decentralized optimization over MPI.

N agents each hold a private function and together minimise the mean, talking only to their
neighbours on a graph. Start with `solve`, or with `fit` for a linear model.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

__all__ = [
    "Context",
    "InputError",
    "Method",
    "MethodError",
    "Objective",
    "ObjectiveError",
    "Result",
    "RunError",
    "Session",
    "check_method",
    "fit",
    "load",
    "method_names",
    "solve",
]

if TYPE_CHECKING:
    from mpiopt.errors import InputError, MethodError, ObjectiveError, RunError
    from mpiopt.fitting import fit
    from mpiopt.methods.base import Context, Method
    from mpiopt.methods.registry import method_names
    from mpiopt.problems.objective import Objective
    from mpiopt.solver.result import Result
    from mpiopt.solver.session import Session, solve
    from mpiopt.solver.storage.result_file import load
    from mpiopt.testing.checks import check_method

# Names load on first use, so that importing the package starts neither NumPy nor MPI.
_HOMES = {
    "Context": "methods.base",
    "InputError": "errors",
    "Method": "methods.base",
    "MethodError": "errors",
    "Objective": "problems.objective",
    "ObjectiveError": "errors",
    "Result": "solver.result",
    "RunError": "errors",
    "Session": "solver.session",
    "check_method": "testing.checks",
    "fit": "fitting",
    "load": "solver.storage.result_file",
    "method_names": "methods.registry",
    "solve": "solver.session",
}


def __getattr__(name: str) -> Any:
    # It is not in `__all__`, as importing all names must not need scikit-learn.
    if name == "estimators":
        return import_module("mpiopt.estimators")
    if name not in _HOMES:
        raise AttributeError(f"module 'mpiopt' has no attribute {name!r}")
    return getattr(import_module(f"mpiopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
