"""From a CSV file with text and missing values, through XGBoost, to answers about rows that the server cannot read."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from xgboost import XGBClassifier

import chet

MAX_ERROR = 0.001


def write_loans(path: Path, count: int, seed: int) -> None:
    """Made-up loans. One applicant in ten gives no income, and one in twenty no purpose."""
    random = np.random.default_rng(seed)
    loans = pd.DataFrame(
        {
            "age": random.integers(18, 80, count),
            "income": random.lognormal(10.5, 0.6, count).round(2),
            "amount": random.lognormal(9, 0.8, count).round(2),
            "purpose": random.choice(["car", "home", "study", "travel"], count),
        }
    )
    risk = 3 * loans.amount / loans.income - loans.age / 40 + (loans.purpose == "travel")
    loans["defaulted"] = (random.logistic(size=count) < risk).astype(int)
    loans.loc[random.random(count) < 0.1, "income"] = np.nan
    loans.loc[random.random(count) < 0.05, "purpose"] = None
    loans.to_csv(path, index=False)


def main(folder: Path) -> None:
    write_loans(folder / "loans.csv", 2000, seed=0)
    write_loans(folder / "applicants.csv", 16, seed=1)

    # The owner of the model trains it as usual, and compiles it. 16 rows share each evaluation.
    loans = pd.read_csv(folder / "loans.csv", dtype={"purpose": "category"})
    features = loans.drop(columns="defaulted")
    model = XGBClassifier(n_estimators=30, max_depth=4, enable_categorical=True).fit(features, loans.defaulted)
    program = chet.compile(model, features, max_error=MAX_ERROR, batch=16)
    print(program.explain())

    # The client encrypts its file as it is, with the words and the empty cells. Only bytes pass between the two sides.
    client, server = chet.Client(program.client()), chet.Server(program)
    keys = server.load_keys(client.eval_keys())
    answers = client.decrypt(server.evaluate(keys, client.encrypt(folder / "applicants.csv")))

    applicants = pd.read_csv(folder / "applicants.csv", dtype={"purpose": features.purpose.dtype})[features.columns]
    print(applicants.assign(risk=answers["probabilities"][:, 1].round(3)))
    same = (answers["label"] == model.predict(applicants)).sum()
    error = np.abs(answers["probabilities"] - model.predict_proba(applicants)).max()
    print(f"{same} of {len(applicants)} labels are the model's own; largest error {error:.2g}, of {MAX_ERROR} allowed")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
