"""Checks of arguments, so that a wrong one is a `chet.Error` that names it, and files that are written whole."""

import contextlib
import numbers
import os
import sys
import tempfile
from collections.abc import Iterator
from typing import TypeAlias, TypeVar

from . import _native
from ._errors import Error, FileError, UsageError

T = TypeVar("T")

Path: TypeAlias = str | os.PathLike[str]
Contents: TypeAlias = bytes | bytearray | memoryview | Path
"""Keys, a request or a response: the bytes, or the path of the file."""


def is_a(value: object, module: str, name: str) -> bool:
    """Imports nothing: whoever has such a value has imported its package."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def instance(value: object, kind: type[T], name: str) -> T:
    if not isinstance(value, kind):
        raise UsageError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}")
    return value


def whole(value: object, name: str, least: int, most: int) -> int:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise UsageError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def positive(value: object, name: str, most: float) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) <= most:
        raise UsageError(f"{name} must be a number above 0 and up to {most:g}, not {value!r}")
    return float(value)


def path(value: object, name: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{name} must be a path, not a {type(value).__name__}")
    return os.fsdecode(value)


def contents(value: object, name: str) -> bytes | str:
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{name} must be bytes or a path, not a {type(value).__name__}")
    return os.fsdecode(value)


@contextlib.contextmanager
def secret(value: object, name: str) -> Iterator[bytearray | str | None]:
    """Yields a copy of a secret that is wiped afterwards, or the path of its file. No error repeats it."""
    if isinstance(value, bytes | bytearray | memoryview):
        copy = bytearray(value)
        try:
            yield copy
        finally:
            copy[:] = bytes(len(copy))
    elif value is None:
        yield None
    elif not isinstance(value, str | os.PathLike):
        raise UsageError(f"{name} must be bytes or a path, not a {type(value).__name__}")
    elif not os.path.exists(value):
        raise FileError(f"{name} names no file: text is taken for a path, so give a key itself as bytes")
    else:
        yield os.fsdecode(value)


def spare_secret_key(target: str) -> None:
    if _native.holds_secret_key(target):
        raise FileError(f"{target} holds a secret key, and would be overwritten: write to another name")


@contextlib.contextmanager
def file_errors(action: str) -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except OSError as why:
        raise FileError(f"cannot {action}: {why.strerror or why}") from why


@contextlib.contextmanager
def staged(target: str) -> Iterator[str]:
    """Yields the name of a private file that takes the place of `target` if all goes well."""
    with file_errors(f"write {target}"):
        handle, temporary = tempfile.mkstemp(prefix=".chet-", dir=os.path.dirname(os.path.abspath(target)))
        try:
            with open(handle, "wb") as file:
                yield temporary
                os.fsync(file)
            os.replace(temporary, target)
        except BaseException:
            os.unlink(temporary)
            raise
