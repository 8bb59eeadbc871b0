"""Mixers that apply a polynomial in W, by repeated exchanges with all neighbours."""

from abc import abstractmethod
from collections.abc import Callable
from itertools import count

import numpy as np
from scipy.sparse import csr_array

from mpiopt.arrays import Floats
from mpiopt.network.graphs.graph import spectrum_of
from mpiopt.network.mixing.codecs import Codec, Joined, Plain
from mpiopt.network.mixing.mixers import Mixer
from mpiopt.network.mixing.polynomials import (
    USUAL_NOISE,
    Polynomial,
    accelerated_polynomial,
    power_polynomial,
)
from mpiopt.network.mixing.tuned_weights import tuned_weights
from mpiopt.network.transport.network import Network

# The accuracy of an accelerated `mix` stays between these. A looser one could give a polynomial
# of degree one, which is gossip again, and a tighter one would be lost in rounding.
_LOOSEST_ACCURACY = 0.2
_TIGHTEST_ACCURACY = 1e-13
# Up to this rounding, a sum takes the polynomial that `noise_gain` speaks of. A steadier one would
# cost more in rounds than the shorter entries save.
_COARSE_NOISE = 2.0**-11


class PolynomialMixer(Mixer):
    """A rootless mixer. A subclass designs the polynomials in the matrix with these `weights`."""

    def __init__(self, network: Network, weights: csr_array) -> None:
        super().__init__(network)
        self.roots = np.arange(len(network.owned))
        self.share = 1.0
        self._weights = weights
        self._polynomials: dict[tuple[float, float], Polynomial] = {}

    @property
    def _averaging_weights(self) -> csr_array:
        """Weights whose rows sum to one, so that equal rows stay equal."""
        return self._weights

    def maximum(self, values: Floats) -> Floats:
        return self.network.flood_maximum(values)

    def sum(self, values: Floats, codec: Codec, accuracy: float) -> Floats:
        def exchange(rows: Floats) -> Floats:
            return codec.decode(self.network.exchange(codec.encode(rows)))

        noise = codec.noise
        if USUAL_NOISE < noise < _COARSE_NOISE:
            noise = USUAL_NOISE
        return self._apply(self._weights, self._polynomial(accuracy, noise), values, exchange)

    def consensus(self, values: Floats, accuracy: float) -> Floats:
        polynomial = self._polynomial(accuracy)
        return self._apply(self._averaging_weights, polynomial, values, self.network.exchange)

    def noise_gain(self, accuracy: float) -> float:
        return self._polynomial(accuracy, USUAL_NOISE).noise_gain

    def broadcast(
        self,
        header: Floats,
        rows: Floats,
        codec: Codec,
        accuracy: float,
        header_codec: Codec | None = None,
    ) -> tuple[Floats, Floats]:
        network = self.network
        # The header needs `diameter` rounds to reach everyone, so the rows may as well use them.
        # The search ends, because a shorter polynomial cannot link the farthest agents at all.
        polynomial = self._polynomial(accuracy, codec.noise)
        while len(polynomial.rounds) < network.layout.diameter:
            accuracy /= 2
            polynomial = self._polynomial(accuracy, codec.noise)

        width = rows.shape[1]
        header_codec = header_codec or Plain(header.shape[1], np.float32)
        round_numbers = count()
        known = np.empty(0)

        def exchange(values: Floats) -> Floats:
            nonlocal header, known
            number = next(round_numbers)
            # The rows may dwarf their disagreement, so they first travel exactly. After that the
            # codec rounds only their changes, which are as small as the disagreement.
            is_whole = number == 0 or codec.noise == 0
            rows_codec = Plain(width) if is_whole else codec
            sent = values if is_whole else values - known[network.own]
            if number < max(network.layout.diameter, 1):
                rows_codec = Joined([rows_codec, header_codec])
                sent = np.column_stack([sent, header])
            pool = rows_codec.decode(network.exchange(rows_codec.encode(sent)))
            if pool.shape[1] > width:
                header = network.neighbourhood_maximum(pool[:, width:])
            known = pool[:, :width] if is_whole else known + pool[:, :width]
            return known

        rows = self._apply(self._averaging_weights, polynomial, rows, exchange)
        return header, rows

    def _polynomial(self, accuracy: float, noise: float = 0.0) -> Polynomial:
        """Return the polynomial for messages of relative rounding `noise`, designed only once."""
        if (accuracy, noise) not in self._polynomials:
            self._polynomials[accuracy, noise] = self._design(accuracy, noise)
        return self._polynomials[accuracy, noise]

    @abstractmethod
    def _design(self, accuracy: float, noise: float) -> Polynomial:
        """Return a polynomial that shrinks the disagreement by `accuracy`."""

    def _apply(
        self,
        weights: csr_array,
        polynomial: Polynomial,
        values: Floats,
        exchange: Callable[[Floats], Floats],
    ) -> Floats:
        """Run the rounds Δ ← b Δ + a (W − I) v̂ and v ← v + Δ, where v̂ is v as it was received.

        `exchange` maps this rank's rows of v to the pool of v̂.
        """
        change = np.zeros_like(values)
        for step, momentum in polynomial.rounds:
            pool = exchange(values)
            # An agent subtracts its own row as the others got it, so rounding cancels in the sum.
            correction = weights @ pool
            correction -= pool[self.network.own]
            correction *= step
            change *= momentum
            change += correction
            values = values + change
        return values


class Gossip(PolynomialMixer):
    """Powers of W: in each round v_i ← Σ_j w_ij v_j, which shrinks the disagreement by ρ."""

    name = "gossip"

    def __init__(self, network: Network) -> None:
        super().__init__(network, network.weights)
        self._spectrum = network.spectrum

    def mix(self, values: Floats, depth: int = 1) -> Floats:
        for _ in range(depth):
            values = self.network.average(values)
        return values

    def contraction(self, depth: int = 1) -> float:
        return self._spectrum.contraction**depth

    def _design(self, accuracy: float, noise: float) -> Polynomial:
        # Powers of W never magnify the rounding, so `noise` does not matter to them.
        return power_polynomial(self._spectrum, accuracy)


class Chebyshev(Gossip):
    """An accelerated polynomial in W, whose rounds grow as 1/√(1 − ρ) and not as 1/(1 − ρ).

    Unless the user chose the weights, it looks for better ones on the same edges.
    """

    name = "chebyshev"

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        graph = network.graph
        tuned = None
        if graph is not None and not graph.weights_named:
            tuned = tuned_weights(graph.weights, network.layout.diameter)
        # Only rank 0 holds the graph, so it has to tell the others whether it found any.
        if network.world.on_root(lambda: tuned is not None):
            self._weights = network.scatter_weights(tuned)
            self._spectrum = network.world.on_root(lambda: spectrum_of(tuned))

    def mix(self, values: Floats, depth: int = 1) -> Floats:
        if depth == 0:
            return values
        return self._apply(self._weights, self._as_good_as(depth), values, self.network.exchange)

    def contraction(self, depth: int = 1) -> float:
        return self._as_good_as(depth).contraction

    def _as_good_as(self, depth: int) -> Polynomial:
        """Return a polynomial that does as well as `depth` rounds on the graph's own weights."""
        accuracy = min(self.network.spectrum.contraction**depth, _LOOSEST_ACCURACY)
        return self._polynomial(max(accuracy, _TIGHTEST_ACCURACY))

    def _design(self, accuracy: float, noise: float) -> Polynomial:
        return accelerated_polynomial(self._spectrum, accuracy, noise)
