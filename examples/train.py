"""Trains a small convolutional network with quadratic activations on scikit-learn's digits, and exports it to ONNX.

It writes digits.onnx, calibrate.npy (training images), test.npy, labels.npy, and digit.png (the first test image).
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn


class Quadratic(nn.Module):
    """a x² + b x, with a and b learned. It starts close to a line, so that early training is stable."""

    def __init__(self) -> None:
        super().__init__()
        self.a = nn.Parameter(torch.tensor(0.1))
        self.b = nn.Parameter(torch.tensor(1.0))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.a * x * x + self.b * x


def network() -> nn.Module:
    """Batch norm keeps each activation's input small, and costs nothing once it is folded into the weights."""
    return nn.Sequential(
        nn.Conv2d(1, 8, 3),
        nn.BatchNorm2d(8),
        Quadratic(),
        nn.AvgPool2d(2),
        nn.Flatten(),
        nn.Linear(72, 32),
        nn.BatchNorm1d(32),
        Quadratic(),
        nn.Linear(32, 10),
    )


def train(model: nn.Module, images: torch.Tensor, labels: torch.Tensor, epochs: int) -> None:
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        for batch in torch.randperm(len(images)).tensor_split(len(images) // 64):
            loss = nn.functional.cross_entropy(model(images[batch]), labels[batch], label_smoothing=0.05)
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
        schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(), help="where the files go")
    parser.add_argument("--epochs", type=int, default=30)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)

    # Pixels run from 0 to 16. CHET reads a PNG as 0 to 1, so the model is trained on that range.
    digits = load_digits()
    images = (digits.images[:, None] / 16).astype("float32")
    train_x, test_x, train_y, test_y = train_test_split(images, digits.target, test_size=300, random_state=0)

    torch.manual_seed(0)
    model = network()
    train(model, torch.from_numpy(train_x), torch.from_numpy(train_y), args.epochs)
    model.eval()
    right = (model(torch.from_numpy(test_x)).argmax(1).numpy() == test_y).sum()
    print(f"{right} of {len(test_y)} test images right; digit.png is a {test_y[0]}")

    example, path = (torch.from_numpy(test_x[:1]),), args.folder / "digits.onnx"
    torch.onnx.export(
        model, example, path, input_names=["image"], output_names=["scores"], external_data=False, verbose=False
    )
    for name, array in {"calibrate": train_x[:500], "test": test_x, "labels": test_y}.items():
        np.save(args.folder / f"{name}.npy", array)
    Image.fromarray((test_x[0, 0] * 255).round().astype("uint8")).save(args.folder / "digit.png")


if __name__ == "__main__":
    main()
