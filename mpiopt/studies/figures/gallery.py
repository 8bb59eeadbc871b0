"""The figures of a study's report."""

from collections.abc import Callable, Sequence
from functools import partial

from matplotlib.figure import Figure

from mpiopt.studies.figures.convergence import Trace, draw_convergence
from mpiopt.studies.figures.link_faults import fault_figure
from mpiopt.studies.figures.profiles import profile_figure, success_figure
from mpiopt.studies.figures.scaling import scaling_figure, time_split_figure
from mpiopt.studies.figures.style import line_legend, line_styles, panels, plain, rendered
from mpiopt.studies.measures import COSTS, MEASURES, spent
from mpiopt.studies.outcomes import Outcome, grouped, on_fewest_ranks
from mpiopt.studies.report import Figures, shown_costs
from mpiopt.studies.statistics import fault_sweeps, scaling_series
from mpiopt.studies.study_file import Study

Drawings = dict[str, Callable[[], Figure]]


def study_figures(study: Study, runs: Sequence[Outcome]) -> Figures:
    """Draw all that the runs allow."""
    compared, costs = on_fewest_ranks(runs), shown_costs(runs)
    styles = line_styles(run.point.method for run in runs)
    sections: dict[str, Drawings] = {
        "Summary": {"Success rates": partial(success_figure, compared, styles)},
        "Faults": {},
        "Convergence": {
            f"{MEASURES[study.measure]} against {COSTS[cost].name}": partial(
                convergence_figure, study, compared, cost
            )
            for cost in costs
        },
        "Profiles": {
            "Performance profiles": partial(profile_figure, compared, costs, styles, relative=True),
            "Data profiles": partial(profile_figure, compared, costs, styles, relative=False),
        },
        "Scaling": _scaling_drawings(runs),
    }
    if sweeps := fault_sweeps(compared):
        caption = "Arrivals and their cost against the share of faults"
        sections["Faults"][caption] = partial(fault_figure, sweeps, styles)
    return {
        section: {caption: rendered(draw, "svg") for caption, draw in drawings.items()}
        for section, drawings in sections.items()
    }


def convergence_figure(study: Study, runs: Sequence[Outcome], cost: str) -> Figure:
    """Draw a panel for each problem, with a line and a band for each method."""
    styles = line_styles(run.point.method for run in runs)
    problems = grouped(runs, lambda run: run.point.problem)
    figure, all_axes = panels(len(problems))
    for axes, (problem, group) in zip(all_axes, problems.items(), strict=True):
        series = {
            method: [Trace(spent(run.result, cost), run.progress) for run in repeats if run.result]
            for method, repeats in grouped(group, lambda run: run.point.method).items()
        }
        draw_convergence(axes, series, styles, (cost, study.measure), study.target)
        plain(axes.title, problem)
    line_legend(figure, styles)
    return figure


def _scaling_drawings(runs: Sequence[Outcome]) -> Drawings:
    series = scaling_series(runs)
    drawings: Drawings = {}
    for caption, weak in ("Strong scaling", False), ("Weak scaling", True):
        chosen = [one for one in series if one.weak == weak]
        if chosen:
            drawings[caption] = partial(scaling_figure, chosen)
    if series:
        drawings["Where the time goes, as the mean over ranks"] = partial(time_split_figure, series)
    return drawings
