"""Trains an ordinary ReLU network with PyTorch on scikit-learn's digits, and runs it on encrypted images."""

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn

import chet

MAX_ERROR = 0.1
TESTED = 32


def main() -> None:
    digits = load_digits()
    images, labels = torch.tensor(digits.images[:, None] / 16).float(), torch.tensor(digits.target)
    train, test = images[TESTED:], images[:TESTED]

    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(1, 8, 4, stride=2), nn.ReLU(), nn.Flatten(), nn.Linear(72, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02, weight_decay=0.001)
    for _ in range(150):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(train), labels[TESTED:]).backward()
        optimizer.step()

    program = chet.compile(model, train, max_error=MAX_ERROR, batch=TESTED)
    print(program.explain())
    scores = program.run(test)

    right = (scores.argmax(1) == labels[:TESTED].numpy()).sum()
    error = np.abs(scores - model(test).detach().numpy()).max()
    print(f"{right} of {TESTED} encrypted images right; largest error {error:.2g}, of {MAX_ERROR} allowed")


if __name__ == "__main__":
    main()
