"""How every numba kernel is compiled.

Kernels release the GIL and run on Python's threads. numba's own pool is never started, because
it kills a forked child and changes torch's thread count.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from chlamydia_env.support.progress import say

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken: NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_LONGEST_WAIT = 120  # seconds, after which the process that holds the lock counts as stuck
_announced: set[str] = set()


def kernel(function: Function) -> Function:
    """A compiled function that Python calls. It is cached on disk."""
    options = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write a cache: compile in each process
        return numba.njit(**options)(function)
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        lock = Path(dispatcher.stats.cache_path, f"{function.__name__}.lock")
        dispatcher.compile = _one_process_at_a_time(dispatcher.compile, lock)
    return dispatcher


def inner_kernel(function: Function) -> Function:
    """A function that is compiled into the kernels that call it. Python runs it uncompiled."""
    return register_jitable(**_OPTIONS)(function)


def summing_kernel(function: Function) -> Function:
    """An inner kernel that may also reorder its sum, which lets it vectorise."""
    return register_jitable(**_OPTIONS | {"fastmath": {"contract", "reassoc"}})(function)


def _one_process_at_a_time(load_or_compile: Callable[..., Any], lock: Path) -> Callable[..., Any]:
    """Of workers that start together, one compiles, and the others then load what it cached."""

    @wraps(load_or_compile)
    def locked(signature: Any) -> Any:
        from filelock import FileLock

        with global_compiler_lock, ExitStack() as stack:  # always in this order
            with suppress(OSError, NotImplementedError):  # without a lock, each one compiles
                stack.enter_context(FileLock(lock, timeout=_LONGEST_WAIT))
            if gc.isenabled():  # it would spend a tenth of the time on the compiler's objects
                gc.disable()
                stack.callback(gc.enable)
            return load_or_compile(signature)

    return locked


class _Compiling(event.Listener):
    def __init__(self, announced: Any, what: str) -> None:
        self._announced, self._what, self.happened = announced, what, False

    def on_start(self, compilation: Any) -> None:
        is_own = compilation.data and compilation.data["dispatcher"] is self._announced
        if is_own and self._what not in _announced:
            _announced.add(self._what)  # a kernel may be compiled for several kinds of argument
            say(f"compiling {self._what}, which takes up to 20 s; later calls will find it cached")
        self.happened = True

    def on_end(self, compilation: Any) -> None:
        pass


@contextmanager
def announcing_compilation(kernel: Any, what: str) -> Iterator[_Compiling]:
    """Say so if this kernel is compiled. What is yielded notes whether any compiling `happened`."""
    listener = _Compiling(kernel, what)
    with (
        event.install_listener("numba:compile", listener),
        event.install_listener("numba:compiler_lock", listener),  # also held to wait and to load
    ):
        yield listener
