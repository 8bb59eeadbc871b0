"""The study's table: one row a run."""

import csv
import io
import json
import math
from collections.abc import Sequence
from typing import Any

from mpiopt.data.csv_output import plain_cell
from mpiopt.problems.evaluation import COUNTS
from mpiopt.studies.measures import COSTS
from mpiopt.studies.outcomes import Outcome
from mpiopt.studies.statistics import TIME_PARTS

_OF_RESULT = (
    "agents", "dimension", "iterations", "objective", "gradient_norm", "consensus", "bytes",
    "rounds", "seconds",
)  # fmt: skip

# Later columns go at the end, for programs that read the others by their places.
_OF_TOTALS = ("monitor_bytes", "total_bytes", "total_bytes_to_target")
_OF_LOSSES = ("lost_messages", "repeated_messages")

COLUMNS = (
    "index", "problem", "method", "seed", "ranks", "status", "success", "solver", "mixing",
    "compress", "settings", "graph", *_OF_RESULT, *(f"{part}_seconds" for part in TIME_PARTS),
    "error", "measure", *COUNTS, *(f"{cost}_to_target" for cost in COSTS if cost != "total_bytes"),
    "file", "message", *_OF_TOTALS, "links", *_OF_LOSSES,
)  # fmt: skip


def table_text(runs: Sequence[Outcome]) -> str:
    """Return the table as CSV. A value that is unknown or not finite is an empty cell."""
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    for index, run in enumerate(runs):
        row = {"index": index, **_described(run), **_results(run)}
        writer.writerow({column: _cell(value) for column, value in row.items()})
    return text.getvalue()


def _described(run: Outcome) -> dict[str, Any]:
    return {
        **{name: getattr(run.point, name) for name in ("problem", "method", "seed", "ranks")},
        "status": run.status,
        "success": int(run.reached is not None),
        "file": f"runs/{run.file}",
        "message": run.reason,
    }


def _results(run: Outcome) -> dict[str, Any]:
    result = run.result
    if result is None:
        return {}
    return {
        "solver": result.method,
        "settings": json.dumps(result.settings["options"]),
        "measure": run.progress[-1].item(),
        **{name: result.settings[name] for name in ("mixing", "compress", "graph")},
        **{name: getattr(result, name) for name in (*_OF_RESULT, *_OF_LOSSES)},
        "links": result.settings.get("links") or "none",
        "monitor_bytes": result.monitor_bytes,
        "total_bytes": result.bytes + result.monitor_bytes,
        **{f"{part}_seconds": result.timing[part] for part in TIME_PARTS},
        **{name: result.history[name][-1].item() for name in ("error", *COUNTS)},
        **{f"{cost}_to_target": run.to_target(cost) for cost in COSTS},
    }


def _cell(value: Any) -> str:
    """Write a number with all its digits, and a text so that it cannot pass for a formula."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0") if math.isfinite(value) else ""
    return plain_cell(str(value))
