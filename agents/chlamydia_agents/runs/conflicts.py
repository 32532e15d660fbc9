"""Which runs can stand in one table, where a name must mean one scenario or one setting."""

from pathlib import Path
from typing import NamedTuple

from chlamydia_agents.runs.training_run import RECORD, RunSpec


class Conflict(NamedTuple):
    """Why a run cannot join the others."""

    text: str
    is_cured_by_renaming: bool = True

    def notice(self) -> str:
        """Return the warning, with its cure. The text names first the run that is left out."""
        renaming = f', or rename its "agent" in {RECORD}' if self.is_cured_by_renaming else ""
        return f"{self.text}; the first is left out: move it elsewhere{renaming}"


class _Member(NamedTuple):
    folder: Path
    spec: RunSpec


class CompatibleRuns:
    """A growing set of runs, none of which conflicts with another."""

    def __init__(self) -> None:
        self._first_on: dict[str, _Member] = {}  # by scenario
        self._seeds: dict[tuple[str | None, str, str], dict[int, _Member]] = {}

    def add(self, folder: Path, spec: RunSpec) -> Conflict | None:
        """Add the run, or return why it cannot join."""
        new = _Member(folder, spec)
        scenario = spec.scenario
        first = self._first_on.get(scenario, new)
        if first.spec.model != spec.model:
            text = f"{folder} and {first.folder} have different scenarios, both called {scenario}"
            return Conflict(text, is_cured_by_renaming=False)

        seeds = self._seeds.setdefault((spec.suite, scenario, spec.agent), {})
        if spec.seed in seeds:
            twin = seeds[spec.seed]
            return Conflict(f"{folder} and {twin.folder} are the same agent, scenario and seed")
        if seeds:
            other = next(iter(seeds.values()))
            difference = spec.difference(other.spec, ignore=("seed", "checkpoints"))
            if difference:
                text = f"{folder} cannot share a row with {other.folder}: its {difference}"
                return Conflict(text)

        self._first_on.setdefault(scenario, new)
        seeds[spec.seed] = new
        return None
