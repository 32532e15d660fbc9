"""A leaderboard as rows of cells and as a figure."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from chlamydia_agents.experiments.results import Results
from chlamydia_agents.experiments.statistics import Estimate
from chlamydia_agents.report import charts
from chlamydia_agents.report.tables import Table, improvement_records, in_words, with_interval
from chlamydia_agents.runs.rules import BUDGETS, MODEL, SAMPLES, TASKS, track_of
from chlamydia_agents.suite.leaderboard import Entry, Leaderboard
from chlamydia_baselines.presentation.plotting import literal, log_x_axis, new_figure

_PUBLISHED = {"linewidth": 1.1, "markersize": 3.5}
_NEWCOMER = {"linewidth": 3, "markersize": 6, "zorder": 3}
_NEWCOMER_PALETTE = ("#882255", "#332288", "#999933")  # the published entries use up the usual one


def leaderboards(results: Results) -> list[Leaderboard]:
    """One for each track that these results have runs on."""
    runs = results.suite_runs.values()
    suites = {run.suite for run in runs}
    for unknown in sorted(suites - BUDGETS.keys()):
        results.add_notice(f"runs of the track {unknown} are left out: upgrade chlamydia-env")
    return [Leaderboard(suite, runs) for suite in BUDGETS if suite in suites]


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
    return [list(rows[0]) if rows else [], *(list(row.values()) for row in rows)]


def apart(board: Leaderboard) -> Table:
    table: Table = [["agent", "why it has no rank", "uses", "mean regret of its runs", "steps"]]
    for entry in board.apart:
        regret = f"{entry.mean.value:.2f}" if entry.regrets else "–"
        table.append([entry.name, "; ".join(entry.reasons), entry.uses, regret, _steps(entry)])
    return table


def by_task(board: Leaderboard) -> Table:
    entries = [*board.entries, *board.apart]
    rows = [
        [task, *(f"{e.regrets[task].mean():.2f}" if task in e.regrets else "–" for e in entries)]
        for task in TASKS
    ]
    return [["task", *(entry.name for entry in entries)], *rows]


def settings(board: Leaderboard) -> dict[str, list[str]]:
    entries = [*board.entries, *board.apart]
    return {entry.name: words for entry in entries if (words := in_words(entry.runs[0].settings))}


def as_json(board: Leaderboard) -> dict[str, Any]:
    def runs(entry: Entry) -> list[dict[str, Any]]:
        return [run.as_json() for run in entry.runs]

    return {
        "suite": board.suite,
        "ranking": [_summary(board, entry) | {"runs": runs(entry)} for entry in board.entries],
        "apart": [{"agent": e.name, "reasons": e.reasons, "runs": runs(e)} for e in board.apart],
        "probability_of_improvement": improvement_records(board.improvements),
    }


def mean_curve(entry: Entry) -> tuple[Any, Any]:
    """The mean score of all runs, where all have been scored, and linear between checkpoints."""
    curves = [np.array(run.curve).T for run in entry.runs]
    first = max(max(steps[0], 1) for steps, _ in curves)
    steps = max((own for own, _ in curves), key=lambda own: own[-1])
    steps = steps[steps >= first]
    return steps, np.mean([np.interp(steps, *curve) for curve in curves], axis=0)


def label(entry: Entry, without_track: str | None = None) -> str:
    name = entry.name.removesuffix(f"-{without_track}") if without_track else entry.name
    return name if entry.uses == SAMPLES else f"{name} (uses: {entry.uses})"


def regret_curves(*boards: Leaderboard) -> Figure:
    """A panel for each board. An agent keeps its colour from one track's preset to the other's."""
    figure, axes = new_figure(1, len(boards), (1.2 + 4.4 * len(boards), 4.4), sharey=True)
    lines = {}

    def name_of(board: Leaderboard, entry: Entry) -> str:
        return label(entry, track_of(board.suite) if len(boards) > 1 else None)

    learners = [(name_of(b, e), e) for b in boards for e in b.entries if e.uses != MODEL]
    styles = charts.styles_of({name for name, entry in learners if entry.published})
    newcomers = {name for name, entry in learners if not entry.published}
    styles |= charts.styles_of(newcomers, _NEWCOMER_PALETTE)
    for ax, board in zip(axes, boards, strict=True):
        for entry in board.entries:
            name = name_of(board, entry)
            if entry.uses == MODEL:
                level, dashes = (
                    max(entry.mean.value, charts.FLOOR),
                    "--" if entry.published else ":",
                )
                lines[name] = ax.axhline(level, color="#555555", linestyle=dashes)
                continue
            steps, scores = mean_curve(entry)
            style = styles[name] | {"linestyle": "-" if entry.uses == SAMPLES else "-."}
            style |= _PUBLISHED if entry.published else _NEWCOMER
            (lines[name],) = ax.plot(steps, charts.percent_regret(scores), **style)
        log_x_axis(ax, "env steps")
        ax.set_title(literal(f"track {board.suite}"))
    charts.regret_axis(axes[0], "mean regret (% of the optimum)")
    charts.add_legend(figure, lines, columns=2 * len(boards))
    return figure
