"""Reading what cross-validation has left in a result's model. It needs no MPI."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpiopt.arrays import Floats


def stored_entries(model: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of `model` that a `Record` has made."""
    of_sites = ("site_loss", "site_fit_loss")
    return {name: model[name] for name in model if name.startswith("path_") or name in of_sites}


def chosen_index(model: Mapping[str, Any]) -> int:
    """Return the place of the chosen penalty on the path."""
    return int(np.argmax(model["path_penalty"] == model["path_chosen"]))


def site_names(model: Mapping[str, Any]) -> list[str]:
    """Return the name of each site that was held out, or else the number of its agent."""
    return list(model.get("sites") or map(str, range(len(model["site_loss"]))))


def coefficient_paths(model: Mapping[str, Any]) -> dict[int, Floats]:
    """Return each coefficient's values (P,) by its place in x, if it is ever known not to be zero.

    Of a wide fit, a value is NaN where it was not among the largest, unless all others were zero.
    """
    count = len(model["path_penalty"])
    if "path_coefficients" in model:
        values = model["path_coefficients"].reshape(count, -1)
        return {place: path for place, path in enumerate(values.T) if np.nan_to_num(path).any()}
    largest, places = model["path_largest"], model["path_largest_index"]
    unlisted = np.where(model["path_nonzeros"] <= places.shape[1], 0.0, np.nan)
    paths: dict[int, Floats] = {}
    for index, slot in np.argwhere(np.nan_to_num(largest)).tolist():
        paths.setdefault(int(places[index, slot]), unlisted.copy())[index] = largest[index, slot]
    return paths
