"""How every numba kernel is compiled.

Kernels release the GIL and run on Python's threads. numba's own pool is never started, because
it kills a forked child and changes torch's thread count.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# "contract" allows fused multiply-add and nothing else: NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write a cache: compile in each process
        return numba.njit(**_OPTIONS)(function)
