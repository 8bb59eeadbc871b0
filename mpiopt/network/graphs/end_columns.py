"""Which two columns of an edge list hold the ends, where no header calls them source and target.

They are the first two, unless the first holds something else, such as the edges' own numbers.
Headings are asked first. Then both readings are built, and compared by the flaws of their graphs.
"""

import logging
from itertools import pairwise

import networkx as nx
import numpy as np

from mpiopt.errors import InputError
from mpiopt.network.graphs.directions import SIGNS
from mpiopt.network.graphs.headings import Columns, is_attribute, is_row_numbers, paired_ends
from mpiopt.network.graphs.rows import Row, integer, integers, number

_log = logging.getLogger("mpiopt")

_ARROWS = SIGNS | {"-", "–"}
_CURE = "name the two columns source and target, in a header that names every column"


def end_columns(rows: list[Row], headings: list[str], path: str) -> Columns:
    """Return the columns of the ends. There are `headings` for all columns, or none."""
    width = min(len(row.fields) for row in rows)
    if width < 3:
        return 0, 1
    paired = paired_ends(headings)
    if paired and max(paired) < width and _are_ends(rows, paired):
        return paired

    first = 0
    while first + 2 < width and _is_no_end(rows, headings, first, path):
        first += 1
    if first + 2 < width and _is_relation(rows, first + 1, path):
        return first, first + 2
    return first, first + 1


def has_row_names(rows: list[Row], header: Row, ends: Columns, path: str) -> bool:
    """Whether the column that the `header` lacks is the first, as in R, rather than the last."""
    names = _column(rows, 0)
    if len(set(names)) < len(names):
        return False
    # R quotes its row names, and no numbers.
    if header.quoted and all(row.quoted for row in rows) and integers(names):
        return True
    return _prefers_shifted(rows, ends, path)


def _column(rows: list[Row], column: int) -> list[str]:
    return [row.fields[column] for row in rows]


def _are_ends(rows: list[Row], paired: Columns) -> bool:
    """Whether two columns with paired headings are the ends, and not such as "port1,port2"."""
    return max(paired) == 1 or not _flaws(rows, paired) > _flaws(rows, (0, 1))


def _is_no_end(rows: list[Row], headings: list[str], column: int, path: str) -> bool:
    """Whether `column` stands before the ends, if no earlier one is an end."""
    if set(_column(rows, column + 1)) <= _ARROWS:
        return False
    if headings:
        if is_attribute(headings[column + 2]):
            return False
        if is_row_numbers(headings[column]) or is_attribute(headings[column]):
            return True
    return _prefers_shifted(rows, (column, column + 1), path)


def _prefers_shifted(rows: list[Row], ends: Columns, path: str) -> bool:
    """Whether the columns one to the right of `ends` hold the ends. A tie is refused."""
    shifted = (ends[0] + 1, ends[1] + 1)
    first, second = (_column(rows, column) for column in ends)
    last = _column(rows, shifted[1])
    numbers = integers(first)
    is_distinct = len(set(first)) == len(first)
    is_mixed = _is_mixed(first, second)
    if not (is_distinct or is_mixed) or _is_mixed(second, last):
        return False
    # The name of an edge is not that of a node as well.
    if numbers is None and not set(first).isdisjoint(second):
        return False
    # Equal weights would make a star. A ring that is listed in order has distinct first nodes.
    is_ring = second == first[1:] + first[:1] and set(last) != set(first)
    if not is_mixed and (len(set(last)) == 1 or is_ring):
        return False

    plain_flaws = _flaws(rows, ends)
    if "disconnected" not in plain_flaws and _is_attribute_column(last, first, second):
        return False
    shifted_flaws = _flaws(rows, shifted)
    counts_up = numbers is not None and all(b == a + 1 for a, b in pairwise(numbers))
    # "hub 1 2, hub 2 3" may be a star with weights.
    is_star = len(set(first)) == 1 and "repeats" not in plain_flaws
    if shifted_flaws < plain_flaws and (counts_up or is_mixed) and not is_star:
        return True
    doubt = (
        f"{path}: the ends of an edge may be in columns {ends[0] + 1} and {ends[1] + 1}, or in "
        f"{shifted[0] + 1} and {shifted[1] + 1} if column {ends[0] + 1} holds row numbers or "
        "the edges' own names"
    )
    if plain_flaws < shifted_flaws:
        # Paths and stars are commonly listed with first nodes that count up.
        is_path = second[:-1] == first[1:] or first[:-1] == second[1:]
        is_usual = is_path or len(set(second)) == 1
        is_possible = len(shifted_flaws) == 1 or "disconnected" not in shifted_flaws
        if counts_up and is_possible and not is_usual:
            _log.warning("%s; took the former; to settle it, %s", doubt, _CURE)
        return False
    # The user then hears that the graph is disconnected, which it is either way.
    if "disconnected" in plain_flaws & shifted_flaws:
        return False
    if counts_up or shifted_flaws <= plain_flaws:
        raise InputError(f"{doubt}; {_CURE}")
    return False


