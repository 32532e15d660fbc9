"""Ctrl-C, and the SIGTERM with which a batch system ends a job, arriving as themselves.

A signal's exception is raised in whatever code is running. A destructor, a callback or a bare
except swallows it, and compiled code turns it into another error. So it is noted, and raised again
until it gets out.
"""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_REPEAT_SECONDS = 0.2
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Terminated(SystemExit):
    """SIGTERM as an exception, so that workers are stopped and locks are freed."""


class _Watch:
    """Stands in for the handlers of both signals, for the length of one block."""

    def __init__(self, handlers: dict[int, Callable[..., Any]]) -> None:
        self.handlers = handlers
        self.has_ended = False
        self.raised: BaseException | None = None
        self.repeating = threading.Lock()
        self._is_repeat = False

    def __call__(self, number: int, frame: Any) -> None:
        is_repeat = self._is_repeat
        self._is_repeat = False
        if is_repeat and self.raised is not None:
            if self.has_ended or self._is_cleaning_up():
                return
            raise self.raised
        try:
            self.handlers[number](number, frame)
        except BaseException as stop:
            if self.raised is None:  # `threading` takes locks that the stopped code may hold
                _thread.start_new_thread(self._repeat, (number,))
            self.raised = stop
            if not self.has_ended:
                raise

    def _repeat(self, number: int) -> None:
        """Send the signal to the main thread again and again, until the block has ended."""
        while True:
            time.sleep(_REPEAT_SECONDS)
            with self.repeating:
                if self.has_ended:
                    return
                self._is_repeat = True
                _thread.interrupt_main(signal.Signals(number))

    def _is_cleaning_up(self) -> bool:
        """Return whether the running code is handling the signal's exception."""
        error = sys.exception()
        while error is not None and error is not self.raised:
            error = error.__context__
        return error is not None


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _terminate(number: int, frame: Any) -> None:
    raise Terminated(128 + number)


@contextmanager
def _watching(catch_sigterm: bool) -> Iterator[None]:
    """Put a watch in the place of the signals' handlers, and raise at the end what it noted."""
    own = {number: signal.getsignal(number) for number in _SIGNALS}
    handlers: dict[int, Any] = {
        number: handler
        for number, handler in own.items()
        if callable(handler) and not isinstance(handler, _Watch)  # an outer block has that one
    }
    if catch_sigterm and own[signal.SIGTERM] is signal.SIG_DFL:
        handlers[signal.SIGTERM] = _terminate
    if not handlers or not _is_main_thread():
        yield
        return
    watch = _Watch(handlers)
    try:
        for number in handlers:
            signal.signal(number, watch)
        yield
    finally:
        watch.has_ended = True
        with watch.repeating:
            for number in _SIGNALS:
                if signal.getsignal(number) is watch:
                    signal.signal(number, own[number])
        if watch.raised is not None and sys.exception() is not watch.raised:
            raise watch.raised from None


interruptible = partial(_watching, False)
"""A block, or a decorator, out of which a signal's exception comes as itself."""

terminable = partial(_watching, True)
"""The same, and SIGTERM raises `Terminated`, where it would end the process on the spot."""


def raise_if_stopped() -> None:
    """Raise a signal's exception, if one came. Another error may be only what became of it."""
    for handler in map(signal.getsignal, _SIGNALS):
        if _is_main_thread() and isinstance(handler, _Watch) and handler.raised is not None:
            raise handler.raised from None
