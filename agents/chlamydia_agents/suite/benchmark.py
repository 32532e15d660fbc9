"""Running the suite for a preset, a Stable-Baselines3 algorithm or a `Learner`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from chlamydia_agents.experiments.comparison import NOTHING_LOST, train_missing
from chlamydia_agents.experiments.results import Results
from chlamydia_agents.runs.store import RunStore
from chlamydia_agents.runs.training_run import RunSpec
from chlamydia_agents.suite import protocol
from chlamydia_agents.suite.budgeted_runs import build_track_spec, checked_budget, execute_counted
from chlamydia_agents.training.stopping import stop_message
from chlamydia_env.support.files import PathLike
from chlamydia_env.support.signals import interruptible
from chlamydia_env.support.user_warnings import warn


@interruptible()
def benchmark(
    agent: str | type,
    track: str = "100k",
    *,
    out: PathLike,
    name: str | None = None,
    settings: Mapping[str, Any] | None = None,
    tasks: Sequence[str] | None = None,
    seeds: int = 3,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
    tensorboard: PathLike | None = None,
) -> Results:
    """Train the runs of the suite that a folder lacks. `write_report` ranks what it returns.

    Args:
        agent: As for `train`. A preset has no settings for single scenarios here, and a name
            such as `ppo` stands for the track's own preset, such as `ppo-100k`.
        track: As for `Suite`.
        out: The folder.
        name: Its name on the leaderboard. By default it is the agent's.
        settings: Changes to the agent's `AgentSettings`.
        tasks: Train only on these for now. An entry is ranked once it has all.
        seeds: As for `Suite`. An entry that has fewer gets the rest.
        workers: As for `compare`.
        cluster: As for `compare`.
        progress: As for `compare`.
        tensorboard: As for `compare`.

    Returns:
        What `compare` returns. The runs of the suite are its `suite_runs`.

    Raises:
        ValueError: If the agent or the track is unknown, or the settings would break the protocol.

    Examples:
        >>> brief = {"settings": {"steps": 10_000}, "tasks": ["threshold"]}
        >>> results = benchmark("ppo", "100k", out="runs/suite", **brief)
        >>> sorted(run.seed for run in results.suite_runs.values())
        [0, 1, 2]
    """
    with stop_message(lambda: NOTHING_LOST):
        specs = plan_entry(agent, track, name, settings or {}, tasks, seeds)
        store = RunStore(Path(out))
    if specs[0].settings.exploring_starts:
        warn(
            "exploring starts break the suite's protocol, so these runs will have no rank; "
            "to have one, set exploring_starts=0"
        )
    return train_missing(
        store,
        specs,
        execute_counted,
        workers=workers,
        cluster=cluster,
        progress=progress,
        tensorboard=tensorboard,
    )


def plan_entry(
    agent: str | type,
    track: str,
    name: str | None,
    settings: Mapping[str, Any],
    tasks: Sequence[str] | None,
    seeds: int = 3,
) -> list[RunSpec]:
    """Check every run of an entry, and return them."""
    suite = protocol.suite_name(track)
    all_seeds = protocol.first_seeds(seeds)
    agent = protocol.track_preset(agent, protocol.track_of(suite))
    specs = []
    for task in dict.fromkeys(protocol.chosen_tasks(tasks)):
        first = build_track_spec(suite, agent, {"scenario": task}, 0, settings, name=name)
        checked_budget(first)
        specs += [replace(first, seed=seed) for seed in all_seeds]
    return specs
