"""Dealing the rows out by a column that names their site: one agent for each of its values."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Ints
from mpiopt.data import cells
from mpiopt.data.counts import positions
from mpiopt.data.levels import (
    check_spellings,
    in_numeric_order,
    listed,
    respellings,
    standard_spelling,
)
from mpiopt.data.limits import MAX_SITES
from mpiopt.data.readers.formats import Source
from mpiopt.data.rows import Rows
from mpiopt.data.schema import Schema
from mpiopt.errors import InputError, counted

# A column with this many values, and fewer than two rows for each, is probably no site column.
_MANY_SITES = 20


class SiteColumn(NamedTuple):
    """The sites of a data set. Reading them is not collective, and every rank finds the same.

    Attributes
    ----------
    subject
        What messages call the column.
    names
        The sites in the order of their agents: ascending if all are numbers, else alphabetical.
    owners
        The agent of each row. Agent 0 gets the rows without a site, only to leave them out.
    """

    subject: str
    names: tuple[str, ...]
    owners: NDArray[np.int32]

    @classmethod
    def read(cls, sources: Iterable[Source], schema: Schema, data_name: str) -> "SiteColumn":
        """Go through the site column of the `sources`, which messages call `data_name`."""
        subject = f"`site`: {schema.site!r} in {data_name}"
        alone = replace(schema, features=(), weight=None, offset=None)
        if schema.format == "table":
            alone = replace(alone, label=None)
        # Each text gets a code as it first appears, since the order is known only at the end.
        codes = {"": 0}
        pieces = [np.empty(0, np.int32)]
        for source in sources:
            for batch in source.batches(alone):
                if not batch.count:
                    continue
                texts = batch.parse_all().sites
                assert texts is not None
                for text in dict.fromkeys(texts.tolist()):
                    codes.setdefault(text, len(codes))
                if len(codes) > MAX_SITES + 1:
                    raise InputError(
                        f"{subject} has more than {MAX_SITES:,} values, and each would be an "
                        "agent; name a column that groups the rows into fewer sites"
                    )
                pieces.append(positions(texts, tuple(codes)).astype(np.int32))
        name_of = _names(list(codes)[1:])
        names = in_numeric_order(set(name_of.values()))
        if not names:
            raise InputError(f"{subject} has no values")
        if schema.format == "table" and schema.site not in schema.literal:
            check_spellings(subject, names)
        agent_of_code = np.array([0, *map(names.index, name_of.values())], np.int32)
        return cls(subject, names, agent_of_code[np.concatenate(pieces)])

    def owner_of(self, start: int, stop: int) -> Ints:
        """Return the agent of each row in this range."""
        return self.owners[start:stop].astype(np.int64)

    def refusal(self, conflict: str) -> InputError:
        """Return the error for a run that does not have one agent a site, for this `conflict`."""
        shown = listed([cells.shown(name) for name in self.names])
        sites = counted(len(self.names), "site")
        return InputError(f"{self.subject} has {sites} ({shown}), one an agent, but {conflict}")

    def doubts(self) -> list[str]:
        """Return a warning if the column looks like an identifier or a measurement."""
        count = len(self.names)
        if count < _MANY_SITES or len(self.owners) >= 2 * count:
            return []
        return [
            f"{self.subject} has {count:,} values in {len(self.owners):,} rows, so most agents "
            "have a single row; check that it is the column of the sites"
        ]


def only_site(source: Source, schema: Schema) -> str:
    """Return the site of rows that stay with one agent, and so must all have the same."""
    if not any(batch.count for batch in source.batches(schema)):
        return source.sample.path
    column = SiteColumn.read([source], schema, source.sample.path)
    if len(column.names) > 1:
        raise column.refusal(
            "each rank is one agent, and keeps its rows; give it those of one site"
        )
    return column.names[0]


def without_siteless(rows: Rows) -> Rows:
    """Mark the rows that lack their site as lacking their weight, so that no fit takes them."""
    assert rows.sites is not None
    return replace(rows, weights=np.where(rows.sites == "", np.nan, rows.weights))


def _names(texts: list[str]) -> dict[str, str]:
    """Map each of `texts` to its site's name, which 1 and 1.0 share."""
    if all(_number(text) is not None for text in texts):
        return {text: standard_spelling(text) for text in texts}
    twins = respellings(texts)
    return {text: twins.get(text, text) for text in texts}


def _number(text: str) -> float | None:
    value = cells.number(text, "point")
    return None if value is None or np.isnan(value) else value
