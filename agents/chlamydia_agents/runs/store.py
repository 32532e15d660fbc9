"""The one store of runs, through which `train`, `compare`, `benchmark` and trials all go.

A store scans its folders once, when it is made. After that it reads a single folder again only when
it has locked that, or has written to it.
"""

import os
from collections.abc import Iterator
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from chlamydia_agents.runs.conflicts import CompatibleRuns
from chlamydia_agents.runs.folders import Spec, place_of, take_lock
from chlamydia_agents.runs.run_folder import RunFolder
from chlamydia_agents.runs.scored_run import ScoredRun, TrialSpec
from chlamydia_agents.runs.training_run import ERROR, Run, Weights
from chlamydia_env.support.files import write_text

if TYPE_CHECKING:
    from filelock import BaseFileLock


class Claim(Enum):
    """What came of asking for a run's folder."""

    OURS = auto()  # it is locked and empty, until it is released
    FINISHED = auto()  # it holds the run already
    BUSY = auto()  # another process is at work in it


class Listing(NamedTuple):
    """What a store holds, by folder. `trials` are the runs of users' own loops."""

    runs: dict[Path, Run]
    failures: dict[Path, str]
    notices: list[str]
    trials: dict[Path, ScoredRun]


class RunStore:
    """The runs in some folders and below them. As a context, it releases its locks at the end."""

    def __init__(self, *roots: Path) -> None:
        self.roots = roots
        # By real path, since links or the roots may lead to one folder twice.
        self._folders: dict[Path, RunFolder] = {}
        self._locks: dict[Path, BaseFileLock] = {}
        for root in roots:
            self._scan(root)

    def _scan(self, root: Path) -> None:
        for name, inner, files in os.walk(root, followlinks=True):
            path = Path(name)
            real_path = path.resolve()
            if real_path in self._folders:
                inner.clear()
                continue
            # A folder is known by its own path, rather than by a link beside it.
            inner.sort(key=lambda child: ((path / child).is_symlink(), child))
            self._folders[real_path] = RunFolder(path, files)

    def __iter__(self) -> Iterator[RunFolder]:
        return iter(list(self._folders.values()))

    def __getitem__(self, path: Path) -> RunFolder:
        """Return what a folder held when it was last read. One that is new is read now."""
        return self._folders.get(path.resolve()) or self._read(path)

    def _read(self, path: Path) -> RunFolder:
        folder = self._folders[path.resolve()] = RunFolder(path)
        return folder

    def is_in_place(self, path: Path, spec: Spec) -> bool:
        """Return whether this is the folder that the run is given, and not one it was moved to."""
        return any(path == root / place_of(spec) for root in self.roots)

    def listing(self) -> Listing:
        """Return all that the store holds. Of two runs that conflict, one is left out."""
        notices = [notice for folder in self for notice in folder.notices]
        failures = {folder.path: folder.failure for folder in self if folder.failure}
        trials = {folder.path: folder.trial for folder in self if folder.trial}
        runs = {folder.path: folder.run for folder in self if folder.run}

        def precedence(path: Path) -> int:
            return 0 if self.is_in_place(path, runs[path].spec) else len(path.parts)

        compatible = CompatibleRuns()
        for path in sorted(runs, key=precedence):
            conflict = compatible.add(path, runs[path].spec)
            if conflict:
                notices.append(conflict.notice())
                del runs[path]
        return Listing(dict(sorted(runs.items())), failures, notices, dict(sorted(trials.items())))

    def claim(self, path: Path, spec: Spec, wait: bool = False) -> Claim:
        """Lock a run's folder, check it again, and set aside whatever is damaged in it.

        Raises:
            ValueError: If it holds another run, or if this one has meanwhile failed elsewhere.
        """
        last_failure = self[path].failed_at
        # A notebook may still hold the loop over trials that it broke out of, and so its lock.
        lock = take_lock(path, wait, shared_in_process=isinstance(spec, TrialSpec))
        if lock is None:
            return Claim.BUSY
        self._locks[path] = lock
        try:
            folder = self._read(path)
            if folder.holds(spec):
                self.release(path)
                return Claim.FINISHED
            if folder.failed_at not in (None, last_failure):
                raise ValueError(f"it failed in another command, which left {path / ERROR}")
            folder.set_aside()
        except BaseException:
            self.release(path)
            raise
        return Claim.OURS

    def save(self, path: Path, run: Run, weights: Weights) -> None:
        """Store a run in the folder that was claimed for it, and release that."""
        run.save(path, weights)
        self._read(path)
        self.release(path)

    def save_failure(self, path: Path, text: str) -> None:
        """Store why a run failed in the folder that was claimed for it, and release that."""
        write_text(path / ERROR, text)
        self._read(path)
        self.release(path)

    def release(self, path: Path) -> None:
        self._locks.pop(path).release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for path in list(self._locks):
            self.release(path)
