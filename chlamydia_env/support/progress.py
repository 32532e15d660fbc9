"""A progress bar on standard error, which leaves standard output to the results."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_QUIET_SECONDS = 3.0


def shows_bar(show: bool | None) -> bool:
    return sys.stderr.isatty() if show is None else show


@contextmanager
def progress_bar(
    label: str, total: float, show: bool | None = None
) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the amount done. By default the bar shows in a terminal."""
    if not shows_bar(show):
        yield lambda done: None
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda done: bar.update(task, completed=done)
        bar.update(task, completed=total)


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextmanager
def progress_counter(
    label: str, total: int, done: int, show: bool | None
) -> Iterator[Callable[[str], None]]:
    """Yields a function to call as each item ends. Without a terminal it prints the item's line."""
    with progress_bar(label, total, show) as bar:

        def count(line: str) -> None:
            nonlocal done
            done += 1
            bar(done)
            if show is None and not shows_bar(show):
                say(f"[{done}/{total}] {line}")

        bar(done)
        yield count


@contextmanager
def progress_if_slow(label: str, show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. Work that is soon over says nothing."""
    start, bar, next_line = time.monotonic(), None, 0.0

    def report(share: float) -> None:
        nonlocal bar, next_line
        seconds = time.monotonic() - start
        if show is False or (show is None and seconds < _QUIET_SECONDS):
            return
        if shows_bar(show):
            bar = bar or stack.enter_context(progress_bar(label, 1.0, True))
            bar(share)
        elif seconds >= next_line:
            say(f"{label}: {share:.0%}")
            next_line = 2 * seconds

    with ExitStack() as stack:
        yield report
