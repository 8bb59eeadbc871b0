"""The study's report: one HTML file with no script, which loads nothing."""

import base64
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape
from statistics import median

from mpiopt import __version__
from mpiopt.studies.measures import COSTS, MEASURES, has_totals, spent
from mpiopt.studies.outcomes import Outcome, grouped, on_fewest_ranks
from mpiopt.studies.statistics import TIME_PARTS, scaling_series
from mpiopt.studies.study_file import Study

Figures = Mapping[str, Mapping[str, bytes]]
"""SVG images by section and caption."""

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 66rem; margin: 2rem auto; padding: 0 1.2rem; overflow-wrap: break-word }
h1 { margin-bottom: 0; line-height: 1.2 } h1 + p, figcaption, footer { color: #57606a }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d0d7de } p { max-width: 48rem }
nav a { margin-right: 1.2rem } a { color: #0072b2 } .scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .2rem .7rem; text-align: left; vertical-align: top }
thead th { border-bottom: 2px solid #57606a } tbody { border-bottom: 1px solid #d0d7de }
.number { text-align: right } td.number { white-space: nowrap }
tbody tr:hover { background: #f3f6f9 }
figure { margin: 1.5rem 0 2.5rem; break-inside: avoid } img { max-width: 100%; height: auto }
figcaption, footer { font-size: 13px } footer { margin: 3rem 0 }
"""
_EXPLAINED = {
    "Summary": "Costs are medians over seeds, up to the first measurement that met the target. "
    "A dash means that half the runs or more missed it. The lowest of each problem is in bold. "
    "Bytes are over all edges, and the monitor's are those of the measurements and the stop test. "
    "Rounds and evaluations are the method's alone, and evaluations are of gradients. Seconds "
    "include the measurements.",
    "Faults": "The faults are emulated. Lost messages, repeats and acknowledgements count as "
    "traffic, and the monitor's messages meet no faults. Costs are medians over seeds, so a line "
    "ends where half the runs or more miss the target. Arrivals are set slightly apart along P.",
    "Convergence": "Lines are medians over seeds, and bands span the quartiles. A line ends where "
    "the median run does. The dotted line is the target.",
    "Profiles": "A case is one problem with one seed. A performance profile shows the share of "
    "cases that a method solves within a factor of the cheapest method's cost. A data profile "
    "shows the share that it solves within a budget. Higher is better.",
    "Scaling": "Strong scaling keeps the agents fixed, and weak scaling keeps them fixed a rank. "
    "Efficiency is the ideal time of an iteration, from the fewest ranks, over the measured one. "
    "Ranks beyond the machine's cores can only wait for each other. The other sections use the "
    "fewest ranks.",
    "Failures": "These runs ended without a result, and count as having missed the target.",
}


def report_html(study: Study, runs: Sequence[Outcome], figures: Figures, notice: str = "") -> str:
    """Return the page. `notice` is a sentence for the top of it."""
    tables = {"Summary": _summary(runs), "Scaling": _scaling(runs), "Failures": _failures(runs)}
    bodies = {name: tables.get(name, "") + _images(figures.get(name, {})) for name in _EXPLAINED}
    sections = {name: body for name, body in bodies.items() if body}
    title = escape(study.title)
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<link rel="icon" href="data:,"><title>{title}</title><style>{_STYLE}</style>',
            f"</head><body><h1>{title}</h1>",
            *(f"<p>{escape(text)}</p>" for text in [*_overview(study, runs), notice] if text),
            "<nav>",
            *(f'<a href="#{name.lower()}">{name}</a>' for name in sections),
            "</nav>",
            *(
                f'<h2 id="{name.lower()}">{name}</h2><p>{_EXPLAINED[name]}</p>{body}'
                for name, body in sections.items()
            ),
            f"<footer>Made by mpiopt {__version__}. table.csv has a row for each run.</footer>",
            "</body></html>\n",
        ]
    )


def compact(number: float) -> str:
    """Return `number` to three figures, such as ``1.23 M``, or a dash if it is not finite."""
    if not math.isfinite(number):
        return "–"
    if number < 100:
        return f"{number:.3g}"
    if number < 10_000:
        return f"{number:,.0f}"
    # From 999.5 on, three figures would round to 1000, so the next prefix begins there.
    power = min(4, int(math.log(number / 0.9995, 1000)))
    return f"{number / 1000**power:.3g} {' kMGT'[power]}"


def shown_costs(runs: Sequence[Outcome]) -> list[str]:
    """Return the costs that all runs have, with sample gradients only if some drew mini-batches."""
    costs = list(COSTS)
    if not any(map(_draws_batches, runs)):
        costs.remove("samples")
    if _lack_totals(runs):
        costs.remove("total_bytes")
    return costs


def _lack_totals(runs: Sequence[Outcome]) -> bool:
    return any(not has_totals(run.result) for run in runs if run.result)


def _draws_batches(run: Outcome) -> bool:
    """Whether the run's sample gradients are more than a fixed multiple of its whole gradients."""
    if run.result is None:
        return False
    whole = spent(run.result, "evaluations")
    samples = spent(run.result, "samples")
    if not whole.any():
        return bool(samples.any())
    multiples = samples[whole > 0] / whole[whole > 0]
    # The multiple varies a little without batches too, as agents hold different numbers of rows.
    return bool(multiples.max() > 1.05 * multiples.min())


def _overview(study: Study, runs: Sequence[Outcome]) -> list[str]:
    """Return the page's first paragraphs: the statuses, and what to know before comparing."""
    statuses = Counter(run.status for run in runs).most_common()
    counts = ", ".join(f"{count:,} {status}" for status, count in statuses)
    lines = [
        f"Runs: {counts}. A run succeeds when its {MEASURES[study.measure].lower()} falls to "
        f"{study.target:g}."
    ]
    unmeasured = [run.point.problem for run in runs if run.result and math.isnan(run.progress[0])]
    if unmeasured:
        lines.append(
            f"For some seed of {', '.join(dict.fromkeys(unmeasured))} no run came close enough to "
            "a minimum to measure the gap from. Those runs count as having missed the target."
        )
    if _lack_totals(runs):
        lines.append(
            "Some runs are from a release that kept no history of the monitor's traffic, so all "
            "bytes here are without it. table.csv has each run's total."
        )
    on_tree = [
        run.point.method for run in runs if run.result and run.result.settings["mixing"] == "tree"
    ]
    if on_tree:
        lines.append(
            "These methods sum over a spanning tree, which is cheaper than mixing over the whole "
            f"graph but has a root: {'; '.join(dict.fromkeys(on_tree))}."
        )
    return lines


def _summary(runs: Sequence[Outcome]) -> str:
    """Return the table of median costs to the target, with a block of rows for each problem."""
    costs = shown_costs(runs)
    problems = grouped(on_fewest_ranks(runs), lambda run: run.point.problem)
    blocks = [_summary_rows(problem, group, costs) for problem, group in problems.items()]
    heads = [COSTS[cost].name.capitalize() for cost in costs]
    return _table(["Problem", "Method", "Solved", *heads], blocks, texts=2)


def _summary_rows(problem: str, runs: Sequence[Outcome], costs: Sequence[str]) -> list[list[str]]:
    methods = grouped(runs, lambda run: run.point.method)
    medians = {
        method: [median(run.to_target(cost) for run in repeats) for cost in costs]
        for method, repeats in methods.items()
    }
    lowest = [min(column) for column in zip(*medians.values(), strict=True)]
    rows = []
    for method, repeats in methods.items():
        solved = sum(run.reached is not None for run in repeats)
        row = ["", escape(method), f"{solved} of {len(repeats)}"]
        for value, low in zip(medians[method], lowest, strict=True):
            is_best = value == low and math.isfinite(value)
            row.append(f"<b>{compact(value)}</b>" if is_best else compact(value))
        rows.append(row)
    rows[0][0] = escape(problem)
    return rows


def _scaling(runs: Sequence[Outcome]) -> str:
    """Return the table of times, with a block for each series and a row for each rank count."""
    blocks = []
    for series in scaling_series(runs):
        rows = []
        for index in range(len(series.ranks)):
            numbers = (series.ranks[index], series.agents[index], 1e3 * series.seconds[index])
            shares = (series.efficiency[index], *series.shares[index])
            rows.append(["", "", "", *map(compact, numbers), *(f"{part:.0%}" for part in shares)])
        kind = "weak" if series.weak else "strong"
        rows[0][:3] = [escape(series.problem), escape(series.method), kind]
        blocks.append(rows)
    heads = ["Problem", "Method", "Kind", "Ranks", "Agents", "Iteration (ms)", "Efficiency"]
    return _table([*heads, *map(str.capitalize, TIME_PARTS)], blocks, texts=3)


def _failures(runs: Sequence[Outcome]) -> str:
    blocks = []
    for run in runs:
        if run.result is None:
            row = [escape(text) for text in (str(run.point), run.reason, f"runs/{run.file}")]
            blocks.append([row])
    return _table(["Run", "Cause", "Log"], blocks, texts=3)


def _table(heads: Sequence[str], blocks: Sequence[Sequence[Sequence[str]]], texts: int) -> str:
    """Lay out blocks of rows of HTML cells, of which all but the first `texts` are numbers."""
    if not blocks:
        return ""

    def row(cells: Sequence[str], tag: str = "td") -> str:
        tagged = [f"<{tag}>{cell}</{tag}>" for cell in cells[:texts]]
        tagged += [f'<{tag} class="number">{cell}</{tag}>' for cell in cells[texts:]]
        return f"<tr>{''.join(tagged)}</tr>\n"

    body = "".join(f"<tbody>{''.join(map(row, block))}</tbody>" for block in blocks)
    return f'<div class="scroll"><table><thead>{row(heads, "th")}</thead>{body}</table></div>'


def _images(figures: Mapping[str, bytes]) -> str:
    return "".join(
        f'<figure><img alt="{escape(caption)}" src="data:image/svg+xml;base64,'
        f'{base64.b64encode(svg).decode()}"><figcaption>{escape(caption)}</figcaption></figure>\n'
        for caption, svg in figures.items()
    )
