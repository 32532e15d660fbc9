"""What all figures share. They are drawn without pyplot, so no backend or global is touched."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from chlamydia_baselines.evaluator.generation_curves import Curves
from chlamydia_baselines.presentation.fonts import drawable, use_fallback_fonts
from chlamydia_env.rendering.style import EB_COLOUR, RB_COLOUR
from chlamydia_env.support.files import atomic_write

# Okabe and Ito's palette, which stays distinct under colour blindness, and then four more.
PALETTE = [RB_COLOUR, EB_COLOUR, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
PALETTE += ["#999999", "#8C510A", "#8E44E8", "#7FCC00"]
MARKERS = "osD^vPX<>pd"
P_COLOURS = "viridis"


def new_figure(
    rows: int, columns: int, size: tuple[float, float], **sharing: Any
) -> tuple[Figure, Any]:
    """Return a figure and its flat list of axes."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """Return the text in a form that matplotlib can draw, and will not read as mathematics."""
    return drawable(text).replace("$", r"\$")


def save_figure(figure: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf")) -> None:
    use_fallback_fonts(figure)
    for extension in formats:
        # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
        with atomic_write(f"{stem}.{extension}") as file, rc_context({"pdf.fonttype": 42}):
            figure.savefig(file, format=extension, dpi=150)


def last_generation(curves: Curves, survival: float = 1e-3) -> int:
    """Return the first generation by which nearly all episodes have ended."""
    return int(np.argmax(curves.survival < survival))


def round_log_ticks(low: float, high: float) -> LogLocator:
    """Return ticks at round numbers, since matplotlib's own collide over a short range."""
    if high > 1e4 * low:
        return LogLocator(subs=[1])
    if high > 20 * low:
        return LogLocator(subs=[1, 3])
    return LogLocator(subs=[1, 1.5, 2, 3, 5, 7])


def log_x_axis(ax: Axes, label: str) -> None:
    ax.set(xscale="log", xlabel=label)
    ax.xaxis.set(major_locator=round_log_ticks(*ax.get_xlim()), minor_formatter=NullFormatter())
    short = EngFormatter(sep="")
    ax.xaxis.set_major_formatter(lambda value, _: short(value) if value >= 1 else f"{value:g}")


def label_counts(ax: Axes) -> None:
    ax.set(xlabel="generation", ylabel="bacteria")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def draw_counts(ax: Axes, rbs: ArrayLike, ebs: ArrayLike, label: str = "", **style: Any) -> None:
    for name, counts, colour in ("RBs", rbs, RB_COLOUR), ("EBs", ebs, EB_COLOUR):
        ax.plot(counts, color=colour, label=f"{name}, {label}" if label else name, **style)
    label_counts(ax)
