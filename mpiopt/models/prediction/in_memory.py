"""What `Result.predict` does: apply a model to an array or a data frame, as to a file's rows."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Floats
from mpiopt.data import cells
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.containers import as_case, as_vector, column_list, require_same_index
from mpiopt.data.readers.memory import RowsInMemory, as_features, column_of
from mpiopt.data.schema import offset_fault
from mpiopt.errors import InputError, unknown_name
from mpiopt.models.linear_model import LinearModel
from mpiopt.models.prediction.offset_check import OffsetCheck
from mpiopt.models.prediction.predictor import Predictor, expected_values, log_probabilities
from mpiopt.models.wording import in_python_terms

_log = logging.getLogger("mpiopt")

_COLUMN_LISTS = ("features", "ignore", "categorical")


class FittedModel:
    """The model that a result has `stored`, with its solution x.

    The methods take X and the `keywords` of `Result.predict`.
    """

    def __init__(self, stored: Mapping[str, Any] | None, x: Floats) -> None:
        if not stored:
            raise InputError("this result holds no model, as it is not from a fit to data")
        self._model = LinearModel.from_description(stored, len(x))
        self._x = x

    def margins(self, given: Any, **keywords: Any) -> Floats:
        """Return η in shape (n,), or (n, classes) for softmax."""
        margins = self._margins(given, **keywords)
        return margins if self._model.loss == "softmax" else margins[:, 0]

    def probabilities(self, given: Any, **keywords: Any) -> Floats:
        """Return those of the classes, in shape (n, classes)."""
        if not self._model.classes:
            raise InputError(f'`loss="{self._model.loss}"` has no classes, and so no probabilities')
        return np.exp(log_probabilities(self._margins(given, **keywords)))

    def predictions(self, given: Any, **keywords: Any) -> NDArray[Any]:
        """Return each row's likeliest class, or its expected label."""
        model = self._model
        if not model.classes:
            return expected_values(model, self._margins(given, **keywords))[:, 0]
        probabilities = self.probabilities(given, **keywords)
        likeliest = probabilities.argmax(axis=1)
        left_out = np.isnan(probabilities[:, 0])
        if isinstance(model.classes[0], str):
            return np.array([*model.classes, None], object)[np.where(left_out, -1, likeliest)]
        classes = np.array(model.classes)
        if left_out.any() or (classes % 1).any() or abs(classes).max() >= 2.0**63:
            return np.where(left_out, np.nan, classes[likeliest])
        return classes.astype(np.int64)[likeliest]

    @in_python_terms()
    def _margins(self, given: Any, offset: Any = None, **keywords: Any) -> Floats:
        """Return η in shape (n, outputs), with NaN for a row that is left out."""
        model = self._model
        options = _read_options(keywords, model.missing)
        given = as_case(given)
        features = as_features(given)
        is_frame = hasattr(features, "columns")
        count = features.shape[0]
        if offset is not None and not model.schema.offset:
            raise InputError("`offset` needs a model that was fitted with one")
        offsets: Floats | float = 0.0
        if isinstance(offset, str):
            options = replace(options, offset=column_of(features, offset, "`offset`"))
        elif offset is not None:
            require_same_index({"X": given, "`offset`": offset})
            offsets = _offsets(offset, count, options.missing)
            check = OffsetCheck(model)
            check.add(offsets[:, 0])
            if doubt := check.doubt():
                _log.warning("%s", doubt)
            model = replace(model, schema=replace(model.schema, offset=None))
        elif model.schema.offset and not (is_frame and features.named and model.schema.named):
            raise InputError(
                "the model was fitted with an offset; pass `offset`, with a value for each row "
                "or one for all, such as 0"
            )
        if not count:
            return np.empty((0, model.outputs))
        if is_frame:
            # Booleans are 0 and 1, unless the model has levels for them.
            texts = set(map(cells.key, model.schema.text))
            others = [name for name in features.columns if cells.key(name) not in texts]
            features = features.with_booleans_as_numbers(others)
        elif features.dtype == object:
            from mpiopt.data.readers.frames import Frame

            features = Frame.of_matrix(features, "X")
        predictor = Predictor(model, self._x, (), options, scoring=False)
        return predictor.margins_of(RowsInMemory(features).open(options)) + offsets


def _read_options(keywords: Mapping[str, Any], missing: str) -> ReadOptions:
    for name in keywords:
        if name not in ("missing", *_COLUMN_LISTS):
            raise unknown_name("keyword", name, ["offset", "missing", *_COLUMN_LISTS])
    lists: dict[str, Any] = {name: column_list(keywords.get(name)) for name in _COLUMN_LISTS}
    return ReadOptions(missing=keywords.get("missing") or missing, **lists)


def _offsets(offset: Any, count: int, missing: str) -> Floats:
    """Return the offsets in shape (n, 1), with NaN for a row that is left out."""
    if isinstance(offset, Real):
        offset = np.full(count, offset)
    offsets = as_vector(offset, "`offset`", count)
    if offsets.dtype.kind not in "biuf":
        raise InputError("`offset` must hold real numbers")
    is_finite = np.isfinite(offsets)
    if missing == "refuse" and not is_finite.all():
        row = is_finite.argmin()
        raise InputError(f"X, row {row}: {offset_fault(offsets[row])}")
    return np.where(is_finite, offsets.astype(float), np.nan)[:, None]
