"""A window on the screen, for `render_mode="human"`.

pygame is no dependency, since it and pygame-ce overwrite each other's files. Whichever of them is
installed is used, and matplotlib where there is neither.
"""

import os
from importlib.util import find_spec

import numpy as np
from numpy.typing import NDArray

from chlamydia_env.rendering.style import RENDER_FPS
from chlamydia_env.support.progress import say

_TITLE = "Chlamydia"


def open_window() -> "PygameWindow | MatplotlibWindow":
    return PygameWindow() if find_spec("pygame") else MatplotlibWindow()


class PygameWindow:
    def __init__(self) -> None:
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        import pygame

        self._clock = pygame.time.Clock()

    def show(self, frame: NDArray[np.uint8]) -> None:
        import pygame

        picture = pygame.surfarray.make_surface(frame.swapaxes(0, 1))
        screen = pygame.display.get_surface()  # pygame has one window, which any env may close
        if screen is None:
            pygame.display.init()
            pygame.display.set_caption(_TITLE)
            screen = pygame.display.set_mode(picture.get_size())
        screen.blit(picture, (0, 0))
        pygame.event.pump()
        self._clock.tick(RENDER_FPS)
        pygame.display.flip()

    def close(self) -> None:
        import pygame

        pygame.display.quit()


class MatplotlibWindow:
    def __init__(self) -> None:
        self._number: int | str | None = None  # of its figure

    def show(self, frame: NDArray[np.uint8]) -> None:
        from matplotlib import pyplot

        if self._number is None or not pyplot.fignum_exists(self._number):
            self._open(frame)
        self._image.set_data(frame)
        canvas = self._image.figure.canvas
        if canvas.required_interactive_framework:
            canvas.draw_idle()
            canvas.start_event_loop(1 / RENDER_FPS)

    def _open(self, frame: NDArray[np.uint8]) -> None:
        from matplotlib import pyplot

        before = pyplot.gcf().number if pyplot.get_fignums() else None
        figure = pyplot.figure(figsize=(frame.shape[1] / 100, frame.shape[0] / 100), dpi=100)
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        self._number = figure.number
        self._image = axes.imshow(frame)
        if figure.canvas.manager and figure.canvas.required_interactive_framework:
            figure.canvas.manager.set_window_title(_TITLE)
            figure.show()
        else:
            say(
                f"matplotlib's backend {pyplot.get_backend()} has no window; for one, "
                'pip install pygame-ce, or else use render_mode="rgb_array"'
            )
        if before is not None:  # the user's next plot goes where it would have gone
            pyplot.figure(before)

    def close(self) -> None:
        from matplotlib import pyplot

        if self._number is not None:
            pyplot.close(self._number)
