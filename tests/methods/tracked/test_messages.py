"""How many bytes a tracked method's messages take."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from mpiopt.methods.tracked.hessian_bits import HessianRounding
from mpiopt.methods.tracked.messages import RoundPlan, sum_to_roots
from mpiopt.network.graphs.sources import build_graph
from mpiopt.network.mixing.codecs import ScaledTriangle
from mpiopt.network.mixing.gossip import Chebyshev
from mpiopt.network.transport.network import Network
from mpiopt.network.transport.world import World
from mpiopt.triangles import triangle_of


@pytest.mark.parametrize(
    ("eigenvalue", "bits"), [(0.5, 8), (1e-2, 12), (1e-3, 16), (-0.5, 8), (-1e-2, 12), (-1e-3, 16)]
)
def test_a_hessian_takes_the_fewest_bits_that_resolve_its_eigenvalue_nearest_zero(eigenvalue, bits):
    tree = SimpleNamespace(exact=True, noise_gain=lambda accuracy: 1.0)
    hessian = np.eye(10) + (eigenvalue - 1) / 10
    rounding = HessianRounding(tree, 0.01, 10)
    assert rounding.fewest_bits(triangle_of(10).pack(hessian), 16, 1.0, True) == bits


def test_a_hessian_does_not_ride_along_while_a_tracker_restarts():
    rng = np.random.default_rng(0)
    trackers = rng.standard_normal((20, 8))
    codec = ScaledTriangle(8, 16)
    hessians = triangle_of(8).outer(trackers)
    usual = RoundPlan.first(refresh=True, bits=16)

    def sent(plan, curvature):
        with World() as world:
            mixer = Chebyshev(Network(world, build_graph("erdos-renyi", 20, weights="metropolis")))
            sums = sum_to_roots(mixer, plan, 0.01, trackers, np.zeros(20), curvature)
        return mixer.network.ledger.edge_bytes.sum(), sums

    restart = replace(usual, restart=np.ones(1))
    with_hessians, (tracked, _, mixed) = sent(restart, (hessians, codec))
    assert with_hessians - sent(restart, None)[0] < sent(usual, (hessians, codec))[0]
    assert abs(tracked - trackers.mean(axis=0)).max() < 1e-11
    assert abs(mixed - hessians.mean(axis=0)).max() < 0.1
