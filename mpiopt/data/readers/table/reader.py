"""Tables as text: CSV, TSV, and columns with spaces between them."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from mpiopt.arrays import Ints
from mpiopt.data.options import ReadOptions
from mpiopt.data.readers.lines import from_line
from mpiopt.data.readers.streams import text_blocks
from mpiopt.data.readers.table.conversion import Converter, Excerpt
from mpiopt.data.readers.table.dialect import FIRST_ROWS, subsample
from mpiopt.data.readers.table.layout import Layout, find_layout
from mpiopt.data.readers.table.parser import RowParser
from mpiopt.data.readers.table.quoting import table_rows
from mpiopt.data.readers.table.read_ahead import Block, read_ahead
from mpiopt.data.readers.table.row_filter import FilteredRows, RowFilter
from mpiopt.data.rows import Batch, Rows
from mpiopt.data.sample import ROW_INDEX, ColumnSample
from mpiopt.data.schema import Schema, find_columns
from mpiopt.errors import InputError

_SAMPLED_ROWS = 5000
# pyarrow spends some time on each column of a block, so wider tables get larger blocks.
_COLUMNS_PER_BLOCK = 200
_LARGEST_BLOCKS = 4


class TableFile:
    """A source of rows in a table that begins with the text `head`."""

    def __init__(self, path: str, options: ReadOptions, head: bytes) -> None:
        self.path = path
        self.options = options
        self.sample = ColumnSample(path, None)
        self._layout = layout = find_layout(path, head, options)
        if layout is None:
            return
        self._excerpt, row_notes = self._first_rows(layout)
        notes = []
        if not head.isascii() and head.decode(errors="ignore").encode() != head:
            notes.append(f"{path} is not UTF-8, so it is read as cp1252; `encoding` names another")
        if ROW_INDEX in layout.columns and any(self._excerpt.texts[0]):
            notes.append(f"the first column of {path} has no name, and is left out as a row index")
        self.sample = self._excerpt.sample(options, [*notes, *layout.notes, *row_notes])
        self._given_notes = set(row_notes)

    def batches(self, schema: Schema) -> Iterator[Batch]:
        """Go through the file once."""
        layout = self._layout
        if layout is None:
            return
        # Semicolons come with points that set off thousands.
        signs = ",." if layout.delimiter == ";" else ","
        converter = Converter(self._excerpt, schema, self.options, self.sample.decimals, signs)
        parser = RowParser(self.path, layout, converter)
        categorical = {converter.position.get(name) for name in schema.literal}

        def parse(block: Block, chosen: Ints) -> Rows:
            # One rank has the block's first row, so the job warns once. A pass without features
            # only prepares the deal.
            if block.rows.notes and schema.features and 0 in chosen[:1]:
                self._warn(block.rows.notes)
            return block.parse(chosen)

        for block in read_ahead(self._blocks(layout), parser):
            for column, refusal in block.rows.doubts.items():
                if column not in categorical and schema.features:
                    raise InputError(refusal)
            if not len(block.rows.lines):
                self._warn(block.rows.notes)
            yield Batch(len(block.rows.lines), partial(parse, block), block.rows.lines.place)

    def _warn(self, notes: list[str]) -> None:
        """Give the warnings that arose too far down the file for its sample to have them."""
        for note in notes:
            if note not in self._given_notes:
                self._given_notes.add(note)
                logging.getLogger("mpiopt").warning("%s", note)

    def _first_rows(self, layout: Layout) -> tuple[Excerpt, list[str]]:
        """Return some rows of the first blocks, and the notes on those blocks."""
        width = len(layout.columns)
        rows: list[list[str]] = []
        numbers: list[int] = []
        notes = []
        for block in self._blocks(layout):
            notes += block.notes
            chosen = subsample(list(range(min(len(block.lines), _SAMPLED_ROWS))), width)
            lines = block.lines[np.array(chosen, np.intp)]
            for number, line in zip(lines.numbers.tolist(), lines.each(), strict=True):
                row = layout.cells_of(line)
                if len(row) >= width and not any(row[width:]):
                    rows.append(row)
                    numbers.append(number)
            if len(block.lines) >= FIRST_ROWS or len(rows) >= FIRST_ROWS:
                break
        texts = [[row[column] for row in rows] for column in range(width)]
        excerpt = Excerpt(
            self.path, layout.columns, layout.named, texts, lambda row: f"line {numbers[row]}"
        )
        return excerpt, notes

    def _blocks(self, layout: Layout) -> Iterator[FilteredRows]:
        options = self.options
        size = options.block_bytes * min(1 + layout.width // _COLUMNS_PER_BLOCK, _LARGEST_BLOCKS)
        texts = from_line(text_blocks(self.path, options.encoding, size), layout.first_line)
        delimiter = layout.delimiter.encode()
        blocks = table_rows(
            self.path, _last_two_joined(texts), delimiter, layout.single_quotes, layout.first_line
        )
        row_filter = RowFilter(self.path, layout, self._categorical(layout))
        lines = next(blocks, None)
        while lines is not None:
            following = next(blocks, None)
            yield row_filter.filter(lines, is_last=following is None)
            lines = following

    def _categorical(self, layout: Layout) -> set[int]:
        """Return the positions that the option `categorical` names. The schema checks it."""
        positions = set()
        for item in self.options.categorical:
            with suppress(InputError):
                positions.update(find_columns([item], layout.columns, "`categorical`"))
        return positions


def _last_two_joined(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield `blocks`, but no short one at the end: a footer is judged by the rows above it."""
    held: list[bytes] = []
    for block in blocks:
        held.append(block)
        if len(held) > 2:
            yield held.pop(0)
    yield b"".join(held)
