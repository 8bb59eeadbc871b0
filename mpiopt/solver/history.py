"""The table of what the monitor has measured."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Row(NamedTuple):
    """One measurement, under the names of `Result.history`. Times and counts are cumulative."""

    iteration: int
    objective: float
    gradient_norm: float
    consensus: float
    error: float
    seconds: float
    bytes: int
    rounds: int
    function_evaluations: int
    gradient_evaluations: int
    sample_gradient_evaluations: int
    hessian_evaluations: int
    lost_messages: int
    repeated_messages: int


def as_columns(rows: list[Row]) -> dict[str, NDArray[Any]]:
    """Turn rows into the arrays of `Result.history`."""
    columns = zip(Row.__annotations__.items(), zip(*rows, strict=True), strict=True)
    return {name: np.array(column, kind) for (name, kind), column in columns}


def as_rows(columns: Mapping[str, NDArray[Any]]) -> Iterator[Row]:
    """Turn the arrays of `Result.history` back into rows."""
    return map(Row._make, zip(*(columns[name].tolist() for name in Row._fields), strict=True))
