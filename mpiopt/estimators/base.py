"""What the classifier and the regressor share: their parameters, and the way to `fit`."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from mpiopt.data import cells
from mpiopt.data.readers.containers import as_case, as_matrix, has_named_columns
from mpiopt.errors import InputError
from mpiopt.fitting import fit

if TYPE_CHECKING:
    from mpiopt.network.transport.world import World

Vector = ArrayLike | str | None

# scikit-learn finds the parameters in the signature of `__init__`, and has its own `repr`.
PARAMETERS = {"kw_only": True, "repr": False, "eq": False}


@dataclass(**PARAMETERS)
class Estimator(BaseEstimator):  # type: ignore[misc]
    """The keywords of `mpiopt.fit` as parameters. None stands for the default."""

    loss: str
    l2: float | str | None = None
    l1: float | str | None = None
    lower: ArrayLike | Mapping[str, float] | None = None
    upper: ArrayLike | Mapping[str, float] | None = None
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
    x0: ArrayLike | Mapping[str, float] | None = None
    agents: int | None = None
    graph: Any = None
    weights: str | None = None
    links: str | None = None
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

    # These arguments have one meaning only, so metadata routing need not be asked for them.
    __metadata_request__fit: ClassVar = {"offset": True, "sites": True}
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}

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
        self._needs_offset = not isinstance(offset, str | None)
        problem = result.settings["problem"]
        self.l1_ = float(problem.get("l1", 0.0))
        self.l2_ = float(problem["l2"])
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

    def _labels(self, world: "World", y: NDArray[Any], keywords: dict[str, Any]) -> Any:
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
            # scikit-learn cannot count the columns of records, which are matched by name.
            if reset or hasattr(X, "columns"):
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
        if offset is None and self._needs_offset:
            raise InputError(
                "the model was fitted with values as `offset`, so pass `offset` here too, or "
                "`offset=0`; in a search, give `fit` the name of a column of X in their place, or "
                "call sklearn.set_config(enable_metadata_routing=True)"
            )
        features = self._features(as_case(X), reset=False)
        return getattr(self.result_, method)(features, offset=_without_index(offset))


def _checked_target(estimator: Estimator, y: ArrayLike | None) -> NDArray[Any]:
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
