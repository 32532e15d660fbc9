"""Which planned runs a folder still lacks. What is wrong with it is said before any training."""

from pathlib import Path

from chlamydia_agents.experiments.scan_runs import RunIndex, scan_runs
from chlamydia_agents.runs.agent import code_change, load_unchecked
from chlamydia_agents.runs.folders import (
    complete_run,
    misplaced_run,
    run_folder,
    weights_problem,
    with_stored_settings,
)
from chlamydia_agents.runs.training_run import RunSpec
from chlamydia_env.support.files import LaterFormat
from chlamydia_env.support.user_warnings import warn


def missing_runs(root: Path, planned: dict[Path, RunSpec]) -> dict[Path, RunSpec]:
    stored, _, notices, trials = scan_runs([root])
    for folder in planned.keys() & trials.keys():
        raise ValueError(f"{folder} holds a trial of your own loop; give this agent another name")

    # A stored run is either in the folder that we would give it, or a user has moved it.
    in_place = {f: run.spec for f, run in stored.items() if f == root / run_folder(run.spec)}
    moved = {f: run.spec for f, run in stored.items() if f not in in_place}
    moved_to = {root / run_folder(spec): folder for folder, spec in moved.items()}
    other_seed = {folder.parent: (folder, spec) for folder, spec in in_place.items()}
    index, missing = RunIndex(), {}
    for folder, spec in in_place.items():
        index.add(folder, spec)

    for folder, spec in planned.items():
        if folder.parent in other_seed:
            spec = with_stored_settings(spec, *other_seed[folder.parent], ignore=("seed",))
        if folder in moved_to and _is_same_run(spec, moved_to[folder], moved):
            continue
        conflict = None if folder in in_place else index.add(folder, spec)
        if conflict:
            raise ValueError(f"{conflict.text}; use another output folder, or another name")
        if not _is_done(folder, spec):
            missing[folder] = spec

    for parent in {folder.parent for folder in missing} & other_seed.keys():
        _require_same_policy(*other_seed[parent])
    conflicts = [index.add(folder, spec) for folder, spec in moved.items()]
    for notice in notices + [conflict.notice() for conflict in conflicts if conflict]:
        warn(notice)
    return missing


def _is_same_run(spec: RunSpec, folder: Path, moved: dict[Path, RunSpec]) -> bool:
    return not (moved[folder].difference(spec) or weights_problem(folder))


def _require_same_policy(folder: Path, spec: RunSpec) -> None:
    """New seeds must not join those of other code. A hash misses the files that it imports."""
    if spec.algorithm.is_users_code and not weights_problem(folder):
        change = code_change(load_unchecked(folder))
        if change and not change.score_holds:
            raise ValueError(f"{folder}: {change.notice}, in another folder or under another name")


def _is_done(folder: Path, spec: RunSpec) -> bool:
    try:
        return not misplaced_run(folder, spec) and complete_run(folder, spec) is not None
    except (LaterFormat, OSError):  # this run's failure, and no other's
        return False
