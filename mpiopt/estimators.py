"""scikit-learn estimators over `mpiopt.fit`. Only this module imports scikit-learn."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiopt.arrays import Floats
from mpiopt.data import cells
from mpiopt.data.readers.containers import as_matrix, has_named_columns
from mpiopt.errors import InputError
from mpiopt.fitting import fit
from mpiopt.models.prediction.predictor import log_probabilities
from mpiopt.problems.glm.losses import CLASSIFIERS

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import assert_all_finite, check_array, check_consistent_length, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "mpiopt.estimators needs scikit-learn 1.6 or later: pip install 'mpiopt[sklearn]'"
    ) from error

if TYPE_CHECKING:
    from mpiopt.network.transport.world import World

__all__ = ["Classifier", "Regressor"]

Vector = ArrayLike | str | None

# scikit-learn finds the parameters in the signature of `__init__`, and has its own `repr`.
_PARAMETERS = {"kw_only": True, "repr": False, "eq": False}


@dataclass(**_PARAMETERS)
class _Estimator(BaseEstimator):  # type: ignore[misc]
    """The keywords of `mpiopt.fit` as parameters. None stands for the default."""

    loss: str
    l2: float | str | None = None
    l1: float | str | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    intercept: bool = True
    errors: str | None = None
    folds: int | str | None = None
    nonconvex: float | None = None
    features: Any = None
    ignore: Any = None
    categorical: Any = None
    missing: str = "refuse"
    scale: str = "none"
    partition: str = "shuffle"
    weighting: str = "samples"
    x0: ArrayLike | None = None
    agents: int | None = None
    graph: Any = None
    weights: str | None = None
    method: Any = "auto"
    options: Mapping[str, object] | None = None
    mixing: str | None = None
    compress: str | None = None
    tol: float | None = None
    max_iter: int | None = None
    max_time: float | None = None
    monitor_every: int | None = None
    seed: int = 0
    check_derivatives: bool = False
    output: Any = None
    checkpoint_every: int | str | None = None
    resume: bool = False
    overwrite: bool = False
    callback: Any = None
    comm: Any = None

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: Vector = None,
        offset: Vector = None,
        sites: Vector = None,
    ) -> Self:
        """Fit the model, as `mpiopt.fit` does. Collective over `comm`.

        As everywhere in scikit-learn, the arguments' rows are paired by position.
        """
        from mpiopt.network.transport.world import World

        vectors = {"sample_weight": sample_weight, "offset": offset, "sites": sites}
        keywords = self.get_params(deep=False)
        keywords |= {name: _without_index(vector) for name, vector in vectors.items()}
        # What one rank refuses here is raised on all.
        with World(self.comm) as world:
            try:
                X = self._features(X, reset=True, may_be_empty=world.size > 1)
                labels = self._labels(world, _checked_target(self, y), keywords)
            except ValueError as error:
                raise InputError(str(error)) from None
            _keep_all_columns(world, X, keywords)
        self.result_ = result = fit(X, labels, **keywords)
        assert result.model is not None
        self._take_coefficients(result.model)
        self.feature_names_ = np.array(result.model["features"], object)
        self.n_iter_ = result.iterations
        if result.status != "converged":
            message = f"the fit ended as {result.status}: {result.message}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "refuse"
        return tags

    def _labels(self, world: "World", y: NDArray[Any], keywords: dict[str, Any]) -> NDArray[Any]:
        """Return y for `mpiopt.fit`, and adapt its `keywords`. Collective."""
        raise NotImplementedError

    def _take_coefficients(self, model: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def _features(self, X: Any, reset: bool, may_be_empty: bool = False) -> Any:
        """Check X as scikit-learn does, but leave a data frame its text columns."""
        model = {} if reset else self.result_.model or {}
        if has_named_columns(X) and (reset or model["input_named"]):
            from mpiopt.data.readers.frames import Frame

            frame = Frame.of(X, "X")
            validate_data(self, X, reset=reset, skip_check_array=True)
            # A column of `pandas.get_dummies` is expected to have one coefficient.
            return frame.with_booleans_as_numbers(frame.columns)
        if isinstance(X, np.ma.MaskedArray):
            X = as_matrix(X, "X")
        has_texts = self.categorical is not None or "input_text" in model
        return validate_data(
            self,
            X,
            reset=reset,
            accept_sparse="csr",
            dtype=None if has_texts else "numeric",
            ensure_all_finite=self.missing == "refuse" or "allow-nan",
            ensure_min_samples=0 if may_be_empty else 1,
        )

    def _predicted(self, method: str, X: Any, offset: Vector) -> NDArray[Any]:
        """Return what the result's `method` gives for X."""
        check_is_fitted(self)
        features = self._features(X, reset=False)
        return getattr(self.result_, method)(features, offset=_without_index(offset))


