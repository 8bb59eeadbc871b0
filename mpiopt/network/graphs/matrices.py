"""Matrices in text files, with or without the nodes' names above and beside them."""

import re
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy.sparse import coo_array

from mpiopt.arrays import Floats
from mpiopt.errors import InputError
from mpiopt.network.graphs.graph import NamedMatrix
from mpiopt.network.graphs.headings import named_ends, names_receivers
from mpiopt.network.graphs.rows import HEADER_ROWS, TOTAL, Row, integers, line_error, number

# Up to this size, a few edges with their attributes often make a square table too.
_SMALL = 4
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
# What stands in a cell of two nodes that have no link.
_BLANKS = ("", "-")


@dataclass(frozen=True)
class _Table:
    """Rows that have the shape of a matrix: N × N `cells`, and the names that came with them.

    `corner` is the heading of the rows' names.
    """

    rows: list[Row]
    cells: list[list[str]]
    column_names: list[str] | None
    row_names: list[str] | None
    corner: str = ""


def parse_matrix(rows: list[Row], path: str) -> NamedMatrix | nx.Graph | None:
    """Return the weight matrix in `rows`, or the graph if it is an adjacency matrix.

    The result is None if the rows are better read as a list.
    """
    if any(named_ends(row.fields) for row in rows[:HEADER_ROWS]):
        return None
    if len(rows) > max((len(row.cells) for row in rows), default=0) + HEADER_ROWS:
        _refuse_damaged_matrix(rows, path)
        return None
    # A row of units has a dash for each column.
    rows = [row for row in rows if any(cell not in _BLANKS for cell in row.cells)]
    for start, row in enumerate(rows[:HEADER_ROWS]):
        for table in _tables(rows[start:]):
            if _is_matrix(table, path):
                return _read(table, path)
        if not _is_title(row, rows[start + 1 :]):
            break
    _refuse_damaged_matrix(rows, path)
    return None


def graph_of_entries(entries: coo_array, names: list[str]) -> nx.Graph:
    """Return the graph with a link for each non-zero entry. One triangle stands for both."""
    is_link = entries.data != 0
    sources = entries.row[is_link]
    targets = entries.col[is_link]
    is_triangle = np.all(sources <= targets) or np.all(sources >= targets)
    graph = nx.empty_graph(names, nx.Graph if is_triangle else nx.DiGraph)
    graph.add_edges_from((names[i], names[j]) for i, j in zip(sources, targets, strict=True))
    return graph


def _is_title(row: Row, below: list[Row]) -> bool:
    """Whether `row` may be passed over above a matrix: it is words, or the matrix's size."""
    sizes = integers(row.fields)
    if sizes:
        return len(sizes) <= 2 < len(below) and set(sizes) == {len(below)}
    words = {field for field in row.fields if number(field) is None}
    # A row as wide as the next is a header or an edge, and a word that recurs is a node.
    if 2 * len(words) < len(row.fields) or not below or len(row.fields) == len(below[-1].fields):
        return False
    return all(words.isdisjoint(filter(None, other.fields[:2])) for other in below)


def _tables(rows: list[Row]) -> list[_Table]:
    """Return each way in which `rows` make a square, with or without names."""
    tables = []
    size = len(rows)
    widths = {len(row.fields) for row in rows}
    if widths == {size}:
        tables.append(_Table(rows, [row.fields for row in rows], None, None))
    if widths == {size + 1} and size > 1:
        names = [row.fields[0] for row in rows]
        tables.append(_Table(rows, [row.fields[1:] for row in rows], None, names))
    if widths == {size - 1} and size > 2:
        tables.append(_Table(rows[1:], [row.fields for row in rows[1:]], rows[0].fields, None))
    if table := _table_with_both_names(rows[0], rows[1:]):
        tables.insert(0, table)
    return tables


def _table_with_both_names(header: Row, rows: list[Row]) -> _Table | None:
    """Return the table below `header`, without its totals and remarks."""
    if not rows:
        return None
    names = header.fields
    width = max(len(row.fields) for row in rows)
    has_extra_column = len(names) > 3 and _is_extra_column(names[-1], rows)
    if has_extra_column:
        names = names[:-1]
    if len(rows) > 2 and TOTAL.fullmatch(rows[-1].fields[0]):
        rows = rows[:-1]
    size = len(rows)
    # R gives the column of row names no heading, and pandas an empty one or the index's name.
    corner = ""
    if len(names) == size + 1 and number(names[0]) is None:
        corner, *names = names
    if len(names) != size or size < 2 or not max(size, 3) <= width <= size + 1 + has_extra_column:
        return None
    # A first line of integers is a header only if it is shorter than the rows.
    if integers(header.cells) and width <= size:
        return None
    # Only a line with separators can leave cells empty.
    is_short = any(row.spaced and len(row.cells) <= size for row in rows)
    if is_short and not any("" in row.cells for row in rows):
        return None
    cells = []
    for row in rows:
        values = row.fields if len(row.fields) > size else row.cells
        cells.append((values[1:] + [""] * size)[:size])
    return _Table(rows, cells, names, [row.fields[0] for row in rows], corner)


