"""Trees and their ensembles, from scikit-learn, XGBoost and LightGBM.

Each library's trees are read from its own arrays, and each split is written as the exact set of values that it sends one way.
"""

from typing import Any

from . import lightgbm, scikit, xgboost
from .saved import as_estimator

__all__ = ["as_estimator", "compares_within", "lightgbm", "scikit", "xgboost"]

_COMPARING = ("Tree", "Forest", "Boost", "XGB", "LGBM", "Binarizer", "KBinsDiscretizer")


def compares_within(estimator: Any) -> bool:
    """Whether a step inside an estimator compares with thresholds, so that the last bit of an earlier step's result counts."""
    inner = estimator.get_params(deep=True).values() if hasattr(estimator, "get_params") else []
    is_binarizer = type(estimator).__name__ == "Binarizer"
    return is_binarizer or any(word in type(step).__name__ for step in inner for word in _COMPARING)
