import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiopt.network.mixing.codecs import Joined, Plain, ScaledTriangle, Shortened, Singles
from tests.network.mixing.matrices import dimensions, seeds, symmetric, through


@given(seeds, st.integers(-250, 250))
def test_singles_keep_their_digits_at_any_magnitude(seed, exponent):
    rows = np.random.default_rng(seed).standard_normal((3, 9)) * 10.0**exponent
    codec = Joined([Plain(2), Singles(7)])
    back = codec.decode(codec.encode(rows))
    assert np.array_equal(back[:, :2], rows[:, :2])
    np.testing.assert_allclose(back, rows, rtol=2.0**-24)


@given(seeds, dimensions, st.sampled_from([8, 12, 16, 32]))
def test_a_hessians_rounding_follows_the_units_of_its_unknowns(seed, dimension, bits):
    units = 10 ** np.random.default_rng(seed).uniform(-30, 30, dimension)
    root = symmetric(seed, dimension) * units
    hessian, codec = root.T @ root, ScaledTriangle(dimension, bits)
    assert codec.size == 2 * dimension + np.ceil(codec.entries * bits / 8)
    scale = np.sqrt(np.outer(hessian.diagonal(), hessian.diagonal()))
    assert (abs(through(codec, hessian) - hessian) <= 1.05 * codec.noise * scale).all()


@given(seeds, dimensions, st.booleans())
def test_an_indefinite_matrix_does_not_overflow_its_integers(seed, dimension, hollow):
    matrix = symmetric(seed, dimension) * (1 - hollow * np.eye(dimension))
    np.testing.assert_allclose(through(ScaledTriangle(dimension, 16), matrix), matrix, atol=0.01)


@pytest.mark.parametrize("bits", [16, 32])
def test_shortened_doubles_keep_their_whole_range(bits):
    codec = Shortened(400, bits)
    rng = np.random.default_rng(bits)
    rows = rng.standard_normal((3, 400)) * 10.0 ** rng.integers(-300, 300, (3, 400))
    rows[0, :4] = 0.0, np.inf, np.nan, np.finfo(float).max
    payload = codec.encode(rows)
    assert payload.shape == (3, 400 * bits // 8)
    np.testing.assert_allclose(codec.decode(payload), rows, rtol=2 * codec.noise)
