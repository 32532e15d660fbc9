"""What all of the report's tables share: how estimates and settings are written."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from chlamydia_agents.experiments.score_table import ScoreTable
from chlamydia_agents.experiments.statistics import Estimate
from chlamydia_agents.learners.settings import AgentSettings, current_name
from chlamydia_agents.runs.training_run import flattened_settings

Table = list[list[Any]]  # the first row is the header
MEAN_REGRET, PER_CENT = "mean regret in % (95%)", "per cent of the optimum"


def with_interval(estimate: Estimate | None) -> str:
    return "–" if estimate is None else estimate.in_words()


def from_records(records: list[dict[str, Any]]) -> Table:
    names = list(dict.fromkeys(name for record in records for name in record))
    return [names, *([record.get(name) for name in names] for record in records)]


def columns(table: Table, *names: str) -> Table:
    places = [table[0].index(name) for name in names]
    return [[row[place] for place in places] for row in table]


def in_words(settings: Mapping[str, Any]) -> list[str]:
    """NAME=VALUE for all that was set, as `--set` takes it."""
    defaults, words = asdict(AgentSettings("")), []
    given = {k: x for k, x in settings.items() if x != defaults.get(k) or k == "steps"}
    for path, value in flattened_settings(given):
        name = current_name(settings.get("algorithm", ""), path.removeprefix("hyperparameters."))
        text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
        words.append(f"{name}={text}")
    return words


def improvement_table(table: ScoreTable) -> Table:
    """It is empty if there is nothing to compare."""
    names, chances = [agent.name for agent in table.learners], table.improvements
    rows = [[a, *(with_interval(chances.get((a, b))) for b in names)] for a in names]
    return [["P(row beats column)", *names], *rows] if chances else []


def improvement_records(table: ScoreTable) -> list[dict[str, Any]]:
    return [{"agent": a, "over": b} | x._asdict() for (a, b), x in table.improvements.items()]
