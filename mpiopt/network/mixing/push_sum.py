"""Rootless mixing over one-way links: the push-sum of Kempe, Dobra and Gehrke (2003).

In each round an agent splits its *mass* y between itself and its receivers, so y ← C y keeps the
sum. A weight w that starts at 1 is split alike, and y_i / w_i tends to the mean. The weights do not
depend on the values. So they are run to their limit at set-up, and no message carries them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mpiopt.arrays import Floats, generator
from mpiopt.errors import InputError
from mpiopt.network.graphs.graph import Graph
from mpiopt.network.mixing.gossip import PolynomialMixer
from mpiopt.network.mixing.polynomials import Polynomial
from mpiopt.network.transport.network import Network

_TIGHTEST_ACCURACY = 1e-13
_MOST_ROUNDS = 200_000
# The error after each round is measured on this many random vectors.
_PROBES = 8
# The worst vector fares worse than those, and a mass errs in proportion to the mean itself. With a
# smaller margin, the roots' models of a singular Hessian drift apart.
_MARGIN = 20.0
_ROUNDING = 1e-14


class _Convergence(NamedTuple):
    """The limit of the weights (N,), and the error of the mean after 0, 1, 2, ... rounds."""

    weights: Floats
    errors: Floats


class PushSum(PolynomialMixer):
    """Powers of C. A `sum` leaves agent i the part w_i / N of the total.

    All else works on the ratios, and so tends to the rows' mean weighted by w. That is their plain
    mean where all agents have the same numbers of senders and of receivers.
    """

    name = "push-sum"

    def __init__(self, network: Network) -> None:
        super().__init__(network, network.push_weights)
        weights, self._errors = network.from_graph(_convergence)
        self.share = 1 / weights[network.owned, None]
        self.keeps_mean = bool(abs(weights - 1).max() < _ROUNDING * len(weights))
        self.least_weight = float(weights.min())
        graph = network.graph
        ratios = None if graph is None else _on_ratios(graph.push_weights, weights)
        self._ratio_weights = network.scatter_weights(ratios)

    @property
    def _averaging_weights(self) -> csr_array:
        # The error of a mass is relative to its size, and that of a ratio to the disagreement.
        return self._ratio_weights

    def mix(self, values: Floats, depth: int = 1) -> Floats:
        for _ in range(depth):
            values = self._averaging_weights @ self.network.exchange(values)
        return values

    def contraction(self, depth: int = 1) -> float:
        # Single rounds can spread the values, so this is the rate over the later half of them.
        half = len(self._errors) // 2
        rounds = len(self._errors) - half
        return float(self._errors[-1] / self._errors[half - 1]) ** (depth / rounds)

    def _design(self, accuracy: float, noise: float) -> Polynomial:
        rounds = 1 + int(np.count_nonzero(self._errors[1:] > accuracy))
        # Past the last measured error, every halving of the accuracy adds a round.
        rounds += max(0, math.frexp(self._errors[-1] / accuracy)[1])
        return Polynomial(((1.0, 0.0),) * rounds, accuracy, noise_gain=1.0)


def _on_ratios(pushes: csr_array, weights: Floats) -> csr_array:
    """Return diag(w)⁻¹ C diag(w): what a round does to the ratios y / w. Its rows sum to one."""
    receivers = np.repeat(np.arange(len(weights)), np.diff(pushes.indptr))
    matrix = pushes.copy()
    matrix.data *= weights[pushes.indices]
    matrix.data /= matrix.sum(axis=1)[receivers]
    return matrix


def _convergence(graph: Graph) -> _Convergence:
    """Run the weights to their limit, and find how fast the ratios tend to the mean."""
    pushes = graph.push_weights
    agents = graph.agents
    too_slow = InputError(
        f"push-sum mixes too slowly on the graph {graph.description}; add links, or use "
        '`mixing="tree"`'
    )
    weights = np.ones(agents)
    for _ in range(_MOST_ROUNDS):
        previous, weights = weights, pushes @ weights
        if (abs(weights - previous) < _ROUNDING * weights).all():
            break
    else:
        raise too_slow
    weights *= agents / weights.sum()

    # A sum starts from masses, whose ratios differ even where the values agree.
    probes = generator(0, "push-sum").standard_normal((agents, _PROBES))
    probes = np.hstack([probes, probes / weights[:, None]])
    ratios = _on_ratios(pushes, weights)
    errors: list[float] = []
    for _ in range(_MOST_ROUNDS):
        probes -= weights @ probes / agents
        errors.append(_MARGIN * math.sqrt(np.vdot(probes, probes) / (2 * _PROBES)))
        if errors[-1] < _TIGHTEST_ACCURACY:
            # The errors need not fall in every round, so each is raised to the largest after it.
            return _Convergence(weights, np.maximum.accumulate(errors[::-1])[::-1].clip(1e-300))
        probes = ratios @ probes
    raise too_slow
