"""A line on the terminal that says what a long call is waiting for."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from .values import runs_at_once

QUIET_SECONDS = 3.0
_ERASE_LINE = "\r\x1b[K"
_reasons: list[str] = []  # The reasons of the calls in progress, outermost first.


@contextlib.contextmanager
def waiting_for(reason: str) -> Iterator[None]:
    """Show `reason` if this takes long. A pipe, a log and a call inside `jit` get nothing."""
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    with contextlib.ExitStack() as stack:
        if is_terminal and threading.current_thread() is threading.main_thread():
            if not _reasons and runs_at_once(()):
                stack.enter_context(_clock())
            _reasons.append(reason)
            stack.callback(_reasons.pop)
        yield


@contextlib.contextmanager
def _clock() -> Iterator[None]:
    """After `QUIET_SECONDS`, a thread shows the reasons and the elapsed time until the exit."""
    started, finished = time.monotonic(), threading.Event()

    def show() -> None:
        if finished.wait(QUIET_SECONDS):
            return
        while not finished.is_set():
            line = f"jaxfrac: {', '.join(_reasons)} ({time.monotonic() - started:.0f} s)"
            print(_ERASE_LINE + line, end="", file=sys.stderr, flush=True)
            finished.wait(0.5)
        print(_ERASE_LINE, end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
