"""The decimal mark of a site's table that does not prove its own.

In such a file 2,221 is either about two or about two thousand. Another site's mark says nothing of
this one's, but the size of its values in the same column does.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.data.number_profile import NumberProfile
from mpiopt.data.options import DECIMALS
from mpiopt.data.profiles import table_numbers
from mpiopt.data.readers.formats import Source
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError

_SAMPLE_ROWS = 200
# The two readings are three powers of ten apart. One must be within this many of the other sites.
_NEAR = 1.0


@dataclass(frozen=True)
class Readings:
    """The sizes of the numbers in a file's first rows.

    Attributes
    ----------
    certain
        Their profile if the mark makes no difference, or if the file proves its own.
    by_mark
        Otherwise, their profile under each mark that can read them.
    default
        The mark that the file has by itself, without being sure of it, if any.
    """

    certain: NumberProfile | None
    by_mark: dict[str, NumberProfile]
    default: str | None = None

    def choose(self, usual: NumberProfile | None, others: str | None) -> str | None:
        """Return the mark under which the file has the `usual` sizes of the other files.

        `others` is the mark that those prove. None leaves it to the file, which may be refused.
        """
        if not self.by_mark:
            return others
        if usual is None or (self.default and others == self.default):
            return None
        gaps = np.array([each.mean_log() - usual.mean_log() for each in self.by_mark.values()])
        compared = ~np.isnan(gaps).any(axis=0)
        if len(gaps) > 1:
            compared &= gaps[0] != gaps[1]
        for mark, gap in zip(self.by_mark, abs(gaps[:, compared]), strict=True):
            if gap.size and gap.max() < _NEAR:
                return mark
        return None


def readings_of(source: Source, schema: Schema) -> Readings:
    """Read the first rows of a table with each mark that it may have."""
    marks = source.sample.decimals or DECIMALS
    read = {mark: _first_numbers(source, schema, mark) for mark in marks}
    valid = {mark: numbers for mark, numbers in read.items() if numbers is not None}
    if not valid:
        return Readings(None, {})
    first, *others = valid.values()
    if source.sample.decimals or (others and np.array_equal(first, others[0], equal_nan=True)):
        return Readings(NumberProfile.of(first), {})
    default = None if _first_numbers(source, schema, None) is None else "point"
    return Readings(None, {mark: NumberProfile.of(valid[mark]) for mark in valid}, default)


def merge_sizes(left: NumberProfile | None, right: NumberProfile | None) -> NumberProfile | None:
    """Return the profile of both, either of which may be absent."""
    if left is None or right is None:
        return left or right
    return left.merge(right)


def _first_numbers(source: Source, schema: Schema, mark: str | None) -> Floats | None:
    """Return some of the first rows' numbers, or None if there are none or `mark` fails on them."""
    # The reading proper reports any fault, in the order of the rows.
    with suppress(InputError):
        for batch in source.batches(replace(schema, decimal=mark)):
            if batch.count:
                step = 1 + batch.count // _SAMPLE_ROWS
                return table_numbers(batch.parse(np.arange(0, batch.count, step)))
    return None
