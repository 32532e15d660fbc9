"""The suite as a user's own training loop meets it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from chlamydia_agents.experiments.results import Results
from chlamydia_agents.experiments.scan_runs import scan_runs
from chlamydia_agents.learners.interface import MODEL, SAMPLES, USES
from chlamydia_agents.runs.folders import folder_of, lock_of, set_aside, try_lock
from chlamydia_agents.runs.scored_run import TRIAL, ScoredRun, read_trial
from chlamydia_agents.runs.training_run import RECORD
from chlamydia_agents.suite import protocol
from chlamydia_agents.suite.leaderboard import Leaderboard
from chlamydia_agents.suite.trial import Trial
from chlamydia_env.model.stored_keywords import as_json
from chlamydia_env.support.argument_checks import one_of
from chlamydia_env.support.files import LaterFormat, PathLike, check_writable
from chlamydia_env.support.progress import say
from chlamydia_env.support.user_warnings import warn


class Suite:
    """A fixed benchmark: twelve tasks, one setting and one budget.

    Args:
        track: `"100k"` or `"1m"`, the env steps of a run. With its version, `"100k-v0"`.
        seeds: How many runs each task gets, with the seeds from 0 up. Three is the least.

    Attributes:
        name: The track and its version.
        steps: The budget of a run.
        tasks: The scenarios that count.
        tuning_tasks: Those to choose settings on.
        seeds: The seeds that each task is run with.

    Raises:
        ValueError: If the track is unknown, or there are fewer than three seeds.

    Examples:
        >>> suite = Suite("100k")
        >>> suite.steps, len(suite.tasks)
        (100000, 12)
    """

    def __init__(self, track: str, seeds: int = 3) -> None:
        self.name = protocol.suite_name(track)
        self.track, self.steps = protocol.track_of(self.name), protocol.BUDGETS[self.name]
        self.tasks, self.tuning_tasks = protocol.TASKS, protocol.TUNING_TASKS
        self.seeds = protocol.first_seeds(seeds)

    def trials(
        self,
        agent: str,
        out: PathLike,
        *,
        settings: Mapping[str, Any] | None = None,
        uses: str = SAMPLES,
        tasks: Sequence[str] | None = None,
    ) -> Iterator[Trial]:
        """The trials that are not yet finished. Processes that loop over one folder share them.

        Args:
            agent: Its name on the leaderboard.
            out: The folder, for `chlamydia report`.
            settings: Its hyperparameters, as JSON. They are shown, and must stay the same.
            uses: `"samples"` alone; `"learned model"` if it knows how RBs divide; or `"model"` if
                it reads the death rate or the solution.
            tasks: Only these for now. An entry is ranked once it has all.

        Returns:
            An iterator of `Trial`, with one for each task and seed.

        Raises:
            ValueError: If the folder holds trials of this agent with other settings.
        """
        if not isinstance(agent, str) or not agent.strip():
            raise ValueError(f"agent must be a name for the leaderboard, got {agent!r}")
        given = {"hyperparameters": as_json("settings", dict(settings or {}))}
        entry = {"suite": self.name, "agent": agent, "settings": given}
        entry["uses"] = one_of("uses", uses, USES)
        chosen = self.tasks if tasks is None else protocol.chosen_tasks(tasks)
        check_writable(out)
        folders = {
            (task, seed): Path(out, folder_of(task, agent, seed, self.name))
            for task, seed in product(chosen, self.seeds)
        }
        for place, folder in folders.items():
            _require_same_entry(folder, place, entry)
        done = set()
        stored = scan_runs([Path(out)]).trials  # moved ones too, as a report finds them
        for folder, run in stored.items():
            if (run.suite, run.agent) == (self.name, agent):
                _require_same_entry(folder, (run.task, run.seed), entry)
                done.add((run.task, run.seed))
        return _unfinished({place: f for place, f in folders.items() if place not in done}, entry)

    def leaderboard(self, *folders: PathLike) -> Leaderboard:
        """Rank your agents among the published ones.

        Args:
            *folders: Those that hold your runs, directly or further down.

        Returns:
            The leaderboard of this track.

        Raises:
            ValueError: If one of them is not a folder.
        """
        return Leaderboard(self.name, Results.read(*folders).suite_runs.values())

    def __repr__(self) -> str:
        more = "" if self.seeds == protocol.SEEDS else f", seeds={len(self.seeds)}"
        return f"Suite({self.name!r}{more})"


def _stored(folder: Path) -> ScoredRun | None:
    try:
        return read_trial(folder)
    except LaterFormat:
        raise
    except (FileNotFoundError, ValueError):
        return None


def _require_same_entry(folder: Path, place: tuple[str, int], entry: dict[str, Any]) -> None:
    cure = "use another output folder, or give the agent another name"
    if (folder / RECORD).exists():
        raise ValueError(f"{folder} holds a run of chlamydia benchmark; {cure}")
    run = _stored(folder)
    if not run:
        return
    if (run.suite, run.agent, run.task, run.seed) != (entry["suite"], entry["agent"], *place):
        other = f"{run.agent} on {run.task} with seed {run.seed}, of {run.suite}"
        raise ValueError(f"{folder} holds the trial of {other}; move it elsewhere")
    theirs = run.settings.get("hyperparameters")
    if theirs != entry["settings"]["hyperparameters"]:
        raise ValueError(f"{folder} holds a trial with other settings, {theirs}; {cure}")
    # `finish` itself puts `model` for `samples` when it is handed a solution.
    if run.uses != entry["uses"] and (entry["uses"], run.uses) != (SAMPLES, MODEL):
        raise ValueError(f"{folder} holds a trial with uses={run.uses!r}; {cure}")


def _unfinished(folders: Mapping[tuple[str, int], Path], entry: dict[str, Any]) -> Iterator[Trial]:
    for (task, seed), folder in folders.items():
        if _stored(folder):
            continue
        # Shared, since a notebook may still hold the loop that it broke out of.
        lock = lock_of(folder, shared_in_process=True)
        if not try_lock(lock):
            say(f"leaving {task}, seed {seed}, to the process that is at work on it")
            continue
        try:
            if not _stored(folder):
                set_aside(folder)
                trial = Trial(task, seed, folder, entry)
                yield trial
                if trial.steps_taken and not (folder / TRIAL).exists():
                    warn(f"{trial} took steps, but finish() was not called")
        finally:
            lock.release()
