"""Reads PyTorch's DataLoaders and Datasets."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._arguments import is_a
from ._cells import to_numpy
from ._errors import DataError, Error, tell

# A loader may hold a whole training set, or never end. Calibration gains little from more samples than these.
MOST_SAMPLES = 2048
_BATCH = 64


def is_loader(value: object) -> bool:
    return any(is_a(value, "torch.utils.data", kind) for kind in ["DataLoader", "Dataset"])


def _by_name(batch: Any, names: Sequence[str]) -> Mapping[Any, Any]:
    """The first parts of a tuple are the inputs. What follows them is taken for the targets."""
    if isinstance(batch, Mapping):
        return batch
    parts = batch if isinstance(batch, list | tuple) else [batch]
    if parts and isinstance(parts[0], Mapping):
        return parts[0]
    if len(parts) < len(names):
        raise DataError(f"the model takes {list(names)}, and a batch of the loader has {len(parts)} parts")
    return dict(zip(names, parts, strict=False))


def read(loader: Any, names: Sequence[str], most: int | None = None) -> dict[Any, Any]:
    """One array for each of the inputs `names`, or for each key if the batches are dicts."""
    batches: list[dict[Any, Any]] = []
    count = 0
    try:
        if not is_a(loader, "torch.utils.data", "DataLoader"):
            loader = sys.modules["torch.utils.data"].DataLoader(loader, _BATCH)
        for batch in loader:
            if most is not None and count >= most:
                tell([f"only the first {count} samples of the loader are used, so it should shuffle them"])
                break
            batches.append({name: to_numpy(part, repr(name)) for name, part in _by_name(batch, names).items()})
            count += len(next(iter(batches[-1].values()))) if loader.batch_sampler is not None else 1
        if not batches:
            raise DataError("the loader holds no sample")
        # A loader without a batch size gives single samples.
        join = np.stack if loader.batch_sampler is None else np.concatenate
        return {name: join([batch[name] for batch in batches]) for name in batches[0]}
    except Error:
        raise
    except Exception as why:
        raise DataError(f"cannot read the loader: {type(why).__name__}: {why}") from why
