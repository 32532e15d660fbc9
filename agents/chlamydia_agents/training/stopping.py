"""Saying what is kept when Ctrl-C or SIGTERM stops the work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from chlamydia_env.support.progress import say
from chlamydia_env.support.signals import Terminated, raise_if_stopped, terminable


@contextmanager
def stop_message(what_is_kept: Callable[[], str]) -> Iterator[None]:
    """Let Ctrl-C and SIGTERM stop the block, and then say what is kept."""
    try:
        with terminable():
            try:
                yield
            finally:
                raise_if_stopped()
    except (KeyboardInterrupt, Terminated):
        say(f"stopped: {what_is_kept()}")
        raise
