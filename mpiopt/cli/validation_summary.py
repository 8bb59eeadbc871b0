"""What a summary says of cross-validation: the penalty, the held-out loss, and each site's."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpiopt.cli.regression_table import aligned, printable
from mpiopt.errors import counted
from mpiopt.models.selection.stored import chosen_index, site_names
from mpiopt.solver.result import Result


def validation_rows(result: Result, format_bytes: Callable[[float], str]) -> dict[str, str]:
    """Return the summary's rows by name. That of the iterations replaces the usual one."""
    assert result.model is not None
    model = result.model
    problem = result.settings["problem"]
    best = chosen_index(model)
    folds = counted(int(np.isfinite(model["path_fold_loss"][:, best]).sum()), "fold")
    if problem["folds"] == "sites":
        folds = folds.replace("fold", "site")
    earlier_seconds = result.history["seconds"][0]
    rows = {
        "iterations": f"{result.iterations} in the final fit; {result.seconds:.3g} s in all, of "
        f"which cross-validation took about {earlier_seconds:.3g} s",
    }
    if name := problem["cv"]:
        penalties = model["path_penalty"]
        features = np.size(model["coefficients"])
        rows["penalty"] = (
            f"{name} = {model['path_chosen']:.6g}, the best of {len(penalties)} from "
            f"{penalties[0]:.3g} to {penalties[-1]:.3g}; "
            f"{np.count_nonzero(model['coefficients']):,} of {features:,} coefficients are not zero"
        )
        rows["path"] = f"{format_bytes(model['path_bytes'])} of the traffic is the path on all rows"
    rows["held-out loss"] = (
        f"{model['path_loss'][best]:.6g} with a standard error of "
        f"{model['path_standard_error'][best]:.2g} over {folds}, against "
        f"{model['path_fit_loss'][best]:.6g} in the fit"
    )
    return rows


def site_table(model: Mapping[str, Any]) -> list[str]:
    """Return a blank line and a table of each site's mean losses, if sites were held out."""
    if "site_loss" not in model:
        return []
    cells = [["site", "loss held out", "in the fit", "difference"]]
    losses = zip(site_names(model), model["site_loss"], model["site_fit_loss"], strict=True)
    for name, held_out, fitted in losses:
        numbers = f"{held_out:.6g}", f"{fitted:.6g}", f"{held_out - fitted:+.3g}"
        cells.append([printable(name), *("-" if "nan" in text else text for text in numbers)])
    return ["", *aligned(cells)]
