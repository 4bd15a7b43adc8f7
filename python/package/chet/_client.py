"""The side that has the secret key, and no weights."""

import os
import pathlib
import sys
import tempfile
import threading
import weakref
from datetime import timedelta
from typing import NoReturn

from . import _arguments, _native
from ._arguments import Contents, Path
from ._errors import FileError, UsageError, tell
from ._program import Program, native_of
from ._tensors import Results, Samples, to_inputs, to_results

_MAX_TIMEOUT_SECONDS = 1e7


class Client:
    """Makes keys, encrypts samples and decrypts responses. Its bytes are those of the files of `chet-run`.

    It is never pickled or copied, since it holds the secret key. Only `secret_key` and `save_secret_key` give that out.

    Args:
        program: What `Program.client` gives, or the path of a client file. The whole program will do as well.
        secret_key: A key that was made for this program, as bytes or a path. The default is a new one.
        min_security: Refuses a program with fewer bits of security: 128, 192 or 256.
        round_to: Rounds results to this step, in place of the one that follows from the program's error.
    """

    def __init__(
        self,
        program: Program | Path,
        secret_key: Contents | None = None,
        *,
        min_security: int = 128,
        round_to: float | None = None,
    ) -> None:
        self._program = native_of(program)
        security = _arguments.whole(min_security, "min_security", 0, 256)
        step = None if round_to is None else _arguments.positive(round_to, "round_to", sys.float_info.max)
        with _arguments.secret(secret_key, "secret_key") as key:
            self._native = _native.Client(self._program, key, security, step)
        self._key_file: str | None = None
        self._making_key_file = threading.Lock()

    def secret_key(self) -> bytes:
        """The secret key. Whoever has it can read every request and response.

        Python cannot wipe bytes. `save_secret_key` leaves no copy in memory.
        """
        return self._native.secret_key()

    def save_secret_key(self, path: Path) -> None:
        """Writes the secret key to a new file that only its owner can read."""
        name = _arguments.path(path, "path")
        if os.path.lexists(name):
            raise FileError(
                f"{name} exists, and may be the only copy of another key: remove it, or choose another name"
            )
        with _arguments.staged(name) as temporary:
            self._native.write_secret_key(temporary)

    def public_key(self) -> bytes:
        """A key with which others can `chet.encrypt` samples whose results only this client can read."""
        return self._native.public_key()

    def eval_keys(self) -> bytes:
        """Makes the keys that a server needs. They do not reveal the secret key, and serve any number of requests."""
        return self._native.eval_keys()

    def save_eval_keys(self, path: Path) -> None:
        """As `eval_keys`, straight to a file, which spares the memory for keys of gigabytes."""
        name = _arguments.path(path, "path")
        _arguments.spare_secret_key(name)
        with _arguments.staged(name) as temporary:
            self._native.write_eval_keys(temporary)

    def encrypt(self, x: Samples, keep_going: bool = False) -> bytes:
        """A request that holds all of the samples. The arguments are those of `Program.run`."""
        request, refused, notices = self._native.encrypt(to_inputs(self._program, x), bool(keep_going))
        tell(notices, refused)
        return request

    def decrypt(self, response: Contents, keep_going: bool = False, *, request: Contents | None = None) -> Results:
        """The results in a response, as `Program.run` gives them. Given `request`, it checks that they answer it."""
        asked = None if request is None else _arguments.contents(request, "request")
        told = self._native.decrypt(_arguments.contents(response, "response"), asked, bool(keep_going))
        return to_results(self._program, told)

    def made_by(self, response: Contents) -> str:
        """The hash of the program that made a response, weights included. It tells retrained weights from older ones."""
        return self._native.made_by(_arguments.contents(response, "response"))

    def query(
        self,
        url: str,
        x: Samples,
        keep_going: bool = False,
        *,
        token: str | None = None,
        eval_keys: Path | None = None,
        timeout: float = 3600,
    ) -> Results:
        """Has `chet-run serve` evaluate the samples, and gives the results as `Program.run` does.

        Args:
            url: The server, such as "http://127.0.0.1:8080".
            token: Its bearer token. The default is the variable CHET_TOKEN, if that is set.
            eval_keys: A file from `save_eval_keys`, which is sent if the server lacks it. The default is a temporary
                file that lasts as long as this client.
            timeout: The seconds to wait for each response, or for a busy server.
        """
        token = os.environ.get("CHET_TOKEN") if token is None else _arguments.instance(token, str, "token")
        seconds = timedelta(seconds=_arguments.positive(timeout, "timeout", _MAX_TIMEOUT_SECONDS))
        remote = _native.Remote(_arguments.instance(url, str, "url"), token and token.strip(), seconds)
        tell(remote.warnings())
        inputs = to_inputs(self._program, x)
        keys = self._own_key_file() if eval_keys is None else _arguments.path(eval_keys, "eval_keys")
        return to_results(self._program, self._native.query(remote, keys, inputs, bool(keep_going)))

    def _own_key_file(self) -> str:
        """Keys that are made twice differ, and a server would ask for each."""
        with self._making_key_file, _arguments.file_errors("write the evaluation keys to a temporary file"):
            if self._key_file is None:
                handle, name = tempfile.mkstemp(prefix="chet-", suffix=".ek")
                os.close(handle)
                weakref.finalize(self, _remove, name, os.getpid())
                self._native.write_eval_keys(name)
                self._key_file = name
            return self._key_file

    def __repr__(self) -> str:
        return "<chet.Client>"

    def __reduce__(self) -> NoReturn:
        raise UsageError(
            "a Client holds a secret key, so it is never pickled or copied; "
            "to move it on purpose, give its secret_key() to chet.Client"
        )


def _remove(name: str, owner: int) -> None:
    # A forked process leaves its parent's file alone.
    if os.getpid() == owner:
        pathlib.Path(name).unlink(missing_ok=True)


def encrypt(program: Program | Path, public_key: Contents, x: Samples, keep_going: bool = False) -> bytes:
    """As `Client.encrypt`, for someone who has only the client's public key. The request is twice as large."""
    native = native_of(program)
    key = _arguments.contents(public_key, "public_key")
    request, refused, notices = _native.encrypt_public(native, key, to_inputs(native, x), bool(keep_going))
    tell(notices, refused)
    return request
