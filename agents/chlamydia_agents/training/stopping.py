"""Ctrl-C, and the SIGTERM with which a batch system ends a job."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from chlamydia_env.support.progress import say

_REPEAT_SECONDS = 0.2
_is_requested = False


class Terminated(SystemExit):
    """SIGTERM as an exception, so that workers are stopped and locks are freed."""


def raise_if_terminated() -> None:
    """Compiled code can turn the exception into another, which must not pass for a failed run."""
    if _is_requested:
        raise Terminated(128 + signal.SIGTERM)


@contextmanager
def stop_message(what_is_kept: Callable[[], str]) -> Iterator[None]:
    try:
        with _sigterm_as_exception():
            yield
    except (KeyboardInterrupt, Terminated):
        say(f"stopped: {what_is_kept()}")
        raise


@contextmanager
def _sigterm_as_exception() -> Iterator[None]:
    """It is raised until it gets out: a destructor, a callback or a bare except swallows it."""
    global _is_requested
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL):
        yield
        return
    has_ended = threading.Event()

    def repeat() -> None:
        while not has_ended.wait(_REPEAT_SECONDS):
            if _is_requested:
                signal.raise_signal(signal.SIGTERM)

    def terminate(number: int, frame: Any) -> None:
        global _is_requested
        _is_requested = True
        if not (has_ended.is_set() or _is_cleaning_up()):
            raise_if_terminated()

    repeater = threading.Thread(target=repeat, daemon=True)
    signal.signal(signal.SIGTERM, terminate)
    repeater.start()
    try:
        yield
    finally:
        has_ended.set()
        repeater.join()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        was_requested, _is_requested = _is_requested, False
        if was_requested and not isinstance(sys.exception(), Terminated):
            raise Terminated(128 + signal.SIGTERM)


def _is_cleaning_up() -> bool:
    error = sys.exception()
    while error is not None and not isinstance(error, Terminated):
        error = error.__context__
    return error is not None
