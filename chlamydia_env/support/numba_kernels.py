"""How every numba kernel is compiled.

Kernels release the GIL and run on Python's threads. numba's own pool is never started, because
it kills a forked child and changes torch's thread count.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
from numba.core import event

from chlamydia_env.support.progress import say

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, liberties: set[str]) -> Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": liberties}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write a cache: compile in each process
        return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Fused multiply-add is the only liberty taken: NaN and infinity keep their meaning."""
    return _compile(function, {"contract"})


def summing_kernel(function: Function) -> Function:
    """A kernel that may also reorder its sum, which lets it vectorise."""
    return _compile(function, {"contract", "reassoc"})


class _Compiling(event.Listener):
    def __init__(self, announced: Any, what: str) -> None:
        self._announced, self._what, self.happened = announced, what, False

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._announced:
            say(f"compiling {self._what}, which takes up to 20 s; later calls will find it cached")
        self.happened = True

    def on_end(self, compilation: Any) -> None:
        pass


@contextmanager
def announcing_compilation(kernel: Any, what: str) -> Iterator[_Compiling]:
    """Say so if this kernel is compiled. What is yielded notes whether any compiling `happened`."""
    listener = _Compiling(kernel, what)
    with event.install_listener("numba:compile", listener):
        yield listener
