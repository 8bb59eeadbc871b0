"""The figure of a cross-validation: the held-out loss and the coefficients along the path."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpiopt.data.levels import label_text
from mpiopt.models.selection.stored import chosen_index, coefficient_paths, site_names
from mpiopt.solver.result import Result
from mpiopt.studies.figures.style import COLOURS, GREY, add_legend, panels, plain

_NAMED = 5  # The coefficients that get a colour and a name.
_DRAWN = 200
_MOST_SITES = 20
_PALE = "#c5cad1"


def path_figure(result: Result, title: str | None = None) -> Figure:
    """Draw the path of a run that chose its penalty, and how its model carries to each site."""
    model = result.model
    assert model is not None
    has_sites = "site_loss" in model
    figure, all_axes = panels(2 + has_sites)
    legend = _draw_losses(all_axes[0], model)
    names = _draw_coefficients(all_axes[1], model)
    name = result.settings["problem"]["cv"]
    chosen = model["path_chosen"]
    for axes in all_axes[:2]:
        line = axes.axvline(chosen, color="black", linestyle=":", linewidth=1)
        axes.set(xscale="log", xlabel=f"penalty {name}", xlim=model["path_penalty"][[0, -1]])
    legend[f"chosen {name} = {chosen:.3g}"] = line
    if has_sites:
        _draw_sites(all_axes[2], model)
    if title:
        plain(figure.suptitle(""), title, int(11 * figure.get_figwidth()))
    add_legend(figure, legend | names)
    return figure


def _draw_losses(axes: Axes, model: Mapping[str, Any]) -> dict[str, Artist]:
    penalties, losses = model["path_penalty"], model["path_loss"]
    errors = model["path_standard_error"]
    axes.fill_between(
        penalties, losses - errors, losses + errors, color=COLOURS[0], alpha=0.2, linewidth=0
    )
    [held_out] = axes.plot(penalties, losses, color=COLOURS[0], marker="o", markersize=3)
    [fitted] = axes.plot(penalties, model["path_fit_loss"], color=GREY, linestyle="--")
    # An overfitted model's loss can dwarf the rest, and is cut off.
    bottom, top = axes.get_ylim()
    first = np.flatnonzero(np.isfinite(losses))[0]
    least = np.nanmin([*model["path_fit_loss"], *(losses - errors)])
    ceiling = least + 3 * (losses[first] + errors[first] - least)
    if least < ceiling < top:
        bottom, top = least - 0.05 * (ceiling - least), ceiling
    axes.set(ylabel="mean loss", ylim=(bottom, top))
    return {"held out, ± a standard error": held_out, "in the fit": fitted}


def _draw_coefficients(axes: Axes, model: Mapping[str, Any]) -> dict[str, Artist]:
    """Draw the coefficients times their spreads, and name the largest at the chosen penalty."""
    features = model["features"]
    spreads = model["path_spread"]
    paths = {
        place: values * spreads[place % len(features)]
        for place, values in coefficient_paths(model).items()
    }
    best = chosen_index(model)
    order = sorted(paths, key=lambda place: -abs(np.nan_to_num(paths[place][best])))
    for place in order[_NAMED:_DRAWN]:
        axes.plot(model["path_penalty"], paths[place], color=_PALE, linewidth=0.7)
    names: dict[str, Artist] = {}
    for place, colour in zip(order[:_NAMED], COLOURS[1:], strict=False):
        output, feature = divmod(place, len(features))
        name = features[feature]
        if name.isdecimal():
            name = f"feature {name}"
        if model["loss"] == "softmax":
            name += f" for {label_text(model['classes'][output])}"
        [names[name]] = axes.plot(model["path_penalty"], paths[place], color=colour)
    axes.set_ylabel("coefficient × the feature's spread")
    return names


def _draw_sites(axes: Axes, model: Mapping[str, Any]) -> None:
    """Draw the losses of the sites to which the model carries worst."""
    held_out, fitted = model["site_loss"], model["site_fit_loss"]
    names = site_names(model)
    order = np.argsort(fitted - held_out, kind="stable")[:_MOST_SITES][::-1]
    rows = np.arange(len(order))
    axes.hlines(rows, fitted[order], held_out[order], color=_PALE, zorder=1)
    axes.plot(fitted[order], rows, "|", color=GREY, markersize=8, markeredgewidth=1.5)
    axes.plot(held_out[order], rows, "o", color=COLOURS[0])
    shown = ["".join(filter(str.isprintable, names[site]))[:20] for site in order]
    axes.set_yticks(rows, shown, parse_math=False)
    axes.set(xlabel="mean loss at the chosen penalty", ylabel="site")
    axes.margins(0.08)
