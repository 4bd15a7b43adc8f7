"""The arguments of `chet.compile` that tell how to read a model."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _arguments
from ._cells import doubles
from ._errors import DataError, UsageError
from ._tensors import as_native

_MAX_SIZE = 2**31


def _fixed_value(value: object, name: str) -> Any:
    if not isinstance(value, str | os.PathLike):
        return value
    path = os.fsdecode(value)
    try:
        with _arguments.file_errors(f"read {path}, the value at which {name!r} is fixed"), open(path, "rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)  # type: ignore[no-untyped-call, unused-ignore]
    except ValueError as why:
        raise DataError(f"{path} is not an .npy file of numbers: {why}") from why


@dataclass(frozen=True)
class Importing:
    sizes: list[tuple[str, int]]
    fix: dict[str, Any]
    """Each value as it was given, or as its file holds it."""
    only_output: list[str]
    last_step_on_server: bool

    @staticmethod
    def of(sizes: object, fix: object, only_output: object, last_step_on_server: object) -> "Importing":
        named = _arguments.instance(sizes or {}, dict, "sizes")
        if not isinstance(fix, Mapping | None):
            raise UsageError(f"fix must be a dict of values by input name, not a {type(fix).__name__}")
        outputs = [only_output] if isinstance(only_output, str) else only_output
        if outputs is not None and not (isinstance(outputs, list | tuple | set) and outputs):
            raise UsageError(f"only_output must be a name or a list of names, not {only_output!r}")
        return Importing(
            [(str(name), _arguments.whole(size, "a size", 1, _MAX_SIZE)) for name, size in named.items()],
            {str(name): _fixed_value(value, name) for name, value in (fix or {}).items()},
            list(map(str, outputs or [])),
            bool(last_step_on_server),
        )

    def for_native(self) -> dict[str, Any]:
        fixed = [(name, as_native(doubles(value, f"the fixed {name!r}"))) for name, value in self.fix.items()]
        return {**vars(self), "fix": fixed}
