"""Edge lists as people, spreadsheets and other programs write them.

Titles, a header, counts and totals are dropped, and two fields of each other line name the ends
of an edge. Where another reading would give another graph, the file is refused.
"""

import logging
import re
from collections import Counter
from dataclasses import replace

import networkx as nx

from mpiopt.errors import InputError
from mpiopt.network.graphs import directions
from mpiopt.network.graphs.count_lines import Edge, check_counts, count_rows, is_count_line
from mpiopt.network.graphs.end_columns import end_columns, has_row_names
from mpiopt.network.graphs.headings import Columns, is_row_numbers, named_ends, paired_ends
from mpiopt.network.graphs.rows import (
    HEADER_ROWS,
    TOTAL,
    WITH_THOUSANDS,
    Row,
    integer,
    integers,
    line_error,
    number,
)

_log = logging.getLogger("mpiopt")

_MISSING = re.compile(r"n/?a|nan|null|none|-?inf(?:inity)?|[-?]|#.*[!?a]", re.IGNORECASE)
_COUNT_WORD = re.compile(r"(?:[nm]|nodes|vertices|agents|edges|links)[:=]?", re.IGNORECASE)
# Among at least this many numbered nodes, a word with a digit that stands once is probably a slip.
_MANY_NUMBERS = 5


def parse_edge_list(rows: list[Row], text: str, path: str) -> nx.Graph:
    """Return the graph that `rows` list, which are those of the file's `text`."""
    is_directed = directions.is_declared_directed(text)
    header, rows = _split_header(rows, path)
    rows = _without_units_and_totals(rows, header)
    # Below a header that names the ends, every line is an edge.
    may_have_counts = header is None or named_ends(header.fields) is None
    counts = count_rows(rows) if may_have_counts else []
    rows = rows[len(counts) :]
    if not rows:
        raise InputError(f"{path} lists no edges")

    if header is not None:
        rows = _with_empty_cells(rows, header)
    columns = _columns(rows, header, path)
    if is_directed and header is not None and may_have_counts:
        columns = directions.sender_and_receiver(header, columns, path)
    edges = [_ends(row, columns, path) for row in rows]
    directions.refuse_chains(rows, columns, path)
    _check_widths(rows, path, headed=not may_have_counts)
    if counts:
        check_counts(counts, edges, path)
    elif may_have_counts and is_count_line(rows[0], edges[1:], path):
        rows = rows[1:]
        edges = edges[1:]
    _check_all_pairs(edges, rows, columns, path)

    # If all names are integers, then 7, 07 and 7.0 are one node.
    uses = Counter(name for edge in edges for name in edge)
    numbers = {name: integer(name) for name in uses}
    _check_numbers(edges, rows, numbers, uses, path)
    is_numbered = None not in numbers.values()
    links = [(numbers[u], numbers[v]) for u, v in edges] if is_numbered else edges
    if is_directed:
        graph = nx.DiGraph(directions.one_way_links(links, rows, columns))
    else:
        directions.doubt_two_way(links, rows, columns, text, path)
        graph = nx.Graph(links)
    if is_numbered:
        if header is None and not counts:
            _doubt_numbered_header(rows[0], graph, path)
        return graph
    _check_spellings(edges, rows, uses, path)
    if len(edges) > 2 and all(uses[name] == 1 for name in edges[0]):
        raise line_error(
            path,
            rows[0],
            f"{rows[0]} shares no node with another line, so it is a header or the graph is "
            "disconnected; start a title with #, and call the ends source and target in a header",
        )
    return graph


def _split_header(rows: list[Row], path: str) -> tuple[Row | None, list[Row]]:
    """Return the header if there is one, and the rows below it and below any titles."""
    if len(rows) > 2 and _is_numbered_header(rows[0], rows[1:], path):
        return rows[0], rows[1:]
    uses = Counter(field for row in rows for field in row.fields[:2])
    for index, row in enumerate(rows[:HEADER_ROWS]):
        columns = named_ends(row.fields)
        # A word that stands again in another row is the name of a node.
        if columns and all(uses[row.fields[column]] <= 1 for column in columns):
            return row, rows[index + 1 :]
    for index, row in enumerate(rows[:HEADER_ROWS]):
        if _is_header(row, rows[index + 1 :], uses):
            return row, rows[index + 1 :]
        # Only titles stand above a header, and their words are no nodes.
        if any(uses[field] > 1 for field in row.fields[:2]):
            break
    below = _below_titles(rows, uses, path)
    titles = len(rows) - len(below)
    return (rows[titles - 1] if titles else None), below


def _is_numbered_header(row: Row, below: list[Row], path: str) -> bool:
    """Whether `row` is the "0,1" that pandas writes above columns without names.

    That shows only above a column in which no field is a plain integer.
    """
    width = len(row.fields)
    if width < 2 or row.spaced or row.fields != [str(column) for column in range(width)]:
        return False
    if any(len(other.fields) != width for other in below):
        return False
    unlike = [not any(other.fields[at].isdecimal() for other in below) for at in range(width)]
    if unlike[0] and unlike[1]:
        return True
    is_repeated = any(sorted(other.fields[:2]) == ["0", "1"] for other in below)
    if any(unlike[2:]) and len(below) > 3 and not is_repeated:
        raise line_error(
            path,
            row,
            f"{row} may be an edge, or the header that pandas gives columns without names; put "
            "a header with source and target above the edge, or in place of that of pandas",
        )
    return False


