"""A plain minimum is confirmed with a few bytes, and nothing else gets that certificate."""

import numpy as np
import pytest

import mpiopt
from mpiopt.network.mixing.codecs import ScaledTriangle, TriangleFromBelow
from mpiopt.solver.confirmation.probe import Probe
from mpiopt.triangles import triangle_of
from tests.support import python


def quadratic(matrix, slope):
    return mpiopt.Objective(
        lambda x: 1 + x @ matrix @ x / 2 + slope @ x, lambda x: matrix @ x + slope, lambda x: matrix
    )


def shares(hessian, spread, agents=4):
    """Matrices whose mean is `hessian`. With a `spread` of 1 or more, each is indefinite."""
    noise = np.random.default_rng(0).standard_normal((agents, *hessian.shape))
    noise += noise.transpose(0, 2, 1)
    return hessian + spread * (noise - noise.mean(axis=0))


@pytest.mark.parametrize(
    ("spread", "least", "unused"),
    [(0.01, 1.0, "hessian_from_below"), (1.0, 1.0, "hessian"), (1.0, 1e-2, "hessian")],
)
def test_a_plain_minimum_needs_no_search_and_its_gap_is_a_bound(spread, least, unused, monkeypatch):
    rng = np.random.default_rng(1)
    axes = np.linalg.qr(rng.standard_normal((12, 12)))[0]
    hessian = axes * np.linspace(least, 2, 12) @ axes.T
    slope = rng.standard_normal(12)
    miss = 1e-6 * axes[:, 0]
    for name in (unused, "evaluate", "values"):
        monkeypatch.delattr(Probe, name)
    objectives = [quadratic(share, slope) for share in shares(hessian, spread)]
    start = miss - np.linalg.solve(hessian, slope)
    result = mpiopt.solve(objectives, start, tol=1e-5, max_iter=0)
    assert result.status == "converged"
    assert 1 <= result.gap / (miss @ hessian @ miss / 2) < 2


@pytest.mark.parametrize("spread", [0.0, 1.0])
@pytest.mark.parametrize("dimension", range(26, 34))
def test_rounding_does_not_turn_a_saddle_point_into_a_minimum(dimension, spread):
    """Equal entries all round the same way, which moves an eigenvalue by d times as much."""
    hessian = np.eye(dimension) - 1.001 / dimension
    objectives = [quadratic(share, np.zeros(dimension)) for share in shares(hessian, spread)]
    result = mpiopt.solve(objectives, np.zeros(dimension), max_iter=0)
    assert result.status == "max_iter"


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_curvature_that_ends_at_once_on_both_sides_certifies_nothing(seed, is_shared):
    """A narrow kink in x[0] has nearly all its curvature, and is too weak to stop its slope."""
    width = 1e-22

    def objective(weight):
        return mpiopt.Objective(
            lambda x: 1 + weight * np.hypot(width, x[0]) + (x - centre) @ (x - centre) / 2,
            lambda x: weight * x[0] / np.hypot(width, x[0]) * first + x - centre,
            lambda x: np.diag(1 + weight * width**2 / np.hypot(width, x[0]) ** 3 * first),
        )

    first = np.eye(6)[0]
    centre = np.append(3.0, np.random.default_rng(seed).standard_normal(5))
    weights = [1.0, 1.0] if is_shared else [-1.0, 3.0]
    result = mpiopt.solve([objective(w) for w in weights], centre * (1 - first), max_iter=0)
    assert result.error < 1e-8
    assert (result.status, result.reason) == ("max_iter", "ill_conditioned")


@pytest.mark.parametrize("bits", [8, 16])
def test_a_matrix_from_below_is_below_and_near(bits):
    rng = np.random.default_rng(bits)
    triangle = triangle_of(9)
    roots = rng.standard_normal((50, 9, 4))
    matrices = roots * rng.choice([1, 1, -1], (50, 1, 4)) @ roots.transpose(0, 2, 1)
    rows = np.array([triangle.pack(matrix) for matrix in matrices])
    units = triangle.outer(10 ** rng.uniform(-8, 8, (50, 9)))

    def errors(codec):
        found = rows - codec.decode(codec.encode(rows * units)) / units
        return np.array([np.linalg.eigvalsh(triangle.unpack(row)) for row in found])

    semidefinite = np.linalg.eigvalsh(matrices)[:, 0] > -1e-12
    below = errors(TriangleFromBelow(9, bits))
    assert (below[:, 0] >= -1e-14 * below[:, -1].clip(1)).all()
    assert below[semidefinite].max() < 200 * 2.0**-bits
    assert errors(ScaledTriangle(9, bits)).min() < -(2.0**-bits)


def test_a_hessian_that_is_not_finite_arrives_as_such():
    codec = TriangleFromBelow(2, 8)
    with np.errstate(all="ignore"):
        found = codec.decode(codec.encode(np.array([[1, np.nan, 1], [1, 0, np.inf], [1, 0, 1]])))
    assert np.isfinite(found).all(axis=1).tolist() == [False, False, True]


CERTIFIED = """
import numpy as np, mpiopt
from mpiopt.solver.confirmation.probe import Probe
from tests.solver.confirmation.test_certificate import quadratic, shares
del Probe.hessian
hessian = np.eye(12) - 0.99 / 12
for spread in (0.0, 1.0):
    objectives = [quadratic(share, np.arange(12.0)) for share in shares(hessian, spread)]
    result = mpiopt.solve(objectives, np.zeros(12), graph="path")
    print(f"{result.status} {result.gap.hex()} {result.monitor_bytes}", flush=True)
"""


@pytest.mark.launches
def test_the_ranks_change_no_certificate():
    alone = python("-c", CERTIFIED).stdout
    assert alone.count("converged") == 2
    spread_out = python("-c", CERTIFIED, ranks=3).stdout
    assert all(spread_out.count(line) == 3 for line in alone.splitlines())
