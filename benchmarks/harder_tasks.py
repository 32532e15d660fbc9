"""The figures of the harder tasks: python benchmarks/harder_tasks.py memory cells

It resumes from runs/harder, stores each run's regret beside its figure, and updates the manual.
"""

import sys

import numpy as np
from pages import ROOT, fill_in

from chlamydia_agents import Experiment, compare
from chlamydia_agents.experiments.statistics import mean
from chlamydia_baselines.presentation import plotting
from chlamydia_baselines.presentation.tables import as_csv, as_markdown
from chlamydia_env.support.files import write_text

SEEDS = 5
PAGE = ROOT / "docs/harder-tasks.md"
MEMORIES = {"ppo": "no memory", "ppo-frame-stack": "twelve frames", "recurrent-ppo": "an LSTM"}
CELLS = (1, 4, 16, 64)
BUDGET = 300_000
REGRET = "regret (% of the optimum)"


def curves(name, experiment):
    """Return, by agent and cells, the steps of the checkpoints and each seed's regrets there."""
    results = compare(experiment, ROOT / "runs/harder" / name)
    if results.failures:
        sys.exit("\n".join(results.failures.values()))
    found = {}
    rows = [["agent", "cells", "seed", "steps", "regret", "estimated"]]
    for run in results.runs.values():
        key = run.spec.agent, run.spec.problem.get("cells", 1)
        steps = [point["steps"] for point in run.curve]
        regrets = [100 * point["regret"] / run.result["optimal_return"] for point in run.curve]
        _, by_seed = found.setdefault(key, (steps, []))
        by_seed.append(regrets)
        rows += [
            [*key, run.spec.seed, *point, run.is_estimate]
            for point in zip(steps, regrets, strict=True)
        ]
    write_text(ROOT / f"docs/results/{name}.csv", as_csv(rows))
    return {key: (steps, np.array(regrets)) for key, (steps, regrets) in found.items()}


def draw_seeds(ax, places, regrets, label, number):
    style = {"color": plotting.PALETTE[number], "marker": plotting.MARKERS[number]}
    ax.plot(places, regrets.mean(axis=0), label=label, **style)
    ax.fill_between(
        places, regrets.min(axis=0), regrets.max(axis=0), color=style["color"], alpha=0.15
    )


def save(name, figure, ax, table):
    ax.set(yscale="log", ylabel=REGRET)
    ax.yaxis.set_major_locator(plotting.round_log_ticks(*ax.get_ylim()))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    figure.savefig(ROOT / f"docs/results/{name}.png", dpi=110)
    fill_in(PAGE, name, as_markdown(table))


def memory():
    compare(Experiment(["exact-gradient"], ["memory"], seeds=1), ROOT / "runs/harder/memory")
    found = curves("memory", Experiment([*MEMORIES], ["memory"], SEEDS))
    figure, (ax,) = plotting.new_figure(1, 1, (7, 4.4))
    table = [["agent", "memory", "steps", "mean regret in % (95%)"]]
    for number, (agent, kind) in enumerate(MEMORIES.items()):
        steps, regrets = found[agent, 1]
        draw_seeds(ax, steps, regrets, f"{agent}: {kind}", number)
        table.append([agent, kind, f"{steps[-1]:,}", mean([regrets[:, -1]]).in_words()])
    best = found["exact-gradient", 1][1].min()
    ax.axhline(
        best,
        color="#555555",
        linestyle="--",
        label="the exact gradient's best, no memory (uses the model)",
    )
    plotting.log_x_axis(ax, "env steps")
    save(
        "memory",
        figure,
        ax,
        [*table, ["exact-gradient (uses the model)", "no memory", "–", f"{best:.2f} at best"]],
    )


def cells():
    agents = ["ppo", "sac"]
    tasks = [{"scenario": "tissue", "cells": count} for count in CELLS]
    found = curves("cells", Experiment(agents, tasks, SEEDS, BUDGET, checkpoints=1))
    figure, (ax,) = plotting.new_figure(1, 1, (7, 4))
    table = [["mean regret in % (95%)", *(f"K = {count}" for count in CELLS)]]
    for number, agent in enumerate(agents):
        regrets = np.hstack([found[agent, count][1] for count in CELLS])
        draw_seeds(ax, CELLS, regrets, agent, number)
        table.append([agent, *(mean([seeds]).in_words() for seeds in regrets.T)])
    ax.set(xscale="log", xlabel="cells, K")
    ax.set_xticks(CELLS, map(str, CELLS))
    save("cells", figure, ax, table)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        {"memory": memory, "cells": cells}[name]()
