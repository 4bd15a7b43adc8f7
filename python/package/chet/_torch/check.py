"""Compares an imported model with the module itself, which is run on whole batches as its user would."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _native
from .._cells import Doubles
from .._errors import ModelError
from .._exported import FLOAT32_ROUNDING, Allowance, InTheClear, model_errors, quietly
from .module import Arrays, Module

_BATCH = 32
# Of each kind of made row.
_MADE = 8
# What samples are multiplied by: silent, faint, reversed, and up to as far as a client accepts.
_FACTORS = [0, 0.01, -1, 0.5, 1.5, 3, -8, 64]


def _count(arrays: Arrays) -> int:
    return len(next(iter(arrays.values())))


def _take(arrays: Arrays, places: Any) -> Arrays:
    return {name: array[places] for name, array in arrays.items()}


def _by_row(values: Any, like: NDArray[Any]) -> NDArray[Any]:
    return np.reshape(values, (-1, *[1] * (like.ndim - 1)))


def _padded(mask: NDArray[Any], random: np.random.Generator) -> NDArray[Any]:
    """An exporter may drop a mask in which nothing is masked."""
    kept = np.arange(mask.shape[-1]) <= _by_row(random.integers(mask.shape[-1], size=len(mask)), mask)
    return np.asarray(np.broadcast_to(kept, mask.shape), mask.dtype)


def made_rows(samples: Arrays) -> Iterator[tuple[str, Arrays]]:
    """Rows that samples seldom hold, by kind."""
    random = np.random.default_rng(0)

    def drawn() -> Arrays:
        return _take(samples, random.integers(_count(samples), size=_MADE))

    rows = drawn()
    others = drawn()
    if reals := [name for name, array in samples.items() if array.dtype.kind == "f"]:
        shares = random.random(_MADE)
        blends = {name: rows[name] + _by_row(shares, rows[name]) * (others[name] - rows[name]) for name in reals}
        yield "a blend of two samples", rows | blends
        yield "a multiple of a sample", rows | {name: _by_row(_FACTORS, rows[name]) * rows[name] for name in reals}
        shifts = {name: _by_row(_FACTORS, rows[name]) * np.std(rows[name]) for name in reals}
        yield "a shifted sample", rows | {name: rows[name] + shifts[name] for name in reals}

    mixed = {}
    for name, array in samples.items():
        if array.ndim > 1 and "mask" in name and np.isin(array, [0, 1]).all():
            mixed[name] = _padded(rows[name], random)
        elif name in reals:
            mixed[name] = np.where(random.random(rows[name].shape) < 0.5, rows[name], others[name])
        else:
            low, high = (bound(array, 0).astype(np.int64) for bound in (np.min, np.max))
            mixed[name] = random.integers(low, high, rows[name].shape, endpoint=True).astype(array.dtype)
    yield "a row with values from several samples", mixed


@dataclass(frozen=True)
class Check:
    module: Module
    samples: Arrays
    title: str
    fixed: frozenset[str]
    """Inputs that must stay as the samples have them."""

    def forbid_mixing(self) -> None:
        """A program answers each sample alone, so the module must."""
        rows = _take(self.samples, np.linspace(0, _count(self.samples) - 1, _MADE).astype(int))
        alone = self.module.alone(rows)
        for name, together in self.module.together(rows).items():
            allowance = Allowance(alone[name], None, FLOAT32_ROUNDING)
            if together.shape != alone[name].shape or allowance.exceeded(together, alone[name]).any():
                raise ModelError(
                    f"cannot compile the {self.title}: a sample's `{name}` depends on the others of its batch, or on chance\n"
                    "  = help: look for a softmax, a mean or a recurrence along the first axis, and for random numbers"
                )

    def __call__(self, imported: _native.Program, max_error: float | None) -> float:
        """Gives the part of the error that the export has used up."""
        program = InTheClear(imported)
        batches = [_take(self.samples, slice(at, at + _BATCH)) for at in range(0, _count(self.samples), _BATCH)]
        with quietly():
            with model_errors(f"run the {self.title} on the samples"):
                trials = [("one of the samples", rows, self.module.together(rows)) for rows in batches]
            typical = {name: np.concatenate([truth[name] for _, _, truth in trials]) for name in program.outputs}
            allowances = {name: Allowance(values, max_error, FLOAT32_ROUNDING) for name, values in typical.items()}
            for kind, made in made_rows(self.samples):
                rows = made | {name: self.samples[name][[0] * _MADE] for name in self.fixed & made.keys()}
                # A module may raise anything on such rows, and then has no answer to compare with.
                with contextlib.suppress(Exception):
                    trials.append((kind, rows, self.module.together(rows)))
            for kind, rows, truth in trials:
                answers, is_answered = program.run(rows)
                for name, allowance in allowances.items():
                    wanted = np.where(is_answered[:, None], truth[name], np.nan)
                    self._compare(kind, rows, name, answers[name], wanted, allowance)
        return max(allowance.spent for allowance in allowances.values())

    def _compare(self, kind: str, rows: Arrays, name: str, got: Any, wanted: Doubles, allowance: Allowance) -> None:
        if got.shape != wanted.shape:
            raise self._error(f"has {got.shape[1]} values in `{name}` for {wanted.shape[1]}")
        is_wrong = allowance.exceeded(got, wanted)
        if is_wrong.any():
            # A norm of a flat row magnifies the module's own rounding. Not every module runs in float64.
            with contextlib.suppress(Exception):
                is_wrong &= allowance.exceeded(got, self.module.in_float64().together(rows)[name])
        if is_wrong.any():
            raise self._error(f"gives {got[is_wrong][0]:.6g} for {wanted[is_wrong][0]:.6g} in `{name}`, on {kind}")

    def _error(self, finding: str) -> ModelError:
        return ModelError(
            f"cannot compile the {self.title}: its export {finding}\n"
            "  = help: the model must not branch on its inputs, draw random numbers or mix samples"
        )
