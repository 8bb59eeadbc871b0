"""The estimator for quantities."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_array

from mpiopt.arrays import Floats
from mpiopt.errors import InputError
from mpiopt.estimators.base import PARAMETERS, Estimator, Vector
from mpiopt.problems.glm.losses import CLASSIFIERS

if TYPE_CHECKING:
    from mpiopt.network.transport.world import World


@dataclass(**PARAMETERS)
class Regressor(RegressorMixin, Estimator):  # type: ignore[misc]
    """Least squares, or Huber, Poisson, Gamma or Tweedie regression, as `loss` says.

    The parameters are the keywords of `mpiopt.fit`, with an intercept by default.

    Attributes
    ----------
    coef_, intercept_
        In the units of X: an array of shape (d,), and a number.
    feature_names_
        The names of the d features. A text column has one for each level.
    l1_, l2_
        The penalties that were used, of which cross-validation may have chosen one.
    n_iter_, result_
        The number of iterations, and the `mpiopt.Result`.
    """

    loss: str = "squares"

    def predict(self, X: Any, offset: Vector = None) -> Floats:
        """Return the expected label of each row."""
        return self._predicted("predict", X, offset)

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: Vector = None
    ) -> float:
        """Return the R² of `predict`."""
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = not str(self.loss).startswith(("squares", "huber"))
        return tags

    def _labels(self, world: "World", y: NDArray[Any], keywords: dict[str, Any]) -> NDArray[Any]:
        if self.loss in CLASSIFIERS:
            raise InputError(f'`loss="{self.loss}"` needs a Classifier')
        return check_array(y, ensure_2d=False, ensure_min_samples=0, input_name="y")

    def _take_coefficients(self, model: Mapping[str, Any]) -> None:
        self.coef_ = np.array(model["coefficients"])
        self.intercept_ = float(model["intercept"][0])
