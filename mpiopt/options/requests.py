"""From the values of a run's options to its request. Nothing here starts MPI."""

from dataclasses import fields
from typing import Any

from mpiopt.errors import InputError
from mpiopt.options.table import BOUNDS, DATA_OPTIONS, Values
from mpiopt.problems.problem import ProblemSource
from mpiopt.solver.request import Request

SOURCES = ("data", "problem", "objective")
"""The options that say where the problem comes from. A run has at most one of them."""

_PENALTIES = ("l2", "nonconvex")


def request_of(values: Values) -> Request:
    """Return the run that `values` describe, or refuse options that do not fit together."""
    source = _source(values)
    if source == "data" and (values.get("l1") or "errors" in values):
        # Without `l2`, these ask for the lasso and for the maximum-likelihood estimate.
        values = {"l2": 0.0, **values}

    values = _with_cv(values, source)
    given = _fields_of(Request, values)
    dimension = values.get("dimension")
    if "x0" in values:
        from mpiopt.options.start_file import read_start

        x0 = read_start(values["x0"], dimension)
        given["x0"] = x0
        given["x0_name"] = f"`x0` {values['x0']}"
        if dimension is None:
            dimension = x0.shape[-1]
        if x0.ndim == 2:
            given.setdefault("agents", len(x0))
    for keyword in BOUNDS:
        if keyword in values:
            from mpiopt.options.start_file import read_bound

            given[keyword] = read_bound(keyword, values[keyword])
    given["problem"] = _problem(source, values, dimension)
    return Request(**given)


def _source(values: Values) -> str:
    """Name the one source of the problem, and refuse options that it would silently ignore."""
    given = [keyword for keyword in SOURCES if keyword in values]
    if len(given) > 1:
        raise InputError(f"`{given[0]}` and `{given[1]}` exclude each other")
    source = given[0] if given else "problem"
    of_data = [option.keyword for option in DATA_OPTIONS]
    ignored = {
        "data": ["dimension"],
        "problem": [keyword for keyword in of_data if keyword not in _PENALTIES],
        "objective": of_data,
    }
    for keyword in ignored[source]:
        if keyword in values:
            what = f"`{source}`" if given else "a generated problem; give `data`"
            raise InputError(f"`{keyword}` does not apply to {what}")
    return source


def _with_cv(values: Values, source: str) -> Values:
    """Turn a penalty that is the word ``cv`` into the value of the field `cv`."""
    names = [name for name in ("l1", "l2") if values.get(name) == "cv"]
    if not names:
        return values
    if source != "data":
        raise InputError(f'`{names[0]}="cv"` needs `data`, whose rows can be held out')
    if len(names) > 1:
        raise InputError('`l1="cv"` and `l2="cv"` exclude each other; give one as a number')
    return {"cv": names[0], **{name: values[name] for name in values if name not in names}}


def _problem(source: str, values: Values, dimension: int | None) -> ProblemSource:
    # A run pays for importing its own kind of problem alone.
    if source == "data":
        from mpiopt.models.training import DataOptions

        return DataOptions(**_fields_of(DataOptions, values))
    if source == "objective":
        from mpiopt.problems.sources import ObjectiveFile

        if dimension is None:
            raise InputError("`objective` needs `dimension` or `x0`")
        return ObjectiveFile(values["objective"], dimension)
    from mpiopt.problems.synthetic.catalogue import GeneratedProblem

    return GeneratedProblem(
        name=values.get("problem", "logistic"),
        dimension=dimension,
        seed=values.get("seed", 0),
        l2=values.get("l2"),
        nonconvex=values.get("nonconvex"),
    )


def _fields_of(kind: type, values: Values) -> dict[str, Any]:
    """Pick the values that are fields of the frozen dataclass `kind`, with tuples for lists."""
    picked = {}
    for field in fields(kind):
        if field.name in values:
            value = values[field.name]
            picked[field.name] = tuple(value) if isinstance(value, list) else value
    return picked
