"""One episode in one render mode. Pillow and pygame load only when a picture is first asked for."""

from typing import Any

import gymnasium as gym

from chlamydia_env.model.death import DeathModel
from chlamydia_env.rendering.frame_data import FrameData
from chlamydia_env.rendering.text import describe
from chlamydia_env.rendering.window import MatplotlibWindow, PygameWindow, open_window


class Renderer:
    """Keeps the history of one episode and shows it in one mode."""

    def __init__(self, model: DeathModel, mode: str) -> None:
        self._model = model
        self._mode = mode
        self._history: list[FrameData] = []
        self._window: PygameWindow | MatplotlibWindow | None = None

    def show_model(self, model: DeathModel) -> None:
        self._model = model

    def record(self, moment: FrameData) -> None:
        """Add a generation. One that no action led to begins a new episode."""
        if moment.p is None:
            self._history = []
        self._history.append(moment)
        if self._mode == "human":
            self.render()

    def render(self) -> Any:
        if not self._history:
            raise gym.error.ResetNeeded("call reset() before render()")
        if self._mode == "ansi":
            return describe(self._model, self._history)

        from chlamydia_env.rendering.picture import draw

        frame = draw(self._model, self._history)
        if self._mode == "rgb_array":
            return frame
        if self._window is None:
            self._window = open_window()
        self._window.show(frame)
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}
