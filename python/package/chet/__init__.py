"""Neural-network inference on encrypted data.

    program = chet.compile(model, samples, max_error=0.01)
    y = program.run(x)

`run` plays both sides in one process. `Client` and `Server` split them, and `chet.ray` spreads a server over a cluster.
"""

from . import _native
from ._client import Client, encrypt
from ._compile import compile, measure_cost_model
from ._errors import (
    CompileError,
    DataError,
    Error,
    FileError,
    MismatchError,
    MissingPackageError,
    ModelError,
    Notice,
    Refusal,
    RefusalWarning,
    RefusedError,
    ResourceError,
    SecurityError,
    ServerError,
    UsageError,
)
from ._program import Program, load, set_threads
from ._server import EvalKeys, Server
from ._tensors import Tensor

__version__: str = _native.VERSION

__all__ = [
    "Client",
    "CompileError",
    "DataError",
    "Error",
    "EvalKeys",
    "FileError",
    "MismatchError",
    "MissingPackageError",
    "ModelError",
    "Notice",
    "Program",
    "Refusal",
    "RefusalWarning",
    "RefusedError",
    "ResourceError",
    "SecurityError",
    "Server",
    "ServerError",
    "Tensor",
    "UsageError",
    "compile",
    "encrypt",
    "load",
    "measure_cost_model",
    "set_threads",
]

# Tracebacks and help() then show the names that users write.
for _name in __all__:
    globals()[_name].__module__ = __name__
