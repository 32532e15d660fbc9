"""What one folder holds, and whether that is the run which was planned for it."""

import os
from dataclasses import replace
from itertools import count
from pathlib import Path

from chlamydia_agents.learners.user_code import is_current
from chlamydia_agents.runs.folders import Spec, place_of
from chlamydia_agents.runs.scored_run import TRIAL, ScoredRun, TrialSpec, read_trial
from chlamydia_agents.runs.training_run import ERROR, RECORD, WEIGHTS, Run, RunSpec, read_run
from chlamydia_env.support.files import LaterFormat, read_arrays
from chlamydia_env.support.user_warnings import warn

_SET_ASIDE = ".damaged-"
_ELSEWHERE = "use another output folder, or give the agent another name"
_TRAIN_AGAIN = "the command or loop that made it will set it aside and train it again"


class Occupied(ValueError):
    """A folder holds something that is neither the planned run nor damaged, so it must stay."""


class RunFolder:
    """A folder as it was when it was read. Reading changes nothing, and no bad run is an error.

    Attributes:
        run: The run that was trained here, if its record can be read.
        trial: The same for a run of a user's own loop.
        weights_problem: Why the weights of `run` cannot be loaded.
        failure: The first line of the error that its last attempt left.
        failed_at: When that error was written, in nanoseconds.
        notices: What is wrong with it, each with its remedy.
    """

    def __init__(self, path: Path, names: list[str] | None = None) -> None:
        """Read the folder. `names` are those of its files, if the caller has listed them."""
        self.path = path
        self.run: Run | None = None
        self.trial: ScoredRun | None = None
        self.weights_problem: str | None = None
        self.failure: str | None = None
        self.failed_at: int | None = None
        self.notices: list[str] = []
        self._obstacle: str | None = None  # why a record that may be sound cannot be read
        if names is None:
            names = os.listdir(path) if path.is_dir() else []  # noqa: PTH208  (names, as os.walk's)
        self._read_records(names)
        self._read_remains(names)

    def _read_records(self, names: list[str]) -> None:
        try:
            if RECORD in names:
                self.run = read_run(self.path)
                self.weights_problem = weights_problem(self.path)
            if TRIAL in names:
                self.trial = read_trial(self.path)
        except LaterFormat as error:
            self._obstacle = str(error)
            self.notices.append(f"{error}; it is left out: upgrade chlamydia-env to read it")
        except OSError as error:
            self._obstacle = str(error)
            self.notices.append(f"{error}; it is left out")
        except ValueError as error:
            self.notices.append(f"{error}; it is left out: if it is ours, {_TRAIN_AGAIN}")
        if self.weights_problem:
            self.notices.append(
                f"{self.weights_problem}; its scores count, but it cannot be loaded: {_TRAIN_AGAIN}"
            )

    def _read_remains(self, names: list[str]) -> None:
        """Note what attempts that failed, were stopped or were set aside have left behind."""
        if self.path.name.startswith("seed-") and self.run is None:
            if ERROR in names:
                self._read_failure()
            elif WEIGHTS in names and RECORD not in names:
                self.notices.append(f"{self.path} has no {RECORD}, and is left out: {_TRAIN_AGAIN}")
        if any(_SET_ASIDE in name for name in names):
            self.notices.append(self._set_aside_notice())

    def _read_failure(self) -> None:
        path = self.path / ERROR
        try:
            self.failed_at = path.stat().st_mtime_ns
            first_line = path.read_text("utf-8").partition("\n")[0]
        except (OSError, ValueError):
            first_line = ""
        self.failure = first_line or f"{self.path} failed"

    def holds(self, spec: Spec) -> bool:
        """Return whether it holds this run whole. If not, it holds nothing that is worth keeping.

        Raises:
            Occupied: If it holds another run, or one that this release cannot read.
            ValueError: If it holds this run with other settings.
        """
        if self._obstacle:
            raise Occupied(self._obstacle)
        if isinstance(spec, TrialSpec):
            return self._holds_trial(spec)
        return self._holds_run(spec)

    def _holds_run(self, spec: RunSpec) -> bool:
        if self.trial:
            raise ValueError(f"{self.path} holds a trial of your own loop; {_ELSEWHERE}")
        if self.run is None:
            return False
        stored = self.run.spec
        if place_of(stored) != place_of(spec):
            raise Occupied(
                f"{self.path} holds another run, {stored}: its {stored.difference(spec)}; "
                f"use another output folder, or move that to {place_of(stored)}"
            )
        self.require_same_settings(spec)
        return not self.weights_problem

    def _holds_trial(self, spec: TrialSpec) -> bool:
        if self.run:
            raise ValueError(f"{self.path} holds a run of chlamydia benchmark; {_ELSEWHERE}")
        if self.trial is None:
            return False
        stored = TrialSpec.of(self.trial)
        if place_of(stored) != place_of(spec):
            raise Occupied(f"{self.path} holds the trial of {stored}; move it elsewhere")
        self.require_same_settings(spec)
        return True

    def require_same_settings(self, spec: Spec, ignore: tuple[str, ...] = ()) -> None:
        """Raise a ValueError if the folder's run differs in more than the fields in `ignore`."""
        difference = None
        if isinstance(spec, TrialSpec) and self.trial:
            difference = TrialSpec.of(self.trial).difference(spec)
        elif isinstance(spec, RunSpec) and self.run:
            difference = self.run.spec.difference(self.with_stored_hash(spec), ignore)
        if difference:
            raise ValueError(
                f"{self.path} holds a run with other settings: its {difference}; {_ELSEWHERE}"
            )

    def with_stored_hash(self, spec: RunSpec) -> RunSpec:
        """Return the spec with this folder's hash of the same code, which 0.1.0 took otherwise."""
        algorithm = spec.settings.algorithm
        if self.run is None or self.run.spec.settings.algorithm != algorithm:
            return spec
        stored = self.run.spec.source_hash
        return replace(spec, source_hash=stored) if is_current(algorithm, stored) else spec

    def set_aside(self) -> None:
        """Make room for a run, and keep whatever was in its way."""
        paths = [self.path / name for name in (RECORD, WEIGHTS, TRIAL)]
        in_the_way = [path for path in paths if path.exists()]
        if not in_the_way:
            return
        number = next(n for n in count(1) if not any(self.path.glob(f"*{_SET_ASIDE}{n}")))
        for path in in_the_way:
            path.rename(f"{path}{_SET_ASIDE}{number}")
        warn(self._set_aside_notice())

    def _set_aside_notice(self) -> str:
        names = ", ".join(sorted(path.name for path in self.path.glob(f"*{_SET_ASIDE}*")))
        return (
            f"{self.path} held no complete run, so its files were set aside, as {names}, to train "
            "it again; delete those if you do not need them"
        )


def weights_problem(folder: Path) -> str | None:
    """Return why the weights in a run folder cannot be read, or None if they can."""
    try:
        read_arrays(folder / WEIGHTS)
    except FileNotFoundError:
        return f"{folder / WEIGHTS} is missing"
    except (OSError, ValueError) as error:
        return str(error)
    return None