def _doubt_numbered_header(first: Row, graph: nx.Graph, path: str) -> None:
    """Warn of a first line "0,1" that adds the graph's only leaf to nodes that count from 1."""
    if first.spaced or first.fields != ["0", "1"]:
        return
    leaves = [node for node, degree in graph.degree if degree == 1]
    if leaves == [0]:
        _log.warning(
            "%s, line %d: %s is taken as an edge, but may be the header that pandas gives columns "
            "without names; put a header with source and target above it, or in its place",
            path,
            first.line,
            first,
        )


def _is_header(row: Row, below: list[Row], uses: Counter[str]) -> bool:
    """Whether `row` is a header that calls the ends something else than source and target."""
    if not below or not 2 <= len(row.cells) <= len(below[-1].fields):
        return False
    # pandas numbers the columns that have no names, and leaves the index's heading empty.
    if row.cells[:3] == ["", "0", "1"]:
        return True
    if not row.cells[1] or any(number(cell) is not None for cell in row.cells):
        return False
    if any(uses[field] > 1 for field in row.fields[:2] if field):
        return False
    if len(row.cells) > 2 and is_row_numbers(row.cells[0]):
        return True
    # Between nodes that are named like "a" and "b", or "R1" and "R2", such a pair is an edge.
    paired = paired_ends(row.cells)
    others = uses.keys() - row.fields
    if paired and not any(_is_spelt_like(row.cells[paired[0]], name) for name in others):
        return True
    # A word above a column of numbers is its heading.
    has_attributes = len(row.cells) == len(below[-1].fields) > 2
    return has_attributes and any(_is_all_numbers(below, at) for at in range(len(row.cells)))


def _is_spelt_like(heading: str, name: str) -> bool:
    """Whether two words differ at most in their digits, or else in their last letter."""
    if re.search(r"\d", heading):
        return re.sub(r"\d+", "0", heading) == re.sub(r"\d+", "0", name)
    return heading[:-1] == name[:-1] and name[-1:].isalpha()


def _is_all_numbers(rows: list[Row], column: int) -> bool:
    fields = [row.fields[column] for row in rows if column < len(row.fields)]
    # A row of units may come first.
    return bool(fields) and all(number(field) is not None for field in fields[1:] or fields)


def _below_titles(rows: list[Row], uses: Counter[str], path: str) -> list[Row]:
    """Drop lines of words above edges between numbered nodes. `uses` counts each name."""
    start = len(rows)
    while start and all(integer(name) is not None for name in rows[start - 1].fields[:2]):
        start -= 1
    above = rows[:start]
    numbered = rows[start:]
    words = [name for row in above for name in row.fields[:2] if integer(name) is None]
    if not above or not numbered or any(uses[word] > 1 for word in words):
        return rows
    # Words that stand once, above edges between numbers, are titles unless they link to those.
    nodes = {name for row in numbered for name in row.fields[:2]}
    others = [row for row in above if not _COUNT_WORD.fullmatch(row.fields[0])]
    linked = [row for row in others if nodes.intersection(row.fields[:2])]
    if not linked and all(integer(row.fields[0]) is None for row in above):
        return numbered
    is_set_apart = numbered[0].line - above[0].line > len(above)
    if linked and is_set_apart:
        raise line_error(
            path,
            linked[0],
            f"{linked[0]} may be a title or an edge; start a title with #, or remove the blank "
            "lines below an edge",
        )
    return rows


def _without_units_and_totals(rows: list[Row], header: Row | None) -> list[Row]:
    """Drop a row of units below the header, and a row of totals at the end."""
    if header and rows and all(re.fullmatch(r"-?|\[.*\]", field) for field in rows[0].cells[:2]):
        rows = rows[1:]
    if len(rows) < 2 or not TOTAL.fullmatch(rows[-1].fields[0]):
        return rows
    has_no_target = len(rows[-1].cells) < 2 or not rows[-1].cells[1]
    is_below_numbers = integers([row.fields[0] for row in rows[:-1]]) is not None
    return rows[:-1] if has_no_target or is_below_numbers else rows


def _with_empty_cells(rows: list[Row], header: Row) -> list[Row]:
    """Take two tabs in a row for an empty cell, where the header shows that they do not align."""
    columns = named_ends(header.cells)
    if columns is None or "" in header.cells[1:]:
        return rows

    def restored(row: Row) -> Row:
        fits = max(columns) < len(row.cells) <= len(header.cells)
        if row.cells is not row.fields and fits and all(row.cells[column] for column in columns):
            return replace(row, fields=row.cells, spaced=False)
        return row

    return [restored(row) for row in rows]


