"""Telling whoever asks that an env was made, also deep inside somebody else's code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_hooks: list[Callable[[Any], None]] = []


@contextmanager
def on_creation(hook: Callable[[Any], None]) -> Iterator[None]:
    """Call the hook with each `ChlamydiaEnv` and `EpisodeBatch` that is made in this block."""
    _hooks.append(hook)
    try:
        yield
    finally:
        _hooks.remove(hook)


def run_creation_hook(env: Any) -> None:
    if _hooks:
        _hooks[-1](env)
