"""Which planned runs a store still lacks. What is wrong with it is said before any training."""

from collections.abc import Mapping
from pathlib import Path

from chlamydia_agents.runs.agent import code_change, load_unchecked
from chlamydia_agents.runs.conflicts import CompatibleRuns
from chlamydia_agents.runs.folders import place_of
from chlamydia_agents.runs.run_folder import Occupied, RunFolder
from chlamydia_agents.runs.scored_run import TrialSpec
from chlamydia_agents.runs.store import RunStore
from chlamydia_agents.runs.training_run import RunSpec
from chlamydia_env.support.user_warnings import warn


def missing_runs(store: RunStore, planned: Mapping[Path, RunSpec]) -> dict[Path, RunSpec]:
    """Return the planned runs that are yet to be trained, and warn of what is left out.

    Raises:
        ValueError: If a planned run could not stand in one table with those that are stored.
    """
    listing = store.listing()
    stored = {path: run.spec for path, run in listing.runs.items()}
    in_place = {path: spec for path, spec in stored.items() if store.is_in_place(path, spec)}
    moved = {place_of(spec): path for path, spec in stored.items() if path not in in_place}
    other_seed = {path.parent: store[path] for path in in_place}
    _require_one_setting_an_entry(store, planned, stored)

    compatible = CompatibleRuns()
    for path, spec in in_place.items():
        compatible.add(path, spec)
    missing = {}
    for path, spec in planned.items():
        sibling = other_seed.get(path.parent)
        if sibling:
            sibling.require_same_settings(spec, ignore=("seed",))
            spec = sibling.with_stored_hash(spec)
        moved_to = moved.get(place_of(spec))
        if moved_to and _is_same_run(store[moved_to], spec):
            continue
        if path not in in_place:
            conflict = compatible.add(path, spec)
            if conflict:
                raise ValueError(f"{conflict.text}; use another output folder, or another name")
        if not _is_finished(store[path], spec):
            missing[path] = spec

    for parent in {path.parent for path in missing} & other_seed.keys():
        _require_same_policy(other_seed[parent])
    for notice in listing.notices:
        warn(notice)
    for path in moved.values():
        conflict = compatible.add(path, stored[path])
        if conflict:
            warn(conflict.notice())
    return missing


def missing_trials(store: RunStore, planned: Mapping[Path, TrialSpec]) -> dict[Path, TrialSpec]:
    """Return those trials of one entry that are not finished, in their folders or in others.

    Raises:
        ValueError: If a folder holds another run, or the entry has trials with other settings.
    """
    missing = {path: spec for path, spec in planned.items() if not store[path].holds(spec)}
    first = next(iter(planned.values()))
    finished = set()
    for folder in store:
        trial = folder.trial
        if trial and (trial.suite, trial.agent) == (first.suite, first.agent):
            folder.require_same_settings(first)
            finished.add(place_of(TrialSpec.of(trial)))
    return {path: spec for path, spec in missing.items() if place_of(spec) not in finished}


def _require_one_setting_an_entry(
    store: RunStore, planned: Mapping[Path, RunSpec], stored: Mapping[Path, RunSpec]
) -> None:
    """Check an entry of the suite on all its tasks, planned or not, or it would lose its rank."""
    entries = {(spec.suite, spec.agent): spec for spec in planned.values()}
    for path, spec in stored.items():
        entry = entries.get((spec.suite, spec.agent))
        if entry and entry.suite:
            store[path].require_same_settings(entry, ignore=("problem", "model", "seed"))


def _is_same_run(folder: RunFolder, spec: RunSpec) -> bool:
    if folder.run is None or folder.weights_problem:
        return False
    return folder.run.spec.difference(spec) is None


def _is_finished(folder: RunFolder, spec: RunSpec) -> bool:
    try:
        return folder.holds(spec)
    except Occupied:  # this run will fail when its turn comes, and stop no other
        return False


def _require_same_policy(folder: RunFolder) -> None:
    """Keep new seeds from joining those of other code. A hash misses the files that it imports."""
    if folder.run and folder.run.spec.algorithm.is_users_code and not folder.weights_problem:
        change = code_change(load_unchecked(folder.path))
        if change and not change.score_holds:
            raise ValueError(f"{folder.path}: {change.notice}")
