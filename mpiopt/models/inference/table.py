"""From a fit to the entries that `errors` adds to its `model`."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiopt.arrays import Floats
from mpiopt.models.inference.caveats import Caveat, Voids, caveats_of
from mpiopt.models.inference.estimation import Estimate, Study, estimate
from mpiopt.models.inference.families import Family
from mpiopt.models.inference.requirements import check_data
from mpiopt.models.linear_model import LinearModel
from mpiopt.problems.glm.terms import LinearTerm
from mpiopt.problems.nonsmooth import Nonsmooth
from mpiopt.problems.problem import Fold, Inference

if TYPE_CHECKING:
    from mpiopt.models.training import DataOptions
    from mpiopt.models.training_rows import TrainingRows

_log = logging.getLogger("mpiopt")

_HALF_WIDTH = NormalDist().inv_cdf(0.975)  # of a 95% interval, in standard errors


def prepare_table(
    data: "TrainingRows",
    model: LinearModel,
    options: "DataOptions",
    agents: int,
    owned: range,
    fold: Fold,
) -> Callable[[Sequence[LinearTerm]], Inference]:
    """Note what a table needs of the encoded `data`, or refuse to make one. Collective.

    Returns a function of the terms that are then made from the data.
    """
    assert options.errors is not None
    counts = data.counts
    check_data(data, options, len(owned), fold)

    study = Study(
        kind=options.errors,
        family=Family.of(options.loss),
        l2=options.l2,
        is_tuned=bool(options.cv),
        scaling=model.scaling,
        features=model.encoding.names(model.schema),
        references=model.encoding.references(model.schema),
        rows=counts.rows,
        weight=counts.weight,
        agents=agents,
        sites=counts.holders,
        # Rows that a rank has passed as its own are a site, although it has no name.
        is_dealt=not data.sites and getattr(options.data, "rank", None) is None,
        dimension=model.dimension,
    )
    return partial(_RegressionTable, study, model, warns=0 in owned)


@dataclass(frozen=True, eq=False)
class _RegressionTable:
    """The `Inference` of a `model` with these local `terms`. The rank that `warns` logs caveats."""

    study: Study
    model: LinearModel
    terms: Sequence[LinearTerm]
    warns: bool

    @np.errstate(all="ignore")
    def __call__(
        self, x: Floats, nonsmooth: Nonsmooth | None, status: str, reason: str, fold: Fold, /
    ) -> dict[str, Any]:
        study = self.study
        found = estimate(study, self.terms, x, nonsmooth, fold)
        caveats = caveats_of(study, found, status, reason)
        if self.warns:
            for caveat in caveats:
                _log.warning("%s", caveat.text)
        described = self.model.describe(x)
        estimates = np.append(described["coefficients"], described["intercept"])[: len(x)]
        entries = {
            "errors": study.kind,
            **_for_each_coefficient(estimates, found, caveats),
            "caveats": [caveat.text for caveat in caveats],
            "references": study.references,
            "rows": study.rows,
            "clusters": study.sites,
            "degrees_of_freedom": found.degrees_of_freedom,
            "deviance": found.deviance,
            "null_deviance": found.null_deviance,
            "dispersion": found.dispersion,
        }
        if study.kind != "site":
            del entries["clusters"]
        # Processors may round differently, and a result is the same on every rank.
        return fold([entries], lambda first, _: first)


def _for_each_coefficient(
    estimates: Floats, found: Estimate, caveats: Sequence[Caveat]
) -> dict[str, Any]:
    """Return the table's columns, with NaN for whatever the `caveats` leave without meaning."""
    voids = np.zeros(len(estimates), int)
    notes: list[list[str]] = [[] for _ in estimates]
    for caveat in caveats:
        about = np.arange(len(estimates)) if caveat.about is None else np.flatnonzero(caveat.about)
        voids[about] = np.maximum(voids[about], caveat.voids)
        for index in about:
            notes[index].append(caveat.note)

    is_void = voids >= Voids.ERRORS
    covariance = np.where(is_void | is_void[:, None], np.nan, found.covariance)
    errors = np.sqrt(covariance.diagonal())
    for_tests = np.where(voids >= Voids.TESTS, np.nan, errors)
    z_values = estimates / for_tests
    return {
        "covariance": covariance,
        "standard_errors": errors,
        "z_values": z_values,
        "p_values": np.array([math.erfc(abs(z) / math.sqrt(2)) for z in z_values]),
        "intervals": estimates[:, None] + np.outer(for_tests, [-_HALF_WIDTH, _HALF_WIDTH]),
        "notes": ["; ".join(own) for own in notes],
    }
