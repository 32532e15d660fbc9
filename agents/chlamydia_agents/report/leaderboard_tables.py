"""A leaderboard as rows of cells."""

from typing import Any

from chlamydia_agents.learners.interface import MODEL
from chlamydia_agents.report.table_formatting import (
    MEAN_REGRET,
    PER_CENT,
    Table,
    from_records,
    improvement_records,
    in_words,
    with_interval,
)
from chlamydia_agents.suite.leaderboard import Entry, Leaderboard
from chlamydia_agents.suite.protocol import TASKS


def _steps(entry: Entry) -> str:
    most, counted = max(run.steps for run in entry.runs), all(run.counted for run in entry.runs)
    return f"{most:,}" + ("" if counted else " (stated)") if most else ""


def _source(entry: Entry) -> str:
    return "published" if entry.published else "yours"


def _encoding(entry: Entry) -> str:
    used = entry.encoding
    levels = used["action_levels"]
    return f"{used['observation']}, {f'{levels} levels' if levels else used['action']}"


def _cells(board: Leaderboard, entry: Entry) -> dict[str, Any]:
    task, regret = entry.worst
    return {
        "rank": board.rank(entry) or "–",
        "agent": entry.label,
        "uses": entry.uses,
        "from": _source(entry),
        MEAN_REGRET: with_interval(entry.mean),
        "generated tasks, in % (95%)": with_interval(entry.generated_mean),
        "interquartile mean, in %": f"{entry.interquartile_mean.value:.2f}",
        "worst task, in %": f"{regret:.2f} on {task}",
        "seeds": entry.seeds,
        "steps": _steps(entry),
        "encoding": _encoding(entry),
        "reward": "–" if entry.uses == MODEL else entry.encoding["reward"],
    }


def ranking(board: Leaderboard) -> Table:
    return from_records([_cells(board, entry) for entry in board.entries])


def _summary(board: Leaderboard, entry: Entry) -> dict[str, Any]:
    generated: Any = entry.generated_mean  # an entry that is listed has all tasks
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
        "seeds": entry.seeds,
        "generated_mean_regret": generated.value,
        "generated_mean_regret_low": generated.low,
        "generated_mean_regret_high": generated.high,
        "bootstrap_low": entry.bootstrap_mean.low,
        "bootstrap_high": entry.bootstrap_mean.high,
        **entry.encoding,
        "estimated": entry.is_estimated,
    }


def ranking_numbers(board: Leaderboard) -> Table:
    """The same with each task's mean regret, to be computed with."""
    rows = [
        _summary(board, entry)
        | {task: entry.regrets[task].mean().item() for task in TASKS}
        | {"unit": PER_CENT}
        for entry in board.entries
    ]
    return from_records(rows)


def unranked(board: Leaderboard) -> Table:
    table: Table = [
        ["agent", "why it has no rank", "uses", "mean regret of its runs, in %", "steps"]
    ]
    for entry in board.unranked:
        regret = f"{entry.mean.value:.2f}" if entry.regrets else "–"
        table.append([entry.label, "; ".join(entry.reasons), entry.uses, regret, _steps(entry)])
    return table


def by_task(board: Leaderboard) -> Table:
    entries = [*board.entries, *board.unranked]
    rows = [
        [task, *(f"{e.regrets[task].mean():.2f}" if task in e.regrets else "–" for e in entries)]
        for task in TASKS
    ]
    return [["mean regret in %", *(entry.label for entry in entries)], *rows]


def settings(board: Leaderboard) -> dict[str, list[str]]:
    words = {e.name: in_words(e.runs[0].settings) for e in [*board.entries, *board.unranked]}
    return {name: own for name, own in words.items() if own}


def versions(board: Leaderboard) -> dict[str, str]:
    def listed(entry: Entry) -> str:
        text = ", ".join(f"{name} {' and '.join(own)}" for name, own in entry.versions.items())
        lacking = sum(run.versions is None for run in entry.runs)
        if not text:
            return "not recorded"
        return f"{text}; not recorded for {lacking} runs" if lacking else text

    return {entry.name: listed(entry) for entry in [*board.entries, *board.unranked]}


def as_json(board: Leaderboard) -> dict[str, Any]:
    def runs(entry: Entry) -> list[dict[str, Any]]:
        return [run.as_json() for run in entry.runs]

    return {
        "suite": board.suite,
        "ranking": [
            _summary(board, entry) | {"versions": entry.versions, "runs": runs(entry)}
            for entry in board.entries
        ],
        "apart": [{"agent": e.name, "reasons": e.reasons, "runs": runs(e)} for e in board.unranked],
        "probability_of_improvement": improvement_records(board),
    }
