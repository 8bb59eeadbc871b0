"""The Gamma and Tweedie losses against their definition, in 60 digits."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from sklearn.metrics import mean_tweedie_deviance

from mpiopt import InputError
from mpiopt.problems.glm.losses import find_loss


def exact(margin, target, power):
    """Return half the unit deviance and its two derivatives, for a power between 1 and 2."""
    with localcontext(prec=60):
        mean, y, p = Decimal(margin).exp(), Decimal(target), Decimal(power)
        first, second = mean ** (2 - p), y * mean ** (1 - p)
        value = y ** (2 - p) / (1 - p) / (2 - p) - second / (1 - p) + first / (2 - p)
        return float(value), float(first - second), float((2 - p) * first + (p - 1) * second)


@pytest.mark.parametrize("power", [1 + 1e-12, 1.01, 1.5, 1.99, 2 - 1e-12])
def test_tweedie_keeps_its_digits_for_any_power_and_unit(power):
    targets = np.repeat([0, 1e-9, 0.7, 3e8], 4)
    margins = np.log(np.maximum(targets, 1e-12)) + np.tile([-30, -0.01, 0.5, 30], 4)
    found = np.transpose(find_loss(f"tweedie:{power!r}")[1](margins, targets))
    expected = [exact(*row, power) for row in zip(margins, targets, strict=True)]
    np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("loss", "power"), [("tweedie:1", 1), ("tweedie:1.3", 1.3), ("tweedie:2", 2), ("gamma", 2)]
)
def test_the_loss_is_half_of_scikit_learns_deviance(loss, power):
    random = np.random.default_rng(0)
    margins = random.normal(size=50)
    targets = random.gamma(2, size=50) * ((random.random(50) < 0.7) | (power == 2))
    function = find_loss(loss)[1]
    values, slopes, curvatures = function(margins, targets)
    deviance = mean_tweedie_deviance(targets, np.exp(margins), power=power)
    assert 2 * values.mean() == pytest.approx(deviance, rel=1e-13)
    above, below = (np.array(function(margins + h, targets)) for h in (1e-5, -1e-5))
    np.testing.assert_allclose((above - below)[:2] / 2e-5, [slopes, curvatures], atol=1e-8)


@pytest.mark.parametrize("loss", ["tweedie", "tweedie:x", "tweedie:0", "tweedie:3", "tweedie:nan"])
def test_other_powers_are_refused(loss):
    with pytest.raises(InputError, match="needs a power from 1"):
        find_loss(loss)