def _is_extra_column(heading: str, rows: list[Row]) -> bool:
    """Whether the last column holds totals, or remarks under a heading that names no row."""
    if TOTAL.fullmatch(heading):
        return True
    is_node = any(_key(row.fields[0]) == _key(heading) for row in rows)
    return not is_node and bool(np.isnan(_values([[row.fields[-1] for row in rows]])).all())


def _values(cells: list[list[str]]) -> Floats:
    """Return the cells as numbers, with NaN for those that are none."""
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        texts, places = np.unique(np.array(cells, dtype=object), return_inverse=True)
    values = [_TRUTH_VALUES.get(text.lower(), number(text)) for text in texts]
    return np.array(values, dtype=float)[places].reshape(len(cells), -1)


def _is_matrix(table: _Table, path: str) -> bool:
    """Whether the table is a matrix, and not a few edges that happen to make a square."""
    size = len(table.cells)
    values = _values(table.cells)
    if table.column_names and table.row_names:
        order = _row_order(table.column_names, table.row_names)
        if order is None:
            # Without a cell in the last column, the first is no column of names.
            if not any(row[-1] for row in table.cells):
                return False
        elif size > _SMALL or integers(table.row_names) is None:
            return bool(np.isfinite(values).any())
        else:
            values = values[order]
        values = np.where(np.isin(np.array(table.cells, dtype=object), _BLANKS), 0, values)
    if not np.isfinite(values).all():
        return False
    if table.column_names or table.row_names:
        names = table.row_names or table.column_names or []
        if size == 2 and not (table.column_names and table.row_names) and not np.any(values % 1):
            return False
        return len(set(names)) == size and _has_values_of_a_matrix(values)

    ends = values[:, :2]
    if size == 1 or np.any(ends != np.round(ends)):
        return True
    # The numbers of nodes soon go beyond 1, unlike weights. Two rows are always two edges.
    if size > 2 and (ends.max() <= 1 or _has_values_of_a_matrix(values)):
        return True
    if size > _SMALL:
        raise InputError(
            f"{path}: its {size} lines of {size} numbers may be edges with attributes, or a matrix "
            "that is not symmetric; put a header with source and target above edges"
        )
    return False


def _has_values_of_a_matrix(values: Floats) -> bool:
    size = len(values)
    is_symmetric = np.array_equal(values, values.T)
    has_no_loops = not values.diagonal().any()
    are_fractions = bool(values.min() >= 0 and values.max() <= 1)
    if size > _SMALL:
        return is_symmetric or has_no_loops or are_fractions
    if size > 2 and are_fractions:
        return True
    return is_symmetric and (has_no_loops or (are_fractions and np.allclose(values.sum(1), 1)))


def _read(table: _Table, path: str) -> NamedMatrix | nx.Graph:
    """Put the rows and columns in agent order."""
    size = len(table.cells)
    names, rows = _names_and_row_order(table, path)
    values = _checked_values(table, rows, path)
    agents = _agent_order(names, is_shuffled=rows != list(range(size)))
    values = values[np.ix_(agents, agents)]
    names = [names[index] for index in agents]
    # No such matrix could mix, so it cannot be meant as the weights.
    is_triangle = not (np.triu(values).any() and np.tril(values).any())
    if size > 1 and (np.isin(values, (0, 1)).all() or is_triangle):
        by_sender = values.T if names_receivers(table.corner) else values
        return graph_of_entries(coo_array(by_sender), names)
    return NamedMatrix(values, names)


def _checked_values(table: _Table, rows: list[int], path: str) -> Floats:
    """Return the numbers, with the rows in the order of the columns."""
    values = _values(table.cells)[rows]
    cells = np.array(table.cells, dtype=object)[rows]
    is_blank = np.isin(cells, _BLANKS)
    # Beside zeros that are written out, an empty cell is a missing value, unless it is on the
    # diagonal or its whole triangle is left out.
    upper = ~np.tri(len(rows), dtype=bool)
    if (values == 0).any():
        may_be_blank = np.eye(len(rows), dtype=bool)
        for triangle in (upper, upper.T):
            if is_blank[triangle].all():
                may_be_blank |= triangle
        is_blank &= may_be_blank
    values[is_blank] = 0
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        problem = f"entry {j + 1} of this row of the matrix is {cells[i, j]!r}, and not a number"
        raise line_error(path, table.rows[rows[i]], problem)
    return values


