"""What `--cvar` adds to `solve` and `evaluate`."""

from typing import Annotated

import typer

from chlamydia_baselines.evaluator.evaluation import Evaluation
from chlamydia_baselines.solver.risk import RiskSolution

Level = Annotated[
    float | None,
    typer.Option(
        metavar="LEVEL",
        help="Also show the best CVaR, the mean of this worst share of returns, "
        "and how far the policy falls short of it.",
    ),
]


def cvar_summary(level: float, best: RiskSolution, score: Evaluation) -> dict[str, float]:
    own, bound = score.cvar(level), best.error_bound + score.error_bound / level
    shortfall = best.optimum - own
    return {
        "cvar_level": level,
        "optimal_cvar": best.optimum,
        "cvar": own,
        "cvar_shortfall": 0.0 if -bound <= shortfall < 0 else shortfall,
        "cvar_error_bound": bound,
    }


def cvar_rows(figures: dict[str, float], whose: str, levels: int | None) -> list[tuple[str, str]]:
    among = f" with {levels} levels" if levels else ""
    return [
        (f"best CVaR at {figures['cvar_level']:g}{among}", f"{figures['optimal_cvar']:.6f}"),
        (f"CVaR of {whose}", f"{figures['cvar']:.6f}"),
        ("its shortfall", f"{figures['cvar_shortfall']:.6f}"),
        ("error bound of these", f"{figures['cvar_error_bound']:.1e}"),
    ]
