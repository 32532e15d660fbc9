"""What a user is told while the solver works: that it is compiling, and how long it will take."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from chlamydia_baselines.exact.backup.state_tables import check_size
from chlamydia_baselines.exact.backward_induction import solve_groups
from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.numba_kernels import announcing_compilation, first_calls
from chlamydia_env.support.progress import progress_bar, say, shows_bar

_QUIET_SECONDS = 2.0  # seconds; a solve that is over by then says nothing
_LONG = 3.0  # seconds left from which they are reported


class TimeLeft:
    """Fits the blocks' times as a cost for each state, plus one for each state and successor.

    The first is Newton's method. The second is the interval search, which grows as it goes on.
    """

    def __init__(self, capacity: int) -> None:
        n = np.arange(capacity, -1, -1.0)
        reach = np.minimum(n, capacity - n)
        work = np.column_stack([n, reach * (n - reach / 2)])
        self._work = np.cumsum(work / work.sum(axis=0).clip(1), axis=0)[::-1]  # done, by diagonal
        self._last = self._work[-1]
        self._blocks: list[tuple[float, ...]] = []

    def note(self, low: int, seconds: float) -> None:
        self._blocks.append((*(self._work[low] - self._last), seconds))
        self._last = self._work[low]

    def seconds(self) -> float:
        blocks, left = np.array(self._blocks), self._work[0] - self._last
        costs = np.linalg.lstsq(blocks[:, :2], blocks[:, 2])[0]
        if costs.min() < 0:  # SciPy's nnls would do this, and its import costs 20 MB
            kept = blocks[:, :2] * (costs > 0)
            costs = np.linalg.lstsq(kept, blocks[:, 2])[0]
        return float(costs @ left)


@contextmanager
def solver_progress(model: DeathModel, progress: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the lowest diagonal done."""
    capacity = 2 if model.timed else model.capacity  # a closed form takes no time
    check_size(capacity)
    estimate, announced = TimeLeft(capacity), None if progress is False else solve_groups
    last, spent, next_report, compiled = time.monotonic(), 0.0, _QUIET_SECONDS, first_calls()
    bar: Callable[[float], None] | None = None

    def report(low: int) -> None:
        nonlocal last, spent, next_report, bar, compiled
        seconds, last = time.monotonic() - last, time.monotonic()
        if compiled != first_calls() or progress is False:  # that time says nothing about the rest
            compiled = first_calls()
            return
        estimate.note(low, seconds)
        spent += seconds
        if progress and not bar:
            bar = stack.enter_context(progress_bar("solving", 1.0, True))
        if spent < next_report and not bar:
            return
        left = estimate.seconds()
        if not bar and left > _LONG and shows_bar(progress):
            bar = stack.enter_context(progress_bar("solving", 1.0, True))
        if bar:
            bar(spent / max(spent + left, 1e-9))
        elif left > _LONG:
            say(f"solving: about {_in_words(left)} left")
            next_report = spent + min(spent, 300)

    with ExitStack() as stack, announcing_compilation(announced, "the solver"):
        yield report


def _in_words(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
