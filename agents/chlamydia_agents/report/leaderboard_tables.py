"""A leaderboard as rows of cells."""

from typing import Any

from chlamydia_agents.experiments.statistics import Estimate
from chlamydia_agents.report.table_formatting import (
    Table,
    from_records,
    improvement_records,
    in_words,
    with_interval,
)
from chlamydia_agents.suite.leaderboard import Entry, Leaderboard
from chlamydia_agents.suite.protocol import TASKS


def _shown(estimate: Estimate) -> str:
    is_certain = (
        estimate.low is None or estimate.high is None or estimate.high - estimate.low < 1e-9
    )
    return with_interval(Estimate(estimate.value) if is_certain else estimate, 1)


def _steps(entry: Entry) -> str:
    most, counted = max(run.steps for run in entry.runs), all(run.counted for run in entry.runs)
    return f"{most:,}" + ("" if counted else " (stated)") if most else ""


def _source(entry: Entry) -> str:
    return "published" if entry.published else "yours"


def ranking(board: Leaderboard) -> Table:
    header = ["rank", "agent", "uses", "from", "mean regret (95%)", "interquartile mean"]
    table: Table = [[*header, "worst task", "steps"]]
    for entry in board.entries:
        names = [board.rank(entry) or "–", entry.name, entry.uses, _source(entry)]
        task, regret = entry.worst
        figures = [_shown(entry.mean), f"{entry.interquartile_mean.value:.2f}"]
        table.append([*names, *figures, f"{regret:.2f} on {task}", _steps(entry)])
    return table


def _summary(board: Leaderboard, entry: Entry) -> dict[str, Any]:
    return {
        "rank": board.rank(entry),
        "agent": entry.name,
        "uses": entry.uses,
        "from": _source(entry),
        "mean_regret": entry.mean.value,
        "mean_regret_low": entry.mean.low,
        "mean_regret_high": entry.mean.high,
        "interquartile_mean_regret": entry.interquartile_mean.value,
        "worst_task": entry.worst[0],
        "worst_task_regret": entry.worst[1],
        "steps": max(run.steps for run in entry.runs),
        "steps_counted": all(run.counted for run in entry.runs),
    }


def ranking_numbers(board: Leaderboard) -> Table:
    """The same with each task's mean regret, to be computed with."""
    rows = [
        _summary(board, entry) | {task: entry.regrets[task].mean().item() for task in TASKS}
        for entry in board.entries
    ]
    return from_records(rows)


def unranked(board: Leaderboard) -> Table:
    table: Table = [["agent", "why it has no rank", "uses", "mean regret of its runs", "steps"]]
    for entry in board.unranked:
        regret = f"{entry.mean.value:.2f}" if entry.regrets else "–"
        table.append([entry.name, "; ".join(entry.reasons), entry.uses, regret, _steps(entry)])
    return table


def by_task(board: Leaderboard) -> Table:
    entries = [*board.entries, *board.unranked]
    rows = [
        [task, *(f"{e.regrets[task].mean():.2f}" if task in e.regrets else "–" for e in entries)]
        for task in TASKS
    ]
    return [["task", *(entry.name for entry in entries)], *rows]


def settings(board: Leaderboard) -> dict[str, list[str]]:
    words = {e.name: in_words(e.runs[0].settings) for e in [*board.entries, *board.unranked]}
    return {name: own for name, own in words.items() if own}


def as_json(board: Leaderboard) -> dict[str, Any]:
    def runs(entry: Entry) -> list[dict[str, Any]]:
        return [run.as_json() for run in entry.runs]

    return {
        "suite": board.suite,
        "ranking": [_summary(board, entry) | {"runs": runs(entry)} for entry in board.entries],
        "apart": [{"agent": e.name, "reasons": e.reasons, "runs": runs(e)} for e in board.unranked],
        "probability_of_improvement": improvement_records(board),
    }
