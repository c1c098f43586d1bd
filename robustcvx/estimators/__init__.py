"""Estimators for scikit-learn."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError(
        "robustcvx.estimators needs scikit-learn; "
        "in robustcvx's folder, run: pip install '.[sklearn]'"
    )

from robustcvx.estimators.cross_validated import RobustRegressorCV
from robustcvx.estimators.regressor import RobustRegressor
from robustcvx.estimators.tls import RobustTLSRegressor

__all__ = ["RobustRegressor", "RobustRegressorCV", "RobustTLSRegressor"]