def _is_attribute_column(values: list[str], sources: list[str], targets: list[str]) -> bool:
    """Whether `values` are fractions or words that describe the edges, and name no nodes."""
    if integers(values) or not set(values).isdisjoint(targets):
        return False
    are_numbers = all(number(value) is not None for value in values)
    have_repeats = len(set(values)) < len(values)
    return are_numbers or have_repeats or not set(sources).isdisjoint(targets)


def _is_relation(rows: list[Row], column: int, path: str) -> bool:
    """Whether `column` stands between the ends, as in "a -- b"."""
    before, middle, after = (set(_column(rows, column + step)) for step in (-1, 0, 1))
    if middle <= _ARROWS:
        return True
    has_integers = all(integer(name) is not None for name in middle)
    # One word in every row, as in "hub pp leaf", would make all these lines one edge.
    is_one_edge = len(before) == len(middle) == 1 < len(after)
    if is_one_edge and not has_integers and not _flaws(rows, (column - 1, column + 1)):
        raise InputError(
            f"{path}: columns {column} and {column + 1} are the same in every line, so column "
            f"{column + 2} may hold an edge's other end; {_CURE}"
        )
    if not has_integers and before.isdisjoint(middle) and not before.isdisjoint(after):
        raise InputError(
            f"{path}: column {column} shares its names with column {column + 2} and not with "
            f"column {column + 1}, so either may hold an edge's other end; {_CURE}"
        )
    return False


def _is_mixed(sources: list[str], targets: list[str]) -> bool:
    """Whether one of two columns has only integers, and the other mostly something else."""
    shares = [np.mean([integer(name) is not None for name in end]) for end in (sources, targets)]
    return bool(max(shares) == 1 and min(shares) < 0.5)


def _flaws(rows: list[Row], ends: Columns) -> set[str]:
    """Return what is unusual in the graph with these `ends`. Wrong columns seldom have no flaw."""
    sources, targets = (_column(rows, column) for column in ends)
    graph = nx.Graph(zip(sources, targets, strict=True))
    arcs = set(zip(sources, targets, strict=True))
    # Many files list every edge in both directions.
    is_two_way = len(arcs) == len(rows) == 2 * graph.number_of_edges()
    numbers = integers(list(graph))
    found = {
        "disconnected": not nx.is_connected(graph),
        "loops": nx.number_of_selfloops(graph) > 0,
        "repeats": graph.number_of_edges() < len(rows) and not is_two_way,
        "mixed": _is_mixed(sources, targets),
        "gaps": numbers is not None and max(numbers) - min(numbers) >= len(numbers),
    }
    # Mixed names have no numbering to judge, and must not look better for that.
    found["gaps"] |= found["mixed"]
    return {flaw for flaw, is_present in found.items() if is_present}
