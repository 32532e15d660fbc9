"""Entries ranked by mean regret, and those that cannot be ranked, with the reason."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, product

import numpy as np

from chlamydia_agents.experiments import statistics
from chlamydia_agents.experiments.statistics import Estimate
from chlamydia_agents.runs.entry import SuiteRun
from chlamydia_agents.runs.record import leaves
from chlamydia_agents.runs.rules import SAMPLES, SEEDS, TASKS, USES, step_limit
from chlamydia_agents.suite.published import published_runs
from chlamydia_env.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Entry:
    """One agent's runs on a track. Regrets are in per cent of the optimum."""

    name: str
    published: bool
    runs: list[SuiteRun]

    @property
    def uses(self) -> str:
        """The most that any of its runs uses."""
        return max((run.uses for run in self.runs), key=USES.index)

    @cached_property
    def regrets(self) -> dict[str, Floats]:
        """Of each seed, for each task that it has."""
        scores = {task: [run.score for run in self.runs if run.task == task] for task in TASKS}
        return {task: 100 * (1 - np.array(own)).clip(0) for task, own in scores.items() if own}

    @cached_property
    def mean(self) -> Estimate:
        """The mean regret, which decides the rank."""
        return statistics.mean(list(self.regrets.values()))

    @cached_property
    def interquartile_mean(self) -> Estimate:
        return statistics.interquartile_mean(list(self.regrets.values()))

    @property
    def worst(self) -> tuple[str, float]:
        """The task with the largest mean regret, and that regret."""
        task = max(self.regrets, key=lambda task: self.regrets[task].mean())
        return task, float(self.regrets[task].mean())

    @cached_property
    def reasons(self) -> list[str]:
        """Why it cannot be ranked. There are none if it is whole and kept the rules."""
        return list(_reasons(self.runs))


class Leaderboard:
    """One track's entries, the published ones among them.

    Attributes:
        suite: The track and its version.
        entries: Those that are whole and kept the rules: first the ones that use samples alone,
            then a learned model, then the model, and each kind from best to worst.
        apart: All others.
    """

    def __init__(self, suite: str, runs: Iterable[SuiteRun] = ()) -> None:
        self.suite = suite
        published = _by_agent(published_runs(suite))
        found = [Entry(name, True, own) for name, own in published.items()]
        own_runs = _by_agent(run for run in runs if run.suite == suite)
        taken = {_plain(name) for name in published}
        for given, own in own_runs.items():
            # A newcomer cannot pass for another entry.
            names = chain([given, f"{given} (yours)"], (f"{given} (yours {n})" for n in count(2)))
            name = next(name for name in names if _plain(name) not in taken)
            taken.add(_plain(name))
            found.append(Entry(name, False, own))
        self.apart = [entry for entry in found if entry.reasons]
        self.entries = sorted(
            (entry for entry in found if not entry.reasons),
            key=lambda entry: (USES.index(entry.uses), entry.mean.value),
        )

    @property
    def ranked(self) -> list[Entry]:
        """The entries that learn from samples alone."""
        return [entry for entry in self.entries if entry.uses == SAMPLES]

    def rank(self, entry: Entry) -> int | None:
        """From 1. Equal entries share a rank."""
        if entry not in self.ranked:
            return None
        return 1 + sum(other.mean.value < entry.mean.value - 1e-7 for other in self.ranked)

    @cached_property
    def improvements(self) -> dict[tuple[str, str], Estimate]:
        """P(a run of the first beats one of the second), on a task drawn at random."""
        return statistics.improvements(
            {e.name: {task: 1 - own / 100 for task, own in e.regrets.items()} for e in self.ranked}
        )


def _plain(name: str) -> str:
    return " ".join(name.lower().split())


def _by_agent(runs: Iterable[SuiteRun]) -> dict[str, list[SuiteRun]]:
    groups: dict[str, list[SuiteRun]] = {}
    for run in runs:
        groups.setdefault(run.agent, []).append(run)
    return groups


def _reasons(runs: list[SuiteRun]) -> Iterator[str]:
    wanted, found = list(product(TASKS, SEEDS)), Counter((run.task, run.seed) for run in runs)
    if missing := [place for place in wanted if place not in found]:
        done = len(wanted) - len(missing)
        yield f"it has {done} of the {len(wanted)} runs, and lacks {_some(missing)}"
    if strangers := [place for place in found if place not in wanted]:
        yield f"it has runs that are not the suite's: {_some(strangers)}"
    if repeated := [place for place, count in found.items() if count > 1]:
        yield f"it has more than one run of {_some(repeated)}; leave copied folders out"
    if (most := max(run.steps for run in runs)) > step_limit(runs[0].suite):
        yield f"it took {most:,} steps, which is over the budget"
    yield from sorted({breach for run in runs for breach in run.breaches})
    settings = [dict(leaves(run.settings)) for run in runs]
    names = dict.fromkeys(name for own in settings for name in own)
    if varied := [
        n for n in names if any(s.get(n, ...) != settings[0].get(n, ...) for s in settings)
    ]:
        yield f"its runs differ in {', '.join(varied)}, and an agent has one setting"


def _some(places: list[tuple[str, int]]) -> str:
    task, seed = places[0]
    return f"{task} with seed {seed}" + f" and {len(places) - 1} more" * (len(places) > 1)
