"""What `--cvar` adds to `solve` and `evaluate`."""

from typing import Annotated

import typer

Level = Annotated[
    float | None,
    typer.Option(
        metavar="LEVEL",
        help="Also show the best CVaR, the mean of this worst share of returns, "
        "and how far the policy falls short of it.",
    ),
]


def cvar_rows(figures: dict[str, float], whose: str, levels: int | None) -> list[tuple[str, str]]:
    among = f" with {levels} levels" if levels else ""
    return [
        (f"best CVaR at {figures['cvar_level']:g}{among}", f"{figures['optimal_cvar']:.6f}"),
        (f"CVaR of {whose}", f"{figures['cvar']:.6f}"),
        ("its shortfall", f"{figures['cvar_shortfall']:.6f}"),
        ("error bound of these", f"{figures['cvar_error_bound']:.1e}"),
    ]
