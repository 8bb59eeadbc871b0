"""What cross-validation has found so far, and the entries of the model that it leads to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpiopt.arrays import Floats, Ints
from mpiopt.models.linear_model import LinearModel
from mpiopt.models.selection.penalties import NullModel
from mpiopt.models.selection.scales import Scales

# Up to this many coefficients, all are kept for each penalty. Beyond it, the largest few are.
_ALL_UP_TO = 5000
_LARGEST = 100


@dataclass(eq=False)
class Record:
    """The findings for P penalties, F folds and N agents. Every rank has the same.

    A loss is NaN until its fit has converged, and infinite if it overflows.

    Attributes
    ----------
    stage, index
        The path under way, which is 0 for that on all rows, and how many of its fits have ended.
    failures, failure
        How many of those did not converge, and the status of the last one anywhere that did not.
    null_intercepts, null_value, null_gradient_norm
        The null model, from which each path starts.
    spreads, imbalance
        The features' `Scales` on all rows, with a spread for each in the units of the data.
    fit_losses, agent_weights
        Each agent's Σ w ℓ in the fits on all rows, of shape (P, N), and its Σ w.
    fold_losses, fold_weights
        The mean loss of the rows that each fold holds out, of shape (F, P), and their Σ w.
    coefficients, places, intercepts, nonzeros
        The fits on all rows, with a row each, in the units of the data. `places` says which
        coefficients these are, and has no columns if all are kept.
    path_bytes
        What those fits have sent, with the monitor's part.
    """

    penalties: Floats
    null_intercepts: Floats
    null_value: float
    null_gradient_norm: float
    spreads: Floats
    imbalance: float
    fit_losses: Floats
    agent_weights: Floats
    fold_losses: Floats
    fold_weights: Floats
    coefficients: Floats
    places: Ints
    intercepts: Floats
    nonzeros: Floats
    path_bytes: int = 0
    stage: int = 0
    index: int = 0
    failures: int = 0
    failure: str = ""

    @classmethod
    def empty(
        cls,
        penalties: Floats,
        null: NullModel,
        scales: Scales,
        model: LinearModel,
        folds: int,
        agents: int,
    ) -> Self:
        """Return the record before the first fit."""
        count = len(penalties)
        size = model.outputs * model.encoding.features
        keeps_all = size <= _ALL_UP_TO
        spreads = scales.spreads[: model.encoding.features]
        if model.scaling.spread is not None:
            spreads = spreads * model.scaling.spread
        return cls(
            penalties=penalties,
            null_intercepts=null.x[size:],
            null_value=null.value,
            null_gradient_norm=float(np.linalg.norm(null.gradient)),
            spreads=spreads,
            imbalance=scales.imbalance,
            fit_losses=np.full((count, agents), np.nan),
            agent_weights=np.zeros(agents),
            fold_losses=np.full((folds, count), np.nan),
            fold_weights=np.zeros(folds),
            coefficients=np.full((count, size if keeps_all else _LARGEST), np.nan),
            places=np.zeros((count, 0 if keeps_all else _LARGEST), np.int64),
            intercepts=np.full((count, model.outputs), np.nan),
            nonzeros=np.full(count, np.nan),
        )

    def add_fit(self, model: LinearModel, x: Floats, sums: Floats) -> None:
        """Take in the fit x on all rows, and each agent's Σ w ℓ and Σ w in the rows of `sums`."""
        index = self.index
        self.fit_losses[index], self.agent_weights = sums.T
        coefficients, self.intercepts[index] = model.in_data_units(x)
        values = coefficients.ravel()
        self.nonzeros[index] = np.count_nonzero(values)
        if self.places.size:
            # Sizes are compared as the penalty sees them.
            largest = np.argpartition(-abs(x[: len(values)]), _LARGEST)[:_LARGEST]
            self.places[index] = np.sort(largest)
            values = values[self.places[index]]
        self.coefficients[index] = values

    def add_held_out(self, fold: int, sums: Floats) -> None:
        """Take in each agent's Σ w ℓ and Σ w over its rows of this `fold`."""
        loss, self.fold_weights[fold] = sums.sum(axis=0)
        mean = loss / self.fold_weights[fold]
        self.fold_losses[fold, self.index] = mean if np.isfinite(mean) else np.inf

    @property
    def always_overflows(self) -> bool:
        """Whether some fold's loss has overflowed at every penalty where it is known."""
        losses = self.fold_losses
        return bool((np.isinf(losses).any(axis=1) & ~np.isfinite(losses).any(axis=1)).any())

    def mean_losses(self, folds: Sequence[int]) -> tuple[Floats, Floats]:
        """Return the mean loss of all rows of these `folds`, and its standard error, as (P,)."""
        losses = self.fold_losses[folds]
        shares = (self.fold_weights[folds] / self.fold_weights[folds].sum())[:, None]
        means = (shares * losses).sum(axis=0)
        variances = (shares * (losses - means) ** 2).sum(axis=0)
        return means, np.sqrt(variances / (len(losses) - 1))

    def entries(self, model: LinearModel, folds: Sequence[int], best: int) -> dict[str, Any]:
        """Return what the result keeps of the path, whose penalty at index `best` was chosen."""
        losses, errors = self.mean_losses(folds)
        entries = {
            "path_penalty": self.penalties,
            "path_chosen": float(self.penalties[best]),
            "path_loss": losses,
            "path_standard_error": errors,
            "path_fold_loss": self.fold_losses,
            "path_fit_loss": self.fit_losses.sum(axis=1) / self.agent_weights.sum(),
            "path_nonzeros": self.nonzeros,
            "path_intercept": self.intercepts,
            "path_spread": self.spreads,
            "path_bytes": self.path_bytes,
        }
        if self.places.size:
            return entries | {"path_largest": self.coefficients, "path_largest_index": self.places}
        shape = (model.outputs, -1) if model.loss == "softmax" else (-1,)
        return entries | {"path_coefficients": self.coefficients.reshape(len(losses), *shape)}

    def site_entries(self, best: int) -> dict[str, Any]:
        """Return each site's mean loss when it was held out, and when it was in the fit."""
        return {
            "site_loss": self.fold_losses[:, best],
            "site_fit_loss": self.fit_losses[best] / self.agent_weights,
        }
