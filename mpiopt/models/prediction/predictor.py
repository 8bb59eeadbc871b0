"""Applying a fitted model to the rows of other files, and scoring it there."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpiopt.arrays import Bools, Floats
from mpiopt.data import cells
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.formats import Source
from mpiopt.data.readers.libsvm import LibsvmFile, looks_like_libsvm
from mpiopt.data.readers.partitioned import open_file
from mpiopt.data.readers.streams import opened
from mpiopt.data.rows import Rows
from mpiopt.data.schema import find_columns
from mpiopt.errors import InputError
from mpiopt.models.linear_model import LinearModel
from mpiopt.models.prediction.column_check import ColumnCheck
from mpiopt.models.prediction.offset_check import OffsetCheck
from mpiopt.models.prediction.placement import Inputs, OpenFile, Placement
from mpiopt.models.prediction.scoring import ClassScorer, ValueScorer, same_levels, some_of

_log = logging.getLogger("mpiopt")


class Predictor:
    """Goes through files with a model and its solution x, and keeps the score if `scoring`.

    Rows may lack their label. Rows that lack a feature are treated as `options.missing` says.
    """

    def __init__(
        self,
        model: LinearModel,
        x: Floats,
        paths: Sequence[str],
        options: ReadOptions,
        scoring: bool = True,
    ) -> None:
        if options.missing == "mean" and model.encoding.means is None:
            raise InputError('`missing="mean"` needs a model fitted with it; use `missing="drop"`')
        if options.offset and not model.schema.offset:
            raise InputError("`offset` needs a model that was fitted with one")
        self.model = model
        self._x = x
        self._paths = paths
        self._options = options
        # A folder's name may give a column of the model, even if all these files agree in it.
        self._folder_columns = model.schema.columns if model.schema.named else ()
        self._scoring = scoring
        self._inputs = Inputs(model)
        self._check = ColumnCheck(self._inputs)
        self._scorer = ClassScorer(model.classes) if model.classes else ValueScorer(model.power)
        self._rows = 0
        self._scores: dict[str, float] = {}
        # The first warning on each topic. A file that is refused gets none.
        self._warnings: dict[str, str] = {}

    def blocks(self) -> Iterator[Floats]:
        """Yield the predictions for successive rows, with NaN for a row that is left out.

        A classifier gives probabilities (n, classes); another model, expected labels (n, 1).
        """
        for path in self._paths:
            source = self._open(path)
            # Among several files some may be empty, as Spark's parts often are.
            if source.sample.format is not None or len(self._paths) == 1:
                for rows, place in self._rows_of(source):
                    yield self._predict(rows, place)
        if not self._rows:
            raise InputError(f"{self._paths[0]} holds no rows of data")
        self._scores = self._scorer.scores()
        self._warn()

    def margins_of(self, source: Source) -> Floats:
        """Return η (n, outputs) for the rows of an open `source`, with NaN for one left out."""
        margins = np.vstack([self._margins(rows)[0] for rows, _ in self._rows_of(source)])
        self._warn()
        return margins

    def scores(self) -> dict[str, float]:
        """Return the number of rows that `blocks` has read, and the labelled ones' scores."""
        return {"rows": self._rows, **self._scores}

    def _open(self, path: str) -> Source:
        """Open a file. Where it is too plain to show its format, that is the training data's."""
        options = self._options
        was_libsvm = self.model.schema.format == "libsvm"
        if was_libsvm and options.format is None:
            with opened(path) as file:
                if looks_like_libsvm(file.read(4096)):
                    options = replace(options, format="libsvm")
        source = open_file(path, options, self._folder_columns)
        is_one_column = isinstance(source, LibsvmFile) and b":" not in source.head
        if is_one_column and not was_libsvm and options.format is None:
            return open_file(path, replace(options, format="table"))
        return source

    def _warn(self) -> None:
        for message in self._warnings.values():
            _log.warning("%s", message)

    def _rows_of(self, source: Source) -> Iterator[tuple[Rows, str]]:
        """Yield successive rows of inputs, with what messages call the place of their labels."""
        file = OpenFile(source, self._inputs, self._options)
        placement, doubts = self._check.place(file)
        if not self._scoring:
            placement = replace(placement, label=None)
        for note in file.source.sample.notes:
            self._warnings.setdefault(note.replace(file.path, ""), note)
        for doubt in doubts:
            self._warnings.setdefault("columns", doubt)
        categories = _Categories(file, placement)
        offsets = OffsetCheck(self.model)
        place = file.path
        if file.source.sample.format != "libsvm":
            place += f", {file.label_name(placement)}"
        for rows, width in file.blocks(placement):
            self._rows += len(rows)
            if file.source.sample.format == "libsvm" and not placement.by_name:
                self._check_width(file, placement, width)
            categories.respell(rows)
            offsets.add(rows.offsets)
            yield rows, place
        if about_offsets := offsets.doubt():
            self._warnings.setdefault("offsets", f"{file.path}: {about_offsets}")
        for topic, message in categories.warnings():
            self._warnings.setdefault(topic, message)

    def _check_width(self, file: OpenFile, placement: Placement, width: int) -> None:
        """Warn of LIBSVM features that the training data did not have."""
        if width <= self._inputs.width:
            return
        last = placement.base + self._inputs.width - 1
        message = f"{file.path}: features after {last} are new to the model, and count as zero"
        if placement.base == 0 and width == self._inputs.width + 1:
            message += "; if this file's indices count from 1, pass `index_base=1`"
        self._warnings.setdefault("width", message)

    @np.errstate(all="ignore")
    def _margins(self, rows: Rows) -> tuple[Floats, Bools]:
        """Return η for `rows`, and which of them are left out."""
        left_out = rows.incomplete() & (self._options.missing == "drop")
        if rows.offsets is not None:
            left_out |= ~np.isfinite(rows.offsets)
        margins = self._inputs.model.margins(self._x, rows)
        margins[left_out] = np.nan
        return margins, left_out

    @np.errstate(all="ignore")
    def _predict(self, rows: Rows, place: str) -> Floats:
        margins, left_out = self._margins(rows)
        scored = ~(left_out | rows.unlabelled())
        if not self.model.classes:
            expected = expected_values(self.model, margins)
            self._scorer.add(place, expected[scored], rows.labels[scored])
            return expected
        logs = log_probabilities(margins)
        self._scorer.add(place, logs[scored], rows.labels[scored])
        return np.exp(logs)


