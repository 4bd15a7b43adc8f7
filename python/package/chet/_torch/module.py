"""Calls a user's module in one way, whatever it takes and gives."""

import copy
import inspect
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._cells import Doubles, doubles, to_numpy
from .._errors import DataError, ModelError, UsageError

Arrays: TypeAlias = dict[str, NDArray[Any]]

# What a loader's dicts call the targets. A model of transformers would take them, and add a loss to its results.
_TARGETS = {"label", "labels", "label_ids"}


@dataclass(frozen=True)
class Signature:
    """The arguments of `forward`."""

    names: list[str]
    required: list[str]
    takes_any: bool
    """Whether it has `**kwargs`."""

    @staticmethod
    def of(model: Any) -> "Signature":
        try:
            parameters = list(inspect.signature(model.forward).parameters.values())
        except (TypeError, ValueError):
            # A scripted module does not tell.
            return Signature([], [], False)
        named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
        required = [one.name for one in named if one.default is one.empty]
        return Signature([one.name for one in named], required, any(one.kind == one.VAR_KEYWORD for one in parameters))

    def without(self, constants: Mapping[str, Any]) -> "Signature":
        """What is left for the samples to give."""
        if unknown := [name for name in constants if name not in self.names and not self.takes_any]:
            raise UsageError(f"the module has no argument {unknown} to fix: it takes {self.names}")
        return Signature(self.names, [name for name in self.required if name not in constants], self.takes_any)

    def without_targets(self, batches: dict[Any, Any]) -> Any:
        if len(batches) == 1:
            return next(iter(batches.values())) if list(batches) == self.required else batches
        inputs = {name: part for name, part in batches.items() if name in self.required or name not in _TARGETS}
        return {name: part for name, part in inputs.items() if name in self.names} or inputs

    def arguments(self, samples: Mapping[Any, Any]) -> dict[str, Any]:
        """The samples in the order in which `forward` lists them."""
        given = {str(name): value for name, value in samples.items()}
        if not given:
            raise DataError("the dict of samples is empty")
        if len(given) == 1 or not self.names:
            return given
        if not (set(self.required) <= set(given) and (self.takes_any or set(given) <= set(self.names))):
            raise DataError(f"the module takes {self.names}, and the samples have {list(given)}: use those names")
        return {name: given[name] for name in self.names if name in given} | given

    def keywords(self, given: list[str]) -> list[str]:
        """The last of these arguments, which cannot be passed by position."""
        if len(given) == 1:
            is_later = given[0] in self.names[1:] and set(self.required) <= set(given)
            return given if is_later else []
        if not self.names:
            return given if self.takes_any else []
        in_place = [name == own for name, own in zip(given, self.names, strict=False)]
        return given[[*in_place, False].index(False) :]


def _copy(model: Any) -> Any:
    """Leaves the user's module in its mode and on its device."""
    # A tensor that a training step left on the module cannot be copied with its history.
    kept = (value for part in model.modules() for value in (*vars(part).values(), *part.buffers(recurse=False)))
    detached = {id(x): x.detach().clone() for x in kept if getattr(x, "grad_fn", None) is not None}
    own = copy.deepcopy(model, detached).eval().cpu()
    for part in own.modules():
        # A model of transformers would keep its keys and values for a next token.
        if getattr(getattr(part, "config", None), "use_cache", False):
            part.config.use_cache = False
    return own


