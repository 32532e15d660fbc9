"""The folder of one run: its name, whether it is complete, and who may write to it."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from chlamydia_agents.learners.user_code import is_current
from chlamydia_agents.runs.scored_run import TRIAL
from chlamydia_agents.runs.training_run import RECORD, WEIGHTS, Run, RunSpec, read_run
from chlamydia_env.support.files import LaterFormat, read_arrays
from chlamydia_env.support.progress import say
from chlamydia_env.support.user_warnings import warn

SET_ASIDE = ".damaged-"


def slug(name: str) -> str:
    """A file name for any text. Different texts give different names, whatever the file system."""
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:48]
    if plain == name and name:
        return name
    return f"{plain or 'x'}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def folder_of(scenario: str, agent: str, seed: int, suite: str | None = None) -> str:
    track = f"{slug(suite)}/" if suite else ""
    return f"{track}{slug(scenario)}/{slug(agent)}/seed-{seed}"


def run_folder(spec: RunSpec) -> str:
    return folder_of(spec.scenario, spec.agent, spec.seed, spec.suite)


def weights_problem(folder: Path) -> str | None:
    try:
        read_arrays(folder / WEIGHTS)
    except FileNotFoundError:
        return f"{folder / WEIGHTS} is missing"
    except (OSError, ValueError) as error:
        return str(error)
    return None


def with_stored_settings(
    spec: RunSpec, folder: Path, stored: RunSpec, ignore: tuple[str, ...] = ()
) -> RunSpec:
    """The planned run, as it goes with the stored one. Other settings are an error."""
    algorithm = spec.settings.algorithm
    if stored.settings.algorithm == algorithm and is_current(algorithm, stored.source_hash):
        spec = replace(spec, source_hash=stored.source_hash)
    difference = stored.difference(spec, ignore)
    if difference:
        raise ValueError(
            f"{folder} holds a run with other settings: its {difference}; "
            "use another output folder, or give the agent another name"
        )
    return spec


def complete_run(folder: Path, spec: RunSpec) -> Run | None:
    """The planned run, if the folder holds it undamaged."""
    try:
        run = read_run(folder)
    except LaterFormat:
        raise
    except ValueError:
        return None
    with_stored_settings(spec, folder, run.spec)
    return None if weights_problem(folder) else run


def misplaced_run(folder: Path, spec: RunSpec) -> str | None:
    """What to do, if the folder holds a run of another agent, scenario or seed."""
    try:
        place = run_folder(read_run(folder).spec)
    except ValueError:
        return None
    return (
        None if place == run_folder(spec) else f"{folder} holds another run; move that to {place}"
    )


def set_aside(folder: Path) -> None:
    """Make room for a run, and keep whatever was in its way."""
    found = [folder / name for name in (RECORD, WEIGHTS, TRIAL) if (folder / name).exists()]
    number = next(n for n in count(1) if not any(folder.glob(f"*{SET_ASIDE}{n}")))
    for path in found:
        path.rename(f"{path}{SET_ASIDE}{number}")
    if found:
        warn(set_aside_notice(folder))


def set_aside_notice(folder: Path) -> str:
    names = ", ".join(sorted(path.name for path in folder.glob(f"*{SET_ASIDE}*")))
    return (
        f"{folder} held no complete run, so its files were set aside, as {names}, to train it "
        "again; delete those if you do not need them"
    )


def lock_of(folder: Path, shared_in_process: bool = False) -> Any:
    """The system frees it when its process ends, however that comes about."""
    from filelock import FileLock

    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / ".lock", thread_local=False, is_singleton=shared_in_process)


def try_lock(lock: Any) -> bool:
    try:
        lock.acquire(blocking=False)
    except TimeoutError:
        return False
    return True


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    lock = lock_of(folder)
    if not try_lock(lock):
        say(f"waiting for another command, which is at work in {folder}")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
