"""The names of folders, and the locks that keep two commands from writing to one."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from chlamydia_agents.runs.scored_run import TrialSpec
from chlamydia_agents.runs.training_run import RunSpec
from chlamydia_env.support.progress import say

if TYPE_CHECKING:
    from filelock import BaseFileLock

Spec = RunSpec | TrialSpec


def slug(name: str) -> str:
    """Return a file name for any text. No two texts get the same, whatever the file system."""
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:48]
    if plain == name and name:
        return name
    return f"{plain or 'x'}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def place_of(spec: Spec) -> str:
    """Return the folder that a run gets within its experiment's."""
    place = f"{slug(spec.scenario)}/{slug(spec.agent)}/seed-{spec.seed}"
    return f"{slug(spec.suite)}/{place}" if spec.suite else place


def take_lock(folder: Path, wait: bool, shared_in_process: bool = False) -> "BaseFileLock | None":
    """Return the folder's lock, or None if another holds it and `wait` is false.

    The system frees a lock when its process ends, however that comes about.
    """
    from filelock import FileLock

    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", thread_local=False, is_singleton=shared_in_process)
    try:
        lock.acquire(blocking=False)
    except TimeoutError:
        if not wait:
            return None
        say(f"waiting for another command, which is at work in {folder}")
        lock.acquire()
    return lock


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock, after waiting for it if need be."""
    lock = take_lock(folder, wait=True)
    assert lock is not None
    try:
        yield
    finally:
        lock.release()
