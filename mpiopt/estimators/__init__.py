"""scikit-learn estimators over `mpiopt.fit`. Only this package imports scikit-learn."""

try:
    # The function is new in version 1.6.
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        "mpiopt.estimators needs scikit-learn 1.6 or later: pip install 'mpiopt[sklearn]'"
    ) from error

from mpiopt.estimators.classifier import Classifier
from mpiopt.estimators.regressor import Regressor

__all__ = ["Classifier", "Regressor"]
