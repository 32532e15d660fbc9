"""Panels about one policy. Each draws on the axes it is given."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from chlamydia_agents.diagnostics.policy_summary import PolicySummary
from chlamydia_baselines.exact.regret import Visits
from chlamydia_baselines.presentation import plotting
from chlamydia_env.support.arrays import Floats

_COLUMNS, _TILE, _TITLE = 3, (4.2, 3.2), 0.3  # of the overview; sizes are in inches
_BINS = 40  # along each axis of a map
_RARELY = 1e-4  # a bin visited less often than this stays blank
SMALLEST_REGRET = 1e-3  # in EBs: the foot of the log axes


def _root(count: Any) -> Any:
    return np.sqrt(np.maximum(count + 0.5, 0))


def _edges(counts: Any) -> Floats:
    """Even on a square-root axis, and between whole numbers, so each small count has a bin."""
    return np.unique((np.linspace(0, np.sqrt(max(counts.max(), 8) + 1), _BINS) ** 2).round()) - 0.5


def _ticks(highest: float) -> list[int]:
    ticks = [0]
    for tick in (first * 10**power for power in range(8) for first in (1, 2, 5)):
        if tick < highest and _root(tick) - _root(ticks[-1]) > _root(highest) / 7:
            ticks.append(tick)
    return ticks


def _state_map(ax: Any, visits: Visits, weights: Floats, mean: bool, **style: Any) -> Any:
    """States pooled into bins on square-root axes: the sum of `weights`, or their mean."""
    seen = visits.probability > _RARELY / 1000
    edges = [_edges(visits.x[seen]), _edges(visits.y[seen])]
    often = np.histogram2d(visits.x, visits.y, edges, weights=visits.probability)[0]
    sums = np.histogram2d(visits.x, visits.y, edges, weights=weights)[0]
    bins = np.ma.masked_where(often < _RARELY, sums / np.maximum(often, _RARELY) if mean else sums)
    if not mean:
        bins = np.ma.maximum(bins, style["norm"].vmin)
    mesh = ax.pcolormesh(*edges, bins.T, rasterized=True, **style)
    for name, limits in ("x", edges[0]), ("y", edges[1]):
        getattr(ax, f"set_{name}scale")("function", functions=(_root, lambda root: root**2 - 0.5))
        getattr(ax, f"set_{name}ticks")(_ticks(limits[-1]))
    ax.set(xlabel="RBs, x", ylabel="EBs, y", facecolor="#DDDDDD")
    ax.spines[:].set_visible(False)  # they would cover the bins of y = 0
    return mesh


def _p_map(ax: Any, visits: Visits, p: Floats, title: str) -> None:
    mesh = _state_map(
        ax, visits, visits.probability * p, True, cmap=plotting.P_COLOURS, norm=Normalize(0, 1)
    )
    ax.figure.colorbar(mesh, ax=ax, label="p", fraction=0.2)
    ax.set_title(title)


def policy_map(ax: Any, seen: PolicySummary) -> None:
    _p_map(ax, seen.visits, seen.visits.p, "the policy's p")


def optimal_map(ax: Any, seen: PolicySummary) -> None:
    _p_map(ax, seen.visits, seen.visits.optimal_p, "optimal p in the same states")


def regret_map(ax: Any, seen: PolicySummary) -> None:
    total = seen.visits.regret.sum()
    top = max(total, 100 * SMALLEST_REGRET)
    norm = LogNorm(top / 1000, top)
    mesh = _state_map(ax, seen.visits, seen.visits.regret, False, cmap="magma_r", norm=norm)
    bar = ax.figure.colorbar(mesh, ax=ax, label="EBs lost", fraction=0.2, format="%g")
    bar.minorticks_off()
    ax.set_title(f"regret: {total:.3g} EBs in all")


def mean_counts(ax: Any, seen: PolicySummary) -> None:
    for curves, label, style in (seen.curves, "policy", "-"), (seen.optimal_curves, "optimal", ":"):
        shown = slice(plotting.last_generation(curves))
        plotting.draw_counts(
            ax, curves.rbs_alive[shown], curves.ebs_alive[shown], label, linestyle=style
        )
    ax.legend(frameon=False, fontsize="small")
    ax.set_title("mean counts in a living host")


def critic(ax: Any, seen: PolicySummary) -> None:
    if seen.critic.unavailable:
        _explain(ax, seen.critic.in_words())
        return
    states = seen.critic.by_state
    shown = np.argsort(states["probability"])[-3000:]
    sizes = 2 + 40 * np.sqrt(states["probability"][shown])
    true, learned = states["true"][shown], states["learned"][shown]
    ax.scatter(
        true, learned - true, sizes, plotting.PALETTE[0], alpha=0.4, linewidths=0, rasterized=True
    )
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(
        xlabel=textwrap.fill(f"true {seen.critic.target}, in EBs", 44), ylabel="critic − true (EBs)"
    )
    ax.set_title(f"critic: bias {seen.critic.bias:+.3g} EBs")


def learning_curve(ax: Any, seen: PolicySummary) -> None:
    if not seen.training:
        _explain(ax, "No learning curve: this policy was not trained here.")
        return
    steps = [point["steps"] for point in seen.training]
    regrets = [max(point["regret"], SMALLEST_REGRET) for point in seen.training]
    ax.loglog(steps, regrets, marker="o", color=plotting.PALETTE[0])
    plotting.log_x_axis(ax, "training steps")
    ax.set(ylabel="exact regret (EBs)", title="learning curve")
    ax.yaxis.set(
        major_locator=plotting.round_log_ticks(*ax.get_ylim()),
        major_formatter=StrMethodFormatter("{x:g}"),
    )
    ax.minorticks_off()


def _explain(ax: Any, text: str) -> None:
    ax.text(0.5, 0.5, textwrap.fill(text, 34), ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()


PANELS: dict[str, Callable[[Any, PolicySummary], None]] = {
    "The policy's p in the states it visits": policy_map,
    "The optimal p in the same states": optimal_map,
    "Regret by state": regret_map,
    "Exact regret during training": learning_curve,
    "Mean RBs and EBs by generation": mean_counts,
    "The critic's error": critic,
}


@rc_context({"axes.titley": 1.0})  # a title that finds its own place measures all the ticks
def overview(
    title: str, seen: PolicySummary, failed: Callable[[str, Exception], None] | None = None
) -> Figure:
    """All panels in one figure, each within its `tile`. One that cannot be drawn goes to `failed`.

    The layout is fixed: matplotlib's own takes longer than the drawing.
    """
    width, height = _COLUMNS * _TILE[0], 2 * _TILE[1] + _TITLE
    figure = Figure(figsize=(width, height))
    for i, (description, draw) in enumerate(PANELS.items()):
        left, top, _, _ = tile(i, 1)
        corner = (left + 0.78) / width, 1 - (top + _TILE[1] - 0.52) / height
        ax = figure.add_axes((*corner, (_TILE[0] - 1.02) / width, (_TILE[1] - 0.86) / height))
        ax.spines[["top", "right"]].set_visible(False)
        try:
            draw(ax, seen)
        except Exception as error:
            if failed is None:
                raise
            failed(description, error)
            ax.clear()
            _explain(ax, "This panel could not be drawn.")
    figure.suptitle(plotting.literal(title), y=1 - 0.08 / height)
    return figure


def tile(index: int, dpi: float) -> tuple[float, float, float, float]:
    """(left, top, right, bottom) of a panel in the overview, from its top left corner."""
    left, top = index % _COLUMNS * _TILE[0], _TITLE + index // _COLUMNS * _TILE[1]
    return dpi * left, dpi * top, dpi * (left + _TILE[0]), dpi * (top + _TILE[1])
