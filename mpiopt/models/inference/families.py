"""What a loss means as a likelihood: its expected curvature, deviance and dispersion.

The terms are those of McCullagh and Nelder, "Generalized Linear Models" (1989).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np

from mpiopt.arrays import Bools, Floats
from mpiopt.models.null_model import Outcomes, log_linked_intercept
from mpiopt.problems.glm import losses
from mpiopt.problems.problem import Fold

# A row is fitted perfectly if its slope has fallen to this share of an ordinary row's.
_SATURATED = 1e-5


@dataclass(frozen=True)
class Family:
    """The distribution that a `loss` of this `name` stands for.

    Under a log link, the variance is the mean to this `power`. Other links have None.
    """

    name: str
    loss: losses.Loss
    power: float | None

    @classmethod
    def of(cls, text: str) -> "Family":
        """Return the family of a loss such as ``"tweedie:1.5"``."""
        name, loss = losses.find_loss(text)
        if name not in losses.LOG_LINKED:
            return cls(name, loss, None)
        power = losses.variance_power(text)
        if name == "poisson":
            # This form has the constant that makes it half the deviance.
            loss = partial(losses.tweedie, power=power)
        return cls(name, loss, power)

    @property
    def has_likelihood(self) -> bool:
        """Whether the loss is half a deviance."""
        return self.name != "huber"

    @property
    def has_dispersion(self) -> bool:
        """Whether the variance has a factor that must be estimated."""
        return self.name in ("squares", "gamma", "tweedie")

    def dispersion(self, pearson: float, degrees_of_freedom: int) -> float:
        """Return φ, given Pearson's χ². It is NaN if there is none, or no residual shows it."""
        if self.has_dispersion:
            return pearson / degrees_of_freedom if degrees_of_freedom > 0 else math.nan
        return 1.0 if self.has_likelihood else math.nan

    def expected_curvatures(self, margins: Floats, curvatures: Floats) -> Floats:
        """Return E ℓ″. Under a canonical link, that is the observed `curvatures`."""
        if self.power is None:
            return curvatures
        return np.exp((2 - self.power) * margins)

    def saturated(self, targets: Floats, slopes: Floats, mean_target: float) -> Bools:
        """Return which rows have a target at the edge of its range, and a mean next to it."""
        if self.name == "logistic":
            return abs(slopes) < _SATURATED
        if self.power is None:
            return np.zeros(len(targets), bool)
        return (targets == 0) & (slopes < _SATURATED * mean_target ** (2 - self.power))

    def null_deviance(self, agents: Sequence[Outcomes], fold: Fold) -> float:
        """Return the deviance of the best constant beside the offsets. Collective."""
        if not self.has_likelihood:
            return math.nan
        if self.name == "logistic":
            constant = _logistic_constant(agents, fold)
        elif self.power is None:
            sums = [
                (own.weights @ (own.targets - own.offsets), own.weights.sum()) for own in agents
            ]
            total, weight = fold(map(np.array, sums), np.add)
            constant = total / weight
        else:
            constant = log_linked_intercept(agents, self.power, fold)
        if constant == -math.inf:
            return 0.0
        values = [own.weights @ self.loss(own.offsets + constant, own.targets)[0] for own in agents]
        return 2 * float(fold(values, add))


def _logistic_constant(agents: Sequence[Outcomes], fold: Fold) -> float:
    """Return the constant at which the slopes add up to zero."""
    sums = [(own.weights @ (own.targets > 0), own.weights @ (own.targets < 0)) for own in agents]
    positive, negative = fold(map(np.array, sums), np.add)
    log_odds = math.log(positive) - math.log(negative)
    reach = fold([abs(own.offsets).max(initial=0.0) for own in agents], max)
    if reach == 0:
        return log_odds
    from scipy.optimize import brentq

    def slope(constant: float) -> float:
        slopes = (losses.logistic(own.offsets + constant, own.targets)[1] for own in agents)
        sums = [float(own.weights @ each) for own, each in zip(agents, slopes, strict=True)]
        return fold(sums, add)

    return float(brentq(slope, log_odds - reach - 1, log_odds + reach + 1, disp=False))
