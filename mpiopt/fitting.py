"""`fit`: a linear model from arrays or a data frame, by the code that reads a file's rows.

Importing this module does not start MPI, for the reason that `mpiopt.solver.session` gives.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpiopt.data.readers.containers import column_list, is_series
from mpiopt.errors import InputError, unknown_name
from mpiopt.models.wording import in_python_terms
from mpiopt.options.requests import request_of
from mpiopt.options.table import BOUNDS, DATA_OPTIONS, FORMAT_OPTIONS, OPTIONS, columns, switch
from mpiopt.solver.request import Request
from mpiopt.solver.result import Result
from mpiopt.solver.session import python_hooks
from mpiopt.system.platforms import require_posix

if TYPE_CHECKING:
    from mpiopt.network.transport.world import World

# The other data options say how to read a file, or name columns whose values `fit` takes itself.
_MODEL_OPTIONS = {
    option.keyword: option
    for option in DATA_OPTIONS
    if option not in FORMAT_OPTIONS
    and option.keyword not in ("data", "label", "sample_weight", "offset", "site")
} | {"l1": OPTIONS["l1"]}
_RUN_KEYWORDS = {item.name for item in fields(Request)} - {"problem", "x0_name"}
# The command line reads these from files.
_ARRAYS = ("x0", *BOUNDS)
_OWN_KEYWORDS = ("sample_weight", "offset", "sites", "callback", "comm")


def fit(
    X: Any,
    y: ArrayLike | str,
    *,
    loss: str = "logistic",
    l2: float | str | None = None,
    l1: float | str | None = None,
    lower: ArrayLike | Mapping[str, float] | None = None,
    upper: ArrayLike | Mapping[str, float] | None = None,
    intercept: bool = False,
    sample_weight: ArrayLike | str | None = None,
    offset: ArrayLike | str | None = None,
    sites: ArrayLike | str | None = None,
    errors: str | None = None,
    folds: int | str | None = None,
    comm: Any = None,
    **keywords: Any,
) -> Result:
    """Fit a linear model to the rows of X. Collective over `comm`.

    In one process the rows are dealt out to `agents`, or follow `sites`. With several ranks, each
    passes its own rows and is one agent. None stands for any keyword's default.

    Parameters
    ----------
    X
        An array of shape (n, d), a SciPy sparse matrix, or a data frame, whose text and
        categorical columns are one-hot encoded.
    y
        n numbers, texts or booleans. Like the three vectors below, it may name a column of X.
    loss
        ``logistic``, ``softmax``, ``squares``, ``huber[:DELTA]``, ``poisson``, ``gamma`` or
        ``tweedie:P``.
    l2, l1
        The penalties (l2/2)‖x‖² and l1‖x‖₁ on the mean loss, or ``"cv"`` to choose one by
        cross-validation. `l2` is 1e-4 by default, and 0 with `l1` or `errors`.
    lower, upper
        Bounds on the coefficients: a number, one for each entry of x, or a dict or a series from
        the names of some features to their bounds.
    intercept
        Whether to fit an intercept, which no penalty touches.
    sample_weight, offset, sites
        For each row: its weight, what is added to its margin, and the label of its agent.
    errors
        ``model``, ``robust`` or ``site``: the kind of covariance to put in the model.
    folds
        The number of folds of cross-validation, or ``"sites"``.
    comm
        An mpi4py communicator, by default ``COMM_WORLD``.
    **keywords
        The command line's other model options, such as `scale`, `class_weight`, `missing`,
        `categorical` and `partition`, and the keywords of `solve`.

    Returns
    -------
    Result
        The same on every rank, with `model` and `predict`. Check its `status`.

    Raises
    ------
    InputError, RunError
        The same on every rank, whichever one met the fault.

    Examples
    --------
    >>> result = mpiopt.fit(frame, "failed", intercept=True, l1="cv")
    >>> result.model["coefficients"], result.predict(new_frame)
    """
    require_posix()
    from mpiopt.models.running import run_fit
    from mpiopt.network.transport.world import World

    vectors = {"y": y, "sample_weight": sample_weight, "offset": offset, "sites": sites}
    keywords |= {"loss": loss, "l2": l2, "l1": l1, "lower": lower, "upper": upper}
    keywords |= {"intercept": intercept, "errors": errors, "folds": folds}
    callback = keywords.pop("callback", None)
    world = World(comm)
    with in_python_terms():
        try:
            with world:
                request = _request(world, X, _given(vectors), _given(keywords))
                return run_fit(world, request, python_hooks(callback, world.rank))
        except InputError as error:
            # Several ranks may each have met a fault of their own. All report the first.
            if world.failure is None or world.failure.message == str(error):
                raise
            raise world.failure.exception() from None


def _given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def _request(
    world: "World", features: Any, vectors: Mapping[str, Any], keywords: Mapping[str, Any]
) -> Request:
    """Return the run that the arguments describe. Collective."""
    from mpiopt.models.given.rows import given_rows
    from mpiopt.solver.topology import require_same

    values = _given({name: _value(name, value) for name, value in keywords.items()})
    if "y" not in vectors:
        raise InputError("y is None; pass a label for each row, or the name of their column")
    if world.size > 1:
        require_same(world, {f"`{name}`": _in_brief(values, name) for name in _MODEL_OPTIONS})
        _settle_agents(values, world.size)
    rows, roles = given_rows(world, features, vectors, values)
    arrays = {name: values.pop(name) for name in _ARRAYS if name in values}
    request = request_of({**values, **roles, "data": rows})
    has_names = any(isinstance(each, Mapping) or is_series(each) for each in arrays.values())
    if any(world.allgather(has_names)):
        from mpiopt.models.given.by_name import by_position

        arrays = by_position(world, request.problem, arrays)  # type: ignore[arg-type]
    request = replace(request, **arrays)
    if request.agents is None and np.ndim(request.x0) == 2:  # type: ignore[arg-type]
        return replace(request, agents=len(arrays["x0"]))
    return request


def _value(keyword: str, value: Any) -> Any:
    """Return a model option as the command line would have read it. A request checks the rest."""
    option = _MODEL_OPTIONS.get(keyword)
    if option is None and keyword not in _RUN_KEYWORDS:
        known = {*_MODEL_OPTIONS, *_RUN_KEYWORDS, *_OWN_KEYWORDS}
        raise unknown_name("keyword", keyword, sorted(known))
    if keyword == "weights":
        _check_weight_rule(value)
    if option is None:
        return value
    if option.read is switch and isinstance(value, Integral | np.bool_) and value in (0, 1):
        value = bool(value)
    if isinstance(value, np.floating):
        value = float(value)
    if option.read is columns:
        value = list(column_list(value))
    return option.read(keyword, value)


def _check_weight_rule(value: Any) -> None:
    """Refuse the rows' weights under the keyword that R and statsmodels have for them."""
    from mpiopt.network.graphs.weights import RULES

    if not (isinstance(value, str) and value in RULES):
        raise InputError(
            f"`weights` is the rule that weighs the graph's links ({', '.join(RULES)}); pass the "
            "rows' weights as `sample_weight`"
        )


def _in_brief(values: Mapping[str, Any], keyword: str) -> str:
    return repr(values[keyword]) if keyword in values else "not given"


def _settle_agents(values: dict[str, Any], ranks: int) -> None:
    """Make each of several `ranks` an agent, and refuse the keywords that would deal rows out."""
    reason = f"each of the {ranks} ranks is one agent, and keeps its own rows"
    if values.setdefault("agents", ranks) != ranks:
        raise InputError(f"`agents` is {values['agents']!r}, but {reason}")
    if values.get("partition", "shuffle") != "shuffle":
        raise InputError(f"`partition` deals rows out in one process, but {reason}")
