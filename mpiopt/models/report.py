"""Saying what was read: in a few lines for every run, and site by site for ``mpiopt inspect``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpiopt.data import cells
from mpiopt.data.counts import ColumnCounts
from mpiopt.data.encoding import Encoding
from mpiopt.data.levels import in_order, label_text, listed
from mpiopt.data.profiles import FileProfile
from mpiopt.data.sample import ROW_INDEX
from mpiopt.data.schema import Schema
from mpiopt.errors import counted
from mpiopt.models.reading import Reading

# A line names at most this many columns, and a site's report this many levels of one.
_SHOWN_COLUMNS = 12
_SHOWN_LEVELS = 8


def what_was_read(
    reading: Reading, counts: ColumnCounts, encoding: Encoding, classes: Sequence[Any]
) -> list[str]:
    """Return the lines on the whole data set. Without `classes`, the label is a quantity."""
    schema = reading.schema
    paths = list(reading.profiles)
    source = paths[0] if len(paths) == 1 else f"{len(paths):,} files ({listed(paths, 3)})"
    rows = sum(profile.rows for profile in reading.profiles.values())
    lines = [
        f"read {counted(rows, 'row')} from {source}",
        f"{_label_name(schema)}: {_label_values(reading.profiles, classes)}",
    ]
    if schema.weight:
        lines.append(f"weights {schema.weight!r}: {counts.weight:.6g} in all")
    if schema.offset:
        lines.append(f"offset {schema.offset!r}")
    if schema.site:
        shown = listed([cells.shown(name) for name in reading.sites])
        lines.append(f"{counted(len(reading.sites), 'site')} in {schema.site!r}: {shown}")
    lines += _feature_lines(schema, encoding)
    left_out = _left_out(reading, counts, encoding)
    if left_out:
        lines.append(f"left out: {'; '.join(left_out)}")
    if filled := _filled_in(schema, counts):
        lines.append(f"missing values filled in: {listed(filled, _SHOWN_COLUMNS)}")
    return lines


def site_report(profile: FileProfile, schema: Schema, base: int) -> dict[str, Any]:
    """Return the detailed `profile` of one file as JSON values. LIBSVM counts from `base`."""
    assert profile.features is not None
    names = schema.numeric_features if schema.format == "table" else schema.columns
    names = names or [str(index) for index in range(min(profile.width, len(profile.features.logs)))]
    ranges = zip(names, profile.features.lowest, profile.features.highest, strict=False)
    numeric = {name: _range(lowest, highest) for name, lowest, highest in list(ranges)[base:]}
    classes = None
    if profile.labels is not None:
        classes = {label_text(label): profile.labels[label] for label in sorted(profile.labels)}
    return {
        "rows": profile.rows,
        "rows_with_gaps": profile.incomplete,
        "label": {"classes": classes, "range": _range(*profile.label_range)},
        "numeric": numeric,
        "text": {
            name: {level: levels[level] for level in in_order(levels)}
            for name, levels in zip(schema.text_features, profile.levels, strict=True)
        },
    }


def site_lines(path: str, report: Mapping[str, Any], schema: Schema, is_class: bool) -> list[str]:
    """Return a `site_report` as text. The label's values are listed if it `is_class`."""
    heading = f"{path}: {counted(report['rows'], 'row')}"
    if report["rows_with_gaps"]:
        heading += f", {report['rows_with_gaps']:,} with a missing value"
    label = report["label"]
    values = _range_text(label["range"])
    if label["classes"] and (is_class or label["range"] is None):
        values = _levels_text(label["classes"])
    rows = [(schema.label or "", "label", values)]
    rows += [(name, "numeric", _range_text(span)) for name, span in report["numeric"].items()]
    rows += [(name, "text", _levels_text(levels)) for name, levels in report["text"].items()]
    width = max(len(name) for name, _, _ in rows)
    return [heading, *(f"  {name:{width}}  {role:7}  {text}" for name, role, text in rows)]


def _label_name(schema: Schema) -> str:
    if not schema.label:
        return "label"
    return f"label {schema.label!r}" if schema.named else f"label (column {schema.label})"


def _label_values(profiles: Mapping[str, FileProfile], classes: Sequence[Any]) -> str:
    if classes:
        shown = [cells.shown(label_text(label)) for label in classes]
        text = f"{len(classes):,} classes ({listed(shown)})"
        return f"{text}, of which {shown[1]} is positive" if len(classes) == 2 else text
    lowest, highest = zip(*(profile.label_range for profile in profiles.values()), strict=True)
    if min(lowest) > max(highest) and any(profile.labels for profile in profiles.values()):
        return "texts"
    return _range_text(_range(min(lowest), max(highest)))


def _feature_lines(schema: Schema, encoding: Encoding) -> list[str]:
    if schema.format != "table":
        line = counted(encoding.features, "numeric feature")
        if schema.columns:
            line += f": {listed(encoding.names(schema), _SHOWN_COLUMNS)}"
        elif schema.format == "libsvm":
            line += f", with indices from {encoding.base}"
        return [line]
    text = [
        f"{name} ({counted(len(levels), 'level')})"
        for name, levels in zip(schema.text_features, encoding.levels, strict=True)
    ]
    return [
        f"{counted(len(names), f'{kind} column')}: {listed(names, _SHOWN_COLUMNS)}"
        for kind, names in (("numeric", schema.numeric_features), ("text", text))
        if names
    ]


def unused_columns(reading: Reading) -> dict[str, str]:
    """Return why each of a table's columns without a role has none, by its name."""
    schema = reading.schema
    if schema.format != "table":
        return {}
    from mpiopt.data.non_features import reason_to_leave_out

    used = {*schema.features, schema.label, schema.weight, schema.offset, schema.site}
    return {
        name: reason_to_leave_out(name, reading.sample) or "as asked"
        for name in schema.columns
        if name not in used
    }


def _left_out(reading: Reading, counts: ColumnCounts, encoding: Encoding) -> list[str]:
    columns = [
        "the row index" if name == ROW_INDEX else f"column {name!r} ({reason})"
        for name, reason in unused_columns(reading).items()
    ]
    parts = [listed(columns, _SHOWN_COLUMNS)] if columns else []
    if reading.schema.format != "table" and encoding.features < encoding.width:
        parts.append(f"{counted(encoding.width - encoding.features, 'feature')} (as asked)")
    if counts.dropped:
        parts.append(f"{counted(counts.dropped, 'row')} with a missing value")
    if counts.weightless:
        parts.append(f"{counted(counts.weightless, 'row')} of weight zero")
    return parts


def _filled_in(schema: Schema, counts: ColumnCounts) -> list[str]:
    """Say how many gaps each column has in the rows that are kept."""
    if schema.format != "table":
        return [f"{counts.gaps.sum():,.0f}"] if counts.gaps.any() else []
    gaps = dict(zip(schema.numeric_features, counts.gaps, strict=False))
    for name, levels in zip(schema.text_features, counts.levels, strict=True):
        gaps[name] = counts.rows - sum(count for text, count in levels.items() if text)
    return [f"{count:,.0f} in {name!r}" for name, count in gaps.items() if count]


def _range(lowest: float, highest: float) -> list[float] | None:
    return [float(lowest), float(highest)] if np.isfinite(lowest) else None


def _range_text(span: Sequence[float] | None) -> str:
    return "no values" if span is None else f"{span[0]:.8g} to {span[1]:.8g}"


def _levels_text(levels: Mapping[str, int]) -> str:
    shown = [f"{cells.shown(level)} ({count:,})" for level, count in levels.items()]
    return listed(shown, _SHOWN_LEVELS) or "no values"
