"""The entry points of `chet-opt` and `chet-run`."""

import signal
import sys
from collections.abc import Callable

from . import _native


def _run(tool: Callable[[list[str]], int]) -> int:
    # Python's own handler would only be heard once the tool has returned.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return tool(sys.argv)


def chet_opt() -> int:
    return _run(_native.chet_opt)


def chet_run() -> int:
    return _run(_native.chet_run)
