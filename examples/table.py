"""Trains a scikit-learn classifier on a table, and has a server diagnose rows that it cannot read."""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import chet

MAX_ERROR = 0.01


def main() -> None:
    data = load_breast_cancer(as_frame=True)
    train, test, labels, _ = train_test_split(data.data, data.target_names[data.target], test_size=64, random_state=0)
    network = MLPClassifier((16,), activation="tanh", alpha=1, max_iter=1000, random_state=0)
    model = make_pipeline(StandardScaler(), network).fit(train, labels)

    # The owner of the model compiles it. 64 rows share each evaluation.
    program = chet.compile(model, train, max_error=MAX_ERROR, batch=64)
    print(program.explain())

    # Only bytes pass between the two sides. Columns are found by name, so their order does not matter.
    client, server = chet.Client(program.client()), chet.Server(program)
    keys = server.load_keys(client.eval_keys())
    request = client.encrypt(test[sorted(test.columns)])
    answers = client.decrypt(server.evaluate(keys, request))

    same = (answers["label"] == model.predict(test)).sum()
    error = np.abs(answers["probabilities"] - model.predict_proba(test)).max()
    print(f"{same} of {len(test)} labels are the model's own; largest error {error:.2g}, of {MAX_ERROR} allowed")


if __name__ == "__main__":
    main()
