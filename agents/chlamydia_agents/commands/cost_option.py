"""`chlamydia solve --cost`."""

from pathlib import Path
from typing import Any

import chlamydia_baselines as baselines
from chlamydia_agents.commands import console


def solve_with_cost(env: Any, label: str, limit: float | None, out: Path, as_json: bool) -> None:
    from chlamydia_baselines.presentation.front_chart import front_chart
    from chlamydia_baselines.presentation.plotting import save_figure

    best = None if limit is None else baselines.solve_constrained(env, limit)
    front, stem = baselines.pareto_front(env), out / "front"
    save_figure(front_chart(label, front, best), stem)
    if as_json:
        within = best.summary() if best else {}
        details = {"front": front.summary(), "figure": f"{stem}.png"}
        return console.print_json({"scenario": label, "limit": limit} | within | details)
    if best:
        rows = [(key.replace("_", " "), f"{getattr(best, key):.8g}") for key in best.summary()]
        console.print_table(f"{label}: the best policy within a cost of {limit:g}", ["", ""], rows)
    else:
        points = zip(
            map("{:.6g}".format, front.costs), map("{:.6f}".format, front.returns), strict=True
        )
        console.print_table(f"{label}: the Pareto front", ["cost", "return"], points, 0)
    return print(f"The front is drawn in {stem}.png, and .pdf")
