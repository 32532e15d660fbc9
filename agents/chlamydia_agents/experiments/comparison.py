"""Carrying out an experiment, so that an interruption loses only the runs under way."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

from chlamydia_agents.experiments.executors import executor_for
from chlamydia_agents.experiments.experiment import Experiment
from chlamydia_agents.experiments.results import Results
from chlamydia_agents.experiments.survey import Rows, left_out_notice, survey
from chlamydia_agents.experiments.work import Work
from chlamydia_agents.learners.user_code import is_users
from chlamydia_agents.runs.agent import code_change, load_unchecked
from chlamydia_agents.runs.folders import (
    matching,
    misplaced_run,
    run_folder,
    weights_problem,
    whole_run,
)
from chlamydia_agents.runs.record import RunSpec
from chlamydia_agents.training.stopping import explained_stop
from chlamydia_env.support.files import LaterFormat, PathLike, check_writable
from chlamydia_env.support.progress import shows_bar, tally


def compare(
    experiment: Experiment | PathLike,
    out: PathLike,
    *,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
    tensorboard: PathLike | None = None,
) -> Results:
    """Train the runs that a folder lacks, and return all that it then holds.

    A run that fails is listed in `failures` and tried again next time. Calls on the same folder
    share the work.

    Args:
        experiment: Or the path of its TOML file.
        out: The folder.
        workers: Runs at a time. By default, one for each core.
        cluster: The address of a Dask scheduler to run on.
        progress: By default a bar in a terminal, and otherwise a line as each run ends.
        tensorboard: A folder to log to, with the exact regret at each checkpoint.
    """

    def plan() -> dict[str, RunSpec]:
        if isinstance(experiment, Experiment):
            return experiment.plan()
        return Experiment.from_toml(experiment).plan()

    return carry_out(plan, Path(out), workers, cluster, progress, tensorboard)


def carry_out(
    plan: Callable[[], Mapping[str, RunSpec]],
    root: Path,
    workers: int | None,
    cluster: str | None,
    progress: bool | None,
    tensorboard: PathLike | None,
) -> Results:
    work = None

    def what_is_kept() -> str:
        if work is None:
            return "nothing was trained, and nothing is lost"
        return (
            f"{work.finished} of {len(planned)} runs are finished, and kept in {root}; "
            "the same command or call goes on with the rest"
        )

    with explained_stop(what_is_kept):
        planned = {root / folder: spec for folder, spec in plan().items()}
        missing = _missing(root, planned)
        with executor_for(list(missing.values()), workers, cluster, progress) as executor:
            check_writable(root)
            logs = None if tensorboard is None else Path(tensorboard).absolute()
            if logs is not None:
                check_writable(logs)
            work = Work(missing, len(planned) - len(missing), logs)
            has_own_bar = len(missing) < 2 and cluster is None and shows_bar(progress)
            with tally("runs", len(planned), work.finished, not has_own_bar and progress) as count:
                work.carry_out(executor, count)
        runs, failures, notices, trials = survey([root])
    return Results(runs, failures | work.failures, notices, trials)


def _missing(root: Path, planned: dict[Path, RunSpec]) -> dict[Path, RunSpec]:
    """The runs to train. What is wrong with the folder is said now, and not after training."""
    stored, _, notices, trials = survey([root])
    for folder in planned.keys() & trials.keys():
        raise ValueError(f"{folder} holds a trial of your own loop; give this agent another name")
    if (first := next(iter(planned.values()))).suite:
        # On the tasks that are not asked for now too, or the entry would end with no rank.
        for folder, run in stored.items():
            if (run.spec.suite, run.spec.agent) == (first.suite, first.agent):
                matching(first, folder, run.spec, ignore=("problem", "model", "seed"))
    in_place = {f: run.spec for f, run in stored.items() if f == root / run_folder(run.spec)}
    neighbours = {folder.parent: (folder, spec) for folder, spec in in_place.items()}
    rows, missing = Rows(), {}
    for folder, spec in in_place.items():
        rows.conflict(folder, spec)
    elsewhere = {root / run_folder(run.spec): f for f, run in stored.items() if f not in in_place}

    for folder, spec in planned.items():
        if folder.parent in neighbours:  # other seeds too: they would share a row
            spec = matching(spec, *neighbours[folder.parent], ignore=("seed",))
        moved = elsewhere.get(folder)
        if moved and not (stored[moved].spec.difference(spec) or weights_problem(moved)):
            continue
        if folder not in in_place and (conflict := rows.conflict(folder, spec)):
            raise ValueError(f"{conflict}; use another output folder, or another name")
        if not _is_done(folder, spec):
            missing[folder] = spec
    for parent in {folder.parent for folder in missing} & neighbours.keys():
        _require_same_policy(*neighbours[parent])
    for folder, run in stored.items():
        if folder not in in_place and (conflict := rows.conflict(folder, run.spec)):
            notices.append(left_out_notice(conflict))
    for notice in notices:
        warnings.warn(notice, stacklevel=3)
    return missing


def _require_same_policy(folder: Path, spec: RunSpec) -> None:
    """New seeds must not join those of other code. A hash misses the files that it imports."""
    if is_users(spec.settings.algorithm) and not weights_problem(folder):
        change = code_change(load_unchecked(folder))
        if change and not change.score_holds:
            raise ValueError(f"{folder}: {change.notice}, in another folder or under another name")


def _is_done(folder: Path, spec: RunSpec) -> bool:
    try:
        return not misplaced_run(folder, spec) and whole_run(folder, spec) is not None
    except (LaterFormat, OSError):  # this run's failure, and no other's
        return False
