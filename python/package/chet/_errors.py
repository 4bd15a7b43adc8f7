"""Errors by cause, and the warnings that tell of what is not an error."""

import importlib
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType, ModuleType

# A message names this many refused samples. Its `refused` has them all.
_NAMED = 20


@dataclass(frozen=True)
class Refusal:
    """A sample that the program cannot answer within its error."""

    sample: int
    """Its place among the samples, from 0."""
    cause: str
    """A word for the kind of cause."""
    message: str
    """The cause in full."""


class Error(Exception):
    """Every failure of CHET is one of these."""


class UsageError(Error, TypeError, ValueError):
    """An argument or an option has a type or a value that it cannot take."""


class FileError(Error, OSError):
    """A file cannot be read or written."""


class MissingPackageError(Error, ImportError):
    """The call needs an optional package. The message says how to install it."""


class ModelError(Error):
    """The model cannot be exported or imported, or the program is at the wrong stage for the call."""


class CompileError(Error):
    """The model cannot be compiled as asked."""


class DataError(Error, ValueError):
    """The samples are malformed, or do not fit the program's inputs."""


class RefusedError(Error):
    """Some samples cannot be answered within the error. With `keep_going=True` the others are answered."""

    refused: tuple[Refusal, ...] = ()
    """Each of those samples."""


class MismatchError(Error):
    """A key, a request or a response is damaged, or belongs to another program, key or request."""


class SecurityError(Error):
    """The program gives less security than is demanded."""


class ResourceError(Error):
    """The machine has too little memory or disk."""


class ServerError(Error):
    """A server cannot be reached, or turns the request down."""


class Notice(UserWarning):
    """Something that the user should know, and that is not an error."""


class RefusalWarning(Notice):
    """With `keep_going=True`: some samples have no answer."""

    refused: tuple[Refusal, ...] = ()
    """Each of those samples."""


_BY_KIND: dict[str, type[Error]] = {
    "Io": FileError,
    "Model": ModelError,
    "Options": UsageError,
    "Compile": CompileError,
    "Data": DataError,
    "Refused": RefusedError,
    "Mismatch": MismatchError,
    "Insecure": SecurityError,
    "Resources": ResourceError,
    "Server": ServerError,
}


def of_kind(kind: str, message: str, refused: Iterable[tuple[int, str, str]]) -> Error:
    """The exception for an error of the Rust library, which calls this."""
    error = _BY_KIND.get(kind, Error)(message.replace("--keep-going", "keep_going=True"))
    if isinstance(error, RefusedError):
        error.refused = tuple(Refusal(*fields) for fields in refused)
    return error


def _warn(warning: Notice) -> None:
    """Warns at the user's own line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)


def tell(notices: Iterable[str], refused: Iterable[tuple[int, str, str]] = ()) -> None:
    for notice in notices:
        _warn(Notice(notice))
    if refusals := tuple(Refusal(*fields) for fields in refused):
        lines = [refusal.message for refusal in refusals[:_NAMED]]
        if len(refusals) > _NAMED:
            lines.append(f"and {len(refusals) - _NAMED} more, which this warning's `refused` lists")
        warning = RefusalWarning("\n  ".join([f"no answer for {len(refusals)} of the samples:", *lines]))
        warning.refused = refusals
        _warn(warning)


def require(module: str, purpose: str, packages: str) -> ModuleType:
    """Imports an optional module."""
    try:
        return importlib.import_module(module)
    except ImportError as why:
        raise MissingPackageError(f"{purpose} needs {module}: run `pip install {packages}`", name=module) from why
