"""The paper's figures, drawn from exact results."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from chlamydia_baselines.evaluator.generation_curves import Curves
from chlamydia_baselines.evaluator.simulation import Episodes
from chlamydia_baselines.presentation.plotting import (
    P_COLOURS,
    PALETTE,
    draw_counts,
    last_generation,
    new_figure,
)
from chlamydia_baselines.solver.solution import Solution


def title(name: str, solution: Solution) -> str:
    model = solution.model.describe()
    weights = f"α = {model['alpha']:g}, β = {model['beta']:g}, " if "alpha" in model else ""
    return f"{name} ({weights}C = {model['capacity']})"


def mean_curves(heading: str, curves: Curves, episodes: Episodes) -> Figure:
    """Draw the exact and the simulated mean counts, over all episodes and over living hosts."""
    figure, (everyone, living) = new_figure(1, 2, (9, 3.6))
    shown = slice(last_generation(curves) + 1)
    alive = episodes.rbs[shown] > 0
    count = np.where(alive.any(axis=1), alive.sum(axis=1), np.nan)
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 4, "fillstyle": "none"}
    sampled = f"{episodes.rbs.shape[1]} runs"

    rbs, ebs = episodes.rbs[shown], episodes.ebs[shown]
    draw_counts(everyone, curves.rbs[shown], curves.ebs[shown], "exact")
    draw_counts(everyone, rbs.mean(axis=1), ebs.mean(axis=1), sampled, **dots)
    draw_counts(living, curves.rbs_alive[shown], curves.ebs_alive[shown], "exact")
    draw_counts(living, rbs.sum(axis=1) / count, (ebs * alive).sum(axis=1) / count, sampled, **dots)
    everyone.set_title("mean over all episodes")
    living.set_title("mean given a living host with RBs")
    figure.legend(*living.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle(heading)
    return figure


def trajectories(heading: str, episodes: Episodes) -> Figure:
    """Draw the first six episodes, which are not selected in any way."""
    figure, axes = new_figure(2, 3, (9, 4.8), sharex=True, sharey=True)
    for i, ax in enumerate(axes):
        end = episodes.lengths[i] + 1
        draw_counts(ax, episodes.rbs[:end, i], episodes.ebs[:end, i], marker=".")
        ax.set_title(f"{episodes.returns[i]} EBs released", fontsize="medium")
        ax.label_outer()
    axes[0].legend(frameon=False)
    figure.suptitle(heading)
    return figure


def policy_maps(solutions: Mapping[str, Solution]) -> Figure:
    """Draw the optimal p in every state of four scenarios."""
    figure, axes = new_figure(2, 2, (8.6, 7.4))
    for ax, (name, solution) in zip(axes, solutions.items(), strict=True):
        capacity = solution.model.capacity
        x, y = np.meshgrid(np.arange(2, capacity, 2), np.arange(capacity))
        p = np.ma.masked_where(x + y >= capacity, solution.action(x, y))
        extent = (1, capacity - 1, -0.5, capacity - 0.5)
        image = ax.imshow(p, P_COLOURS, vmin=0, vmax=1, origin="lower", extent=extent)
        ax.set(title=title(name, solution), xlabel="RBs, x", ylabel="EBs, y")
    figure.colorbar(image, ax=axes, label="optimal duplication probability p", shrink=0.6)
    return figure


def table_1(columns: Mapping[str, list[float]]) -> Figure:
    """Draw the exact counts beside those that the paper simulated and those that were measured."""
    figure, axes = new_figure(1, 2, (9, 3.4), sharey=True)
    hours = columns["hours post infection"]
    for ax, body, colour in zip(axes, ("RB", "EB"), PALETTE, strict=False):
        ax.plot(hours, columns[f"{body} exact"], color=colour, label="exact")
        ax.plot(hours, columns[f"{body} paper"], "o", color=colour, fillstyle="none", label="paper")
        ax.plot(hours, columns[f"{body} measured"], "k^", label="measured (Lee et al.)")
        ax.set(xlabel="hours post infection", ylabel=f"{body}s in a living host", xticks=hours)
        ax.legend(frameon=False, loc="upper left")
    return figure


def theorem_1(cases: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Draw the return of each bang-bang policy, by the formula and by exact evaluation."""
    figure, axes = new_figure(1, len(cases), (9, 3.4))
    for ax, (name, case) in zip(axes, cases.items(), strict=True):
        doublings = range(len(case["formula"]))
        ax.bar(doublings, case["formula"], color=PALETTE[5], label="$2^k\\,P(T > k)$")
        ax.plot(doublings, case["evaluated"], "k.", label="exact evaluation")
        ax.axhline(case["optimal_return"], color=PALETTE[1], linestyle="--", label="optimum")
        best = ", ".join(map(str, case["optimal_doublings"]))
        ax.set(title=f"{name}: best k = {best}", xlabel="doublings before conversion, k")
        ax.set(ylabel="expected EBs", xticks=doublings)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
