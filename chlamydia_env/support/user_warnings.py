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
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class _InThisThread:
    """Passes for the pattern of a warning filter."""

    def __init__(self, pattern: str) -> None:
        self.pattern, self._thread = pattern, threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self._thread and bool(re.match(self.pattern, text))


@contextmanager
def ignoring_warnings(pattern: str = "") -> Iterator[None]:
    """`catch_warnings` would silence all threads, and undo the filters that they add meanwhile."""
    filters: Any = warnings.filters
    own = "ignore", _InThisThread(pattern), Warning, None, 0
    filters.insert(0, own)
    try:
        yield
    finally:
        with suppress(ValueError):  # somebody has reset the filters
            filters.remove(own)