@dataclass(**_PARAMETERS)
class Classifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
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
    n_iter_, result_
        The number of iterations, and the `mpiopt.Result`. Its classes are positions in `classes_`.
    """

    loss: str = "logistic"
    class_weight: str | Mapping[Any, float] | None = None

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

    def _labels(self, world: "World", y: NDArray[Any], keywords: dict[str, Any]) -> NDArray[Any]:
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
        return np.searchsorted(self.classes_, y).clip(max=len(self.classes_) - 1)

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
        """Refuse weights that seem meant for other labels. A fold may well lack some class."""
        if not isinstance(self.class_weight, Mapping):
            return
        classes = set(self.classes_.tolist())
        absent = [key for key, weight in self.class_weight.items() if weight and key not in classes]
        if absent and classes.difference(self.class_weight):
            raise InputError(f"`class_weight` names {absent[0]!r}, which is no class of y")

    def _take_coefficients(self, model: Mapping[str, Any]) -> None:
        # Rows that are dropped for their gaps may take a class with them.
        self.classes_ = self.classes_[model["classes"].astype(int)]
        self.coef_ = np.array(model["coefficients"], ndmin=2)
        self.intercept_ = np.array(model["intercept"])
        if len(self.coef_) == 2:
            self.coef_ = np.diff(self.coef_, axis=0)
            self.intercept_ = np.diff(self.intercept_)
        # Only the differences of softmax's intercepts are determined. scikit-learn's add up to 0.
        is_free = len(self.coef_) > 2 and not any(map(np.iterable, (self.lower, self.upper)))
        self._shift = self.intercept_.mean() if is_free else 0.0
        self.intercept_ -= self._shift


@dataclass(**_PARAMETERS)
class Regressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """Least squares, or Huber, Poisson, Gamma or Tweedie regression, as `loss` says.

    The parameters are the keywords of `mpiopt.fit`, with an intercept by default.

    Attributes
    ----------
    coef_, intercept_
        In the units of X: an array of shape (d,), and a number.
    feature_names_
        The names of the d features. A text column has one for each level.
    n_iter_, result_
        The number of iterations, and the `mpiopt.Result`.
    """

    loss: str = "squares"

    def predict(self, X: Any, offset: Vector = None) -> Floats:
        """Return the expected label of each row."""
        return self._predicted("predict", X, offset)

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


def _checked_target(estimator: _Estimator, y: ArrayLike | None) -> NDArray[Any]:
    if y is None:
        name = type(estimator).__name__
        raise InputError(f"{name} requires y to be passed, but the target y is None")
    if np.ma.is_masked(y):
        raise InputError("y has masked values")
    target = column_or_1d(y, warn=True)
    assert_all_finite(target, input_name="y")
    return target


def _without_index(vector: Any) -> Any:
    return vector.to_numpy() if hasattr(vector, "iloc") else vector


def _keep_all_columns(world: "World", X: Any, keywords: dict[str, Any]) -> None:
    """Name a frame's columns in `features`, lest one be left out as an identifier. Collective."""
    held = world.allgather(list(getattr(X, "columns", ())))
    if keywords["features"] is not None:
        return
    roles = [keywords[name] for name in ("sample_weight", "offset", "sites")]
    in_roles = {cells.key(name) for name in roles if isinstance(name, str)}
    columns = dict.fromkeys(name for names in held for name in names)
    keywords["features"] = [name for name in columns if cells.key(name) not in in_roles]
