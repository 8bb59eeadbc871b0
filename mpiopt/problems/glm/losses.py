"""The losses ℓ(η, y) of a row with the margin η = aᵀx and the target y.

Each takes the margins and targets of n rows, and returns their values ℓ, slopes ∂ℓ/∂η and
curvatures ∂²ℓ/∂η². All have shape (n,), except in `softmax`. The residual is r = η − y.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mpiopt.arrays import Bools, Floats
from mpiopt.errors import InputError, unknown_name

LOSSES = ("logistic", "squares", "huber", "poisson", "gamma", "tweedie", "softmax")
CLASSIFIERS = ("logistic", "softmax")
# These losses model the logarithm of the target's mean.
LOG_LINKED = ("poisson", "gamma", "tweedie")
# What R, statsmodels, glum and scikit-learn call them.
_OTHER_NAMES = {
    **dict.fromkeys(("gaussian", "normal", "ols", "linear", "mse", "squared_error"), "squares"),
    **dict.fromkeys(("binomial", "bernoulli", "binary", "logit", "log_loss"), "logistic"),
    **dict.fromkeys(("multinomial", "multiclass", "cross_entropy"), "softmax"),
}

Loss = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]


def logistic(margins: Floats, signs: Floats) -> tuple[Floats, Floats, Floats]:
    """log(1 + exp(−yη)) for y = ±1, from one exponential that cannot overflow."""
    exponents = -signs * margins
    odds = np.exp(-np.abs(margins))
    # The two classes have the probabilities `likelier` and `odds * likelier`.
    likelier = 1 / (1 + odds)
    # The maximum is 1 for a misclassified row and `odds` for any other, and needs no branch.
    wrong_class = np.maximum(odds, exponents > 0) * likelier
    values = np.log1p(odds) + np.maximum(exponents, 0)
    return values, -signs * wrong_class, odds * likelier * likelier


def squares(margins: Floats, targets: Floats) -> tuple[Floats, Floats, Floats]:
    """r²/2, the loss of least squares."""
    residuals = margins - targets
    return 0.5 * residuals**2, residuals, np.ones_like(residuals)


def huber(margins: Floats, targets: Floats, delta: float) -> tuple[Floats, Floats, Floats]:
    """δ²(√(1 + r²/δ²) − 1), the pseudo-Huber loss, which is twice differentiable."""
    residuals = margins - targets
    root = np.hypot(1, residuals / delta)
    # This form of δ²(root − 1) does not cancel for a small r.
    values = residuals * (residuals / (1 + root))
    return values, residuals / root, 1 / (root * root * root)


def poisson(margins: Floats, counts: Floats) -> tuple[Floats, Floats, Floats]:
    """exp(η) − yη, the negative log-likelihood of a count y, up to a constant."""
    rates = np.exp(margins)
    return rates - counts * margins, rates - counts, rates


def gamma(margins: Floats, targets: Floats) -> tuple[Floats, Floats, Floats]:
    """log(μ/y) + y/μ − 1 for μ = exp(η) and y > 0, which is half the unit Gamma deviance."""
    log_ratios = np.log(targets) - margins
    excess = np.expm1(log_ratios)
    return excess - log_ratios, -excess, np.exp(log_ratios)


def tweedie(margins: Floats, targets: Floats, power: float) -> tuple[Floats, Floats, Floats]:
    """Half the unit deviance for the variance μᵖ, with μ = exp(η), y ≥ 0 and 1 ≤ p < 2.

    That is y²⁻ᵖ/((1 − p)(2 − p)) − y μ¹⁻ᵖ/(1 − p) + μ²⁻ᵖ/(2 − p). Its three terms cancel as p nears
    1 or 2, so it is computed as y²⁻ᵖ (B(2 − p) − B(1 − p)), where B(λ) = ((μ/y)^λ − 1)/λ.
    """
    is_positive = targets > 0
    log_targets = np.log(np.where(is_positive, targets, 1.0))
    log_ratios = np.where(is_positive, margins - log_targets, 0.0)
    of_mean = np.exp((2 - power) * margins)
    of_target = is_positive * np.exp(log_targets + (1 - power) * (log_targets + log_ratios))
    difference = _box_cox(log_ratios, 2 - power) - _box_cox(log_ratios, 1 - power)
    values = np.where(
        is_positive, np.exp((2 - power) * log_targets) * difference, of_mean / (2 - power)
    )
    return values, of_mean - of_target, (2 - power) * of_mean + (power - 1) * of_target


def _box_cox(logarithms: Floats, exponent: float) -> Floats:
    """Return (t^λ − 1)/λ from log t, or its limit for λ = 0."""
    return np.expm1(exponent * logarithms) / exponent if exponent else logarithms


def linlog(margins: Floats, targets: Floats) -> tuple[Floats, Floats, Floats]:
    """r²/2 for |r| ≤ 1, and log|r| + ½ beyond. It is not convex, and serves as a test problem."""
    residuals = margins - targets
    size = np.maximum(np.abs(residuals), 1)
    clipped = residuals / size
    values = clipped**2 / 2 + np.log(size)
    curvatures = np.where(size > 1, -1 / size**2, 1.0)
    return values, clipped / size, curvatures


def softmax(margins: Floats, classes: Floats) -> tuple[Floats, Floats, Floats]:
    """log Σ_k exp(η_k) − η_y, for margins of shape (K, n) and classes y from 0 to K − 1.

    Returns the values (n,), the slopes (K, n), and in place of curvatures the classes'
    probabilities (K, n).
    """
    own = (classes.astype(np.intp), np.arange(len(classes)))
    # With the largest margin at zero, no exponential overflows.
    shifted = margins - margins.max(axis=0)
    powers = np.exp(shifted)
    own_power = powers[own]
    # Summing the other classes apart keeps the digits of a loss and a slope near zero.
    powers[own] = 0
    others = powers.sum(axis=0)
    total = own_power + others
    values = np.log1p(own_power - 1 + others) - shifted[own]
    slopes = powers / total
    probabilities = slopes.copy()
    slopes[own] = -others / total
    probabilities[own] = own_power / total
    return values, slopes, probabilities


def find_loss(text: str) -> tuple[str, Loss]:
    """Return the name and the function of a loss such as ``"logistic"`` or ``"huber:0.5"``."""
    name, colon, _ = text.partition(":")
    if ours := _OTHER_NAMES.get(name.lower()):
        raise InputError(f'unknown loss {name!r}; here it is `loss="{ours}"`')
    if name not in LOSSES:
        raise unknown_name("loss", name, LOSSES)
    if name == "huber":
        return name, partial(huber, delta=huber_delta(text))
    if name == "tweedie":
        return name, half_deviance(variance_power(text))
    if colon:
        raise InputError(f'`loss="{name}"` takes no parameter')
    plain = {loss.__name__: loss for loss in (logistic, squares, poisson, gamma, softmax)}
    return name, plain[name]


def half_deviance(power: float) -> Loss:
    """Return the loss that is half the unit deviance for the variance μᵖ, from p = 1 to 2."""
    return gamma if power == 2 else partial(tweedie, power=power)


def variance_power(loss: str) -> float:
    """Return the p for which a loss of `LOG_LINKED`, such as ``"tweedie:1.5"``, has variance μᵖ."""
    name, _, text = loss.partition(":")
    if name != "tweedie":
        return {"poisson": 1.0, "gamma": 2.0}[name]
    try:
        power = float(text)
    except ValueError:
        raise InputError(
            f'`loss="tweedie:P"` needs a power from 1 to 2, such as tweedie:1.5, not {loss!r}'
        ) from None
    if not 1 <= power <= 2:
        raise InputError(
            f'`loss="tweedie:P"` needs a power from 1 (Poisson) to 2 (Gamma), not {text}; with any '
            "other, the loss is not convex under the log link"
        )
    return power


def outside_domain(targets: Floats, power: float) -> Bools:
    """Return which targets a loss with the variance μᵖ cannot take. NaN is not among them."""
    return targets <= 0 if power == 2 else targets < 0


def loss_parameters(loss: str) -> dict[str, float]:
    """Return the parameter of a loss such as ``"tweedie:1.5"`` by its name, if it has one."""
    name = loss.partition(":")[0]
    if name == "huber":
        return {"delta": huber_delta(loss)}
    return {"power": variance_power(loss)} if name == "tweedie" else {}


def huber_delta(loss: str) -> float:
    """Return the δ of ``"huber"`` or ``"huber:0.5"``."""
    _, colon, text = loss.partition(":")
    try:
        delta = float(text) if colon else 1.0
    except ValueError:
        delta = math.nan
    if not 0 < delta < math.inf:
        raise InputError(f'`loss="huber:DELTA"` needs a positive number, not {text!r}')
    return delta
