"""Which way the links of a list run. They run both ways, unless the file has the line "# directed".

Lists of two-way links are often written with arrows, or under a title that calls them directed.
Such a hint only gets a warning.
"""

import logging
import re
from collections.abc import Hashable, Sequence

import networkx as nx

from mpiopt.network.graphs.headings import Columns, sender_first
from mpiopt.network.graphs.rows import Row, line_error

_log = logging.getLogger("mpiopt")

Link = tuple[Hashable, Hashable]

_FORWARD = ("->", "-->", "=>", "→")
_BACKWARD = ("<-", "<--", "←")
_TWO_WAY = ("--", "<->", "↔")
SIGNS = frozenset((*_FORWARD, *_BACKWARD, *_TWO_WAY))
_DECLARATION = re.compile(r"^[ \t\"]*[#%] *directed[\s\",;]*$", re.MULTILINE | re.IGNORECASE)
# This finds SNAP's titles, KONECT's "% asym", and the column of types that Gephi writes.
_HINT = re.compile(
    r"(?<!not )\b(?:directed|digraph|one-way|asym)\b(?!\W+(?:false|no)\b)", re.IGNORECASE
)
_TIGHT_ARROW = re.compile(r"(?<=[\w\"])(<->|<--?|--?>|[→←↔])(?=[\w\"])")
_CURE = "for one-way links, start the file with the line '# directed'"


def is_declared_directed(text: str) -> bool:
    """Whether the file has the line that makes its links one-way."""
    return bool(_DECLARATION.search(text))


def with_spaced_arrows(text: str) -> str:
    """Turn "a->b" into three fields."""
    return _TIGHT_ARROW.sub(r" \1 ", text)


def sender_and_receiver(header: Row, columns: Columns, path: str) -> Columns:
    """Return the `columns` of the ends in the links' direction. In doubt, the left one sends."""
    if named := sender_first(header.cells, columns):
        return named
    _log.warning(
        "%s, line %d: %s does not say which end sends, so the left one is taken to; call the "
        "columns source and target",
        path,
        header.line,
        header,
    )
    return min(columns), max(columns)


def doubt_neighbour_lists(arrows: nx.DiGraph, path: str, cure: str = _CURE) -> None:
    """Warn of lists of neighbours that are read as two-way, but would make a directed graph too."""
    has_one_way_links = any(not arrows.has_edge(v, u) for u, v in arrows.edges)
    if has_one_way_links and nx.is_strongly_connected(arrows):
        _log.warning("%s: its lists of neighbours are taken as two-way links; %s", path, cure)


def refuse_chains(rows: list[Row], columns: Columns, path: str) -> None:
    """Refuse "a -> b -> c", whose second link would be taken for attributes of the first."""
    after = max(columns) + 1
    for row in rows:
        if len(row.fields) > after + 1 and {row.fields[after - 2], row.fields[after]} <= SIGNS:
            raise line_error(path, row, f"{row} is a chain of links; write one on each line")


def one_way_links(links: Sequence[Link], rows: list[Row], columns: Columns) -> list[Link]:
    """Return the `links` of a directed file as the signs between their ends have them."""
    signed = list(zip(links, _signs(rows, columns), strict=True))
    forward = [(u, v) for (u, v), sign in signed if sign not in _BACKWARD]
    return forward + [(v, u) for (u, v), sign in signed if sign in (*_TWO_WAY, *_BACKWARD)]


def doubt_two_way(
    links: Sequence[Link], rows: list[Row], columns: Columns, text: str, path: str
) -> None:
    """Warn of the first link that the file's `text` seems to mean as one-way."""
    signs = _signs(rows, columns)
    has_hint = bool(_HINT.search(text))
    if not (has_hint or any(signs)):
        return
    listed = set(links)
    for (u, v), sign, row in zip(links, signs, rows, strict=True):
        seems_one_way = sign in (*_FORWARD, *_BACKWARD) or (has_hint and sign not in _TWO_WAY)
        if seems_one_way and (v, u) not in listed:
            _log.warning(
                "%s, line %d: %s is taken as a two-way link; %s", path, row.line, row, _CURE
            )
            return


def _signs(rows: list[Row], columns: Columns) -> list[str]:
    """Return what stands between the ends of each row, or "--" for one that Gephi calls two-way."""
    first, second = columns
    if second == first + 2:
        return [row.fields[first + 1] for row in rows]
    return ["--" if "Undirected" in row.fields[max(columns) + 1 :] else "" for row in rows]
