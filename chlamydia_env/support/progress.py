"""Progress on standard error, which leaves standard output to the results.

`show` is a user's `progress`: True for a bar, False for silence, and None for a bar in a terminal.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

_QUIET_SECONDS = 3.0


class Report(Protocol):
    def __call__(self, done: float, line: str = "", /) -> None:
        """Note how much is done. Without a terminal for the bar, print the line instead."""


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def shows_bar(show: bool | None) -> bool:
    return sys.stderr.isatty() if show is None else show


@contextmanager
def progress_bar(label: str, total: float, show: bool | None = None) -> Iterator[Report]:
    """Show a bar from the start, for work that is known to be long."""

    def print_line(done: float, line: str = "") -> None:
        if line and show is None:
            say(f"[{done}/{total}] {line}")

    if not shows_bar(show):
        yield print_line
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda done, line="": bar.update(task, completed=done)
        bar.update(task, completed=total)


@contextmanager
def progress_if_slow(label: str, show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. By default, quick work says nothing.

    Without a terminal, it prints the share each time that the time spent has doubled.
    """
    start: float | None = None
    bar: Report | None = None
    next_line = 0.0

    def report(share: float) -> None:
        nonlocal start, bar, next_line
        if start is None:  # compiling comes before the first report, and says nothing of the rest
            start = time.monotonic()
        seconds = time.monotonic() - start
        if show is False or (show is None and seconds < _QUIET_SECONDS):
            return
        if shows_bar(show):
            if bar is None:
                bar = stack.enter_context(progress_bar(label, 1.0, True))
            bar(share)
        elif seconds >= next_line:
            say(f"{label}: {share:.0%}")
            next_line = 2 * seconds

    with ExitStack() as stack:
        yield report
