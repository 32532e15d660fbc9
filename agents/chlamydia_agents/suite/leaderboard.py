"""Entries ranked by mean regret, and those that cannot be ranked, with the reason."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, groupby, product
from operator import itemgetter
from typing import Any

from chlamydia_agents.experiments.score_table import AgentScores, ScoreTable, by_agent
from chlamydia_agents.experiments.statistics import Estimate
from chlamydia_agents.learners.interface import USES
from chlamydia_agents.runs.scored_run import ScoredRun
from chlamydia_agents.runs.training_run import flattened_settings
from chlamydia_agents.suite.protocol import GENERATED_TASKS, MAX_SEEDS, SEEDS, TASKS, step_limit
from chlamydia_agents.suite.published_entries import published_runs
from chlamydia_baselines.presentation.tables import as_markdown
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.scenarios import SCENARIOS
from chlamydia_env.stored_names import loading_renamed
from chlamydia_env.support.notebook_tables import html_table

_HEADER = ["rank", "agent", "uses", "mean regret in % (95%)", "seeds"]


@dataclass(frozen=True, eq=False)
class Entry(AgentScores):
    """One agent's runs on a track. Regrets are in per cent of the optimum."""

    name: str
    published: bool
    runs: list[ScoredRun]

    @property
    def tasks(self) -> list[str]:
        return [task for task in TASKS if any(run.task == task for run in self.runs)]

    @property
    def seeds(self) -> int:
        """How many it is judged on: all up to its highest, so that none can be left out."""
        return _seed_count(self.runs)

    @cached_property
    def generated_mean(self) -> Estimate | None:
        """Of the regret on the generated tasks, on which no search for settings ran."""
        runs = [run for run in self.runs if run.task in GENERATED_TASKS]
        return AgentScores(self.name, runs).mean if runs else None

    @property
    def encoding(self) -> dict[str, Any]:
        """Its `observation`, `action`, `reward` and `action_levels`."""
        own = self.runs[0].settings.get("env", {})
        return Encoding(SCENARIOS["balanced"]).keywords() | own

    @property
    def versions(self) -> dict[str, list[str]]:
        """Of each library, and the `commit`, as far as its runs recorded them."""
        found = sorted({pair for run in self.runs for pair in (run.versions or {}).items()})
        return {name: [x for _, x in own] for name, own in groupby(found, itemgetter(0))}

    @cached_property
    def reasons(self) -> list[str]:
        """Why it cannot be ranked. There are none if it is complete and kept to the protocol."""
        return list(_reasons(self.runs))


class Leaderboard(ScoreTable):
    """One track's entries, the published ones among them.

    Attributes:
        suite: The track and its version.
        entries: Those that are complete and kept to the protocol: first the ones that use samples
            alone, then a learned model, then the model, and each kind from best to worst.
        unranked: All others.
    """

    __setstate__ = loading_renamed(apart="unranked")

    def __init__(self, suite: str, runs: Iterable[ScoredRun] = ()) -> None:
        self.suite = suite
        found = [Entry(name, True, own) for name, own in by_agent(published_runs(suite)).items()]
        for given, own in by_agent(run for run in runs if run.suite == suite).items():
            # A newcomer cannot pass for another entry.
            taken = {_plain(entry.name) for entry in found}
            names = chain([given, f"{given} (yours)"], (f"{given} (yours {n})" for n in count(2)))
            found.append(Entry(next(n for n in names if _plain(n) not in taken), False, own))
        self.unranked = [entry for entry in found if entry.reasons]
        self.entries = sorted(
            (entry for entry in found if not entry.reasons),
            key=lambda entry: (USES.index(entry.uses), entry.mean.value),
        )

    @property
    def agents(self) -> list[Any]:
        return self.entries

    @property
    def apart(self) -> list[Entry]:
        """The released name of `unranked`."""
        return self.unranked

    def overall_regret(self, agent: AgentScores) -> Estimate:
        """The released name of `agent.mean`."""
        return agent.mean

    def __str__(self) -> str:
        return as_markdown([_HEADER, *self._rows()])

    def _repr_html_(self) -> str:
        title = f"Regret on {self.suite}, in per cent of the optimum"
        return html_table(title, self._rows(), _HEADER)

    def _rows(self) -> list[list[Any]]:
        rows = [
            [self.rank(own) or "–", own.label, own.uses, own.mean.in_words(), own.seeds]
            for own in self.entries
        ]
        return rows + [
            ["–", own.label, own.uses, own.reasons[0], len({run.seed for run in own.runs})]
            for own in self.unranked
        ]


def _seed_count(runs: list[ScoredRun]) -> int:
    return 1 + max([SEEDS[-1], *(run.seed for run in runs if run.seed < MAX_SEEDS)])


def _plain(name: str) -> str:
    return " ".join(name.lower().split())


def _reasons(runs: list[ScoredRun]) -> Iterator[str]:
    wanted = dict.fromkeys(product(TASKS, range(_seed_count(runs))))
    found = Counter((run.task, run.seed) for run in runs)
    missing = [place for place in wanted if place not in found]
    extra = [place for place in found if place not in wanted]
    repeated = [place for place, count in found.items() if count > 1]
    most_steps = max(run.steps for run in runs)
    first, *others = (dict(flattened_settings(run.settings)) for run in runs)
    names = dict.fromkeys(name for own in (first, *others) for name in own)
    varied = [n for n in names if any(own.get(n, ...) != first.get(n, ...) for own in others)]
    if missing:
        done = len(wanted) - len(missing)
        yield f"it has {done} of the {len(wanted)} runs, and lacks {_some(missing)}"
    if extra:
        yield f"it has runs that are not the suite's: {_some(extra)}"
    if repeated:
        yield f"it has more than one run of {_some(repeated)}; leave copied folders out"
    if most_steps > step_limit(str(runs[0].suite)):
        yield f"it took {most_steps:,} steps, which is over the budget"
    yield from sorted({violation for run in runs for violation in run.violations})
    if varied:
        yield f"its runs differ in {', '.join(varied)}, and an agent has one setting"


def _some(places: list[tuple[str, int]]) -> str:
    task, seed = places[0]
    more = f" and {len(places) - 1} more" if len(places) > 1 else ""
    return f"{task} with seed {seed}{more}"
