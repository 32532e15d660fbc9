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
_INK = "#222222"
_FAINT = "#DDDDDD"
_DEAD = "#B5B5B5"
_MEMBRANE = "#8A7B5C"
_CYTOPLASM = "#FBF5E4"
_SMALL_HOST = "#F1E3B9"
_CENTRE_X, _CENTRE_Y = 155, 150  # of the host, in pixels
_RADIUS = 135
_STATUS_Y = 303
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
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
    """Return the picture of an episode's latest generation."""
    canvas = _Canvas()
    now = history[-1]
    if now.hosts:
        _draw_tissue(canvas, now)
    else:
        _draw_cell(canvas, now)
    _draw_counts(canvas, history)
    _draw_gauge(canvas, 268, "action p", now.p, RB_COLOUR)
    _draw_gauge(canvas, 296, "risk of death", now.risk(model), _INK)
    return np.array(canvas.image.reduce(_ZOOM))


def _draw_cell(canvas: _Canvas, now: FrameData) -> None:
    """Draw one host, with a dot for each of its bacteria, or for each few."""
    canvas.disc(_CENTRE_X, _CENTRE_Y, _RADIUS, _FAINT if now.died else _MEMBRANE)
    canvas.disc(_CENTRE_X, _CENTRE_Y, _RADIUS - 3, "white" if now.died else _CYTOPLASM)
    per_dot = math.ceil((now.x + now.y) / _MAX_DOTS)
    ebs = math.ceil(now.y / per_dot)
    rbs = math.ceil(now.x / per_dot)
    # A sunflower spiral packs any number of bodies evenly. RBs line the rim, as they do in life.
    spacing = min(7.0, (_RADIUS - 10) / np.sqrt(ebs + rbs))
    for i in range(ebs + rbs):
        distance = spacing * np.sqrt(i + 0.5)
        x = _CENTRE_X + distance * np.cos(i * _GOLDEN_ANGLE)
        y = _CENTRE_Y + distance * np.sin(i * _GOLDEN_ANGLE)
        if i < ebs:
            canvas.disc(x, y, 0.5 * spacing, EB_COLOUR)
        else:
            canvas.disc(x, y, 0.75 * spacing, _DEAD if now.died else RB_COLOUR)
    scale = f" (a dot is {per_dot})" if per_dot > 1 else ""
    canvas.text(_CENTRE_X, _STATUS_Y, now.status + scale, anchor="mm")


def _draw_tissue(canvas: _Canvas, now: FrameData) -> None:
    """Draw a disc for each host, with its bacteria as areas."""
    side = math.ceil(math.sqrt(len(now.hosts)))
    radius = _RADIUS / side
    full = max(64, *(host.x + host.y for host in now.hosts))  # so many bacteria fill a disc
    for i, host in enumerate(now.hosts):
        row, column = divmod(i, side)
        x = _CENTRE_X - _RADIUS + radius * (2 * column + 1)
        y = _CENTRE_Y - _RADIUS + radius * (2 * row + 1)
        canvas.disc(x, y, 0.95 * radius, _SMALL_HOST if host.x and not host.died else _FAINT)
        rb_colour = _DEAD if host.died else RB_COLOUR
        for count, colour in (host.x + host.y, rb_colour), (host.y, EB_COLOUR):
            if count:
                canvas.disc(x, y, 0.8 * radius * math.sqrt(count / full), colour)
    canvas.text(_CENTRE_X, _STATUS_Y, now.status, anchor="mm")


def _draw_counts(canvas: _Canvas, history: list[FrameData]) -> None:
    """Draw the numbers of RBs and of EBs against the generation."""
    left, right, top, bottom = 365, 615, 48, 218
    now = history[-1]
    span = max(12, now.generation - history[0].generation)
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
