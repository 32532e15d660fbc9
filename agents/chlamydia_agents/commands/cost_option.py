"""`chlamydia solve --cost`."""

from pathlib import Path
from typing import Any

import gymnasium as gym

import chlamydia_baselines as baselines
from chlamydia_agents.commands import console
from chlamydia_baselines.solver.constraints import optimum_and_front


def solve_with_cost(
    env: gym.Env[Any, Any], label: str, limit: float | None, out: Path, as_json: bool
) -> None:
    """Draw the Pareto front, and print it, or the best policy within the limit if there is one."""
    from chlamydia_baselines.presentation.front_chart import front_chart
    from chlamydia_baselines.presentation.plotting import save_figure

    if limit is None:
        best, front = None, baselines.pareto_front(env)
    else:
        best, front = optimum_and_front(env, limit)
    stem = out / "front"
    save_figure(front_chart(label, front, best), stem)
    if as_json:
        within = best.summary() if best else {}
        details = {"front": front.summary(), "figure": f"{stem}.png"}
        console.print_json({"scenario": label, "limit": limit} | within | details)
        return
    if best:
        rows = [(key.replace("_", " "), f"{getattr(best, key):.8g}") for key in best.summary()]
        console.print_figures(f"{label}: the best policy within a cost of {limit:g}", rows)
    else:
        points = zip(front.costs, front.returns, strict=True)
        rows = [(f"{cost:.6g}", f"{ebs:.6f}") for cost, ebs in points]
        console.print_table(f"{label}: the Pareto front", ["cost", "return"], rows, text_columns=0)
    print(f"The front is drawn in {stem}.png, and .pdf")
