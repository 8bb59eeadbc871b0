"""The fits that can have no regression table. They are refused before the solve."""

from typing import TYPE_CHECKING

from mpiopt.errors import InputError
from mpiopt.models.capacity import rank_memory
from mpiopt.problems.problem import Fold

if TYPE_CHECKING:
    from mpiopt.models.training import DataOptions
    from mpiopt.models.training_rows import TrainingRows

# A rank holds about this many matrices of d × d numbers at once, and half of one for each agent.
_MATRICES = 12


def check_options(options: "DataOptions") -> None:
    """Refuse the options that do not go with `errors`."""
    loss = options.loss.partition(":")[0]
    if loss == "softmax":
        raise InputError(
            '`errors` does not take `loss="softmax"`, whose coefficients are determined only up to '
            'a shift that all classes share; fit pairs of classes with `loss="logistic"`'
        )
    if options.nonconvex:
        raise InputError("`errors` and `nonconvex` exclude each other")
    if options.scale == "standard" and not options.intercept:
        raise InputError(
            '`errors` with `scale="standard"` needs `intercept`, as centring the features would '
            'change the model; or use `scale="maxabs"`'
        )
    no_likelihood = {
        '`loss="huber"`': loss == "huber",
        '`class_weight="balanced"`': options.class_weight == "balanced",
        '`weighting="agents"`': options.weighting == "agents",
    }
    for option, is_given in no_likelihood.items():
        if is_given and options.errors == "model":
            raise InputError(
                f'`errors="model"` needs a likelihood, and with {option} the objective is none; '
                'use `errors="robust"`'
            )


def check_data(data: "TrainingRows", options: "DataOptions", local_agents: int, fold: Fold) -> None:
    """Refuse `data` that cannot have the table which the `options` ask for, if any. Collective."""
    if options.errors:
        _check_sites(options.errors, data.counts.holders)
        _check_memory(data.encoding.features + options.intercept, local_agents, fold)


def _check_sites(kind: str, sites: int) -> None:
    """Refuse to cluster by fewer than two `sites`."""
    if kind == "site" and sites < 2:
        raise InputError(
            '`errors="site"` compares the agents, and only one has rows; use `errors="robust"`'
        )


def _check_memory(dimension: int, local_agents: int, fold: Fold) -> None:
    """Refuse a covariance that does not fit in this rank's memory. Collective."""
    needed = 8 * dimension**2 * (_MATRICES + local_agents / 2)
    available = rank_memory(local_agents, fold)
    if needed > available:
        raise InputError(
            f"`errors`: the covariance of {dimension:,} coefficients needs about "
            f"{needed / 1e9:,.1f} GB on a rank, which has {available / 1e9:,.1f} GB; choose fewer "
            "`features`, or leave out `errors`"
        )
