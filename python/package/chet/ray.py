"""Evaluates a Ray Dataset of requests on a cluster. It needs `pip install "ray[data]"`."""

import pathlib
from typing import Any

from . import _arguments
from ._arguments import Contents, Path
from ._errors import Error, UsageError, require
from ._program import Program, load, set_threads
from ._server import Server

__all__ = ["evaluate"]

_ray, _data, _arrow = (require(name, "chet.ray", '"ray[data]"') for name in ("ray", "ray.data", "pyarrow"))
_RESPONSE, _ERROR = "response", "error"
_MAX_COUNT = 2**20


def _check_columns(names: list[str], column: str) -> None:
    if column not in names or {_RESPONSE, _ERROR} & (set(names) - {column}):
        raise UsageError(f"the dataset needs a column {column!r}, and none named response or error; it has {names}")


class _Worker:
    """An actor. Ray starts it again if it dies, and sends it the rows that it had not finished."""

    def __init__(self, shared: list[Any], column: str, threads: int) -> None:
        set_threads(threads)
        program, eval_keys = _ray.get(shared)
        self._server = Server(program)
        self._keys = self._server.load_keys(eval_keys)
        self._column = column

    def _answer(self, request: object) -> tuple[bytes | None, str | None]:
        # Server.evaluate would take text for a path, and a row must not make a worker read its files.
        if not isinstance(request, bytes):
            return None, f"a request must be bytes, not {type(request).__name__}"
        try:
            return self._server.evaluate(self._keys, request), None
        except Error as error:
            return None, str(error)

    def __call__(self, rows: Any) -> Any:
        _check_columns(rows.column_names, self._column)
        answers = [self._answer(request.as_py()) for request in rows[self._column]]
        rows = rows.drop_columns([self._column])
        rows = rows.append_column(_RESPONSE, _arrow.array([response for response, _ in answers], _arrow.large_binary()))
        return rows.append_column(_ERROR, _arrow.array([error for _, error in answers], _arrow.string()))


def evaluate(
    requests: Any,
    program: Program | Path,
    eval_keys: Contents,
    *,
    column: str = "request",
    workers: int | None = None,
    threads: int = 1,
    **remote_args: Any,
) -> Any:
    """Evaluates each request on a pool of actors, each of which loads the program and the keys once.

    Args:
        requests: A `ray.data.Dataset` with one request a row, as `Client.encrypt` makes them.
        program: The compiled program, or its path on this machine.
        eval_keys: The client's evaluation keys, as bytes or a path on this machine. They are checked here, so that
            nothing else, and above all no secret key, is sent to the cluster.
        column: The column that holds the requests.
        workers: The number of actors. The default is to grow with the work, as far as the cluster's CPUs allow.
        threads: The threads, and so the CPUs, of each actor.
        **remote_args: Passed on to `Dataset.map_batches`, such as `memory`.

    Returns:
        A lazy Dataset, with a row for each request in any order. It has the other columns as they were, and in place of
        the request a `response` and an `error`, one of which is None.
    """
    if (names := _arguments.instance(requests, _data.Dataset, "requests").columns(fetch_if_missing=False)) is not None:
        _check_columns(names, column)
    threads = _arguments.whole(threads, "threads", 1, _MAX_COUNT)
    size = None if workers is None else _arguments.whole(workers, "workers", 1, _MAX_COUNT)
    program = program if isinstance(program, Program) else load(program)
    keys = _arguments.contents(eval_keys, "eval_keys")
    if isinstance(keys, str):
        with _arguments.file_errors(f"read {keys}"):
            keys = pathlib.Path(keys).read_bytes()
    Server(program, memory_limit=0).load_keys(keys)
    return requests.map_batches(
        _Worker,
        # In the object store, they cross the network once for each node.
        fn_constructor_args=([_ray.put(program), _ray.put(keys)], column, threads),
        # NumPy's strings would drop the zero bytes that end a request.
        batch_format="pyarrow",
        batch_size=1,
        compute=_data.ActorPoolStrategy(size=size),
        num_cpus=threads,
        **remote_args,
    )
