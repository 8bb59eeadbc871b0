"""How the roots of ``tracked-compressed`` learn a part of F's Hessian.

A lossy codec is unstable inside a mixing polynomial, and on a tree it loses more at every hop. So
all agents apply one *linear* map to their Hessians, whose results add up under any mixer: they
multiply by the same probes, or pick the same entries.

Hessians are equilibrated by the mean diagonal, so nothing depends on the units of the unknowns.
Arrays of the agents have a rows on a rank, and those of the roots have k.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpiopt.arrays import Bytes, Floats, Ints, generator
from mpiopt.curvature.preconditioners import made_definite, next_probes, nystrom, orthonormal
from mpiopt.curvature.trust_region import equilibrated, product
from mpiopt.methods.base import Context
from mpiopt.methods.tracked.lbfgs import without_zeros
from mpiopt.network.mixing.codecs import Codec, Joined, Plain, Singles, join_fields, read_field
from mpiopt.network.mixing.compression import LowRank, Quantize, TopK
from mpiopt.triangles import triangle_of

if TYPE_CHECKING:
    from mpiopt.network.mixing.mixers import Mixer

_BITS = 16  # Of a product with a probe, or of an entry in the pattern.
_PROBE_BITS = 8  # Any probes will do, so long as all agents have the same.
# Under gossip each agent keeps its own estimate of the diagonal and of the next probes, so these
# must agree closely. The entries of a matrix that is truncated or rounded need not.
_DIAGONAL_ACCURACY = 1e-4
_IMAGE_ACCURACY = 1e-3
_ENTRY_ACCURACY = 1e-2
# An equilibrated entry of a semidefinite Hessian is at most the number of agents. One that is
# larger by this factor comes from a diagonal that says nothing, and would drown all others.
_EXCESS = 4.0


@dataclass(frozen=True)
class Sketch:
    """The linear map that all agents apply to their Hessians. At most one array has entries.

    Attributes
    ----------
    probes
        The vectors for the next products, of shape (a, r, d). Only the roots' are up to date.
    pattern
        The packed positions of the entries that are sent, of shape (a, count).
    """

    probes: Floats
    pattern: Ints

    @classmethod
    def first(cls, context: Context, local: LocalHessians) -> Sketch:
        """Return random probes for ``lowrank``, or the largest entries for ``topk``. Collective."""
        compressor = context.compressor
        agents, dimension = local.metric.shape
        probes = np.empty((0, dimension))
        pattern = np.empty((agents, 0), np.int64)
        if isinstance(compressor, LowRank):
            random = generator(context.seed, "probes")
            probes = orthonormal(random.standard_normal((compressor.rank, dimension)))
        elif isinstance(compressor, TopK):
            pattern = _agreed_pattern(context.mixer, local.packed, dimension, compressor.count)
        return cls(np.tile(probes, (agents, 1, 1)), pattern)

    def shared(self, mixer: Mixer) -> Sketch:
        """Return the sketch with the roots' probes, if it has any, at every agent. Collective."""
        if not self.probes.size:
            return self
        flat = self.probes.reshape(len(self.probes), -1)
        flat = _from_roots(mixer, flat[mixer.roots], Quantize(flat.shape[1], _PROBE_BITS))
        return Sketch(flat.reshape(self.probes.shape), self.pattern)


class LocalHessians:
    """The agents' Hessians at x (a, d), equilibrated by their mean diagonal. Made collectively.

    They are formed if `is_formed`, and else known only by their products. `step` (a, d) is about
    the next move, over which a loss with kinks is smoothed. At the start it is None.

    Attributes
    ----------
    metric
        Each agent's copy of D = mean |diag ∇²f_i|, of shape (a, d).
    packed
        D^(-1/2) ∇²f_i D^(-1/2), of shape (a, d(d + 1)/2), with no columns unless `is_formed`.
    """

    def __init__(self, context: Context, x: Floats, step: Floats | None, is_formed: bool) -> None:
        self._context = context
        self._x = x
        self._is_start = step is None
        objectives = context.objectives
        self.packed = np.empty((len(x), 0))
        if not is_formed:
            diagonals = objectives.diagonals(x, trial=step is not None)
            self.metric = _mean_diagonal(context.mixer, diagonals)
            return
        if step is None:
            self.packed = objectives.hessians(x)
        else:
            self.packed = objectives.smoothed_hessians(x, step)
        diagonals = self.packed[:, triangle_of(x.shape[1]).diagonal]
        self.metric = _mean_diagonal(context.mixer, diagonals)
        for packed, metric in zip(self.packed, self.metric, strict=True):
            packed[:] = _bounded(equilibrated(packed, metric), context.agents)

    def images(self, probes: Floats) -> Floats:
        """Return each agent's products with its `probes`, both of shape (a, r, d)."""
        objectives = self._context.objectives
        images = np.empty_like(probes)
        unit = self.metric**-0.5
        for index in range(probes.shape[1]):
            probe = probes[:, index]
            if self.packed.size:
                images[:, index] = list(map(product, self.packed, probe))
            else:
                image = objectives.hessian_vectors(self._x, unit * probe, trial=not self._is_start)
                images[:, index] = _bounded(unit * image, self._context.agents * probe.shape[1])
        return images


