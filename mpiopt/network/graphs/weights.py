"""Mixing weights: the named rules, and the checks on a matrix that the user gives.

Each row of W sums to one. Over two-way links W is symmetric. A rule sets the weight of an edge from
the degrees d_i and d_j of its ends, and the diagonal takes what is left of each row:

    metropolis        w_ij = 1 / (1 + max(d_i, d_j))
    max-degree        w_ij = 1 / (1 + the largest degree in the graph)
    lazy-metropolis   half of metropolis, so that W has no negative eigenvalue

On a directed graph, an agent gives equal weights to itself and to all that it hears from.
"""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from mpiopt.arrays import Floats, Ints
from mpiopt.errors import InputError

# A rule maps the degrees at both ends of every edge, shape (E, 2), to the edges' weights. The
# added 1 keeps the diagonal positive, without which a regular bipartite graph never mixes.
RULES: dict[str, Callable[[Ints], Floats]] = {
    "metropolis": lambda degrees: 1 / (1 + degrees.max(axis=1)),
    "max-degree": lambda degrees: np.full(len(degrees), 1 / (1 + degrees.max(initial=0))),
    "lazy-metropolis": lambda degrees: 0.5 / (1 + degrees.max(axis=1)),
}
DEFAULT_RULE = "metropolis"

# Weights in single precision or printed to six digits are off by this much.
TOLERANCE = 1e-5
# Weights in double precision are off by no more than this.
_ROUNDING = 1e-14
_USE_EDGES = "to use only its edges, name a rule with `weights`"


def distinct_edges(agents: int, links: Iterable[tuple[int, int]], directed: bool = False) -> Ints:
    """Return each pair of linked agents (i, j) once, in shape (E, 2).

    Unless the links are `directed`, i < j.
    """
    ends = np.fromiter(chain.from_iterable(links), np.int64).reshape(-1, 2)
    first, second = (ends if directed else np.sort(ends, axis=1)).T
    # Single numbers i N + j are much faster to sort than pairs.
    keys = np.unique((first * agents + second)[first != second])
    return np.column_stack(np.divmod(keys, agents))


def weights_of(agents: int, edges: Ints, directed: bool, rule: str | None, name: str) -> csr_array:
    """Return W for the `distinct_edges` of the graph called `name`, by the user's `rule` if any."""
    if directed and np.isin(edges @ [1, agents], edges @ [agents, 1]).all():
        edges = edges[edges[:, 0] < edges[:, 1]]
        directed = False
    if not directed:
        return rule_weights(rule or DEFAULT_RULE, agents, edges)
    if rule is not None:
        raise InputError(
            f'`weights="{rule}"` is a rule for two-way links, and {name} has one-way links; leave '
            "it out, and give a matrix as a networkx.DiGraph"
        )
    nodes = np.arange(agents)
    senders, receivers = np.vstack([edges, np.column_stack([nodes, nodes])]).T
    shares = 1 / np.bincount(receivers)[receivers]
    matrix = csr_array((shares, (receivers, senders)), shape=(agents, agents))
    matrix.sort_indices()
    return matrix


def rule_weights(rule: str, agents: int, edges: Ints) -> csr_array:
    """Return W for `edges` of shape (E, 2), which lists each once and has no self-loop."""
    degrees = np.bincount(edges.ravel(), minlength=agents)
    return _assemble(agents, edges, RULES[rule](degrees[edges]))


def square_matrix(source: Any, description: str) -> coo_array:
    """Return the non-zero entries of a dense, nested or sparse matrix of finite real numbers."""
    try:
        matrix = source if issparse(source) else np.asarray(source)
    except ValueError:
        raise InputError(f"{description}: its rows differ in length") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{description} must be square, but its shape is {matrix.shape}")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{description} must hold real numbers, not {matrix.dtype}")
    entries = coo_array(matrix.astype(np.float64))
    entries.sum_duplicates()
    entries.eliminate_zeros()
    not_finite = np.flatnonzero(~np.isfinite(entries.data))
    if len(not_finite):
        raise InputError(f"{description}: {_entry(entries, not_finite[0])}")
    return entries


def given_weights(entries: coo_array, description: str) -> csr_array:
    """Check that a matrix is symmetric and stochastic, and return it as W.

    A matrix that is right to double precision is kept bit for bit. One with fewer digits is made
    exact, since rows that miss one would make the agents' mean drift with every round.
    """
    matrix = entries.tocsr()
    negative = np.flatnonzero(entries.data < -TOLERANCE)
    if len(negative):
        raise InputError(
            f"{description} is not stochastic: {_entry(entries, negative[0])}; {_USE_EDGES}"
        )

    skew = abs(matrix - matrix.T).tocoo()
    asymmetry = skew.data.max(initial=0)
    if asymmetry > TOLERANCE:
        i, j = (int(axis[skew.data.argmax()]) for axis in skew.coords)
        raise InputError(
            f"{description} is not symmetric: entry ({i}, {j}) is {matrix[i, j]:g} "
            f"but ({j}, {i}) is {matrix[j, i]:g}; give one-way links as a networkx.DiGraph, or as "
            "a text file of zeros and ones"
        )

    sums = matrix.sum(axis=1)
    worst = int(np.abs(sums - 1).argmax())
    sum_error = abs(sums[worst] - 1)
    if sum_error > TOLERANCE:
        raise InputError(
            f"{description} is not stochastic: row {worst} sums to {sums[worst]:.9g}, not 1; "
            f"{_USE_EDGES}"
        )

    symmetric = ((matrix + matrix.T) / 2).tocoo()
    is_edge = (symmetric.row < symmetric.col) & (symmetric.data > _ROUNDING)
    edges = np.column_stack(symmetric.coords)[is_edge]
    is_exact = sum_error <= _ROUNDING and asymmetry <= _ROUNDING
    diagonal = matrix.diagonal() if is_exact else None
    return _assemble(len(sums), edges, symmetric.data[is_edge], diagonal)


def _assemble(
    agents: int, edges: Ints, weights: Floats, diagonal: Floats | None = None
) -> csr_array:
    """Return the symmetric W with `weights` (E,) on `edges` (E, 2).

    The default `diagonal` makes each row sum to one.
    """
    nodes = np.arange(agents)
    rows = np.concatenate([edges[:, 0], edges[:, 1], nodes])
    columns = np.concatenate([edges[:, 1], edges[:, 0], nodes])
    values = np.concatenate([weights, weights, np.zeros(agents)])
    matrix = csr_array((values, (rows, columns)), shape=(agents, agents))
    # Sorting first makes the row sums independent of the order in which edges were listed.
    matrix.sort_indices()
    if diagonal is None:
        diagonal = 1 - matrix.sum(axis=1)
    matrix.setdiag(diagonal)
    return matrix


def _entry(entries: coo_array, index: int) -> str:
    """Describe a stored entry, for a message."""
    return f"entry ({entries.row[index]}, {entries.col[index]}) is {entries.data[index]:g}"
