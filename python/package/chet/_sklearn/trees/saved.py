"""The boosters of XGBoost and LightGBM, and the files that they save, as estimators."""

import json
import os
from typing import Any

from ..._arguments import is_a
from ..._errors import require
from ..._exported import model_errors
from . import lightgbm, xgboost

# Enough of a file to tell its kind.
_HEAD = 64


def _head(path: Any) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(_HEAD)
    except OSError:
        # Whoever reads it as a program says why.
        return b""


def _xgboost_model(path: str) -> Any:
    """An estimator's file tells its kind, and then gives that estimator's results."""
    library = require("xgboost", "reading a model that XGBoost has saved", "xgboost")
    with open(path, "rb") as file:
        contents = bytearray(file.read())
    booster = library.Booster(model_file=contents)
    kind = json.loads(booster.attr("scikit_learn") or "{}").get("_estimator_type")
    if kind not in ("classifier", "regressor"):
        return xgboost.Booster(booster)
    estimator = library.XGBClassifier() if kind == "classifier" else library.XGBRegressor()
    estimator.load_model(contents)
    return estimator


def _saved(path: str) -> Any:
    head = _head(path)
    with model_errors(f"read {path}"):
        if head.split()[:1] == [b"tree"]:
            library = require("lightgbm", "reading a model that LightGBM has saved", "lightgbm")
            return lightgbm.Booster(library.Booster(model_file=path))
        # Both JSON and its binary form start so.
        if head.lstrip().startswith(b"{") and b"learner" in head:
            return _xgboost_model(path)
    return None


def as_estimator(model: Any) -> Any:
    """None for any other model."""
    if is_a(model, "xgboost", "Booster"):
        return xgboost.Booster(model)
    if is_a(model, "lightgbm", "Booster"):
        return lightgbm.Booster(model)
    return _saved(os.fsdecode(model)) if isinstance(model, str | os.PathLike) and os.path.isfile(model) else None
