"""A track's entries ranked by mean regret, and those that cannot be ranked, with the reason."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

from chlamydia_agents.experiments import tables
from chlamydia_agents.experiments.score_table import (
    Entry,
    ScoreTable,
    best_first,
    by_agent,
    by_what_they_use,
)
from chlamydia_agents.runs.scored_run import ScoredRun
from chlamydia_agents.runs.training_run import differing_keys, flattened_settings
from chlamydia_agents.suite.protocol import MAX_SEEDS, SEEDS, TASKS, step_limit
from chlamydia_agents.suite.published_entries import published_runs
from chlamydia_baselines.presentation.tables import as_markdown
from chlamydia_env.support.notebook_tables import html_table


class Leaderboard(ScoreTable):
    """One track's entries, the published ones among them.

    Attributes:
        suite: The track and its version.
        entries: Those that are complete and kept to the protocol: first the ones that use samples
            alone, then a learned model, then the model, and each kind from best to worst.
        unranked: All others. Each has its `reasons`.
    """

    def __init__(self, suite: str, runs: Iterable[ScoredRun] = ()) -> None:
        found = []
        for name, own in by_agent(published_runs(suite)).items():
            found.append(_entry(name, own, suite, published=True))
        for name, own in by_agent(run for run in runs if run.suite == suite).items():
            found.append(_entry(_free_name(name, found), own, suite, published=False))
        complete = [entry for entry in found if not entry.reasons]
        super().__init__(TASKS, by_what_they_use(best_first(complete)))
        self.suite = suite
        self.unranked = [entry for entry in found if entry.reasons]

    def __str__(self) -> str:
        return as_markdown(tables.with_unranked(self, self.unranked))

    def _repr_html_(self) -> str:
        header, *rows = tables.with_unranked(self, self.unranked)
        return html_table(f"Regret on {self.suite}, in per cent of the optimum", rows, header)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the entries alone, since an earlier release's pickle holds other statistics."""
        super().__init__(TASKS, state["entries"])
        self.suite = state["suite"]
        self.unranked = state["unranked"] if "unranked" in state else state["apart"]  # of 0.2.0


def _entry(name: str, runs: list[ScoredRun], suite: str, published: bool) -> Entry:
    order = {task: place for place, task in enumerate(TASKS)}
    runs = sorted(runs, key=lambda run: (order.get(run.task, len(order)), run.seed))
    return Entry(name, runs, published, list(_reasons(runs, suite)))


def _free_name(wanted: str, others: list[Entry]) -> str:
    """Return the name, changed if it would pass for another entry's."""

    def plain(name: str) -> str:
        return " ".join(name.lower().split())

    taken = {plain(entry.name) for entry in others}
    name, attempt = wanted, 0
    while plain(name) in taken:
        attempt += 1
        name = f"{wanted} (yours)" if attempt == 1 else f"{wanted} (yours {attempt})"
    return name


def _reasons(runs: list[ScoredRun], suite: str) -> Iterator[str]:
    """Yield each reason why these runs of one agent cannot be ranked."""
    # It is judged on all seeds up to its highest, so that none can be left out.
    highest_seed = max([SEEDS[-1], *(run.seed for run in runs if run.seed < MAX_SEEDS)])
    wanted = dict.fromkeys(product(TASKS, range(highest_seed + 1)))
    found = Counter((run.task, run.seed) for run in runs)

    missing = [place for place in wanted if place not in found]
    if missing:
        done = len(wanted) - len(missing)
        yield f"it has {done} of the {len(wanted)} runs, and lacks {_some(missing)}"
    extra = [place for place in found if place not in wanted]
    if extra:
        yield f"it has runs that are not the suite's: {_some(extra)}"
    repeated = [place for place, count in found.items() if count > 1]
    if repeated:
        yield f"it has more than one run of {_some(repeated)}; leave copied folders out"
    most_steps = max(run.steps for run in runs)
    if most_steps > step_limit(suite):
        yield f"it took {most_steps:,} steps, which is over the budget"
    yield from sorted({violation for run in runs for violation in run.violations})
    varied = _varied_settings(runs)
    if varied:
        yield f"its runs differ in {', '.join(varied)}, and an agent has one setting"


def _varied_settings(runs: list[ScoredRun]) -> list[str]:
    first, *others = (dict(flattened_settings(run.settings)) for run in runs)
    return list(dict.fromkeys(name for other in others for name in differing_keys(first, other)))


def _some(places: list[tuple[str, int]]) -> str:
    task, seed = places[0]
    more = f" and {len(places) - 1} more" if len(places) > 1 else ""
    return f"{task} with seed {seed}{more}"
