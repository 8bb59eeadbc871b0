"""Run the five papers' studies, print the tables of docs/papers.md, and draw its figures.

Finished runs under --output are reused, so a second call only prints and draws.
"""

import argparse
import io
import math
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter
from PIL import Image

from mpiopt.studies.figures.convergence import Trace, draw_convergence
from mpiopt.studies.figures.gallery import convergence_figure
from mpiopt.studies.figures.style import line_styles, rendered
from mpiopt.studies.measures import COSTS, spent
from mpiopt.studies.outcomes import Outcome, collect, grouped
from mpiopt.studies.report import compact
from mpiopt.studies.store import slots_for
from mpiopt.studies.study_file import Study, read_study

ROOT = Path(__file__).resolve().parents[1]

# The cost on each figure's axis, and those in each cell of the table. The papers count only their
# methods' messages, as "bytes" does.
PAPERS = {
    "disgrem": ("iterations", ("iterations", "bytes")),
    "udna": ("bytes", ("iterations", "bytes")),
    "adadqn": ("bytes", ("iterations", "bytes", "evaluations")),
    "dpdm": ("iterations", ("iterations", "bytes")),
    "variance-reduced": ("samples", ("samples", "bytes")),
}
HEADLINE = "svmguide3"
HEADLINE_COSTS = ("iterations", "rounds", "bytes", "total_bytes")


def finished(name: str, data: Path, output: Path) -> tuple[Study, list[Outcome]]:
    """Run what is missing of a study, and read it."""
    file, folder = ROOT / f"studies/{name}.toml", output / name
    command = [sys.executable, "-m", "mpiopt", "study", str(file), "--output", str(folder)]
    subprocess.run([*command, "--data-folder", str(data)], check=True, stdout=sys.stderr)
    study = read_study(str(file), str(data))
    return study, collect(study, slots_for(study.points, folder))


def markdown(runs: Sequence[Outcome], costs: Sequence[str]) -> str:
    """Return the median costs to the target: a row a method, and a column a problem."""
    problems = list(grouped(runs, lambda run: run.point.problem))
    rows = [["", *problems], ["---"] * (1 + len(problems))]
    for method, own in grouped(runs, lambda run: run.point.method).items():
        cells = grouped(own, lambda run: run.point.problem).values()
        rows.append([method, *(_cell(repeats, costs) for repeats in cells)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cell(repeats: Sequence[Outcome], costs: Sequence[str]) -> str:
    """Traffic is in MB, and sample gradients in epochs. A star is a seed that missed."""
    rows = next((run.result.samples for run in repeats if run.result), None) or 1
    units = {"bytes": 1e6, "total_bytes": 1e6, "samples": rows}
    medians = [median(run.to_target(c) for run in repeats) / units.get(c, 1) for c in costs]
    if math.isinf(medians[0]):
        return "–"
    shown = [
        compact(float(f"{m:.2g}") if c in units else m) for c, m in zip(costs, medians, strict=True)
    ]
    return " / ".join(shown) + "\\*" * any(run.reached is None for run in repeats)


def headline_figure(study: Study, runs: Sequence[Outcome]) -> Figure:
    """Draw the gap against all traffic, the monitor's too, with the totals in the legend."""
    cost = "total_bytes"
    methods = grouped(runs, lambda run: run.point.method)
    styles = line_styles(methods)
    series = {
        method: [Trace(spent(run.result, cost), run.progress) for run in repeats if run.result]
        for method, repeats in methods.items()
    }
    figure = Figure((7.6, 3.7), layout="constrained")
    axes = figure.add_subplot()
    draw_convergence(axes, series, styles, (cost, study.measure), study.target)
    axes.set_ylim(study.target / 10, 2)
    graphs = len(runs) // len(methods)
    axes.set_title(f"{study.title}: 10 agents, median of {graphs} graphs", loc="left", pad=10)
    totals = {name: median(run.to_target(cost) for run in own) for name, own in methods.items()}
    labels = [f"{name}\n{EngFormatter('B')(float(f'{totals[name]:.2g}'))}" for name in methods]
    title = f"Traffic to a gap of {study.target:g},\nincluding the monitor"
    handles = [Line2D([], [], **look) for look in styles.values()]
    figure.legend(
        handles, labels, loc="outside right center", title=title, labelspacing=1.1, alignment="left"
    )
    return figure


def save_small(draw: Callable[[], Figure], path: Path, scale: float) -> None:
    """Write a PNG of few colours, which is a third of the size."""
    image = Image.open(io.BytesIO(rendered(draw, "png"))).convert("RGB")
    size = (round(scale * image.width), round(scale * image.height))
    small = image.resize(size, Image.Resampling.BOX).quantize(96, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, names = parser.add_argument, [*PAPERS, HEADLINE]
    add("--data-folder", type=Path, required=True, help="holds the LIBSVM files")
    add("--output", type=Path, required=True, help="a folder for the studies")
    add("--figures", type=Path, default=ROOT / "docs/figures")
    add("--studies", nargs="+", choices=names, default=names)
    args = parser.parse_args()
    for name in args.studies:
        study, runs = finished(name, args.data_folder, args.output)
        axis, costs = PAPERS.get(name, ("total_bytes", HEADLINE_COSTS))
        units = " / ".join(COSTS[cost].name for cost in costs)
        print(f"{study.title}: {units}\n\n{markdown(runs, costs)}\n")
        if name == HEADLINE:
            save_small(partial(headline_figure, study, runs), args.figures / "traffic.png", 1.0)
        else:
            draw = partial(convergence_figure, study, runs, axis)
            save_small(draw, args.figures / f"{name}.png", 0.64)


if __name__ == "__main__":
    main()
