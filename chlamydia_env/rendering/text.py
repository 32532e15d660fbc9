"""An episode as text: a row for each generation."""

import math

from chlamydia_env.model.death import DeathModel
from chlamydia_env.rendering.frame_data import FrameData

_BAR_WIDTH = 36
_ROWS = 20


def describe(model: DeathModel, history: list[FrameData]) -> str:
    """Return a table of the latest generations, with a bar of the bacteria in each."""
    per_symbol = math.ceil(max(moment.x + moment.y for moment in history) / _BAR_WIDTH)
    shown = "all hosts" if history[0].hosts else "host cell"
    lines = [f"gen      p    risk    RBs    EBs  {shown} (o RBs, * EBs, up to {per_symbol} each)"]
    for moment in history[-_ROWS:]:
        risk = moment.risk(model)
        p_text = "" if moment.p is None else f"{moment.p:.3f}"
        risk_text = "" if risk is None else f"{risk:.1%}"
        bodies = "o" * math.ceil(moment.x / per_symbol) + "*" * math.ceil(moment.y / per_symbol)
        lines.append(
            f"{moment.generation:3} {p_text:>6} {risk_text:>7} {moment.x:6} {moment.y:6}"
            f"  ({bodies:{_BAR_WIDTH + 1}})"
        )
    return "\n".join([*lines, history[-1].status, ""])
