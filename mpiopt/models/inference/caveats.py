"""Where a regression table would mislead, and how that is said."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from mpiopt.arrays import Bools
from mpiopt.data.levels import listed
from mpiopt.errors import counted
from mpiopt.models.inference.estimation import Estimate, Study

# With 20 sites of equal size, a normal 95% interval covers about 93.5%, and with 5 about 88%.
_FEW_SITES = 20
# Below these effective numbers, one cluster decides a coefficient, or too few sites or rows do.
_ONE_CLUSTER = 1.5
_FEW_EFFECTIVE_SITES = 5.0
_FEW_EFFECTIVE_ROWS = 2.5
# A Poisson model is overdispersed if χ²/df is above this, and too far above 1 for chance.
_OVERDISPERSED = 1.5
_BEYOND_CHANCE = 4.0  # standard deviations of χ²/df
# The solver may have stopped this many standard errors short of the minimiser.
_NEAR_ENOUGH = 0.1
# A sandwich's variance that is this share of the model's is zero but for rounding.
_NO_VARIANCE = 1e-12


class Voids(IntEnum):
    """What a caveat leaves without meaning. Each includes those before it."""

    NOTHING = 0
    TESTS = 1
    ERRORS = 2


@dataclass(frozen=True, eq=False)
class Caveat:
    """One doubt, as a `note` of a word or two and as a full `text`.

    It concerns the coefficients in the mask `about` (d,), or else all of them.
    """

    note: str
    text: str
    voids: Voids = Voids.NOTHING
    about: Bools | None = None


def caveats_of(study: Study, found: Estimate, status: str, reason: str) -> list[Caveat]:
    """Return all doubts about the estimate at which a run ended with this `status` and `reason`."""
    caveats = [
        *_about_the_end(study, found, status, reason),
        *_about_constraints(study, found),
        *_about_columns(study, found),
        *_about_residuals(study, found),
        *_about_the_kind(study, found),
    ]
    is_explained = found.is_held.copy()
    for caveat in caveats:
        if caveat.voids == Voids.ERRORS:
            is_explained |= True if caveat.about is None else caveat.about
    variances = found.covariance.diagonal()
    is_lost = ~is_explained & ~(np.isfinite(variances) & (variances >= np.finfo(float).tiny))
    if is_lost.any():
        text = (
            f"double precision cannot hold the variance of {_named(study, is_lost)}; look for huge "
            "or tiny values in the data"
        )
        caveats.append(Caveat("out of range", text, Voids.ERRORS, is_lost))
    return caveats + list(_about_leverage(study, found, ~is_explained & ~is_lost))


def _about_the_end(study: Study, found: Estimate, status: str, reason: str) -> Iterator[Caveat]:
    # An exact fit has no standard errors to measure the distance in.
    is_far = not (found.distance <= _NEAR_ENOUGH or found.is_exact)
    if found.is_separated.any():
        names = _named(study, found.is_separated)
        text = (
            f"separation: some rows are predicted perfectly, and {names} can run away to infinity; "
            "the estimates there mean nothing and have no standard errors; merge rare levels, "
            "leave out a column, or set `l2` above 0"
        )
        yield Caveat("separation", text, Voids.ERRORS, found.is_separated)
        if not is_far:
            return
    elif reason == "separation":
        text = "separation: the coefficients run away to infinity, and have no standard errors"
        yield Caveat("separation", text, Voids.ERRORS)
        return
    if status == "converged" and found.distance > _NEAR_ENOUGH and is_far:
        text = (
            f"the fit stopped {found.distance:.2g} standard errors short of the minimiser, so the "
            "table gives none; lower `tol`"
        )
        yield Caveat("not converged", text, Voids.ERRORS)
    elif status != "converged" and is_far:
        text = f"the fit did not converge ({status}), so the table gives no standard errors"
        yield Caveat("not converged", text, Voids.ERRORS)
    elif status != "converged":
        text = f"the fit did not converge ({status}), so the table may be inexact"
        yield Caveat("not converged", text)


def _about_constraints(study: Study, found: Estimate) -> Iterator[Caveat]:
    if found.has_l1:
        text = (
            "the L1 penalty (`l1`) selects and shrinks the coefficients, and the standard errors "
            "do not allow for that; the table gives no z, p-values or intervals"
        )
        yield Caveat("L1 penalty", text, Voids.TESTS)
    is_zeroed = found.is_held & ~found.is_at_bound
    if is_zeroed.any():
        text = f"the L1 penalty holds {_named(study, is_zeroed)} at zero, with no standard error"
        yield Caveat("held at zero", text, Voids.ERRORS, is_zeroed)
    if found.is_at_bound.any():
        text = (
            f"an active bound holds {_named(study, found.is_at_bound)}, with no standard error; "
            "those of the other coefficients take such a value as known"
        )
        yield Caveat("at a bound", text, Voids.ERRORS, found.is_at_bound)
    if study.l2:
        text = (
            "the ridge penalty (`l2`) shrinks the estimates towards zero; the standard errors give "
            "their spread, but p-values and intervals do not allow for that bias"
        )
        yield Caveat("ridge penalty", text)
    if study.is_tuned:
        text = (
            "cross-validation chose the penalty on these same rows, and the standard errors take "
            "it as given, so they may be too small"
        )
        yield Caveat("penalty chosen", text)


def _about_columns(study: Study, found: Estimate) -> Iterator[Caveat]:
    if found.is_collinear.any():
        text = f"collinear columns: the data do not determine {_named(study, found.is_collinear)}"
        if study.l2:
            yield Caveat(
                "collinear", f"{text}; only the penalty does", Voids.TESTS, found.is_collinear
            )
        else:
            text += "; the estimates there are one solution of many, and have no standard errors"
            yield Caveat("collinear", text, Voids.ERRORS, found.is_collinear)
    if study.references and not found.has_constant:
        text = (
            f"with no intercept, the effect of each reference level ({_quoted(study.references)}) "
            "is forced to be zero; pass `intercept` unless that is meant"
        )
        yield Caveat("no intercept", text)


def _about_residuals(study: Study, found: Estimate) -> Iterator[Caveat]:
    needs_residuals = study.kind != "model" or study.family.has_dispersion
    if found.degrees_of_freedom <= 0:
        text = "the model has a coefficient for every row, and no residual degrees of freedom"
        if needs_residuals:
            yield Caveat("no residuals", f"{text} to estimate a variance from", Voids.ERRORS)
        else:
            yield Caveat("no residuals", f"{text} to check its fit with")
    elif found.is_exact and needs_residuals:
        text = (
            "the fit is exact, which leaves no residuals to estimate a variance from; is the label "
            "among the features?"
        )
        yield Caveat("exact fit", text, Voids.ERRORS)
    elif study.kind != "model":
        is_blind = found.variance_ratios < _NO_VARIANCE
        if is_blind.any():
            unit = "site" if study.kind == "site" else "row"
            text = (
                f"every {unit} that bears on {_named(study, is_blind)} is fitted exactly, so "
                f'`errors="{study.kind}"` sees no variance there'
            )
            yield Caveat("fitted exactly", text, Voids.ERRORS, is_blind)


def _about_the_kind(study: Study, found: Estimate) -> Iterator[Caveat]:
    if study.kind == "model":
        yield from _about_the_likelihood(study, found)
        return
    if study.kind != "site":
        return
    sites = counted(study.sites, "site")
    if study.is_dealt:
        text = (
            "the agents are not sites: the rows of one data set were dealt out to them, and "
            '`errors="site"` depends on that deal; name the sites, or use `errors="robust"`'
        )
        yield Caveat("dealt rows", text)
    if study.sites < _FEW_SITES:
        text = (
            f"too few sites: with only {sites}, clustered standard errors are erratic and tend to "
            "be too small, and so do the p-values"
        )
        yield Caveat("few sites", text)
    if study.sites <= found.rank:
        text = (
            f"with {sites} for {found.rank:,} coefficients the covariance is singular, and cannot "
            f"test more than {study.sites - 1:,} of them jointly"
        )
        yield Caveat("singular covariance", text)


def _about_leverage(study: Study, found: Estimate, has_error: Bools) -> Iterator[Caveat]:
    """Doubt a sandwich whose few decisive clusters pull the fit to them, and so show no noise."""
    if found.clusters is None:
        return
    unit, count, few = "row", study.rows, _FEW_EFFECTIVE_ROWS
    if study.kind == "site":
        unit, count, few = "site", study.sites, _FEW_EFFECTIVE_SITES
    independent, correlated = found.clusters
    is_lone = has_error & (np.minimum(independent, correlated) < _ONE_CLUSTER)
    if is_lone.any():
        text = (
            f"one {unit} all but decides {_named(study, is_lone)}; "
            f'`errors="{study.kind}"` misses that {unit}\'s own noise, and is too small there'
        )
        yield Caveat(f"one {unit}", text, about=is_lone)
    is_uneven = has_error & ~is_lone & (independent < min(few, count / 2))
    if is_uneven.any():
        text = (
            f"a few {unit}s all but decide {_named(study, is_uneven)}, in effect as few as "
            f'{independent[is_uneven].min():.1f} of {count:,}; `errors="{study.kind}"` is erratic '
            "there, and tends to be too small"
        )
        yield Caveat("leverage", text, about=is_uneven)


def _about_the_likelihood(study: Study, found: Estimate) -> Iterator[Caveat]:
    freedom = found.degrees_of_freedom
    if study.family.name == "poisson" and freedom > 0 and found.distance <= _NEAR_ENOUGH:
        ratio = found.pearson / freedom
        if ratio > max(_OVERDISPERSED, 1 + _BEYOND_CHANCE * math.sqrt(2 / freedom)):
            text = (
                f"overdispersion: the counts vary {ratio:.3g} times as much as a Poisson model "
                f"allows, so its standard errors are about {math.sqrt(ratio):.2g} times too small; "
                'use `errors="robust"`'
            )
            yield Caveat("overdispersion", text)
    if study.family.name == "logistic" and found.has_fractional_weights:
        text = (
            '`errors="model"` takes a weight as a number of trials, and some are not whole; for '
            'sampling weights, use `errors="robust"`'
        )
        yield Caveat("weights", text)


def _named(study: Study, mask: Bools) -> str:
    names = [repr(name) for name in study.features] + ["the intercept"]
    return listed([names[index] for index in np.flatnonzero(mask)])


def _quoted(names: Sequence[str]) -> str:
    return listed([repr(name) for name in names])
