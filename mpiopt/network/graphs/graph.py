"""The checked graph that a run uses, and the eigenvalues that decide how fast it mixes."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array

from mpiopt.arrays import Floats, Ints, generator

# Up to this many agents, all eigenvalues are computed, from the dense matrix.
_DENSE_UP_TO = 128
# ARPACK's tolerance is relative, so the spectrum [−1, 1] is shifted by this, away from zero.
_SHIFT = 2
# The Lanczos method keeps this many vectors, and gives way to shift-invert after so many restarts.
_LANCZOS_VECTORS = 40
_LANCZOS_RESTARTS = 60
_TOLERANCE = 1e-9
# The pole of shift-invert lies this far outside the spectrum, so that its matrix is not singular.
_POLE_MARGIN = 1e-9


class NamedMatrix(NamedTuple):
    """A square matrix of shape (N, N), and the names of its N nodes, both in agent order."""

    entries: Floats | coo_array
    names: list[str]


class Graph(NamedTuple):
    """A strongly connected graph with its mixing weights. Only rank 0 holds one.

    Attributes
    ----------
    weights
        W, of shape (N, N), with rows that sum to one and sorted indices. An entry w_ij off the
        diagonal is a link from agent j to agent i. Every diagonal entry is stored, even a zero.
        W is symmetric unless the graph `is_directed`.
    names
        The nodes' names, in agent order.
    description
        Where it came from, such as ``"erdos-renyi:0.5"`` or a file's name.
    weights_named
        Whether the user chose the weights. If not, a mixer may choose its own.
    """

    weights: csr_array
    names: tuple[str, ...]
    description: str
    weights_named: bool

    @property
    def agents(self) -> int:
        """The number of nodes, N."""
        return len(self.names)

    @property
    def is_directed(self) -> bool:
        """Whether some link runs only one way."""
        columns = self.weights.T.tocsr()
        has_same_degrees = np.array_equal(columns.indptr, self.weights.indptr)
        return not (has_same_degrees and np.array_equal(columns.indices, self.weights.indices))

    @property
    def links(self) -> Ints:
        """The (sender, receiver) pairs, sorted, of shape (E, 2). A two-way link is two of them."""
        columns = self.weights.T.tocsr().tocoo()
        return np.column_stack(columns.coords)[columns.row != columns.col].astype(np.int64)

    @property
    def push_weights(self) -> csr_array:
        """C, with the entries of W and columns that sum to one.

        On a directed graph, each agent splits its value equally between itself and its receivers.
        """
        if not self.is_directed:
            return self.weights
        shares = self.weights.copy()
        shares.data = 1 / np.bincount(shares.indices)[shares.indices]
        return shares


class Spectrum(NamedTuple):
    """The eigenvalues λ_N ≤ … ≤ λ_2 of W, which leave out the λ_1 = 1 of the consensus direction.

    Attributes
    ----------
    lowest, second
        λ_N and λ_2. Both are 0 for a single agent.
    eigenvalues
        All of them in ascending order on a small graph, and None on a large one.
    """

    lowest: float
    second: float
    eigenvalues: Floats | None

    @property
    def contraction(self) -> float:
        """ρ = max(|λ_N|, |λ_2|), by which a round of gossip shrinks the disagreement at worst."""
        return max(abs(self.lowest), abs(self.second))


def spectrum_of(weights: csr_array) -> Spectrum:
    """Find the spectrum of the symmetric stochastic matrix `weights`."""
    agents = weights.shape[0]
    if agents == 1:
        return Spectrum(lowest=0.0, second=0.0, eigenvalues=np.zeros(1))
    if agents <= _DENSE_UP_TO:
        eigenvalues = np.linalg.eigvalsh(weights.toarray())[:-1]
        return Spectrum(float(eigenvalues[0]), float(eigenvalues[-1]), eigenvalues)

    # By Gershgorin's theorem, no eigenvalue lies below this.
    lower_bound = float((2 * weights.diagonal() - abs(weights).sum(axis=1)).min())
    smallest = _end_of_spectrum(weights, count=1, which="SA", pole=lower_bound - _POLE_MARGIN)
    two_largest = _end_of_spectrum(weights, count=2, which="LA", pole=1 + _POLE_MARGIN)
    return Spectrum(float(smallest.min()), float(two_largest.min()), eigenvalues=None)


def _end_of_spectrum(weights: csr_array, count: int, which: str, pole: float) -> Floats:
    """Return the `count` eigenvalues at the end that ARPACK calls `which`, and `pole` lies past."""
    from scipy.sparse.linalg import ArpackError, eigsh

    agents = weights.shape[0]
    # ARPACK's own start is random, and would let the last digits vary from run to run.
    start = generator(0, "spectrum").standard_normal(agents)
    try:
        shifted = eigsh(
            weights + _SHIFT * eye_array(agents),
            k=count,
            which=which,
            v0=start,
            ncv=_LANCZOS_VECTORS,
            maxiter=_LANCZOS_RESTARTS,
            tol=_TOLERANCE,
            return_eigenvectors=False,
        )
    except ArpackError:
        # Eigenvalues crowd at the ends on a long thin graph, which is cheap to factorise.
        return eigsh(weights.tocsc(), k=count, sigma=pole, v0=start, return_eigenvectors=False)
    return shifted - _SHIFT
