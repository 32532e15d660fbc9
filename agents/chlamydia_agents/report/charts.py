"""Figures that compare agents."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter
from scipy import stats

from chlamydia_agents.experiments.results import Results
from chlamydia_agents.experiments.statistics import performance_profile
from chlamydia_agents.runs.rules import MODEL
from chlamydia_baselines.presentation.plotting import (
    MARKERS,
    PALETTE,
    literal,
    log_x_axis,
    new_figure,
    round_log_ticks,
)

FLOOR = 0.01  # per cent; a log axis cannot show the zero of an optimal policy
_SIZE = (5.6, 4.4)
_REGRET = "regret (% of the optimum)"
_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")


def _styles(results: Results) -> dict[str, dict[str, Any]]:
    return styles_of(row.name for row in results.rows if row.uses != MODEL)


def styles_of(names: Iterable[str], palette: Sequence[str] = PALETTE) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "color": palette[i % len(palette)],
            "marker": MARKERS[(i + i // len(palette)) % len(MARKERS)],
        }
        for i, name in enumerate(sorted(names))
    }


def percent_regret(scores: Any) -> Any:
    return np.maximum(100 * (1 - np.asarray(scores)), FLOOR)


def add_legend(figure: Figure, lines: dict[str, Any], columns: int = 3) -> None:
    if lines:  # labels are passed, since matplotlib would drop one that begins with _
        labels = [literal(name) for name in lines]
        style: dict[str, Any] = {"ncols": columns, "frameon": False, "fontsize": "small"}
        figure.legend(list(lines.values()), labels, loc="outside lower center", **style)


def regret_axis(ax: Any, label: str) -> None:
    ax.set(yscale="log", ylabel=label)
    ax.yaxis.set(major_locator=round_log_ticks(*ax.get_ylim()), minor_formatter=NullFormatter())
    ax.yaxis.set_major_formatter(_PLAIN)


def regret_curves(results: Results, scenario: str) -> Figure:
    """The interquartile mean of the seeds at each checkpoint, and their range."""
    figure, (ax,) = new_figure(1, 1, _SIZE)
    lines = {}
    for name, style in _styles(results).items():
        curves = [results.runs[folder].curve for folder in results.folders(scenario, name)]
        if not curves:
            continue
        steps = [point["steps"] for point in curves[0]]
        returns = [
            np.interp(steps, [p["steps"] for p in curve], [p["expected_return"] for p in curve])
            for curve in curves
        ]
        scores = np.array(returns) / results.optimum(scenario)
        middle = percent_regret([stats.trim_mean(seeds, 0.25) for seeds in scores.T])
        (lines[name],) = ax.plot(steps, middle, markersize=4, **style)
        spread = percent_regret([scores.min(axis=0), scores.max(axis=0)])
        ax.fill_between(steps, *spread, color=style["color"], alpha=0.12, linewidth=0)

    references = [row for row in results.rows if row.uses == MODEL and scenario in row.cells]
    rules = [row for row in references if row.name.endswith(" rule") and not row.trained]
    rules.sort(key=lambda row: row.cells[scenario].score.value)
    for row in [*rules[-1:], *(row for row in references if row.trained)]:
        level, dashes = (
            percent_regret(row.cells[scenario].score.value),
            ":" if row.trained else "--",
        )
        lines[f"{row.name} (model)"] = ax.axhline(level, color="#555555", linestyle=dashes)
    log_x_axis(ax, "env steps")
    ax.set_title(literal(scenario))
    regret_axis(ax, _REGRET)
    add_legend(figure, lines)
    return figure


def intervals(results: Results) -> Figure:
    figure, (ax,) = new_figure(1, 1, _SIZE)
    styles = _styles(results)
    labels: list[str] = []
    for row in results.rows:
        if row.overall is None or (row.name == "optimum" and not row.trained):
            continue
        value, low, high = row.overall
        style = {"color": "#555555", "marker": "x"} if row.uses == MODEL else styles[row.name]
        ax.plot(percent_regret(value), len(labels), **style)
        if low is not None:
            ax.hlines(len(labels), *percent_regret([high, low]), color=style["color"])
        labels.append(literal(row.name) + (f" ({row.uses})" if row.uses_model else ""))
    ax.set_yticks(range(len(labels)), labels)
    log_x_axis(ax, _REGRET)
    ax.set_title("interquartile mean, 95% interval")
    ax.invert_yaxis()
    return figure


def profiles(results: Results) -> Figure:
    figure, (ax,) = new_figure(1, 1, _SIZE)
    seen = percent_regret([run.score for run in results.runs.values() if not run.uses_model] or [0])
    regrets = np.geomspace(seen.min() / 1.5, seen.max() * 1.5, 600)
    styles, lines = _styles(results), {}
    for row in results.rows:
        if row.overall is not None and not row.uses_model:
            scores = [np.minimum(cell.scores, 1 - FLOOR / 100) for cell in row.cells.values()]
            shares = performance_profile(scores, 1 - regrets / 100)
            (lines[row.name],) = ax.plot(regrets, shares, markevery=60, ms=4, **styles[row.name])
    log_x_axis(ax, _REGRET)
    ax.set(ylim=(-0.02, 1.02), title="performance profiles")
    ax.set_ylabel("share of runs with at most this regret")
    add_legend(figure, lines)
    return figure
