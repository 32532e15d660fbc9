"""How the states of a block of diagonals are shared among threads.

Within a block, the diagonals depend on each other only through states with few RBs: those of each
diagonal's first group. One worker solves those, and builds each g on its way. The other groups are
then independent. Each state's arithmetic is the same whatever the number of threads.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.cpu_count import usable_cpus
from .maximum.action_search import new_workspace
from .maximum.diagonal import Methods, Worker, methods_in_turn
from .maximum.newton import LANES

DIAGONALS_PER_BLOCK = LANES  # j divisions go up j diagonals, and a first group has j ≤ LANES
_THREADED_FROM = 256  # on shorter diagonals, waking a thread costs more than it saves
_MAX_THREADS = 8

Job = Callable[..., None]  # takes a `Worker`, and the fields of `Methods`


class WorkerPool:
    """Runs a job on every group of a block, with the cheapest methods that settle all states."""

    def __init__(
        self, executor: ThreadPoolExecutor, threads: int, capacity: int, levels: int | None
    ) -> None:
        self._executor = executor
        self._methods = methods_in_turn(levels)
        self._gaps = np.zeros((threads, capacity))
        self._stop = np.zeros(1, np.int64)
        spaces = [new_workspace(capacity, self._stop) for _ in range(threads)]
        self._first = Worker(True, 0, 1, self._gaps[0], spaces[0])
        self._only_other = Worker(False, 1, 1, self._gaps[0], spaces[0])
        self._others = [
            Worker(False, 1 + i, threads, self._gaps[i], spaces[i]) for i in range(threads)
        ]

    def solve_block(self, job: Job, high: int, low: int) -> None:
        """Solve a block. Once some methods have failed, later blocks do not try them again."""
        while not self._try_block(job, high, low, self._methods[0]):
            del self._methods[0]

    def gaps_by_diagonal(self) -> Floats:
        """Return how far a value on each diagonal may be from the true maximum."""
        return self._gaps.max(axis=0)

    def stop(self) -> None:
        """Make the kernels that still run return early."""
        self._stop[0] = 1

    def _try_block(self, job: Job, high: int, low: int, methods: Methods) -> bool:
        gaps = self._gaps[:, low : high + 1]
        gaps[:] = 0
        job(self._first, *methods)
        if gaps.max() == np.inf:
            return False
        if high < _THREADED_FROM:
            job(self._only_other, *methods)
        else:  # this thread only waits, so that it can take Ctrl-C
            futures = [self._executor.submit(job, worker, *methods) for worker in self._others]
            for future in futures:
                future.result()
        return bool(gaps.max() < np.inf)


@contextmanager
def worker_pool(capacity: int, levels: int | None) -> Iterator[WorkerPool]:
    """Yield the workers for one solve. Their threads end with it, also after Ctrl-C."""
    threads = min(usable_cpus(), _MAX_THREADS)
    with ThreadPoolExecutor(threads) as executor:
        pool = WorkerPool(executor, threads, capacity, levels)
        try:
            yield pool
        finally:
            pool.stop()
