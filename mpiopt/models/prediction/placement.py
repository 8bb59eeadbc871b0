"""Reading a model's inputs from a file to predict, given where the file has them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mpiopt.arrays import Bools, Ints
from mpiopt.data.encoding import Encoding
from mpiopt.data.levels import label_text
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.arrays import ArrayFile
from mpiopt.data.readers.formats import Source
from mpiopt.data.readers.libsvm import LibsvmFile
from mpiopt.data.rows import Matrix, Rows, compact
from mpiopt.data.schema import Schema
from mpiopt.models.linear_model import LinearModel


class Inputs:
    """The columns that a model takes, in its own order, whatever format it was trained on.

    Attributes
    ----------
    positions
        Where each stood among the `width` columns of the training data.
    is_text
        Which of them hold categories.
    model
        The model for rows that have just these columns.
    """

    def __init__(self, model: LinearModel) -> None:
        schema = model.schema
        encoding = model.encoding
        self.schema = schema
        self.base = encoding.base
        self.model = model
        if schema.format == "table":
            place = {name: index for index, name in enumerate(schema.columns)}
            self.width = len(schema.columns)
            self.positions = np.array([place[name] for name in schema.features], int)
            self.is_text: Bools = np.array([name in schema.text for name in schema.features], bool)
            return
        self.width = encoding.width
        self.positions = np.arange(self.width) if encoding.order is None else encoding.order
        self.is_text = np.zeros(len(self.positions), bool)
        means = None if encoding.means is None else encoding.means[self.positions]
        self.model = replace(model, encoding=Encoding(len(self.positions), 0, (), means, None))

    def name(self, index: int) -> str:
        """Return what the training data calls an input."""
        position = self.positions[index]
        return self.schema.columns[position] if self.schema.columns else str(self.base + position)

    def position_of(self, name: str | None) -> int | None:
        """Return where a training table had the column `name`, if it did."""
        if self.schema.format != "table" or name not in self.schema.columns:
            return None
        return self.schema.columns.index(name)


class Standing(Enum):
    """What it takes for a placement to be used."""

    USUAL = auto()  # It is used unless the values contradict it.
    POSSIBLE = auto()  # It is used if the values contradict all others.
    SUSPECT = auto()  # It is never used, but may show what is wrong with the file.


@dataclass(frozen=True)
class Placement:
    """Where a file has the inputs, the label and the offset.

    Attributes
    ----------
    columns
        The position of each input in the file. In LIBSVM format it is the index less `base`.
    label, offset
        Their columns or arrays, or None.
    is_label_guessed
        Whether nothing but its being left over makes that column the label.
    advice
        For a message: what is special about the placement, and the option that selects it.
    """

    columns: Ints
    label: str | None
    standing: Standing = Standing.USUAL
    base: int = 0
    by_name: bool = False
    is_label_guessed: bool = False
    advice: str = ""
    offset: str | None = None


@dataclass(frozen=True)
class OpenFile:
    """A file to predict with a model that takes `inputs`."""

    source: Source
    inputs: Inputs
    options: ReadOptions

    @property
    def path(self) -> str:
        """The file's path."""
        return self.source.sample.path

    @cached_property
    def names(self) -> tuple[str, ...]:
        """What options and messages call the columns of a table or an array."""
        sample = self.source.sample
        return sample.columns or tuple(map(str, range(sample.width)))

    @cached_property
    def index_range(self) -> range:
        """The LIBSVM indices in the file's first rows, from 0 if they use it and else from 1."""
        rows = next(self._unplaced(Placement(np.empty(0, int), None)), None)
        if rows is None or not rows.numbers.nnz:
            return range(1, 1)
        return range(min(int(rows.numbers.indices.min()), 1), rows.numbers.shape[1])

    def column_name(self, placement: Placement, index: int) -> str:
        """Return how a message names the column that holds input `index`."""
        position = placement.columns[index]
        if isinstance(self.source, LibsvmFile):
            return f"feature {placement.base + position}"
        name = self.names[position]
        return f"column {name!r}" if self.source.sample.named else f"column {name}"

    def label_name(self, placement: Placement) -> str:
        """Return how a message names the labels."""
        if isinstance(self.source, LibsvmFile):
            return "the label"
        if isinstance(self.source, ArrayFile):
            return f"array {placement.label!r}"
        is_named = self.source.sample.named
        return f"column {placement.label!r}" if is_named else f"column {placement.label}"

    def blocks(self, placement: Placement) -> Iterator[tuple[Rows, int]]:
        """Yield successive rows of inputs, each time with the width that the file has there."""
        for rows in self._unplaced(placement):
            width = rows.numbers.shape[1] - placement.base
            if self.source.sample.format != "table":
                rows = self._inputs_in(rows, placement)
            if placement.label is None:
                rows = replace(rows, labels=np.full(len(rows), np.nan))
            yield rows, width

    def _unplaced(self, placement: Placement) -> Iterator[Rows]:
        source = self.source
        if isinstance(source, LibsvmFile):
            source = replace(source, options=replace(self.options, index_base=placement.base))
        for batch in source.batches(self._schema(placement)):
            if batch.count:
                yield batch.parse_all()

    def _schema(self, placement: Placement) -> Schema:
        sample = self.source.sample
        trained = self.inputs.schema
        classes = self.inputs.model.classes
        label = placement.label
        assert sample.format is not None
        schema = Schema(sample.format, label=label, label_may_lack=True, offset=placement.offset)
        text = set()
        literal = set()
        if sample.is_text(label or "") or (classes and isinstance(classes[0], str)):
            text.add(label or "")
        if trained.label in trained.literal:
            literal.add(label or "")
        if sample.format == "libsvm":
            return replace(schema, text=frozenset(text))
        features = tuple(self.names[position] for position in placement.columns if sample.columns)
        if sample.format == "arrays":
            return replace(schema, columns=features)
        if label is None:
            text.clear()
        for index in np.flatnonzero(self.inputs.is_text).tolist():
            text.add(features[index])
            if self.inputs.name(index) in trained.literal:
                literal.add(features[index])
        return replace(
            schema,
            columns=sample.columns,
            named=sample.named,
            features=features,
            text=frozenset(text),
            literal=frozenset(literal & text),
        )

    def _inputs_in(self, rows: Rows, placement: Placement) -> Rows:
        """Pick the inputs from a matrix. The reader of named arrays has done so already."""
        matrix = rows.numbers
        if not (self.source.sample.columns and len(placement.columns)):
            matrix = _columns_of(matrix, placement.base + placement.columns)
        is_text = self.inputs.is_text
        if self.inputs.schema.format == "table" and sparse.issparse(matrix):
            matrix = matrix.toarray()
        if not is_text.any():
            return replace(rows, numbers=matrix)
        texts = np.frompyfunc(_code_text, 1, 1)(matrix[:, is_text])
        return replace(rows, numbers=matrix[:, ~is_text], texts=texts)


def _code_text(code: Any) -> str:
    return "" if np.isnan(code) else label_text(code)


def _columns_of(matrix: Matrix, columns: Ints) -> Matrix:
    """Return a copy of these columns. Those beyond a sparse matrix are zero."""
    if not sparse.issparse(matrix):
        return matrix[:, columns]
    needed = int(columns.max(initial=0)) + 1
    width = max(needed, matrix.shape[1])
    # Picking columns allocates a number for each of the matrix's, so stray indices go first.
    matrix = compact(matrix.data, matrix.indices, matrix.indptr, width)[:, :needed]
    if len(columns) and (np.diff(columns) == 1).all():
        return matrix[:, columns[0] :]
    return matrix[:, columns]
