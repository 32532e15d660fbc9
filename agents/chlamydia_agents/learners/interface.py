"""The protocol that every algorithm follows."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np


class Learner(Protocol):
    """Your algorithm: a class that is built as `Class(env_keywords, seed, **hyperparameters)`.

    `gym.make("Chlamydia-v0", **env_keywords)` makes its env, and so does `gym.make_vec`. Give the
    class `uses_model = True` if it looks at anything but sampled steps. If it has a method
    `metrics()`, the numbers in the dict that it returns go to TensorBoard.
    """

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        """Train for `steps` env steps. Call `report(steps so far)` often; it may call `predict`."""

    def predict(self, observation: Any, deterministic: bool = True) -> Any:
        """Actions for (n, d) observations, alone or as Stable-Baselines3's (actions, None)."""

    def get_weights(self) -> Mapping[str, np.ndarray]:
        """All that `predict` needs, as numeric arrays."""

    def set_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        """The inverse of `get_weights`."""
