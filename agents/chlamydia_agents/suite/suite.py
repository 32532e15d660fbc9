"""The suite as a user's own training loop meets it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from chlamydia_agents.experiments.results import Results
from chlamydia_agents.learners.interface import SAMPLES, USES
from chlamydia_agents.runs.folders import place_of
from chlamydia_agents.runs.missing_runs import missing_trials
from chlamydia_agents.runs.scored_run import TrialSpec
from chlamydia_agents.runs.store import Claim, RunStore
from chlamydia_agents.suite import protocol
from chlamydia_agents.suite.leaderboard import Leaderboard
from chlamydia_agents.suite.trial import Trial
from chlamydia_env.model.stored_keywords import as_json
from chlamydia_env.support.argument_checks import one_of
from chlamydia_env.support.files import PathLike, check_writable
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
        self.track = protocol.track_of(self.name)
        self.steps = protocol.BUDGETS[self.name]
        self.tasks = protocol.TASKS
        self.tuning_tasks = protocol.TUNING_TASKS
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
        """Return the unfinished trials. Processes that loop over one folder share them.

        Args:
            agent: Its name on the leaderboard.
            out: The folder, for `chlamydia report`.
            settings: Its hyperparameters, as JSON. They are shown, and must stay the same.
            uses: `"samples"` alone; `"learned model"` if it knows how RBs divide; or `"model"` if
                it reads the death rate or the solution.
            tasks: Only these for now. An entry is ranked once it has all.

        Returns:
            An iterator over the trials that are neither finished nor held by another process.

        Raises:
            ValueError: If the folder holds trials of this agent with other settings.
        """
        if not isinstance(agent, str) or not agent.strip():
            raise ValueError(f"agent must be a name for the leaderboard, got {agent!r}")
        hyperparameters = as_json("settings", dict(settings or {}))
        uses = one_of("uses", uses, USES)
        specs = [
            TrialSpec(self.name, agent, task, seed, hyperparameters, uses)
            for task, seed in product(protocol.chosen_tasks(tasks), self.seeds)
        ]
        check_writable(out)
        store = RunStore(Path(out))
        planned = {Path(out, place_of(spec)): spec for spec in specs}
        return _claimed_trials(store, missing_trials(store, planned))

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


def _claimed_trials(store: RunStore, missing: Mapping[Path, TrialSpec]) -> Iterator[Trial]:
    """Yield each trial that no other process has taken, and hold its lock meanwhile."""
    with store:
        for folder, spec in missing.items():
            claim = store.claim(folder, spec)
            if claim is Claim.BUSY:
                say(f"leaving {spec.scenario}, seed {spec.seed}, to the process that has it")
            elif claim is Claim.OURS:
                trial = Trial(spec, folder)
                yield trial
                store.release(folder)
                if trial.steps_taken and not trial.is_finished:
                    warn(f"{trial} took steps, but finish() was not called")
