"""On how many rows or sites the sandwich's variance of each coefficient rests.

A row a with the information h = w ℓ″ moves a coefficient in proportion to u, the coefficient's
entry of √h B a. Were the rows of a cluster g correlated by ρ, its part of the variance would be

    γ_g = (1 − ρ) Σ u² + ρ (Σ u)²,

and (Σ γ_g)² / Σ γ_g² is the effective number of clusters of Carter, Schnepel and Steigerwald
(2017). For ρ = 0, the shares of the γ_g are the partial leverages of MacKinnon, Nielsen and Webb
(2023). Neither depends on how a feature is coded.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpiopt.arrays import Floats
from mpiopt.models.inference.covariance import Sandwich
from mpiopt.problems.glm.design import Design
from mpiopt.problems.problem import Fold

_CORRELATION = 0.1
# A block has this many of the u, but enough rows for an efficient product.
_ENTRIES_AT_ONCE = 1 << 17
_FEWEST_ROWS = 256


class EffectiveClusters(NamedTuple):
    """Their number for each coefficient, (d,), if a cluster's rows are and are not independent.

    A large site that a feature marks has little leverage, and only the second number shows it.
    """

    independent: Floats
    correlated: Floats


def effective_clusters(
    kind: str, parts: Sandwich, to_units: sparse.csr_array, fold: Fold
) -> EffectiveClusters:
    """Return the effective numbers of sites for that `kind`, and else of rows. Collective."""
    mapping = to_units @ parts.transform.for_design
    influence = mapping @ parts.bread
    # With Σ u² at most 1, no units of the data can overflow the fourth powers.
    influence /= np.sqrt((mapping * influence).sum(axis=1))[:, None]
    # A sparse design would copy any other order for each block.
    influence = np.asfortranarray(influence)
    sums_of = _site_sums if kind == "site" else _row_sums
    sums = [
        sums_of(_blocks(design, curvatures, influence), len(influence))
        for design, curvatures in zip(parts.designs, parts.curvatures, strict=True)
    ]
    totals, squares = fold(sums, np.add)
    return EffectiveClusters(*(totals**2 / squares))


def _blocks(design: Design, curvatures: Floats, influence: Floats) -> Iterator[Floats]:
    """Yield the u of successive rows, in shape (d, rows)."""
    count = len(curvatures)
    step = max(_ENTRIES_AT_ONCE // len(influence), _FEWEST_ROWS)
    for start in range(0, count, step):
        rows = np.arange(start, min(start + step, count))
        block = design.take(rows).margins(influence)
        block *= np.sqrt(curvatures[rows])
        yield block


def _site_sums(blocks: Iterator[Floats], size: int) -> Floats:
    """Return γ and γ² of one site, each for both values of ρ, in shape (2, 2, d)."""
    totals, squares = np.zeros((2, size))
    for block in blocks:
        totals += block.sum(axis=1)
        squares += np.einsum("jr,jr->j", block, block)
    parts = np.array([squares, (1 - _CORRELATION) * squares + _CORRELATION * totals**2])
    return np.array([parts, parts**2])


def _row_sums(blocks: Iterator[Floats], size: int) -> Floats:
    """Return the sums of γ and γ² in the shape of `_site_sums`. To a single row, ρ is nothing."""
    sums = np.zeros((2, 2, size))
    for block in blocks:
        parts = np.square(block, out=block)
        sums[0] += parts.sum(axis=1)
        sums[1] += np.einsum("jr,jr->j", parts, parts)
    return sums
