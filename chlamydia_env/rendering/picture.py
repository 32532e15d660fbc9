"""An episode as a picture: the host cell, the counts so far, the action and the risk."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from chlamydia_env.model.death import DeathModel
from chlamydia_env.rendering.frame_data import FrameData
from chlamydia_env.rendering.style import EB_COLOUR, RB_COLOUR

WIDTH, HEIGHT = 640, 320
_ZOOM = 2  # Pillow does not anti-alias shapes, so draw large and shrink
_INK, _FAINT, _DEAD = "#222222", "#DDDDDD", "#B5B5B5"
_MAX_DOTS = 3000


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size * _ZOOM)


class _Canvas:
    def __init__(self) -> None:
        self.image = Image.new("RGB", (WIDTH * _ZOOM, HEIGHT * _ZOOM), "white")
        self._pen = ImageDraw.Draw(self.image)

    def disc(self, x: float, y: float, radius: float, colour: str) -> None:
        box = (x - radius, y - radius, x + radius, y + radius)
        self._pen.ellipse([_ZOOM * edge for edge in box], colour)

    def line(self, points: list[tuple[float, float]], colour: str, width: int = 1) -> None:
        self._pen.line([(_ZOOM * x, _ZOOM * y) for x, y in points], colour, _ZOOM * width)

    def text(self, x: float, y: float, text: str, colour: str = _INK, anchor: str = "lm") -> None:
        self._pen.text((_ZOOM * x, _ZOOM * y), text, colour, _font(14), anchor)


def draw(model: DeathModel, history: list[FrameData]) -> NDArray[np.uint8]:
    canvas, now = _Canvas(), history[-1]
    if now.hosts:
        _draw_tissue(canvas, now)
    else:
        _draw_cell(canvas, now)
    _draw_counts(canvas, history)
    _draw_gauge(canvas, 268, "action p", now.p, RB_COLOUR)
    _draw_gauge(canvas, 296, "risk of death", now.risk(model), _INK)
    return np.array(canvas.image.reduce(_ZOOM))


def _draw_cell(canvas: _Canvas, now: FrameData) -> None:
    centre_x, centre_y, radius = 155, 150, 135
    canvas.disc(centre_x, centre_y, radius, _FAINT if now.died else "#8A7B5C")
    canvas.disc(centre_x, centre_y, radius - 3, "white" if now.died else "#FBF5E4")
    per_dot = -(-(now.x + now.y) // _MAX_DOTS)
    ebs, rbs = -(-now.y // per_dot), -(-now.x // per_dot)
    # A sunflower spiral packs any number of bodies evenly. RBs line the rim, as they do in life.
    spacing = min(7.0, (radius - 10) / np.sqrt(ebs + rbs))
    for i in range(ebs + rbs):
        distance, angle = spacing * np.sqrt(i + 0.5), i * np.pi * (3 - np.sqrt(5))
        colour, size = (EB_COLOUR, 0.5) if i < ebs else (_DEAD if now.died else RB_COLOUR, 0.75)
        x, y = centre_x + distance * np.cos(angle), centre_y + distance * np.sin(angle)
        canvas.disc(x, y, size * spacing, colour)
    scale = f" (a dot is {per_dot})" if per_dot > 1 else ""
    canvas.text(centre_x, 303, now.status + scale, anchor="mm")


def _draw_tissue(canvas: _Canvas, now: FrameData) -> None:
    """A disc for each host, with its bacteria as areas."""
    side, most = math.ceil(math.sqrt(len(now.hosts))), max(host.x + host.y for host in now.hosts)
    radius = 135 / side
    for i, host in enumerate(now.hosts):
        x, y = 20 + radius * (2 * (i % side) + 1), 15 + radius * (2 * (i // side) + 1)
        canvas.disc(x, y, 0.95 * radius, "#F1E3B9" if host.x and not host.died else _FAINT)
        for count, colour in (
            (host.x + host.y, _DEAD if host.died else RB_COLOUR),
            (host.y, EB_COLOUR),
        ):
            if count:
                canvas.disc(x, y, 0.8 * radius * math.sqrt(count / max(most, 64)), colour)
    canvas.text(155, 303, now.status, anchor="mm")


def _draw_counts(canvas: _Canvas, history: list[FrameData]) -> None:
    left, right, top, bottom = 365, 615, 48, 218
    first, now = history[0].generation, history[-1]
    span = max(12, now.generation - first)
    highest = max(8, *(max(moment.x, moment.y) for moment in history))
    canvas.text(left, 22, f"RBs {now.x}", RB_COLOUR)
    canvas.text(left + 125, 22, f"EBs {now.y}", EB_COLOUR)
    canvas.line([(left, top), (left, bottom), (right, bottom)], _DEAD)
    canvas.text(left - 6, top, str(highest), anchor="rm")
    canvas.text(left - 6, bottom, "0", anchor="rm")
    canvas.text((left + right) / 2, bottom + 16, f"generation {now.generation}", anchor="mm")
    for colour, counts in (RB_COLOUR, [m.x for m in history]), (EB_COLOUR, [m.y for m in history]):
        points = [
            (left + (right - left) * step / span, bottom - (bottom - top) * count / highest)
            for step, count in enumerate(counts)
        ]
        canvas.line(points, colour, 2)
        canvas.disc(*points[-1], 4, colour)


def _draw_gauge(canvas: _Canvas, y: int, label: str, share: float | None, colour: str) -> None:
    left, right = 425, 575
    canvas.text(left - 10, y, label, anchor="rm")
    canvas.line([(left, y), (right, y)], _FAINT, 10)
    if share:
        canvas.line([(left, y), (left + (right - left) * share, y)], colour, 10)
    canvas.text(right + 8, y, "-" if share is None else f"{share:.3f}")
