"""The estimator for classes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from mpiopt.arrays import Floats
from mpiopt.errors import InputError
from mpiopt.estimators.base import PARAMETERS, Estimator, Vector
from mpiopt.models.given.rows import CodedLabels
from mpiopt.models.prediction.predictor import log_probabilities
from mpiopt.problems.glm.losses import CLASSIFIERS

if TYPE_CHECKING:
    from mpiopt.network.transport.world import World


@dataclass(**PARAMETERS)
class Classifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    """Logistic regression, or softmax regression for more than two classes.

    The parameters are the keywords of `mpiopt.fit`, with an intercept by default. `class_weight`
    may also be a dict from class to weight.

    Attributes
    ----------
    classes_
        The K labels, in ascending order.
    coef_, intercept_
        In the units of X, of shapes (1, d) and (1,) for two classes, and else (K, d) and (K,).
    feature_names_
        The names of the d features. A text column has one for each level.
    l1_, l2_
        The penalties that were used, of which cross-validation may have chosen one.
    n_iter_, result_
        The number of iterations, and the `mpiopt.Result`.
    """

    loss: str = "logistic"
    class_weight: str | Mapping[Any, float] | None = None

    __metadata_request__decision_function: ClassVar = {"offset": True}
    __metadata_request__predict_proba: ClassVar = {"offset": True}
    __metadata_request__predict_log_proba: ClassVar = {"offset": True}

    def decision_function(self, X: Any, offset: Vector = None) -> Floats:
        """Return the margins, (n, K). Two classes have one, (n,), that favours the second."""
        margins = self._predicted("margins", X, offset)
        if margins.ndim == 1:
            return margins
        return margins[:, 1] - margins[:, 0] if len(self.classes_) == 2 else margins - self._shift

    def predict_proba(self, X: Any, offset: Vector = None) -> Floats:
        """Return the probability of each class, in shape (n, K)."""
        return self._predicted("predict_proba", X, offset)

    def predict_log_proba(self, X: Any, offset: Vector = None) -> Floats:
        """Return the logarithm of `predict_proba`, which does not underflow."""
        margins = self._predicted("margins", X, offset)
        return log_probabilities(margins.reshape(len(margins), -1))

    def predict(self, X: Any, offset: Vector = None) -> NDArray[Any]:
        """Return the likeliest class of each row."""
        margins = self.decision_function(X, offset)
        if np.isnan(margins).any():
            raise InputError('X lacks values, and `missing="drop"` gives such rows no class')
        return self.classes_[(margins > 0).astype(int) if margins.ndim == 1 else margins.argmax(1)]

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: Vector = None
    ) -> float:
        """Return the accuracy of `predict`."""
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def _labels(self, world: "World", y: NDArray[Any], keywords: dict[str, Any]) -> CodedLabels:
        if self.loss not in CLASSIFIERS:
            raise InputError(f"a Classifier's `loss` is logistic or softmax, not {self.loss!r}")
        if len(y):
            check_classification_targets(y)
        weights = self._weights(y, keywords)
        # A class whose rows all have weight zero is as good as absent.
        own = np.unique(y if weights is None else y[weights != 0])
        held = [classes for classes in world.allgather(own) if len(classes)]
        if not held:
            raise InputError("there is no row whose weight is above zero")
        if len({classes.dtype.kind in "biuf" for classes in held}) > 1:
            raise InputError("some ranks' labels are numbers, and others' are text")
        self.classes_ = np.unique(np.concatenate(held))
        if len(self.classes_) == 1:
            raise InputError(f"y has only one class, {self.classes_[0]}, and needs at least two")
        self._check_class_weight()
        if len(self.classes_) > 2:
            keywords["loss"] = "softmax"
        codes = np.searchsorted(self.classes_, y).clip(max=len(self.classes_) - 1)
        return CodedLabels(codes, _stored_names(self.classes_))

    def _weights(self, y: NDArray[Any], keywords: dict[str, Any]) -> Floats | None:
        """Return the rows' weights if they are at hand, and fold a dict of classes' into them."""
        weights = keywords["sample_weight"]
        by_class = self.class_weight if isinstance(self.class_weight, Mapping) else None
        if isinstance(weights, str) and by_class is not None:
            raise InputError("a dict as `class_weight` needs `sample_weight` as values, not a name")
        if isinstance(weights, str) or (weights is None and by_class is None):
            return None
        weights = np.ones(len(y)) if weights is None else column_or_1d(weights, dtype=float)
        check_consistent_length(y, weights)
        if by_class is not None:
            weights = weights * [by_class.get(label, 1.0) for label in y.tolist()]
            keywords |= {"sample_weight": weights, "class_weight": None}
        return weights

    def _check_class_weight(self) -> None:
        """Refuse weights that seem meant for other labels, or that would falsify the errors."""
        if not isinstance(self.class_weight, Mapping):
            return
        classes = set(self.classes_.tolist())
        is_weighted = any(self.class_weight.get(label, 1) != 1 for label in classes)
        if is_weighted and self.errors == "model":
            raise InputError(
                '`errors="model"` needs a likelihood, and with `class_weight` the objective is '
                'none; use `errors="robust"`'
            )
        # A fold may well lack some class.
        absent = [key for key, weight in self.class_weight.items() if weight and key not in classes]
        if absent and classes.difference(self.class_weight):
            raise InputError(f"`class_weight` names {absent[0]!r}, which is no class of y")

    def _take_coefficients(self, model: Mapping[str, Any]) -> None:
        # Rows that are dropped for their gaps may take a class with them.
        kept = set(model["classes"])
        self.classes_ = self.classes_[[name in kept for name in _stored_names(self.classes_)]]
        self.coef_ = np.array(model["coefficients"], ndmin=2)
        self.intercept_ = np.array(model["intercept"])
        if len(self.coef_) == 2:
            self.coef_ = np.diff(self.coef_, axis=0)
            self.intercept_ = np.diff(self.intercept_)
        # Only the differences of softmax's intercepts are determined. scikit-learn's add up to 0.
        is_free = len(self.coef_) > 2 and not any(map(np.iterable, (self.lower, self.upper)))
        self._shift = self.intercept_.mean() if is_free else 0.0
        self.intercept_ -= self._shift


def _stored_names(classes: NDArray[Any]) -> tuple[Any, ...]:
    """Return the `classes` as a result file can hold them: as doubles, or else as texts."""
    labels = classes.tolist()
    is_exact = classes.dtype.kind in "biuf" and all(float(label) == label for label in labels)
    return tuple(map(float if is_exact else str, labels))