def _outputs(result: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """The tensors in a result, each with a name."""
    if hasattr(result, "_asdict"):
        result = result._asdict()
    if isinstance(result, Mapping):
        for key, part in result.items():
            yield from _outputs(part, f"{name}.{key}" if name else str(key))
    elif isinstance(result, tuple | list):
        for at, part in enumerate(result):
            yield from _outputs(part, f"{name}.{at}" if name else f"output{at}")
    elif hasattr(result, "detach"):
        yield name or "output", result


class Module:
    """A copy of a module in evaluation mode, with what the first samples show of its inputs and outputs."""

    def __init__(
        self, torch: Any, model: Any, samples: Arrays, keywords: list[str], constants: Mapping[str, Any]
    ) -> None:
        self._torch = torch
        self._keywords = keywords
        self._inputs = {*samples, *constants}
        self.model = _copy(model)
        # Half precision would blur the check.
        is_double = any(parameter.dtype == torch.float64 for parameter in self.model.parameters())
        self.real = torch.float64 if is_double else torch.float32
        self.model.to(self.real)
        self._constants = {name: self._constant(value) for name, value in constants.items()}

        self._keeps_integers = any(isinstance(part, torch.nn.Embedding) for part in self.model.modules())
        first = {name: array[:1] for name, array in samples.items()}
        try:
            single = self._run(first)
        except (RuntimeError, TypeError, IndexError):
            if all(array.dtype.kind == "f" for array in samples.values()):
                raise
            self._keeps_integers = not self._keeps_integers
            single = self._run(first)
        if not single:
            raise ModelError("the module gives no tensor")
        self.shapes = {name: result.shape for name, result in single.items()}
        """Of each output for one sample."""
        self._axes = self._find_batch_axes(first)

    def _constant(self, value: Any) -> Any:
        """A number stays one, as the module may count or branch by it."""
        if isinstance(value, numbers.Number):
            return value
        tensor = self._torch.tensor(to_numpy(value, "a fixed input"))
        return tensor.to(self.real) if tensor.is_floating_point() else tensor

    def keep_outputs(self, names: list[str]) -> None:
        """Drops the others, if it has all of these."""
        if names and set(names) <= set(self.shapes):
            self.shapes = {name: shape for name, shape in self.shapes.items() if name in names}

    def _find_batch_axes(self, first: Arrays) -> dict[str, int | None] | None:
        """The axis of each output that grows with the batch. None for a module that takes one sample only."""
        try:
            two, three = (self._run({name: x.repeat(n, 0) for name, x in first.items()}) for n in (2, 3))
        except (RuntimeError, ValueError, IndexError, AssertionError):
            return None
        axes: dict[str, int | None] = {}
        for name, shape in self.shapes.items():
            sizes = np.subtract(three[name].shape, two[name].shape)
            grown = np.flatnonzero(sizes)
            is_batch = len(grown) == 1 and two[name].size == 2 * np.prod(shape)
            axes[name] = int(grown[0]) if is_batch else None
            if is_batch:
                # `squeeze` takes the batch's axis too from a single sample.
                self.shapes[name] = tuple(map(int, two[name].shape - sizes))
        return axes

    def tensors(self, arrays: Arrays) -> tuple[Any, ...]:
        def kind(array: NDArray[Any]) -> Any:
            if array.dtype.kind == "f" or not self._keeps_integers:
                return self.real
            return self._torch.bool if array.dtype == bool else self._torch.int64

        # The module may change its input in place.
        copies = (array.astype(array.dtype.newbyteorder("="), order="C") for array in arrays.values())
        return tuple(self._torch.from_numpy(array).to(kind(array)) for array in copies)

    def _call(self, model: Any, tensors: tuple[Any, ...]) -> dict[str, Any]:
        split = len(tensors) - len(self._keywords)
        named = dict(zip(self._keywords, tensors[split:], strict=True))
        results = _outputs(model(*tensors[:split], **named, **self._constants))
        # In ONNX, an output cannot have the name of an input.
        return {f"{name}_" if name in self._inputs else name: result for name, result in results}

    def _run(self, arrays: Arrays) -> dict[str, Doubles]:
        with self._torch.no_grad():
            results = self._call(self.model, self.tensors(arrays))
        return {name: doubles(result, f"output {name!r}") for name, result in results.items()}

    def alone(self, arrays: Arrays) -> dict[str, Doubles]:
        """Each output with a row for each sample, computed one sample at a time."""
        count = len(next(iter(arrays.values())))
        results = [self._run({name: array[at : at + 1] for name, array in arrays.items()}) for at in range(count)]
        return {name: np.stack([result[name].reshape(-1) for result in results]) for name in self.shapes}

    def together(self, arrays: Arrays) -> dict[str, Doubles]:
        """The same, computed as one batch. An output that does not grow with the batch counts for every sample."""
        count = len(next(iter(arrays.values())))
        if self._axes is None or count == 1:
            return self.alone(arrays)
        rows = {}
        results = self._run(arrays)
        for name in self.shapes:
            result = results[name]
            axis = self._axes[name]
            parts = [result] * count if axis is None else np.split(result, count, axis)
            rows[name] = np.stack([part.reshape(-1) for part in parts])
        return rows

    def in_float64(self) -> "Module":
        precise = copy.copy(self)
        precise.real = self._torch.float64
        precise.model = _copy(self.model).double()
        return precise

    def for_export(self) -> Any:
        """A module from the tensors of one sample to those of its outputs."""

        def forward(wrapper: Any, *tensors: Any) -> tuple[Any, ...]:
            results = self._call(wrapper.model, tensors)
            return tuple(results[name].reshape(shape) for name, shape in self.shapes.items())

        wrapper = type("Exported", (self._torch.nn.Module,), {"forward": forward})()
        wrapper.model = self.model
        return wrapper.eval()
