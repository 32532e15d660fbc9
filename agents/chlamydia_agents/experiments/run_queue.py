"""Training the missing runs of a folder, beside other commands that may be doing the same."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from chlamydia_agents.experiments.executors import Execute, Executor, Failure, Job, Outcome
from chlamydia_agents.runs.folders import complete_run, lock_of, misplaced_run, set_aside, try_lock
from chlamydia_agents.runs.training_run import ERROR, RunSpec
from chlamydia_agents.training.tensorboard import log_folder
from chlamydia_env.support.files import write_text
from chlamydia_env.support.progress import say


class RunQueue:
    """The missing runs. Each is locked while it trains, so that no other command does it too."""

    def __init__(
        self, missing: dict[Path, RunSpec], finished: int, logs: Path | None, execute: Execute
    ) -> None:
        self._specs, self._waiting, self._logs = missing, list(missing), logs
        self._execute = execute
        self._locks: dict[Path, Any] = {}
        self._old_errors = {folder: _error_stamp(folder) for folder in missing}
        self.finished = finished
        self.failures: dict[Path, str] = {}

    def run_all(self, executor: Executor, count: Callable[[str], None]) -> None:
        has_said = False
        try:
            while self._waiting:
                for folder, outcome in executor.run(self._claimed(count)):
                    count(self._store(folder, outcome))
                    self._locks.pop(folder).release()
                if self._waiting:
                    if not has_said:
                        say(f"waiting for another command, which is training {self._waiting[0]}")
                    has_said = True
                    time.sleep(0.5)
        finally:
            for lock in self._locks.values():
                lock.release()

    def _claimed(self, count: Callable[[str], None]) -> Iterator[tuple[Path, Job]]:
        for folder in list(self._waiting):
            spec = self._specs[folder]
            try:
                lock = lock_of(folder)
                if not try_lock(lock):
                    continue
                self._locks[folder] = lock
                line = self._settled(folder)
            except (ValueError, FileExistsError, NotADirectoryError, PermissionError) as error:
                line = self._failed(folder, str(error))
            self._waiting.remove(folder)
            if line is None:
                yield (
                    folder,
                    Job(spec, self._logs and log_folder(self._logs, folder), self._execute),
                )
                continue
            if folder in self._locks:
                self._locks.pop(folder).release()
            count(line)

    def _settled(self, folder: Path) -> str | None:
        """What another command made of this run meanwhile. If nothing, the folder is made ready."""
        remedy = misplaced_run(folder, self._specs[folder])
        if remedy:
            return self._failed(folder, remedy)
        run = complete_run(folder, self._specs[folder])
        if run:
            self.finished += 1
            return f"{_name(run.spec)}: {run.regret_in_words}, by another command"
        if _error_stamp(folder) != self._old_errors[folder]:
            return self._failed(folder, "it failed in another command")
        set_aside(folder)
        return None

    def _store(self, folder: Path, outcome: Outcome) -> str:
        if isinstance(outcome, Failure):
            line = self._failed(folder, outcome.cause)
            write_text(folder / ERROR, f"{self.failures[folder]}\n\n{outcome.details}")
            return line
        run, weights = outcome
        run.save(folder, weights)
        self.finished += 1
        return f"{_name(run.spec)}: {run.regret_in_words}, in {run.seconds:.0f} s"

    def _failed(self, folder: Path, cause: str) -> str:
        self.failures[folder] = f"{_name(self._specs[folder])}: {cause}"
        return f"failed: {self.failures[folder]}"


def _name(spec: RunSpec) -> str:
    return f"{spec.agent} on {spec.scenario}, seed {spec.seed}"


def _error_stamp(folder: Path) -> int | None:
    return (folder / ERROR).stat().st_mtime_ns if (folder / ERROR).is_file() else None
