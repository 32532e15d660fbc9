"""Warnings that point at the user's own line, and ignoring some without touching other threads."""

import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from chlamydia_env.support.introspection import OUR_PACKAGES

_NOT_THE_USERS = (*OUR_PACKAGES, "contextlib", "functools")


def warn(message: str) -> None:
    """Warn at the line of the user's code that called ours."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


class _InThisThread:
    """The pattern of a warning filter that matches only in the thread that made it."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self._thread = threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self._thread and bool(re.match(self.pattern, text))


@contextmanager
def ignoring_warnings(pattern: str = "") -> Iterator[None]:
    """Ignore this thread's warnings that match.

    `catch_warnings` would silence all threads, and undo the filters that they add meanwhile.
    """
    filters: Any = warnings.filters
    own = "ignore", _InThisThread(pattern), Warning, None, 0
    filters.insert(0, own)
    try:
        yield
    finally:
        with suppress(ValueError):  # somebody has reset the filters
            filters.remove(own)
