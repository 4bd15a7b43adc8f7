"""PyTorch modules that take, give or do something out of the ordinary, each against its own answers."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pytest
import torch
from support import assert_near
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import chet

X = torch.randn(100, 4, generator=torch.Generator().manual_seed(0))


class Around(nn.Module):
    """Any function of a dense layer and its input."""

    def __init__(self, function: Callable[[nn.Module, torch.Tensor], Any]) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.dense = nn.Linear(4, 2)
        self.function = function

    def forward(self, x: torch.Tensor) -> Any:
        return self.function(self.dense, x)


@pytest.fixture
def old_exporter(monkeypatch: pytest.MonkeyPatch) -> None:
    """It traces, so it lets more through than the new one, and is far quicker."""
    monkeypatch.setitem(sys.modules, "onnxscript", None)


@pytest.mark.parametrize(
    "function",
    [
        lambda dense, x: dense(x).softmax(0),
        lambda dense, x: dense(x - 0.01 * x.mean(0)),
        lambda dense, x: dense(x).cumsum(0),
        lambda dense, x: dense(x).flip(0),
        lambda dense, x: dense(x).sum(),
        lambda dense, x: dense(x) / len(x),
        lambda dense, x: dense(x / x.abs().max()),
        lambda dense, x: dense(x) + torch.rand(2),
    ],
)
def test_a_module_that_mixes_rows_is_declined(function: Any) -> None:
    with pytest.raises(chet.ModelError, match="others of its batch"):
        chet.compile(Around(function), X, max_error=0.01)


@pytest.mark.usefixtures("old_exporter")
def test_a_branch_that_no_sample_takes_is_found() -> None:
    module = Around(lambda dense, x: dense(x.clamp(-6, 6) if x.abs().max() > 6 else x))
    with pytest.raises(chet.ModelError, match="Around: its export gives .* on a multiple of a sample"):
        chet.compile(module, X, max_error=0.01)


@pytest.mark.usefixtures("old_exporter")
@pytest.mark.parametrize(
    "function",
    [
        lambda dense, x: dense(x).squeeze(),
        lambda dense, x: dense(x)[:, :1].squeeze(),
        lambda dense, x: dense(x).view(-1),
        lambda dense, x: dense(x.mul_(2)),
    ],
)
def test_results_have_the_shape_that_a_batch_gives(function: Any) -> None:
    module = Around(function)
    y = chet.compile(module, X, max_error=0.01).run(X[:5], backend="noise")
    assert_near(y, module(X[:5].clone()).detach().numpy())


@pytest.mark.usefixtures("old_exporter")
def test_a_module_may_take_one_sample_only() -> None:
    module = Around(lambda dense, x: dense(x.view(1, 4)))
    assert_near(chet.compile(module, X, max_error=0.01).run(X[:5], backend="noise"), module.dense(X[:5]).detach())


@pytest.mark.usefixtures("old_exporter")
@pytest.mark.parametrize(
    "samples",
    [
        DataLoader(TensorDataset(X, torch.arange(100)), 32),
        DataLoader(TensorDataset(X), None),
        DataLoader([{"x": row, "label": 1} for row in X], 7),  # type: ignore[arg-type]
        TensorDataset(X, torch.arange(100)),
        list(X.clone().requires_grad_() * 1),
        X.to_sparse(),
    ],
)
def test_samples_may_come_as_torch_holds_them(samples: Any) -> None:
    module = Around(lambda dense, x: dense(x))
    assert_near(chet.compile(module, samples, max_error=0.01).run(samples, backend="noise"), module(X).detach())


@pytest.mark.parametrize(
    "samples",
    [DataLoader(TensorDataset(X[:0])), DataLoader([X[0], X[1, :2]], 2), [X[0], X[1, :2]], X.to("meta"), iter(X)],  # type: ignore[arg-type]
)
def test_samples_that_cannot_be_read_are_a_data_error(samples: Any) -> None:
    with pytest.raises(chet.DataError):
        chet.compile(nn.Linear(4, 2), samples)


class Tempered(nn.Module):
    def forward(self, x: torch.Tensor, power: int, gain: torch.Tensor) -> dict[str, torch.Tensor]:
        return {"raised": x**power * gain, "loss": x.sum(), "order": x.argsort()}


def test_fixed_arguments_are_constants_and_other_outputs_are_dropped() -> None:
    rows = {"x": X, "gain": torch.full((100, 1), 0.5)}
    fix = {"power": 2, "gain": 0.5}
    program = chet.compile(Tempered(), rows, max_error=0.01, fix=fix, only_output="raised")
    assert [tensor.name for tensor in program.inputs] == ["x"]
    for x in [X, rows, {**rows, "power": 2}]:
        assert_near(program.run(x, backend="noise"), X**2 / 2)
    with pytest.raises(chet.DataError, match="power.*fixed at 2"):
        program.run({"x": X, "power": 3}, backend="noise")


class Pooler(nn.Module):
    """Takes and gives what a model of transformers does."""

    def __init__(self) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.words = nn.Embedding(10, 3)

    def forward(self, input_ids: Any = None, position_ids: Any = None, attention_mask: Any = None, **_: Any) -> Any:
        states = self.words(input_ids) * attention_mask[..., None]
        return {
            "loss": None,
            "pooled": states.sum(1),
            "states": (states, 2 * states),
            "cache": object(),
            "input_ids": states,
        }


def test_arguments_go_by_name_and_only_tensors_come_back() -> None:
    random = np.random.default_rng(0)
    rows = {"attention_mask": random.integers(2, size=(80, 5)), "input_ids": random.integers(10, size=(80, 5))}
    module = Pooler()
    y = chet.compile(module, rows, max_error=0.01).run(rows, backend="noise")
    wanted = module(**{name: torch.from_numpy(array) for name, array in rows.items()})
    assert list(y) == ["pooled", "states.0", "states.1", "input_ids_"]
    assert_near(y["pooled"], wanted["pooled"].detach())
    assert_near(y["states.1"], wanted["states"][1].detach())
