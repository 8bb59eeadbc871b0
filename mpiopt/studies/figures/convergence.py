"""Progress against cost, as the median and quartiles of repeated runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from mpiopt.arrays import Floats
from mpiopt.studies.figures.style import GREY, Styles, say_empty
from mpiopt.studies.measures import COSTS, MEASURES

# A line for several runs has at most this many points.
_POINTS = 120
# Values are kept within this many powers of ten of 1, so that they stay finite.
_DECADES = 100
# A cost axis is logarithmic if the methods' totals differ by more than this factor.
_WIDE = 12


@dataclass(frozen=True)
class Trace:
    """A run's cumulative cost and its measure, at each row of its history."""

    cost: Floats
    progress: Floats


def quartiles(traces: Sequence[Trace], costs: Floats) -> Floats:
    """Return the lower quartile, median and upper quartile at `costs`, of shape (3, n).

    A run moves geometrically between its measurements, and keeps its last value once it has ended.
    """
    levels = [np.interp(costs, trace.cost, _decades(trace.progress)) for trace in traces]
    return 10 ** np.quantile(levels, [0.25, 0.5, 0.75], axis=0)


def draw_convergence(
    axes: Axes,
    series: Mapping[str, Sequence[Trace]],
    styles: Styles,
    labels: tuple[str, str],
    target: float | None = None,
) -> None:
    """Draw a line for each name of `series`. `labels` names the cost and the measure."""
    cost, measure = labels
    axes.set(xlabel=COSTS[cost].label, ylabel=MEASURES[measure])
    usable = {name: [t for t in traces if _drawable(t)] for name, traces in series.items()}
    usable = {name: traces for name, traces in usable.items() if traces}
    if not usable:
        say_empty(axes, "nothing above zero was measured")
        return
    ends = {name: _median_end(traces) for name, traces in usable.items()}
    totals = [end for end in ends.values() if end > 0] or [1.0]
    logarithmic = max(totals) > _WIDE * min(totals)
    # The first method is drawn last, and so on top.
    for number, (name, traces) in reversed(list(enumerate(usable.items()))):
        costs = _abscissas(traces, ends[name], logarithmic)
        low, middle, high = quartiles(traces, costs)
        style = styles[name]
        marked = _marked(len(costs), number)
        axes.plot(costs, middle, **style, markevery=marked)
        if len(traces) > 1:
            axes.fill_between(costs, low, high, color=style["color"], alpha=0.17, linewidth=0)
    if target is not None:
        axes.axhline(target, color=GREY, linestyle=":", linewidth=1, zorder=1)
    _frame(axes, [trace for traces in usable.values() for trace in traces], target)
    cost_axis(axes, cost, logarithmic)


def cost_axis(axes: Axes, cost: str, logarithmic: bool) -> None:
    """Give the horizontal axis the scale and the ticks that suit `cost`."""
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=6))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlim(left=0)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=cost != "seconds"))
    if cost == "seconds":
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        axes.xaxis.set_major_formatter(EngFormatter("B" if COSTS[cost].column == "bytes" else ""))


def _decades(progress: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.nan_to_num(np.log10(progress), nan=_DECADES).clip(-_DECADES, _DECADES)


def _visible(trace: Trace) -> Floats:
    """Return the values that a logarithmic axis can show."""
    return trace.progress[np.isfinite(trace.progress) & (trace.progress > 0)]


def _drawable(trace: Trace) -> bool:
    return len(_visible(trace)) > 0


def _median_end(traces: Sequence[Trace]) -> float:
    return float(np.quantile([trace.cost[-1] for trace in traces], 0.5, method="higher"))


def _abscissas(traces: Sequence[Trace], end: float, logarithmic: bool) -> Floats:
    """Return the costs at which the runs were measured, thinned out evenly if they are many."""
    # On a logarithmic axis, a line from the start would show progress long before the first step.
    costs = np.unique(np.concatenate([trace.cost[int(logarithmic) :] for trace in traces]))
    costs = costs[(costs <= end) & ((costs > 0) | (not logarithmic))]
    if len(costs) <= _POINTS or len(traces) == 1:
        return costs
    if logarithmic:
        return np.geomspace(costs[0], end, _POINTS)
    return np.linspace(costs[0], end, _POINTS)


def _marked(points: int, number: int) -> list[int]:
    """Pick a few points along a line, staggered from line to line, and its last."""
    # Steps of the golden ratio keep the offsets of any number of lines apart.
    shares = (np.arange(4) + 0.2 + 0.618 * number % 0.8) / 4.3
    return sorted({*(shares * points).astype(int).tolist(), points - 1} - {-1})


def _frame(axes: Axes, traces: Sequence[Trace], target: float | None) -> None:
    """Show the descent, and let a run that explodes leave through the top."""
    values = [_visible(trace) for trace in traces]
    start = max(entries[0] for entries in values)
    top = min(max(entries.max() for entries in values), 1e3 * start, 10.0**_DECADES)
    bottom = max(min(entries.min() for entries in values), 1e-20 * top)
    if target is not None:
        bottom = min(max(bottom, 1e-4 * target), target, top)
    axes.set_yscale("log")
    axes.set_ylim(bottom / 4, top * 4)