@np.errstate(all="ignore")
def expected_values(model: LinearModel, margins: Floats) -> Floats:
    """Return the means that a regression gives the labels at these `margins`."""
    return margins if model.power is None else np.exp(margins)


@np.errstate(all="ignore")
def log_probabilities(margins: Floats) -> Floats:
    """Return those of the classes, (n, classes), from a classifier's `margins` (n, outputs)."""
    if margins.shape[1] == 1:
        # The logistic model is the softmax model with the first class's margin fixed at 0.
        margins = np.hstack([np.zeros_like(margins), margins])
    return margins - np.logaddexp.reduce(margins, axis=1, keepdims=True)


class _Categories:
    """Brings one file's categories to the model's spelling, and keeps track of those it lacks."""

    def __init__(self, file: OpenFile, placement: Placement) -> None:
        self._path = file.path
        indices = np.flatnonzero(file.inputs.is_text).tolist()
        self._names = [file.column_name(placement, index) for index in indices]
        self._levels = file.inputs.model.encoding.levels
        self._references = file.inputs.model.encoding.reference_levels()
        as_written = []
        if file.options.categorical:
            as_written = find_columns(file.options.categorical, file.names, "`categorical`")
        self._is_as_written = np.isin(placement.columns[indices], as_written)
        self._has_known = [False] * len(indices)
        self._unknown: list[set[str]] = [set() for _ in indices]

    def respell(self, rows: Rows) -> None:
        """Rewrite the texts of `rows` in place."""
        for index, levels in enumerate(self._levels):
            column = rows.texts[:, index]
            texts = set(column) - {""}
            twins = {} if self._is_as_written[index] else same_levels(texts, levels)
            if twins:
                column[:] = [twins.get(text, text) for text in column]
            unknown = texts.difference(levels, twins)
            self._has_known[index] |= len(unknown) < len(texts)
            # More texts than levels are no other set of codes, so there is no need to keep them.
            if len(self._unknown[index]) <= len(levels):
                self._unknown[index] |= unknown

    def warnings(self) -> Iterator[tuple[str, str]]:
        """Yield a topic and a message for new categories, or refuse a column of other codes."""
        for index, (name, levels) in enumerate(zip(self._names, self._levels, strict=True)):
            unknown = self._unknown[index]
            is_recoded = len(unknown) == len(levels) > 1 and not self._has_known[index]
            if is_recoded and not self._is_as_written[index]:
                raise InputError(
                    f"{self._path}: {name} has {some_of(unknown)}, where the training data had "
                    f"{some_of(levels)}; spell them alike, or name the column in `categorical` if "
                    "they are new categories"
                )
            if unknown:
                text = f"{cells.shown(min(unknown))} in {name} is new to the model"
                effect = "counts as none of its categories"
                if (reference := self._references[index]) is not None:
                    effect = f"is predicted as the reference level {cells.shown(reference)}"
                yield name, f"{self._path}: {text}, and {effect}"
