"""A model on its way into the compiler, and the check that an exporter has kept its meaning."""

import contextlib
import numbers
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from . import _native
from ._errors import Error, ModelError, UsageError
from ._tensors import Doubles, Samples, to_inputs

# An export is tried on this many samples, spread over all of them.
_TRIED = 16
# What the rounding of a model in float32 can add up to, as a part of its largest output.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Exported:
    model: bytes | str | _native.Program
    """The bytes of an ONNX model, the path of a file, or what is imported already."""
    samples: Samples
    columns: list[str] = field(default_factory=list)
    """The names of the values in a row, where the model itself knows them."""
    tried: Samples = None
    """Samples on which the original was run."""
    expected: dict[int, Doubles] = field(default_factory=dict)
    """What it gave, by the output's place."""

    def check(self, imported: _native.Program, max_error: object) -> None:
        """An exporter records one path through a model's code, and may mistake an estimator's settings."""
        if not self.expected:
            return
        arrays, _, _ = _native.Session(imported, "plain").run(to_inputs(imported, self.tried), True)
        for at, original in self.expected.items():
            got, wanted = np.frombuffer(arrays[at][1]), original.reshape(-1)
            if got.size != wanted.size:
                raise ModelError(f"the exported model gives {got.size} values where the model gives {wanted.size}")
            both = np.isfinite(got) & np.isfinite(wanted)
            gap = np.abs(got - wanted)[both].max(initial=0)
            allowed = float(max_error) if isinstance(max_error, numbers.Real) else 0
            if gap > max(allowed, _ROUNDING * np.abs(wanted[both]).max(initial=0)):
                raise ModelError(
                    f"the exported model differs from the model by {gap:.3g} on the samples\n"
                    "  = help: the model must not branch on its inputs, draw random numbers or mix samples"
                )


def spread(count: int) -> Sequence[int]:
    """The places of the samples on which an export is tried."""
    return range(0, count, -(-count // _TRIED))


def need_samples(samples: Samples, kind: str) -> None:
    if samples is None or isinstance(samples, str | os.PathLike):
        raise UsageError(f"{kind} is exported by example: give samples as an array, a DataFrame or a dict")


@contextlib.contextmanager
def model_errors(action: str) -> Iterator[None]:
    """Whatever another package raises becomes a `chet.ModelError`."""
    try:
        yield
    except Error:
        raise
    except Exception as why:
        cause: BaseException = why
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise ModelError(f"cannot {action}: {type(cause).__name__}: {str(cause).strip()}") from why
