"""The protocol that every algorithm follows."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

SAMPLES, LEARNED_MODEL, MODEL = USES = ("samples", "learned model", "model")  # what an agent uses


class StepNeeds(NamedTuple):
    rollout: int = 1  # it can stop only after a multiple of so many steps
    least: int = 1  # below this budget it makes no real update
    reason: str = ""


class Learner(Protocol):
    """Your algorithm: a class that is built as `Class(env_keywords, seed, **hyperparameters)`.

    `gym.make("Chlamydia-v0", **env_keywords)` makes its env, and so does `gym.make_vec`. The class
    may also declare any of these:

    - `uses = "learned model"` if it knows how RBs divide, or `"model"` if it reads the death rate
      or the solution.
    - `has_memory = True` if `predict(observations, state, episode_start, deterministic)` returns a
      state for each row beside the actions. Its scores are then estimated.
    - `counts_updates = True` if its steps are no env steps, so that an experiment's do not apply.
    - `is_slow_to_ask = True` if `diagnose` should ask a copy of it, and only on demand.
    - A method `step_needs()`, which gives the steps of a rollout, the least useful budget, and the
      reason for that. Both are checked before anything trains.
    - A method `metrics()`, which gives a dict of numbers for TensorBoard.
    """

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        """Train for `steps` env steps. Call `report(steps so far)` often; it may call `predict`."""

    def predict(self, observation: Any, deterministic: bool = True) -> Any:
        """Actions for (n, d) observations, alone or as Stable-Baselines3's (actions, None)."""

    def get_weights(self) -> Mapping[str, np.ndarray]:
        """All that `predict` needs, as numeric arrays."""

    def set_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        """The inverse of `get_weights`."""
