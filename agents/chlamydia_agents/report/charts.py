"""Figures that compare agents."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from chlamydia_agents.experiments.reference_policies import OPTIMUM, REFERENCES
from chlamydia_agents.experiments.results import Results
from chlamydia_agents.experiments.score_table import AgentScores
from chlamydia_agents.experiments.statistics import performance_profile
from chlamydia_agents.learners.interface import MODEL, SAMPLES
from chlamydia_agents.suite.leaderboard import Leaderboard
from chlamydia_agents.suite.protocol import track_of
from chlamydia_baselines.presentation import plotting

_FLOOR = 0.01  # per cent; a log axis cannot show the zero of an optimal policy
_SIZE = (5.6, 4.4)
_REGRET = "regret (% of the optimum)"
_GREY = "#555555"
_PUBLISHED = {"linewidth": 1.1, "markersize": 3.5}
_NEWCOMER = {"linewidth": 3, "markersize": 6, "zorder": 3}
_NEWCOMER_PALETTE = ("#882255", "#332288", "#999933")  # the published entries use up the usual one


def label(agent: AgentScores, without_track: str | None = None) -> str:
    name = agent.name.removesuffix(f"-{without_track}") if without_track else agent.name
    name += agent.label.removeprefix(agent.name)
    return name if agent.uses == SAMPLES else f"{name} (uses: {agent.uses})"


def scenario_curves(results: Results, scenario: str) -> Figure:
    """The mean of the seeds at each checkpoint, and their range."""
    figure, (ax,) = plotting.new_figure(1, 1, _SIZE)
    styles, lines = _styles_of(results), {}
    agents = [agent.on(scenario) for agent in results.agents if scenario in agent.tasks]
    rules = [agent for agent in agents if agent.name in REFERENCES and agent.name != OPTIMUM]
    trained = [agent for agent in agents if agent.name not in REFERENCES]
    for agent in sorted(rules, key=lambda rule: rule.mean.value)[:1] + trained:
        style = styles.get(agent.name, {"linestyle": "--" if agent in rules else ":"})
        lines[label(agent)] = _draw_curve(ax, agent, style)
        if agent.uses != MODEL:
            steps, scores = agent.curves()
            spread = _percent_regret([scores.min(axis=0), scores.max(axis=0)])
            ax.fill_between(steps, *spread, color=style["color"], alpha=0.12, linewidth=0)
    plotting.log_x_axis(ax, "env steps")
    ax.set_title(plotting.literal(scenario))
    _regret_axis(ax, _REGRET)
    return _with_legend(figure, lines, columns=2)


def critic_curves(results: Results, scenario: str) -> Figure:
    """The critic's bias and error at each checkpoint, as means over the seeds that have them."""
    figure, axes = plotting.new_figure(1, 2, (8.4, 4.0))
    lines = {}
    for name, style in _styles_of(results).items():
        curves = [results.runs[folder].critic_curve for folder in results.folders(scenario, name)]
        tables = [np.array(curve).T for curve in curves if curve]
        for column, ax in enumerate(axes if tables else (), start=1):
            steps = tables[0][0]
            mean = np.mean([np.interp(steps, table[0], table[column]) for table in tables], axis=0)
            (lines[name],) = ax.plot(steps, mean, markersize=4, **style)
    for ax, name in zip(axes, ("bias", "RMS error"), strict=True):
        ax.axhline(0, color=_GREY, linewidth=0.8)
        plotting.log_x_axis(ax, "env steps")
        ax.set(ylabel="EBs", title=f"the critic's {name}")
    return _with_legend(figure, lines, columns=4)


