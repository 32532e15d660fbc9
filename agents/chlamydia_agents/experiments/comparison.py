"""Running an experiment, so that an interruption loses only the runs under way."""

import itertools
from collections.abc import Collection
from functools import partial
from pathlib import Path

from chlamydia_agents.diagnostics.critic import check_critic_size
from chlamydia_agents.experiments.executors import Execute, executor_for
from chlamydia_agents.experiments.experiment import Experiment
from chlamydia_agents.experiments.results import Results
from chlamydia_agents.experiments.run_queue import RunQueue
from chlamydia_agents.runs.folders import place_of
from chlamydia_agents.runs.missing_runs import missing_runs
from chlamydia_agents.runs.store import RunStore
from chlamydia_agents.runs.training_run import RunSpec
from chlamydia_agents.training.execution import execute, warn_without_critic_figures
from chlamydia_agents.training.stopping import stop_message
from chlamydia_env.support.files import PathLike, check_writable
from chlamydia_env.support.progress import progress_bar, shows_bar
from chlamydia_env.support.signals import interruptible

NOTHING_LOST = "nothing was trained, and nothing is lost"


@interruptible()
def compare(
    experiment: Experiment | PathLike,
    out: PathLike,
    *,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
    tensorboard: PathLike | None = None,
    critic: bool = False,
) -> Results:
    """Train the runs that a folder lacks, and return them with those that it held.

    A run that fails is listed in `failures` and tried again next time. Calls on the same folder
    share the work.

    Args:
        experiment: An `Experiment`, or the path of its TOML file.
        out: The folder.
        workers: How many runs train at a time. By default, one for each core.
        cluster: The address of a Dask scheduler to run on.
        progress: By default a bar in a terminal, and otherwise a line as each run ends.
        tensorboard: A folder to log to, with the exact regret at each checkpoint.
        critic: Also record the critic's bias and error at each checkpoint, which takes longer.

    Returns:
        The runs and failures of the experiment, and all others that the folder held before.

    Raises:
        ValueError: Before anything trains, if the experiment is not valid, or the folder holds one
            of its runs with other settings.

    Examples:
        >>> small = {"scenario": "threshold", "capacity": 20}
        >>> experiment = Experiment(["learned-model"], [small], seeds=2, steps=2000)
        >>> len(compare(experiment, "runs/pair").runs)
        2
    """
    with stop_message(lambda: NOTHING_LOST):
        if not isinstance(experiment, Experiment):
            experiment = Experiment.from_toml(experiment)
        specs = experiment.plan().values()
        store = RunStore(Path(out))
        if critic:
            one_on_each_scenario = {spec.scenario: spec for spec in specs}
            for spec in one_on_each_scenario.values():
                check_critic_size(spec.env_keywords())
            warn_without_critic_figures(folder.run for folder in store if folder.run)
    return train_missing(
        store,
        specs,
        partial(execute, critic=critic),
        workers=workers,
        cluster=cluster,
        progress=progress,
        tensorboard=tensorboard,
    )


def train_missing(
    store: RunStore,
    specs: Collection[RunSpec],
    execute: Execute,
    *,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
    tensorboard: PathLike | None = None,
) -> Results:
    """Train those of these runs that one folder's store lacks, and return all that it holds."""
    (root,) = store.roots
    planned = {root / place_of(spec): spec for spec in specs}
    logs = None if tensorboard is None else Path(tensorboard).absolute()
    with stop_message(lambda: NOTHING_LOST):
        missing = missing_runs(store, planned)
    queue = RunQueue(store, missing, execute, logs)
    finished_before = len(planned) - len(missing)

    def what_is_kept() -> str:
        return (
            f"{finished_before + queue.finished} of {len(planned)} runs are finished, and kept in "
            f"{root}; the same command or call goes on with the rest"
        )

    with (
        stop_message(what_is_kept),
        executor_for(list(missing.values()), workers, cluster, progress) as executor,
    ):
        check_writable(root)
        if logs:
            check_writable(logs)
        if len(missing) < 2 and cluster is None and shows_bar(progress):
            progress = False  # a single run trains in this process, under a bar of its own
        with progress_bar("runs", len(planned), progress) as report:
            report(finished_before)
            numbers = itertools.count(finished_before + 1)
            queue.run_all(executor, lambda line: report(next(numbers), line))

    listing = store.listing()
    failures = listing.failures | queue.failures
    results = Results(listing.runs, failures, listing.notices, listing.trials)
    results.own_failures = [folder for folder in planned if folder in failures]
    return results
