"""Reading a data set as a run would, in one process, and describing it without solving."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from mpiopt.data import files
from mpiopt.data.counts import ColumnCounts
from mpiopt.data.encoding import Encoding, agree_encoding
from mpiopt.data.levels import in_order, label_text
from mpiopt.models import labels, report
from mpiopt.models.reading import Reading, read_data
from mpiopt.models.training import DataOptions
from mpiopt.models.training_rows import agree_counts, check_offsets, check_rows, check_text_columns
from mpiopt.problems.glm.losses import CLASSIFIERS, find_loss

# With no loss to go by, whole numbers with at most this many values are taken for classes.
_FEW_CLASSES = 10


@dataclass(frozen=True)
class Inspection:
    """A data set as a run would read it. `classes` is empty if the label is a quantity."""

    options: DataOptions
    reading: Reading
    counts: ColumnCounts
    encoding: Encoding
    classes: tuple[Any, ...]

    @classmethod
    def of(cls, options: DataOptions, agents: int | None, has_loss: bool) -> "Inspection":
        """Read the data. Unless the user's options `has_loss`, the labels decide what they are."""
        if agents is None or not files.is_agent_pattern(options.paths):
            agents = len(files.files_here(options.paths))
        options = replace(options, partition="shuffle")
        column = options.site_column
        if column is not None:
            agents = len(column.names)
        reading = read_data(
            options, agents, range(agents), _fold, detailed=True, site_column=column
        )
        classify = find_loss(options.loss)[0] in CLASSIFIERS if has_loss else _has_classes(reading)
        shards, counts = agree_counts(reading, options, classify, _fold)
        check_rows(options, counts, warn=True)
        check_offsets(shards, options, reading.schema, _fold, warn=True)
        is_text = any(isinstance(label, str) for label in counts.classes)
        classes = in_order(counts.classes) if is_text else tuple(sorted(counts.classes))
        encoding = agree_encoding(reading.schema, counts, options, bool(options.errors))
        return cls(options, reading, counts, encoding, classes)

    def check(self, has_loss: bool) -> None:
        """Give the remaining refusals and warnings of a run, which the description may explain."""
        if has_loss and self.classes:
            labels.agree_classes(self.counts, find_loss(self.options.loss)[0], self.reading.schema)
        check_text_columns(self.reading.schema, self.counts, self.options, warn=True)

    def lines(self) -> list[str]:
        """Return the description as text: what a run says, and then each site."""
        reading = self.reading
        lines = report.what_was_read(reading, self.counts, self.encoding, self.classes)
        for path, site in self._sites().items():
            lines += ["", *report.site_lines(path, site, reading.schema, bool(self.classes))]
        return lines

    def as_json(self) -> dict[str, Any]:
        """Return the description as JSON values."""
        schema = self.reading.schema
        sites = self._sites()
        heads = [{"path": path} for path in sites]
        if schema.site:
            heads = [{"name": name} for name in self.reading.sites]
        return {
            "rows": sum(profile.rows for profile in self.reading.profiles.values()),
            "rows_left_out": self.counts.dropped + self.counts.weightless,
            "label": schema.label or None,
            "offset": schema.offset,
            "site": schema.site,
            "classes": [label_text(label) for label in self.classes] or None,
            "features": self.encoding.features,
            "columns_left_out": report.unused_columns(self.reading),
            "sites": [head | site for head, site in zip(heads, sites.values(), strict=True)],
        }

    def _sites(self) -> dict[str, dict[str, Any]]:
        return {
            path: report.site_report(profile, self.reading.schema, self.encoding.base)
            for path, profile in (self.reading.site_profiles or self.reading.profiles).items()
        }


def _fold(summaries: Any, merge: Any) -> Any:
    return reduce(merge, summaries)


def _has_classes(reading: Reading) -> bool:
    found: set[Any] = set()
    for profile in reading.profiles.values():
        if profile.labels is None:
            return False
        found.update(profile.labels)
    if any(isinstance(label, str) for label in found):
        return True
    return len(found) <= _FEW_CLASSES and all(label.is_integer() for label in found)
