"""A linear model: all that leads from a data file to predictions, and its form in a result file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.data.encoding import Encoding
from mpiopt.data.rows import Rows
from mpiopt.data.scaling import Scaling
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError
from mpiopt.models.input_summary import InputSummary
from mpiopt.problems.glm.losses import LOG_LINKED, variance_power


@dataclass(frozen=True, eq=False)
class LinearModel:
    """What the agents agreed on. With a solution x it makes predictions.

    A row that is read as `schema` says, encoded and scaled, is a vector a of features. Its margins
    are η = B a + b, with one entry for each output, plus the row's offset if the schema names one.
    The vector x holds B row by row, and then b if there is an intercept.

    Attributes
    ----------
    loss
        The name of the loss, without its parameter.
    classes
        A classifier's labels in ascending order. Other models have none.
    missing
        The option `missing` of the fit, which prediction takes as its default.
    summary
        What the training data's numeric columns were like. Older result files have none.
    parameters
        The loss's parameter by its name: Tweedie's ``power`` or Huber's ``delta``.
    sites
        The name of each agent's site, if the agents were the values of a column or the files.
    """

    loss: str
    classes: tuple[Any, ...]
    has_intercept: bool
    schema: Schema
    encoding: Encoding
    scaling: Scaling
    missing: str
    summary: InputSummary | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    sites: tuple[str, ...] = ()

    @property
    def outputs(self) -> int:
        """The number of margins a row."""
        return len(self.classes) if self.loss == "softmax" else 1

    @property
    def dimension(self) -> int:
        """The length of x."""
        return self.outputs * (self.encoding.features + self.has_intercept)

    @property
    def power(self) -> float | None:
        """The p of the variance μᵖ if the margin is the logarithm of the mean μ, or else None."""
        if self.loss not in LOG_LINKED:
            return None
        return self.parameters.get("power") or variance_power(self.loss)

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """Return B (outputs, features) and b (outputs,), which apply to the scaled features."""
        size = self.outputs * self.encoding.features
        intercepts = x[size:] if self.has_intercept else np.zeros(self.outputs)
        return x[:size].reshape(self.outputs, self.encoding.features), intercepts

    def in_data_units(self, x: Floats) -> tuple[Floats, Floats]:
        """Return what `split` does, for the features as they were before scaling."""
        # B (a − centre) / spread + b is again linear in a.
        coefficients, intercepts = self.split(x)
        if self.scaling.spread is not None:
            coefficients = coefficients / self.scaling.spread
        if self.scaling.centre is not None:
            intercepts = intercepts - coefficients @ self.scaling.centre
        return coefficients, intercepts

    def margins(self, x: Floats, rows: Rows) -> Floats:
        """Return η for each of `rows`, in shape (n, outputs). It overwrites their arrays."""
        coefficients, intercepts = self.split(x)
        matrix, shift = self.scaling.apply(self.encoding.encode(rows))
        if shift is not None:
            intercepts = intercepts - coefficients @ shift
        margins = matrix @ coefficients.T + intercepts
        if self.schema.offset:
            if rows.offsets is None:
                raise InputError("the model was fitted with an offset, so it needs `offset`")
            margins += rows.offsets[:, None]
        return margins

    @np.errstate(all="ignore")
    def describe(self, x: Floats) -> dict[str, Any]:
        """Return what a result file keeps under ``/model``.

        The coefficients and intercepts are in the units of the data. The entries that begin with
        ``input_`` are for reading another file in the same way.
        """
        schema = self.schema
        encoding = self.encoding
        scaling = self.scaling
        coefficients, intercepts = self.in_data_units(x)
        entries = {
            "loss": self.loss,
            "features": encoding.names(schema),
            "classes": self._stored_classes(),
            "coefficients": coefficients if self.loss == "softmax" else coefficients[0],
            "intercept": intercepts,
            "scale": scaling.kind,
            "centre": scaling.centre,
            "spread": scaling.spread,
            "input_format": schema.format,
            "input_columns": list(schema.columns) or None,
            "input_features": list(schema.features) or None,
            "input_text": sorted(filter(None, schema.text)) or None,
            "input_categorical": sorted(schema.literal) or None,
            "input_label": schema.label or None,
            "input_named": np.array(int(schema.named)),
            "input_width": np.array(encoding.width),
            "input_index_base": np.array(encoding.base),
            "input_levels": [level for levels in encoding.levels for level in levels] or None,
            "input_level_counts": np.array([len(levels) for levels in encoding.levels], int),
            "input_missing": self.missing,
            "input_means": encoding.means,
            "input_order": encoding.order,
            "input_weight": schema.weight if schema.format == "table" else None,
            "sites": list(self.sites) or None,
            "input_offset": schema.offset,
            "input_site": schema.site,
        }
        entries |= {name: np.array(value) for name, value in self.parameters.items()}
        if self.summary is not None:
            entries |= self.summary.entries()
        return {name: value for name, value in entries.items() if value is not None}

    def _stored_classes(self) -> Floats | list[str] | None:
        if not self.classes:
            return None
        if isinstance(self.classes[0], str):
            return list(self.classes)
        return np.array(self.classes)

    @classmethod
    def from_description(cls, stored: Mapping[str, Any], dimension: int) -> "LinearModel":
        """Return the model that `describe` has `stored`, for an x of this `dimension`."""

        def texts(name: str) -> tuple[str, ...]:
            return tuple(map(str, stored.get(name, ())))

        schema = Schema(
            format=stored["input_format"],
            columns=texts("input_columns"),
            named=bool(stored["input_named"]),
            features=texts("input_features"),
            text=frozenset(texts("input_text")),
            literal=frozenset(texts("input_categorical")),
            label=stored.get("input_label", ""),
            weight=stored.get("input_weight"),
            offset=stored.get("input_offset"),
            site=stored.get("input_site"),
        )
        # The levels of all text columns are stored in one list.
        all_levels = iter(texts("input_levels"))
        levels = [tuple(islice(all_levels, int(count))) for count in stored["input_level_counts"]]
        encoding = Encoding(
            width=int(stored["input_width"]),
            base=int(stored["input_index_base"]),
            levels=tuple(levels),
            means=stored.get("input_means"),
            order=stored.get("input_order"),
        )
        return cls(
            loss=stored["loss"],
            classes=tuple(np.asarray(stored.get("classes", ())).tolist()),
            has_intercept=dimension > np.size(stored["coefficients"]),
            schema=schema,
            encoding=encoding,
            scaling=Scaling(stored["scale"], stored.get("centre"), stored.get("spread")),
            missing=stored["input_missing"],
            summary=InputSummary.from_entries(stored),
            parameters={name: float(stored[name]) for name in ("power", "delta") if name in stored},
            sites=texts("sites"),
        )
