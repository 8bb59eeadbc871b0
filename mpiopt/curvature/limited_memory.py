"""Limited-memory BFGS and DFP matrices, applied to a vector of each agent without being formed.

The source is Zhang, Liu, So and Ling, "Variance-Reduced Stochastic Quasi-Newton Methods for
Decentralized Learning". Nothing here is collective.
"""

from collections.abc import Callable

import numpy as np

from mpiopt.arrays import Floats, Ints, dot
from mpiopt.curvature.memoryless import ratio


def two_loop(
    vectors: Floats,
    steps: Floats,
    changes: Floats,
    order: Ints,
    initial: Floats | Callable[[Floats], Floats],
) -> Floats:
    """Return H_i v_i by the two-loop recursion (Algorithm 4), in O(md) time.

    H is the matrix `initial` after this update for each pair, with ρ = 1/sᵀy:

        H ← (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ

    Parameters
    ----------
    vectors
        Of shape (a, d).
    steps, changes
        The pairs s and y, each of shape (a, m, d). A slot with sᵀy ≤ 0, such as an empty one, is
        skipped.
    order
        Each agent's slots from the oldest to the newest, of shape (a, m).
    initial
        A diagonal, of shape (a, d) or (a, 1), or a function that multiplies vectors (a, d) by it.
    """
    agents = np.arange(len(vectors))
    rho = ratio(1.0, dot(steps, changes))

    # Each entry of `slots` indexes one pair of every agent.
    slots: list[tuple[slice | Ints, Ints]] = []
    is_used = np.take_along_axis(rho, order, axis=1).any(axis=0)
    for column in order.T[is_used]:
        if (column == column[:1]).all():
            # Where all agents use the same slot, a slice gives a view in place of a copy.
            slots.append((slice(None), column[0]))
        else:
            slots.append((agents, column))

    result = vectors.copy()
    alphas = []
    for slot in reversed(slots):
        alpha = rho[slot] * dot(steps[slot], result)
        result -= alpha[:, None] * changes[slot]
        alphas.append(alpha)
    if callable(initial):
        result = initial(result)
    else:
        result *= initial
    for slot in slots:
        alpha = alphas.pop()
        beta = rho[slot] * dot(changes[slot], result)
        result += (alpha - beta)[:, None] * steps[slot]
    return result


def limited_dfp(
    vectors: Floats,
    steps: Floats,
    changes: Floats,
    order: Ints,
    initial: Floats,
    regularisation: float,
) -> Floats:
    """Return H_i v_i for the regularised DFP matrix (Algorithm 2), in O(m²d) time.

    H is initial·I after this update for each pair:

        H ← H + s sᵀ / sᵀy − H y yᵀH / yᵀH y + regularisation·I

    Parameters
    ----------
    vectors, initial
        Of shapes (a, d) and (a, 1).
    steps, changes
        The pairs, each of shape (a, m, d). A slot with sᵀy ≤ 0, such as an empty one, is skipped.
    order
        The slots from the oldest to the newest, of shape (m,).
    """
    agents, dimension = vectors.shape
    rho = ratio(1.0, dot(steps, changes))

    # H is kept as diagonal·I + Σ_k weights_k terms_k terms_kᵀ, with two terms for each pair.
    diagonal = initial
    terms = np.zeros((agents, 2 * len(order), dimension))
    weights = np.zeros((agents, 2 * len(order)))
    for count, slot in enumerate(order):
        filled = 2 * count
        used = rho[:, slot] > 0
        y = changes[:, slot]
        Hy = _low_rank_product(diagonal, terms[:, :filled], weights[:, :filled], y)
        terms[:, filled] = steps[:, slot]
        weights[:, filled] = rho[:, slot]
        terms[:, filled + 1] = Hy
        weights[:, filled + 1] = -ratio(used, dot(y, Hy))
        diagonal = diagonal + regularisation * used[:, None]
    return _low_rank_product(diagonal, terms, weights, vectors)


def _low_rank_product(diagonal: Floats, terms: Floats, weights: Floats, vectors: Floats) -> Floats:
    """Return (diagonal·I + Σ_k w_k t_k t_kᵀ) v, for `terms` (a, k, d) and `weights` (a, k)."""
    coefficients = weights * dot(terms, vectors[:, None])
    return diagonal * vectors + (coefficients[:, None] @ terms)[:, 0]
