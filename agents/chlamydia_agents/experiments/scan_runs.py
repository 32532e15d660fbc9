"""What some folders hold. `compare` and `report` both go by this, so they agree."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from chlamydia_agents.runs.folders import SET_ASIDE, run_folder, set_aside_notice, weights_problem
from chlamydia_agents.runs.scored_run import TRIAL, ScoredRun, read_trial
from chlamydia_agents.runs.training_run import ERROR, RECORD, WEIGHTS, Run, RunSpec, read_run
from chlamydia_env.support.files import LaterFormat

_TRAIN_AGAIN = "the compare, benchmark or train that made it will set it aside and train it again"


class FolderScan(NamedTuple):
    runs: dict[Path, Run]
    failures: dict[Path, str]
    notices: list[str]
    trials: dict[Path, ScoredRun]  # from users' own loops


class Conflict(NamedTuple):
    text: str
    is_cured_by_renaming: bool = True

    def notice(self) -> str:
        renaming = f', or rename its "agent" in {RECORD}' if self.is_cured_by_renaming else ""
        return f"{self.text}; the first is left out: move it elsewhere{renaming}"


class RunIndex:
    """Runs that can stand in one table."""

    def __init__(self) -> None:
        self._scenarios: dict[str, tuple[Path, RunSpec]] = {}
        self._seeds: dict[tuple[str | None, ...], dict[int, tuple[Path, RunSpec]]] = {}

    def conflict(self, folder: Path, spec: RunSpec) -> Conflict | None:
        """Why this run cannot join them."""
        other, first = self._scenarios.get(spec.scenario, (folder, spec))
        if first.model != spec.model:
            text = f"{folder} and {other} have different scenarios, both called {spec.scenario}"
            return Conflict(text, is_cured_by_renaming=False)
        seeds = self._seeds.get((spec.suite, spec.scenario, spec.agent), {})
        if spec.seed in seeds:
            other, _ = seeds[spec.seed]
            return Conflict(f"{folder} and {other} are the same agent, scenario and seed")
        other, first = next(iter(seeds.values()), (folder, spec))
        difference = spec.difference(first, ignore=("seed", "checkpoints"))
        if difference:
            return Conflict(f"{folder} cannot share a row with {other}: its {difference}")
        return None

    def add(self, folder: Path, spec: RunSpec) -> Conflict | None:
        """Add the run, or return why not."""
        conflict = self.conflict(folder, spec)
        if not conflict:
            self._scenarios.setdefault(spec.scenario, (folder, spec))
            seeds = self._seeds.setdefault((spec.suite, spec.scenario, spec.agent), {})
            seeds[spec.seed] = folder, spec
        return conflict


def scan_runs(roots: Iterable[Path]) -> FolderScan:
    """Every run in these folders or below them. Nothing is changed, and no bad run is an error."""
    found, index = FolderScan({}, {}, [], {}), RunIndex()
    roots = list(roots)
    folders = _folders(roots)
    records = [folder / RECORD for folder, names in folders.items() if RECORD in names]
    for folder, run in _readable(records, roots, found.notices):
        conflict = index.add(folder, run.spec)
        if conflict:
            found.notices.append(conflict.notice())
            continue
        found.runs[folder] = run
        problem = weights_problem(folder)
        if problem:
            found.notices.append(
                f"{problem}; its scores count, but it cannot be loaded: {_TRAIN_AGAIN}"
            )
    for folder, names in folders.items():
        if TRIAL in names:
            try:
                found.trials[folder] = read_trial(folder)
            except (OSError, ValueError) as error:
                found.notices.append(_unreadable(error, "the loop that made it will do it again"))
        if folder.name.startswith("seed-") and folder not in found.runs:
            if ERROR in names:
                found.failures[folder] = _first_line(folder / ERROR)
            elif WEIGHTS in names and RECORD not in names:
                found.notices.append(f"{folder} has no {RECORD}, and is left out: {_TRAIN_AGAIN}")
        if any(SET_ASIDE in name for name in names):
            found.notices.append(set_aside_notice(folder))
    return found._replace(runs=dict(sorted(found.runs.items())))


def _unreadable(error: Exception, remedy: str) -> str:
    if isinstance(error, LaterFormat):
        return f"{error}; it is left out: upgrade chlamydia-env to read it"
    return f"{error}; it is left out: if it is one of our runs, {remedy}"


def _readable(records: list[Path], roots: list[Path], notices: list[str]) -> list[tuple[Path, Run]]:
    """Of two runs that conflict the earlier counts, so those where `compare` puts them lead."""
    runs = []
    for path in records:
        try:
            runs.append((path.parent, read_run(path.parent)))
        except (OSError, ValueError) as error:
            notices.append(_unreadable(error, _TRAIN_AGAIN))

    def precedence(entry: tuple[Path, Run]) -> int:
        folder, run = entry
        in_place = any(folder == root / run_folder(run.spec) for root in roots)
        return 0 if in_place else len(folder.parts)

    return sorted(runs, key=precedence)


def _folders(roots: list[Path]) -> dict[Path, list[str]]:
    """Each folder with its files' names: once, though links or the roots may lead to it twice."""
    found, seen = {}, set()
    for root in roots:
        for folder, inner, names in os.walk(root, followlinks=True):
            real = Path(folder).resolve()
            if real in seen:
                inner.clear()
                continue
            seen.add(real)
            inner.sort(key=lambda name: (Path(folder, name).is_symlink(), name))
            found[Path(folder)] = names
    return found


def _first_line(path: Path) -> str:
    try:
        return path.read_text("utf-8").partition("\n")[0] or f"{path.parent} failed"
    except (OSError, ValueError):
        return f"{path.parent} failed"