def low_rank_mean(
    mixer: Mixer, local: LocalHessians, sketch: Sketch
) -> tuple[Sketch, Floats, Floats]:
    """Approximate the mean Hessian at the roots as UᵀU + diag(e). Collective.

    Returns the sketch for the next time, U (k, r, d) and e (k, d). Its probes have taken a step of
    subspace iteration, so they approach the leading eigenvectors from one refresh to the next.
    """
    probes = sketch.probes.copy()
    images = local.images(probes).reshape(len(probes), -1)
    means = _mean_at_roots(mixer, images, _BITS, _IMAGE_ACCURACY).reshape(-1, *probes.shape[1:])
    factors = np.empty_like(means)
    remainders = np.empty((len(means), probes.shape[2]))
    for row, root in enumerate(mixer.roots):
        factors[row], remainders[row] = nystrom(probes[root], means[row])
        probes[root] = next_probes(probes[root], means[row])
    return Sketch(probes, sketch.pattern), factors, remainders


def entrywise_mean(context: Context, local: LocalHessians, sketch: Sketch) -> Floats:
    """Approximate the mean Hessian at the roots by its pattern, or rounded. Collective.

    The result is positive definite, and packed in shape (k, d(d + 1)/2).
    """
    mixer = context.mixer
    dimension = local.metric.shape[1]
    if isinstance(context.compressor, Quantize):
        bits = context.compressor.bits
        means = _mean_at_roots(mixer, local.packed, bits, _ENTRY_ACCURACY)
    else:
        bits = _BITS
        entries = np.take_along_axis(local.packed, sketch.pattern, axis=1)
        entries = _mean_at_roots(mixer, entries, bits, _ENTRY_ACCURACY)
        means = np.zeros((len(entries), local.packed.shape[1]))
        np.put_along_axis(means, sketch.pattern[mixer.roots], entries, axis=1)
    means[:, triangle_of(dimension).diagonal] = 1.0
    # A symmetric matrix of independent errors of size ε has a norm of about ε√d.
    rounding = 2.0**-bits * math.sqrt(dimension)
    for mean in means:
        mean[:] = made_definite(mean, dimension, rounding)
    return means


def _mean_at_roots(mixer: Mixer, rows: Floats, bits: int, accuracy: float) -> Floats:
    """Return the roots' mean (k, n) of the agents' `rows` (a, n), sent with `bits`. Collective."""
    codec = Joined([Quantize(rows.shape[1], bits)])
    return mixer.share * mixer.sum(rows, codec, accuracy)[mixer.roots]


def _agreed_pattern(mixer: Mixer, packed: Floats, dimension: int, count: int) -> Ints:
    """Return the positions (a, count) of large entries off the diagonal, the same for all agents.

    Collective. On a tree, each agent passes on the largest entries of its subtree's sum. Under
    gossip, the largest magnitudes that any agent holds are flooded, which is exact.
    """
    network = mixer.network
    codec = _Largest(packed.shape[1], count)
    entries = packed / network.agents
    entries[:, triangle_of(dimension).diagonal] = 0.0
    if mixer.exact:
        total = mixer.sum(entries, codec, _ENTRY_ACCURACY)[mixer.roots]
        positions = codec.positions(total).astype(float)
        return _from_roots(mixer, positions, Plain(count, codec.position_type)).astype(np.int64)
    sizes = abs(entries)
    for _ in range(network.layout.diameter):
        sizes = network.neighbourhood_maximum(codec.decode(network.exchange(codec.encode(sizes))))
    return codec.positions(sizes)


class _Largest:
    """The codec for the `count` entries of largest magnitude, in half precision.

    Ties go by position. So the choice is a function of the rounded entries alone, and one of the
    largest of all agents is never dropped on its way.
    """

    def __init__(self, entries: int, count: int) -> None:
        self._count = count
        self.position_type = np.min_scalar_type(entries - 1)
        self.entries = entries
        self.size = count * (2 + self.position_type.itemsize)
        self.noise = 1.0

    def positions(self, rows: Floats) -> Ints:
        """Return the places (rows, count) of the entries that are sent, in order."""
        # The bits of a positive float, read as an integer, sort as the float does.
        keys = abs(rows).astype(np.float16).view(np.uint16).astype(np.int64)
        keys = keys * self.entries + np.arange(self.entries)
        return np.sort(np.argpartition(keys, -self._count, axis=1)[:, -self._count :], axis=1)

    def encode(self, rows: Floats) -> Bytes:
        positions = self.positions(rows)
        values = np.take_along_axis(rows, positions, axis=1)
        return join_fields(values.astype(np.float16), positions.astype(self.position_type))

    def decode(self, payload: Bytes) -> Floats:
        rows = np.zeros((len(payload), self.entries))
        values = read_field(payload, 0, self._count, np.float16)
        positions = read_field(payload, 2 * self._count, self._count, self.position_type)
        np.put_along_axis(rows, positions, values, axis=1)
        return rows


def _mean_diagonal(mixer: Mixer, diagonals: Floats) -> Floats:
    """Give every agent the mean magnitude of the `diagonals` (a, d), without zeros. Collective."""
    codec = Singles(diagonals.shape[1])
    sizes = np.where(np.isfinite(diagonals), abs(diagonals), 0.0)
    mean = mixer.share * mixer.sum(sizes, Joined([codec]), _DIAGONAL_ACCURACY)[mixer.roots]
    return without_zeros(_from_roots(mixer, np.nan_to_num(mean), codec))


def _from_roots(mixer: Mixer, rows: Floats, codec: Codec) -> Floats:
    """Give every agent the roots' `rows` (k, n). Under gossip each is a root, and has its own."""
    if not mixer.exact:
        return rows
    return mixer.broadcast(np.empty((len(rows), 0)), rows, codec, 0.0)[1]


def _bounded(entries: Floats, bound: float) -> Floats:
    """Return equilibrated `entries` that are finite, and not far beyond their usual `bound`."""
    return np.nan_to_num(entries).clip(-_EXCESS * bound, _EXCESS * bound)
