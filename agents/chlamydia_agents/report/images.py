"""Figures as files beside the page, and as pictures within it. Each is rendered once."""

import base64
import io
from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from chlamydia_baselines.presentation.fonts import use_fallback_fonts
from chlamydia_env.support.files import atomic_write

DPI = 140


def rendered(figure: Figure, png: Path) -> Image.Image:
    """Draw the figure, write it as a PNG, and return the picture."""
    use_fallback_fonts(figure)
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")
    with atomic_write(png) as file:
        image.save(file, "PNG", compress_level=3)
    figure.set_layout_engine("none")  # it is laid out now, for any other format too
    return image


def data_url(image: Image.Image) -> str:
    """Return the picture as a URL that holds it, for a page that needs no other file."""
    buffer = io.BytesIO()
    image.save(buffer, "WEBP", lossless=True, method=1, quality=25)
    return "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode()