def _columns(rows: list[Row], header: Row | None, path: str) -> Columns:
    """Return the columns of the ends, by the header if it names them."""
    if header is None:
        return end_columns(rows, [], path)
    widths = {len(row.fields) for row in rows}
    # A tab at the start stands for the empty heading of an index, and other tabs may align.
    headings = header.cells if len(header.cells) <= max(widths) else header.fields
    columns = named_ends(headings)
    if widths == {len(headings) + 1}:
        unshifted = columns or paired_ends(headings) or (0, 1)
        if len(headings) >= 2 and has_row_names(rows, header, unshifted, path):
            headings = ["", *headings]
            columns = columns and (columns[0] + 1, columns[1] + 1)
        else:
            return unshifted
    if len(headings) < min(widths):
        headings = []
    return columns or end_columns(rows, headings, path)


def _ends(row: Row, columns: Columns, path: str) -> Edge:
    """Return the names of the two nodes that `row` links."""
    if max(columns) < len(row.fields):
        source = row.fields[columns[0]]
        target = row.fields[columns[1]]
        if source and target:
            return source, target
    raise line_error(
        path,
        row,
        f"an edge needs two nodes, but this line has {row}; start a title or a comment with #",
    )


def _check_widths(rows: list[Row], path: str, headed: bool) -> None:
    """Refuse an adjacency list or names split at their spaces, which would lose links silently."""
    usual = Counter(len(row.fields) for row in rows).most_common(1)[0][0]
    nodes = {name for row in rows for name in row.fields[:2]}
    adjacency = not headed and any(nodes.intersection(row.fields[2:]) for row in rows)
    for row in rows:
        if len(row.fields) != usual and (row.spaced or adjacency):
            raise line_error(
                path,
                row,
                f"{len(row.fields)} fields where most lines have {usual}; write one edge a line, "
                "and put names that hold spaces in double quotes; if each line lists a node's "
                "neighbours, end the file's name in .adjlist",
            )


def _check_all_pairs(edges: list[Edge], rows: list[Row], columns: Columns, path: str) -> None:
    """Refuse a matrix in long form, whose zeros would pass for the edges of a complete graph."""
    if len(rows[0].fields) != max(columns) + 2:
        return
    nodes = len({name for edge in edges for name in edge})
    pairs = nodes * (nodes - 1) // 2
    if len(edges) < pairs or len({frozenset(edge) for edge in edges if edge[0] != edge[1]}) < pairs:
        return
    links = [row for row, (u, v) in zip(rows, edges, strict=True) if u != v]
    zeros = [row for row in links if number(row.fields[-1]) == 0]
    # A complete graph may have a weight of zero by chance, but seldom many, or loops.
    is_binary = all(number(row.fields[-1]) in (0, 1) for row in links)
    are_many = len(zeros) > max(1, len(links) / 10)
    has_diagonal = len(edges) - len(links) == nodes
    if 0 < len(zeros) < len(links) and (is_binary or are_many or has_diagonal):
        raise line_error(
            path,
            zeros[0],
            "every pair of nodes is listed, and this one with the value 0; delete such lines if "
            "they are no edges, or else the column of values",
        )


def _check_numbers(
    edges: list[Edge],
    rows: list[Row],
    numbers: dict[str, int | None],
    uses: Counter[str],
    path: str,
) -> None:
    """Report a name among numbered nodes that is a damaged number, and would add an agent."""

    def row_of(name: str) -> Row:
        return next(row for row, edge in zip(rows, edges, strict=True) if name in edge)

    words = [name for name, value in numbers.items() if value is None]
    # "1.000" is the integer 1, unless it follows 999.
    suspects = [*words, "1.000"] if "1.000" in uses and "999" in uses else words
    if not suspects or len(words) == len(numbers):
        return
    name = suspects[0]
    if all(WITH_THOUSANDS.fullmatch(suspect) for suspect in suspects):
        problem = f"{name!r} seems to have a mark between its thousands; write only the digits"
        raise line_error(path, row_of(name), problem)
    if all(_MISSING.fullmatch(suspect) for suspect in suspects):
        problem = f"{name!r} stands where a node's number should; fill it in, or delete the line"
        raise line_error(path, row_of(name), problem)
    is_stray = len(words) == 1 and uses[name] == 1 and len(numbers) > _MANY_NUMBERS
    if is_stray and re.search(r"\d", name):
        _log.warning(
            "%s, line %d: %r is taken as a node, though all others are numbers, so agents follow "
            "the order in which the nodes appear; give it a number to avoid that",
            path,
            row_of(name).line,
            name,
        )


def _check_spellings(edges: list[Edge], rows: list[Row], uses: Counter[str], path: str) -> None:
    """Refuse a stray "OSLO" or "Oslo." beside "Oslo", which would silently add an agent."""
    # The most common spelling comes last, and so replaces the others.
    usual = {name.casefold().rstrip("."): name for name, _ in reversed(uses.most_common())}
    for edge, row in zip(edges, rows, strict=True):
        for name in edge:
            other = usual[name.casefold().rstrip(".")]
            if other != name and uses[name] == 1 and len(name) > 2:
                raise line_error(
                    path,
                    row,
                    f"{name!r} stands once and resembles {other!r}; "
                    "spell it the same, or repeat the line if it is another node",
                )
