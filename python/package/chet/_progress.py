"""A progress bar, drawn only on a terminal or in a notebook."""

import sys
import time
from typing import TextIO

# A call that ends sooner shows nothing.
_DELAY_SECONDS = 0.5
_WIDTH = 30


def _screen() -> TextIO | None:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        # Notebooks paint standard error as a failure.
        return sys.stdout
    is_terminal = getattr(sys.stderr, "isatty", None)
    return sys.stderr if is_terminal is not None and is_terminal() else None


class Bar:
    """One call's bar. The Rust library drives it."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._line = ""
        self._task = ""
        self._task_start = self._start

    def show(self, task: str, done: int, total: int) -> None:
        now = time.monotonic()
        if task != self._task or done == 0:
            self._task, self._task_start = task, now
        seconds = now - self._start
        if seconds >= _DELAY_SECONDS:
            filled = "=" * (_WIDTH * done // total)
            spent = now - self._task_start
            left = f", about {spent * (total - done) / done:.0f}s left" if spent and 0 < done < total else ""
            self._draw(f"{task:24} [{filled:{_WIDTH}}] {100 * done // total:3}%  {seconds:.0f}s{left}")

    def close(self) -> None:
        self._draw("", end="\r")

    def _draw(self, line: str, end: str = "") -> None:
        if line != self._line and (screen := _screen()) is not None:
            print(f"\r{line:{len(self._line)}}", end=end, file=screen, flush=True)
            self._line = line
