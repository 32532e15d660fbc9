"""Running an experiment, so that an interruption loses only the runs under way."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from chlamydia_agents.diagnostics.critic import check_critic_size
from chlamydia_agents.experiments.executors import Execute, executor_for
from chlamydia_agents.experiments.experiment import Experiment
from chlamydia_agents.experiments.missing_runs import missing_runs
from chlamydia_agents.experiments.results import Results
from chlamydia_agents.experiments.run_queue import RunQueue
from chlamydia_agents.experiments.scan_runs import scan_runs
from chlamydia_agents.runs.training_run import RunSpec
from chlamydia_agents.training.execution import execute, warn_without_critic_figures
from chlamydia_agents.training.stopping import stop_message
from chlamydia_env.support.files import PathLike, check_writable
from chlamydia_env.support.progress import progress_bar, shows_bar
from chlamydia_env.support.signals import interruptible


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
    """Train the runs that a folder lacks, and return all that it then holds.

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
        All the runs and failures that the folder then holds.

    Raises:
        ValueError: Before anything trains, if the experiment is not valid, or the folder holds one
            of its runs with other settings.

    Examples:
        >>> small = {"scenario": "threshold", "capacity": 20}
        >>> experiment = Experiment(["learned-model"], [small], seeds=2, steps=2000)
        >>> len(compare(experiment, "runs/pair").runs)
        2
    """

    def plan() -> dict[str, RunSpec]:
        given = (
            experiment if isinstance(experiment, Experiment) else Experiment.from_toml(experiment)
        )
        runs = given.plan()
        for spec in {spec.scenario: spec for spec in runs.values()}.values() if critic else ():
            check_critic_size(spec.env_keywords())
        return runs

    train = partial(execute, critic=critic)
    if critic:
        warn_without_critic_figures(scan_runs([Path(out)]).runs.values())
    return run_all(plan, Path(out), workers, cluster, progress, tensorboard, train)


def run_all(
    plan: Callable[[], Mapping[str, RunSpec]],
    root: Path,
    workers: int | None,
    cluster: str | None,
    progress: bool | None,
    tensorboard: PathLike | None,
    execute: Execute,
) -> Results:
    """`plan` gives the runs by their folders. It is called where a stop is already explained."""
    queue = None

    def what_is_kept() -> str:
        if queue is None:
            return "nothing was trained, and nothing is lost"
        return (
            f"{queue.finished} of {len(planned)} runs are finished, and kept in {root}; "
            "the same command or call goes on with the rest"
        )

    with stop_message(what_is_kept):
        planned = {root / folder: spec for folder, spec in plan().items()}
        missing = missing_runs(root, planned)
        with executor_for(list(missing.values()), workers, cluster, progress) as executor:
            check_writable(root)
            logs = None if tensorboard is None else Path(tensorboard).absolute()
            if logs is not None:
                check_writable(logs)
            queue = RunQueue(missing, len(planned) - len(missing), logs, execute)
            has_own_bar = len(missing) < 2 and cluster is None and shows_bar(progress)
            with progress_bar("runs", len(planned), not has_own_bar and progress) as report:
                report(queue.finished)
                numbers = itertools.count(queue.finished + 1)
                queue.run_all(executor, lambda line: report(next(numbers), line))
        runs, failures, notices, trials = scan_runs([root])
    results = Results(runs, failures | queue.failures, notices, trials)
    results.own_failures = [folder for folder in planned if folder in results.failures]
    return results
