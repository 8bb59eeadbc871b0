"""Bounds and starts that go by the names of features, as a dict or a pandas series does."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.data import cells
from mpiopt.data.readers.containers import column_name, is_series
from mpiopt.errors import InputError, unknown_name
from mpiopt.models.log_filter import filtered_log
from mpiopt.models.training import DataOptions
from mpiopt.models.training_rows import read_rows
from mpiopt.network.transport.world import World

# This is its name in a regression table.
_INTERCEPT = "(intercept)"
_DEFAULTS = {"lower": -np.inf, "upper": np.inf, "x0": 0.0}


def by_position(world: World, options: DataOptions, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `given` keywords with an array for each dict or series. Collective."""
    features, outputs = _features(world, options)
    names = [*features, _INTERCEPT] if options.intercept else features
    arrays = dict(given)
    for keyword, values in given.items():
        if isinstance(values, Mapping) or (is_series(values) and _has_names(values, features)):
            entries = _entries(keyword, values, names)
            # x holds the coefficients class by class, and then the intercepts.
            parts = np.split(entries, [len(features)])
            arrays[keyword] = np.concatenate([np.tile(part, outputs) for part in parts])
    return arrays


def _features(world: World, options: DataOptions) -> tuple[list[str], int]:
    """Return the names of the features and the number of margins a row. Collective.

    The levels of text columns show only in the rows, so these are read once more.
    """
    agents, owned = world.size, range(world.rank, world.rank + 1)
    if world.size == 1:
        agents = options.required_agents(None, 1) or 1
        owned = range(agents)

    # The fit itself will give every warning.
    with filtered_log(lambda record: False), options.memory_checked():
        data = read_rows(options, agents, owned, world.fold)
    return data.encoding.names(data.schema), len(data.classes) if options.loss == "softmax" else 1


def _has_names(series: Any, features: list[str]) -> bool:
    """Return False for the index 0, 1, … that pandas makes up, unless those are the features."""
    labels = list(map(column_name, series.index))
    return labels != list(map(str, range(len(labels)))) or set(labels) == set(features)


def _entries(keyword: str, values: Any, names: list[str]) -> Floats:
    """Return an entry for each of the `names`, which is the default where `values` has none."""
    exact = {name: index for index, name in enumerate(names)}
    loose: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        loose.setdefault(cells.key(name), []).append(index)
    found = {}
    for label, value in values.items():
        name = column_name(label)
        matches = [exact[name]] if name in exact else loose.get(cells.key(name), [])
        if len(matches) != 1:
            raise InputError(f"`{keyword}`: {unknown_name('feature', name, names[:1000])}")
        if matches[0] in found:
            raise InputError(f"`{keyword}` names the feature {names[matches[0]]!r} twice")
        if value is None:
            value = _DEFAULTS[keyword]
        if isinstance(value, bool) or not isinstance(value, Real) or value != value:
            raise InputError(f"`{keyword}` has {value!r:.40} for {name!r}, which is no number")
        found[matches[0]] = float(value)
    return np.array([found.get(index, _DEFAULTS[keyword]) for index in range(len(names))])
