"""Checks on what users pass in. Every error names the value."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any


def real_number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """Return the value as a finite float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not (math.isfinite(number) and low <= number <= high):
        if high < math.inf:
            needed = f"finite and in [{low:g}, {high:g}]"
        elif low > -math.inf:
            needed = f"finite and at least {low:g}"
        else:
            needed = "finite"
        raise ValueError(f"{name} must be {needed}, got {value}")
    return number


def positive_share(name: str, value: Any) -> float:
    """Return the value as a float in (0, 1]."""
    number = real_number(name, value, -math.inf)
    if not 0 < number <= 1:
        raise ValueError(f"{name} must be in (0, 1], got {value}")
    return number


def whole_number(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """Return the value as an int in [low, high]. A float such as 1e6 counts if it is whole."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not isinstance(value, Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}")
    number = int(value) if isinstance(value, Integral) else int(float(value))
    if number < low:
        raise ValueError(f"{name} must be at least {low}, got {value}")
    if high is not None and number > high:
        raise ValueError(f"{name} must be at most {high}, got {value}")
    return number


def suggestion(word: Any, known: Collection[str]) -> str:
    """Return the end of a message about an unknown word: its likely meaning, or all the choices."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if close:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    return "choose from " + ", ".join(known)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return the value if it is among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; {suggestion(value, choices)}")
    return value


def known_keys(what: str, keys: Iterable[str], known: Collection[str]) -> None:
    """Raise an error for the first key that is not known."""
    for key in keys:
        one_of(what, key, known)
