"""Which of the sites' columns a fit compares, and what its warnings call them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from mpiopt.data import cells
from mpiopt.data.number_profile import PROFILED_COLUMNS
from mpiopt.data.profiles import FileProfile
from mpiopt.data.sample import ColumnSample
from mpiopt.data.schema import Schema
from mpiopt.problems.glm.losses import LOG_LINKED

if TYPE_CHECKING:
    from mpiopt.models.training import DataOptions


def column_doubts(
    profiles: Mapping[str, FileProfile],
    kind: str,
    sample: ColumnSample,
    schema: Schema,
    options: "DataOptions",
) -> list[str]:
    """Return the warnings that come of comparing the parts of the data, which are of one `kind`."""
    if len(profiles) < 2:
        return []
    from mpiopt.data.copies import repeated_files

    return repeated_files(profiles, kind) + _site_differences(profiles, sample, schema, options)


def exposure_doubts(profiles: Mapping[str, FileProfile], options: "DataOptions") -> list[str]:
    """Compare the sites' offsets and weights, if the `profiles` have them."""
    if not any(each.weights for each in profiles.values()):
        return []
    from mpiopt.data.exposures import offset_differences
    from mpiopt.data.sites import weight_differences

    loss = options.loss.partition(":")[0]
    link = "log" if loss in LOG_LINKED else "logit" if loss == "logistic" else "identity"
    offsets = {path: each.offsets for path, each in profiles.items() if each.offsets}
    found = offset_differences(offsets, link)
    # Giving each agent the same total cancels the unit of its weights.
    return found if options.weighting == "agents" else found + weight_differences(profiles)


def _site_differences(
    profiles: Mapping[str, FileProfile],
    sample: ColumnSample,
    schema: Schema,
    options: "DataOptions",
) -> list[str]:
    """Compare the sites in the columns that the fit uses, but for those that they are split by."""
    from mpiopt.data import sites

    def named(name: str) -> str | None:
        return None if cells.key(name) in sample.constants else f"column {name!r}"

    if schema.format != "table":
        names = schema.columns or [str(index) for index in range(PROFILED_COLUMNS)]
        features = [f"feature {name}" if _is_used(name, options) else None for name in names]
        return sites.differences(profiles, features, [], "the label")
    assert schema.label is not None
    return sites.differences(
        profiles,
        [named(name) for name in schema.numeric_features],
        [named(name) for name in schema.text_features],
        named(schema.label) and f"the label column {schema.label!r}",
    )


def _is_used(name: str, options: "DataOptions") -> bool:
    """Return whether `features` and `ignore` leave the column `name` of data that is no table."""
    chosen, ignored = (
        {cells.key(item) for item in ",".join(given).split(",") if item}
        for given in (options.features, options.ignore)
    )
    return cells.key(name) not in ignored and (not chosen or cells.key(name) in chosen)
