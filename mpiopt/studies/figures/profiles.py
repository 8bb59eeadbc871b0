"""Success rates, and performance and data profiles."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from mpiopt.arrays import Floats
from mpiopt.studies.figures.convergence import cost_axis
from mpiopt.studies.figures.style import Styles, line_legend, panels, plain, say_empty
from mpiopt.studies.measures import COSTS
from mpiopt.studies.outcomes import Outcome, grouped
from mpiopt.studies.statistics import cost_matrix, performance_ratios, share_within


def success_figure(runs: Sequence[Outcome], styles: Styles) -> Figure:
    """Draw the share of each method's runs that reached the target."""
    methods = grouped(runs, lambda run: run.point.method)
    lines = min(4, 1 + max(map(len, methods)) // 44)
    figure = Figure((6.6, 0.7 + (0.1 + 0.16 * lines) * len(methods)), layout="constrained")
    axes = figure.add_subplot()
    for row, (method, group) in enumerate(methods.items()):
        solved = sum(run.reached is not None for run in group)
        bar = axes.barh(row, 100 * solved / len(group), 0.65, color=styles[method]["color"])
        axes.bar_label(bar, [f"{solved} of {len(group)}"], padding=4)
        label = axes.annotate("", (0, row), (-5, 0), textcoords="offset points")
        label.set(ha="right", va="center")
        plain(label, method)
    axes.set(xlim=(0, 116), xticks=range(0, 101, 25), xlabel="Runs that reached the target (%)")
    axes.set(ylim=(len(methods) - 0.5, -0.5), yticks=[])
    axes.spines["bottom"].set_bounds(0, 100)
    return figure


def profile_figure(
    runs: Sequence[Outcome], costs: Sequence[str], styles: Styles, relative: bool
) -> Figure:
    """Draw a panel for each cost: performance profiles if `relative`, else data profiles."""
    figure, all_axes = panels(len(costs))
    for axes, cost in zip(all_axes, costs, strict=True):
        matrix = cost_matrix(runs, list(styles), cost)
        label = COSTS[cost].label
        if relative:
            label = f"{COSTS[cost].name.capitalize()},\nas a multiple of the lowest"
        axes.set(xlabel=label, ylabel="Cases solved (%)")
        if not np.isfinite(matrix).any():
            say_empty(axes, "no run reached the target")
            continue
        _draw_steps(axes, performance_ratios(matrix) if relative else matrix, styles, relative)
        cost_axis(axes, cost, logarithmic=True)
        if relative:
            axes.xaxis.set_major_formatter("{x:,.0f}")
        left, right = axes.get_xlim()
        if right < 150 * left:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    line_legend(figure, styles)
    return figure


def _draw_steps(axes: Axes, matrix: Floats, styles: Styles, relative: bool) -> None:
    """Draw, for each row of `matrix` (methods, cases), the share of cases within each budget."""
    positive = matrix[np.isfinite(matrix) & (matrix > 0)]
    if not len(positive):
        positive = np.ones(1)
    # The axis has a margin beyond the outermost steps, but a ratio is never below 1.
    low = 1.0 if relative else positive.min() / 1.6
    high = max(1.6 * positive.max(), 2.6 * positive.min())
    for costs, style in reversed(list(zip(matrix, styles.values(), strict=True))):
        budgets = np.unique([low, high, *costs[np.isfinite(costs) & (costs > low)]])
        shares = 100 * share_within(costs, budgets)
        every = max(1, len(budgets) // 4)
        axes.plot(budgets, shares, **style, drawstyle="steps-post", markevery=every, clip_on=False)
    axes.set(xlim=(low, high), ylim=(-3, 103))
