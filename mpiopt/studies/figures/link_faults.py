"""Who still reaches the target as the links get worse, and at what cost."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullFormatter

from mpiopt.studies.figures.style import Styles, line_legend, panels, plain, say_empty
from mpiopt.studies.measures import COSTS
from mpiopt.studies.statistics import SWEEP_COSTS, FaultSweep


def fault_figure(sweeps: Sequence[FaultSweep], styles: Styles) -> Figure:
    """Draw a row for each sweep: the share of runs that arrive, their traffic, and their rounds."""
    width = 1 + len(SWEEP_COSTS)
    figure, all_axes = panels(*[width] * len(sweeps))
    for index, sweep in enumerate(sweeps):
        arrivals, *of_costs = row = all_axes[width * index : width * (index + 1)]
        margin = 0.06 * sweep.shares[-1]
        for place, (method, solved) in enumerate(sweep.solved.items()):
            # Methods often tie at all runs or none, and would hide each other.
            offset = margin * ((2 * place + 1) / len(sweep.solved) - 1)
            arrivals.plot(sweep.shares + offset, 100 * solved, **styles[method], clip_on=False)
        arrivals.set(ylabel="Runs that reached the target (%)", ylim=(-6, 106))
        plain(arrivals.title, sweep.problem)

        for axes, cost in zip(of_costs, SWEEP_COSTS, strict=True):
            axes.set_ylabel(COSTS[cost].label)
            medians = sweep.costs[cost]
            if not any(np.any(np.isfinite(each) & (each > 0)) for each in medians.values()):
                say_empty(axes, "no method reached the target")
                continue
            for method, each in medians.items():
                axes.plot(sweep.shares, np.where(np.isfinite(each), each, np.nan), **styles[method])
            axes.set_yscale("log")
            low, high = axes.get_ylim()
            axes.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
            axes.yaxis.set_major_formatter(EngFormatter("B" if cost == "total_bytes" else ""))
            axes.yaxis.set_minor_formatter(NullFormatter())
        for axes in row:
            axes.set(xlabel=f"P in {sweep.faults}", xlim=(-margin, sweep.shares[-1] + margin))
    line_legend(figure, styles)
    return figure