def _names_and_row_order(table: _Table, path: str) -> tuple[list[str], list[int]]:
    """Return the nodes' names in the order of the columns, and the row of each."""
    in_order = list(range(len(table.cells)))
    columns = table.column_names
    rows = table.row_names
    if not (columns and rows):
        return columns or rows or list(map(str, in_order)), in_order
    order = _row_order(columns, rows)
    if order is not None:
        # R rewrites the names of columns, as "X1" or "New.York", but not those of rows.
        return [rows[index] for index in order], order
    for default, given in ((columns, rows), (rows, columns)):
        if _are_default_names(default) and len(set(given)) == len(given):
            return given, in_order
    keys = set(map(_key, columns))
    index = next((i for i, name in enumerate(rows) if _key(name) not in keys), None)
    if index is None:
        raise InputError(f"{path}: the matrix has a name twice; give each node its own")
    problem = f"no column of the matrix is called {rows[index]!r}; name rows and columns alike"
    raise line_error(path, table.rows[index], problem)


def _row_order(columns: list[str], rows: list[str]) -> list[int] | None:
    """Return the row of each column's node, if both have the same names."""
    for spell in (str, _key):
        row_of = {spell(name): index for index, name in enumerate(rows)}
        wanted = [spell(name) for name in columns]
        if len(row_of) == len(rows) and row_of.keys() == set(wanted):
            return [row_of[name] for name in wanted]
    return None


def _key(name: str) -> str:
    """Spell a name so that it survives R's ``make.names``, and a change of letter case."""
    name = re.sub(r"^X(?=\d)|(?<=\d)\.0+$", "", name)
    return re.sub(r"[\W_]", "", name).casefold()


def _are_default_names(names: list[str]) -> bool:
    """Whether the names only count, as pandas' 0, 1, 2 and R's V1, V2, V3 do."""
    numbers = integers([re.sub(r"^(?:V|X|Var|Column ?)", "", name) for name in names])
    return numbers in (list(range(len(names))), list(range(1, len(names) + 1)))


def _agent_order(names: list[str], is_shuffled: bool) -> list[int]:
    """Return the indices of `names` in agent order.

    Integers go by value. So do names such as n1, n10, n2, where a program has sorted them as text
    or the rows and the columns disagree.
    """
    numbers = integers(names)
    if numbers is None and (is_shuffled or names == sorted(names)):
        stem = names[0].rstrip("0123456789")
        numbers = integers([name.removeprefix(stem) for name in names])
    if numbers is None:
        return list(range(len(names)))
    return sorted(range(len(names)), key=numbers.__getitem__)


def _refuse_damaged_matrix(rows: list[Row], path: str) -> None:
    """Refuse a matrix with a row, a column or a number amiss, which would pass for an edge list."""
    width = max((len(row.cells) for row in rows), default=0)
    body = rows[1:]
    if width < 3 or len(body) < 2:
        return
    is_nearly_square = abs(len(rows) - width) <= 3
    # The first column may hold names, which the second cannot. In a list it goes beyond 1.
    column = 1 if is_nearly_square and width > _SMALL else 0
    values = [number(field) for row in body[:1000] for field in row.fields[column : column + 3]]
    numbers = [value for value in values if value is not None]
    are_fractions = 4 * len(numbers) > 3 * len(values) and all(0 <= value <= 1 for value in numbers)
    cells = [field for row in body[:HEADER_ROWS] for field in row.fields]
    is_numeric = 4 * sum(number(cell) is not None for cell in cells) > 3 * len(cells)
    is_wide = is_nearly_square and width > _SMALL + 2 and is_numeric
    if not (are_fractions or is_wide):
        return

    cure = "if it lists edges, call their ends source and target in a header"
    for row in body:
        for cell in row.cells[1:]:
            if number(cell) is None:
                problem = f"{cell!r} is not a number, in what seems to be a matrix; {cure}"
                raise line_error(path, row, problem)
    for row in rows:
        if row.cells[0] == "" and row is not rows[0]:
            raise line_error(path, row, f"the first cell of a matrix's row is empty; {cure}")
    usual = len(rows[-1].cells)
    odd = next((row for row in body if len(row.cells) != usual), None)
    if odd is not None:
        problem = f"{len(odd.cells)} fields, where the last row of the matrix has {usual}; {cure}"
        raise line_error(path, odd, problem)
    raise InputError(
        f"{path} seems to be a matrix, but its {len(rows)} lines of {usual} fields are no square "
        f"of numbers, with or without names above and to the left; {cure}"
    )
