"""Telling what our own calls change from what the rest of the program changes meanwhile."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

Thing = TypeVar("Thing")

_REPEATS = 6
_PAUSE = 3  # times as long as the call took


def changed_by(
    call: Callable[[], object], things: Sequence[Thing], state_of: Callable[[Thing], bytes]
) -> list[Thing]:
    """Return the things that change in every repeat of the call, and not in a pause without it.

    Putting back anything else would undo the work of a logger or of a thread that trains.
    """
    suspects, seconds = list(things), 0.0
    for _ in range(_REPEATS):
        if not suspects:
            return []
        before = [state_of(thing) for thing in suspects]
        start = time.perf_counter()
        with suppress(Exception):  # the first call has reported that
            call()
        seconds = max(seconds, time.perf_counter() - start)
        pairs = zip(suspects, before, strict=True)
        suspects = [thing for thing, state in pairs if state_of(thing) != state]
    return still_in_a_pause(suspects, state_of, _PAUSE * seconds)


def still_in_a_pause(
    things: Sequence[Thing], state_of: Callable[[Thing], bytes], seconds: float = 0.05
) -> list[Thing]:
    """Return the things that do not change while we wait."""
    if not things:
        return []
    before = [state_of(thing) for thing in things]
    time.sleep(seconds)
    pairs = zip(things, before, strict=True)
    return [thing for thing, state in pairs if state_of(thing) == state]
