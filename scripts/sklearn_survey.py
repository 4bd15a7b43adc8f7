#!/usr/bin/env python3
"""Compiles each classifier, regressor and transformer of scikit-learn, with its default settings.

Each must be right on rows that the compiler has not seen, or be declined with a message that names it.
Needs the `chet` package. The last lines are the table of docs/reference/scikit-learn.md.
"""

import argparse
import inspect
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.utils import all_estimators

import chet

KINDS = ["classifier", "regressor", "transformer"]
ERROR = 0.01
TRAINING = 110
RIGHT, DECLINED, UNFIT = "Right", "Declined", "Takes no table of numbers"


def arguments(estimator: type, kind: str) -> dict[str, Any]:
    """What has no default, and a seed."""
    inner = Ridge if kind == "regressor" or "Regressor" in estimator.__name__ else LogisticRegression
    offered = {
        "estimator": inner(),
        "estimators": [("first", inner()), ("second", inner(tol=1e-3))],
        "transformers": [("first", StandardScaler(), [0, 1]), ("second", MinMaxScaler(), [3])],
        "transformer_list": [("first", StandardScaler()), ("second", MinMaxScaler())],
        "dictionary": np.eye(4),
    }
    parameters = inspect.signature(estimator).parameters
    needed = {name for name, one in parameters.items() if one.default is one.empty}
    if estimator.__name__ in ("SelfTrainingClassifier", "ClassifierChain", "RegressorChain"):
        needed.add("estimator")
    given = {name: offered[name] for name in needed if name in offered}
    if "RandomProjection" in estimator.__name__:
        given["n_components"] = 2
    return given | ({"random_state": 0} if "random_state" in parameters else {})


def tasks(name: str, kind: str) -> Iterator[tuple[Any, Any]]:
    """Rows and targets, of which the first that the estimator can be fitted to counts."""
    x, y = load_iris(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(x))
    x, y = x[order], y[order]
    if name.endswith("Encoder") or name == "CategoricalNB":
        x = np.round(x / 2)
    if name.endswith("Imputer") or name == "MissingIndicator":
        x[::7, 1] = np.nan
    if kind == "regressor" or "Regressor" in name:
        yield x, x[:, 0] + y
        yield x, np.column_stack([x[:, 0] + y, x[:, 1] * x[:, 2]])
    else:
        yield x, y
        yield x, y == 1
        yield x, np.column_stack([y == 1, x[:, 1] > 3]).astype(int)


def dense(values: Any) -> np.ndarray:
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


def truths(model: Any, rows: np.ndarray) -> dict[str, np.ndarray]:
    """By the name of the output. An only one counts as `label`."""
    if not is_classifier(model):
        method = model.predict if hasattr(model, "predict") else model.transform
        return {"label": dense(method(rows))}
    wanted = {"label": model.predict(rows)}
    if hasattr(model, "predict_proba"):
        shares = model.predict_proba(rows)
        listed = {f"probabilities{at}": part for at, part in enumerate(shares)}
        return wanted | (listed if isinstance(shares, list) else {"probabilities": shares})
    if hasattr(model, "decision_function"):
        scores = model.decision_function(rows)
        wanted["probabilities"] = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
    return wanted


def fitted(estimator: type, kind: str) -> tuple[Any, np.ndarray] | None:
    for x, y in tasks(estimator.__name__, kind):
        try:
            return estimator(**arguments(estimator, kind)).fit(x[:TRAINING], y[:TRAINING]), x
        except (ValueError, TypeError, AttributeError, IndexError):
            continue
    return None


def verdict(estimator: type, kind: str, backend: Any, caught: list[warnings.WarningMessage]) -> tuple[str, str]:
    if (found := fitted(estimator, kind)) is None:
        return UNFIT, ""
    model, x = found
    try:
        program = chet.compile(model, x[:TRAINING], max_error=ERROR, batch=64)
    except chet.Error as why:
        said = str(why).splitlines()[0]
        return (DECLINED if estimator.__name__ in said else "Unnamed"), said
    results = program.run(x[TRAINING:], backend=backend, keep_going=True)
    results = results if isinstance(results, dict) else {"label": results}
    refused = {refusal.sample for warning in caught for refusal in getattr(warning.message, "refused", ())}
    answered = [at for at in range(len(x) - TRAINING) if at not in refused]
    worst = 0.0
    for name, wanted in truths(model, x[TRAINING:][answered]).items():
        got = results[name]
        worst = max(worst, np.abs(got[answered] - wanted.astype(float)).max())
    return (RIGHT if worst <= ERROR else "Wrong"), f"off by {worst:.1g}, {len(refused)} refused"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these estimators")
    parser.add_argument("--backend", choices=["ckks", "noise", "plain"], default="noise")
    options = parser.parse_args()
    table: dict[tuple[str, str], list[str]] = defaultdict(list)
    seen = set()
    for kind in KINDS:
        for name, estimator in all_estimators(kind):
            if name not in seen and (not options.names or name in options.names):
                seen.add(name)
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    outcome, detail = verdict(estimator, kind, options.backend, caught)
                table[outcome, kind].append(name)
                print(f"{name}: {outcome}. {detail}", flush=True)
    print("\n| Outcome | Kind | Estimators |\n|---|---|---|")
    for (outcome, kind), names in sorted(table.items(), key=lambda entry: (entry[0][0] != RIGHT, entry[0])):
        print(f"| {outcome} | {kind.capitalize()}s: {len(names)} | {', '.join(names)} |")
    return any(outcome not in (RIGHT, DECLINED, UNFIT) for outcome, _ in table)


if __name__ == "__main__":
    sys.exit(main())
