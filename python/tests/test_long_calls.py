"""Long calls let other threads run, show progress, stop on Ctrl-C, and work in a forked process."""

import contextlib
import io
import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import PATIENCE, SAMPLES, assert_near, dense

import chet


class Screen(io.StringIO):
    """A terminal whose user presses Ctrl-C on seeing the evaluation advance."""

    def isatty(self) -> bool:
        return True

    def write(self, text: str) -> int:
        if "evaluating" in text and "evaluating" not in self.getvalue():
            signal.setitimer(signal.ITIMER_REAL, 0.01)
        return super().write(text)


def threads() -> int:
    return len(os.listdir("/proc/self/task"))


@pytest.mark.parametrize("in_notebook", [False, True])
def test_a_bar_is_drawn_and_ctrl_c_ends_the_work(
    lenet: chet.Program, digits: np.ndarray, in_notebook: bool, monkeypatch: pytest.MonkeyPatch
) -> None:
    wanted = lenet.run(digits[:1], backend="plain")
    shell = SimpleNamespace(kernel=None) if in_notebook else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    before, screen = threads(), Screen()
    redirect = contextlib.redirect_stdout if in_notebook else contextlib.redirect_stderr
    with redirect(screen), pytest.raises(KeyboardInterrupt):
        # Minutes of work.
        lenet.run(np.tile(digits, (4000, 1, 1, 1)))
    assert "%" in screen.getvalue() and screen.getvalue().endswith(" \r")
    for _ in range(200):
        if threads() <= before:
            break
        time.sleep(0.05)
    assert threads() <= before
    assert_near(lenet.run(digits[:1]), wanted)


def test_nothing_is_drawn_into_a_pipe(
    lenet: chet.Program, digits: np.ndarray, capfd: pytest.CaptureFixture[str]
) -> None:
    lenet.run(np.tile(digits, (5, 1, 1, 1)))
    assert capfd.readouterr() == ("", "")


def test_other_threads_run_meanwhile(program: chet.Program) -> None:
    client, server = chet.Client(program), chet.Server(program)
    keys = client.eval_keys()
    # The call reads from a pipe that only another Python thread fills.
    os.mkfifo("keys")
    with ThreadPoolExecutor() as pool:
        pool.submit(Path("keys").write_bytes, keys)
        loaded = server.load_keys("keys")
    assert_near(client.decrypt(server.evaluate(loaded, client.encrypt(SAMPLES[:1]))), dense(SAMPLES[:1]))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_can_run_a_program(program: chet.Program) -> None:
    program.run(SAMPLES[:1])
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_near(pool.apply_async(program.run, [SAMPLES[:2]]).get(PATIENCE), dense(SAMPLES[:2]))