def leaderboard_curves(*boards: Leaderboard) -> Figure:
    """A panel for each board. An agent keeps its colour from one track's preset to the other's."""
    figure, axes = plotting.new_figure(1, len(boards), (1.2 + 4.4 * len(boards), 4.4), sharey=True)
    names = {
        entry: label(entry, track_of(board.suite) if len(boards) > 1 else None)
        for board in boards
        for entry in board.entries
    }
    learners, lines = [entry for entry in names if entry.uses != MODEL], {}
    styles = _styles({names[entry] for entry in learners if entry.published})
    styles |= _styles(
        {names[entry] for entry in learners if not entry.published}, _NEWCOMER_PALETTE
    )
    for ax, board in zip(axes, boards, strict=True):
        for entry in board.entries:
            style: Any = {"linestyle": "--" if entry.published else ":"}
            if entry in learners:
                style = styles[names[entry]] | (_PUBLISHED if entry.published else _NEWCOMER)
            lines[names[entry]] = _draw_curve(ax, entry, style)
        plotting.log_x_axis(ax, "env steps")
        ax.set_title(plotting.literal(f"track {board.suite}"))
    _regret_axis(axes[0], f"mean {_REGRET}")
    return _with_legend(figure, lines, columns=2 * len(boards))


def intervals(results: Results) -> Figure:
    figure, (ax,) = plotting.new_figure(1, 1, _SIZE)
    styles, labels = _styles_of(results), list[str]()
    for agent in results.agents:
        overall = results.mean_regret(agent)
        if overall is None or agent.name == OPTIMUM:
            continue
        value, *ends = (max(x, _FLOOR) for x in overall if x is not None)
        style = styles.get(agent.name, {"color": _GREY, "marker": "x"})
        ax.plot(value, len(labels), **style)
        if ends:
            ax.hlines(len(labels), *ends, color=style["color"])
        labels.append(plotting.literal(label(agent)))
    ax.set_yticks(range(len(labels)), labels)
    plotting.log_x_axis(ax, _REGRET)
    ax.set_title("mean and 95% interval")
    ax.invert_yaxis()
    return figure


def profiles(results: Results) -> Figure:
    figure, (ax,) = plotting.new_figure(1, 1, _SIZE)
    seen = _percent_regret([run.score for agent in results.learners for run in agent.runs] or [0])
    regrets = np.geomspace(seen.min() / 1.5, seen.max() * 1.5, 600)
    styles, lines = _styles_of(results), {}
    for agent in results.ranked:
        scores = [np.minimum(seeds, 1 - _FLOOR / 100) for seeds in agent.scores.values()]
        shares = performance_profile(scores, 1 - regrets / 100)
        (lines[agent.label],) = ax.plot(regrets, shares, markevery=60, ms=4, **styles[agent.name])
    plotting.log_x_axis(ax, _REGRET)
    ax.set(ylim=(-0.02, 1.02), title="performance profiles")
    ax.set_ylabel("share of runs with at most this regret")
    return _with_legend(figure, lines, columns=3)


def _draw_curve(ax: Any, agent: AgentScores, style: Any) -> Any:
    """What uses the model takes no env steps, so it is a level line."""
    if agent.uses == MODEL:
        level = _percent_regret(1 - agent.mean.value / 100)
        return ax.axhline(level, color=_GREY, **style)
    steps, scores = agent.curves()
    style = {"markersize": 4, "linestyle": "-" if agent.uses == SAMPLES else "-."} | style
    return ax.plot(steps, _percent_regret(scores.mean(axis=0)), **style)[0]


def _styles_of(results: Results) -> dict[str, dict[str, Any]]:
    return _styles(agent.name for agent in results.agents if agent.uses != MODEL)


def _styles(
    names: Iterable[str], palette: Sequence[str] = plotting.PALETTE
) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "color": palette[i % len(palette)],
            "marker": plotting.MARKERS[(i + i // len(palette)) % len(plotting.MARKERS)],
        }
        for i, name in enumerate(sorted(names))
    }


def _percent_regret(scores: Any) -> Any:
    return np.maximum(100 * (1 - np.asarray(scores)), _FLOOR)


def _regret_axis(ax: Any, name: str) -> None:
    ax.set(yscale="log", ylabel=name)
    ax.yaxis.set(
        major_locator=plotting.round_log_ticks(*ax.get_ylim()), minor_formatter=NullFormatter()
    )
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))


def _with_legend(figure: Figure, lines: dict[str, Any], columns: int) -> Figure:
    if lines:  # labels are passed, since matplotlib would drop one that begins with _
        labels = [plotting.literal(name) for name in lines]
        style: dict[str, Any] = {"ncols": columns, "frameon": False, "fontsize": "small"}
        figure.legend(list(lines.values()), labels, loc="outside lower center", **style)
    return figure
