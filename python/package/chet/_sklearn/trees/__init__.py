"""Trees and their ensembles, from scikit-learn, XGBoost and LightGBM.

Each library's trees are read from its own arrays, and each split is written as the exact set of values that it sends one way.
"""

from . import lightgbm, scikit, xgboost
from .saved import as_estimator

__all__ = ["as_estimator", "lightgbm", "scikit", "xgboost"]
