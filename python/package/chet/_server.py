"""The side that has the weights, and never a secret key."""

from typing import NoReturn

from . import _arguments, _native
from ._arguments import Contents, Path
from ._errors import UsageError
from ._program import Program, native_of

_MAX_BYTES = 2**63


class EvalKeys:
    """One client's evaluation keys, as `Server.load_keys` holds them in memory."""

    def __init__(self, native: _native.EvalKeys) -> None:
        self._native = native

    def __repr__(self) -> str:
        return "<chet.EvalKeys>"

    def __reduce__(self) -> NoReturn:
        raise UsageError("loaded keys cannot be pickled: pass the bytes of Client.eval_keys(), and load them there")


class Server:
    """Evaluates requests. Several threads may use one at once, for any clients.

    Args:
        program: A compiled program, or the path of one.
        memory_limit: The most bytes of weights to keep encoded. The rest are encoded at each use.
    """

    def __init__(self, program: Program | Path, *, memory_limit: int | None = None) -> None:
        limit = None if memory_limit is None else _arguments.whole(memory_limit, "memory_limit", 0, _MAX_BYTES)
        self._native = _native.Server(native_of(program), limit)

    def load_keys(self, eval_keys: Contents) -> EvalKeys:
        """Reads a client's evaluation keys, from their bytes or their file."""
        return EvalKeys(self._native.load_keys(_arguments.contents(eval_keys, "eval_keys")))

    def evaluate(self, keys: EvalKeys, request: Contents) -> bytes:
        """The response to a request from the client whose keys these are."""
        loaded = _arguments.instance(keys, EvalKeys, "keys, which load_keys gives,")
        return self._native.evaluate(loaded._native, _arguments.contents(request, "request"))

    def __repr__(self) -> str:
        return "<chet.Server>"

    def __reduce__(self) -> NoReturn:
        raise UsageError("a Server cannot be pickled: pass its Program, and make a Server there")
