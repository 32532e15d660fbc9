"""Training the missing runs of a store, beside other commands that may be doing the same."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

from chlamydia_agents.experiments.executors import Execute, Executor, Failure, Job, Outcome
from chlamydia_agents.runs.store import Claim, RunStore
from chlamydia_agents.runs.training_run import RunSpec
from chlamydia_agents.training.tensorboard import log_folder
from chlamydia_env.support.progress import say

Count = Callable[[str], None]  # it is called with a line about each run that has come to an end
_POLL_SECONDS = 0.5


class RunQueue:
    """The missing runs. Each is claimed while it trains, so that no other command does it too.

    Attributes:
        finished: How many of them are finished, here or by another command.
        failures: Why each one that failed did so, by its folder.
    """

    def __init__(
        self, store: RunStore, missing: dict[Path, RunSpec], execute: Execute, logs: Path | None
    ) -> None:
        self.finished = 0
        self.failures: dict[Path, str] = {}
        self._store = store
        self._specs = missing
        self._waiting = list(missing)
        self._execute = execute
        self._logs = logs

    def run_all(self, executor: Executor, count: Count) -> None:
        """Train the runs, and wait for those that other commands have claimed."""
        with self._store:
            self._run_free_ones(executor, count)
            if self._waiting:
                say(f"waiting for another command, which is training {self._waiting[0]}")
            while self._waiting:
                time.sleep(_POLL_SECONDS)
                self._run_free_ones(executor, count)

    def _run_free_ones(self, executor: Executor, count: Count) -> None:
        for folder, outcome in executor.run(self._claimed_jobs(count)):
            count(self._save(folder, outcome))

    def _claimed_jobs(self, count: Count) -> Iterator[tuple[Path, Job]]:
        """Yield a job for each waiting run that no other command has claimed or settled."""
        for folder in list(self._waiting):
            spec = self._specs[folder]
            try:
                claim = self._store.claim(folder, spec)
            except (ValueError, FileExistsError, NotADirectoryError, PermissionError) as error:
                self._waiting.remove(folder)
                count(self._note_failure(folder, str(error)))
                continue
            if claim is Claim.BUSY:
                continue
            self._waiting.remove(folder)
            if claim is Claim.FINISHED:
                self.finished += 1
                count(f"{spec}: finished by another command")
            else:
                logs = log_folder(self._logs, folder) if self._logs else None
                yield folder, Job(spec, logs, self._execute)

    def _save(self, folder: Path, outcome: Outcome) -> str:
        """Store what came of a run, and return a line about it."""
        if isinstance(outcome, Failure):
            line = self._note_failure(folder, outcome.cause)
            self._store.save_failure(folder, f"{self.failures[folder]}\n\n{outcome.details}")
            return line
        run, weights = outcome
        self._store.save(folder, run, weights)
        self.finished += 1
        return f"{run.spec}: {run.regret_in_words}, in {run.seconds:.0f} s"

    def _note_failure(self, folder: Path, cause: str) -> str:
        self.failures[folder] = f"{self._specs[folder]}: {cause}"
        return f"failed: {self.failures[folder]}"
