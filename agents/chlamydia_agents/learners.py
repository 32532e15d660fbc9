"""The protocol that every algorithm follows, and how settings become one."""

import hashlib
import inspect
import random
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from chlamydia_agents.settings import SB3_SETTING_NAMES, AgentSettings
from chlamydia_env.imports import import_object

EXACT_GRADIENT = "exact-gradient"
_METHODS = ("learn", "predict", "get_weights", "set_weights")
_one_run_at_a_time = threading.RLock()  # SB3 draws from global generators, and Dask uses threads


class Learner(Protocol):
    """Your algorithm: a class that is built as `Class(env_keywords, seed, **hyperparameters)`.

    `gym.make("Chlamydia-v0", **env_keywords)` makes its env, and so does `gym.make_vec`. Give the
    class `uses_model = True` if it looks at anything but sampled steps.
    """

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        """Train for `steps` env steps. Call `report(steps so far)` often; it may call `predict`."""

    def predict(self, observation: Any, deterministic: bool = True) -> Any:
        """Actions for (n, d) observations, alone or as Stable-Baselines3's (actions, None)."""

    def get_weights(self) -> Mapping[str, np.ndarray]:
        """All that `predict` needs, as numeric arrays."""

    def set_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        """The inverse of `get_weights`."""


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Seeded global generators and one torch thread, so that a seed fixes the result."""
    import torch

    legacy = np.random.mtrand._rand
    with _one_run_at_a_time, torch.random.fork_rng(devices=[]):
        threads, states = torch.get_num_threads(), (random.getstate(), legacy.get_state())
        torch.set_num_threads(1)
        random.seed(seed)
        legacy.seed(seed)
        torch.manual_seed(seed)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            random.setstate(states[0])
            legacy.set_state(states[1])


def build_learner(settings: AgentSettings, env_keywords: Mapping[str, Any], seed: int) -> Learner:
    if settings.algorithm == EXACT_GRADIENT:
        from chlamydia_agents.exact_gradient import ExactGradient

        return ExactGradient(env_keywords, seed, settings)
    if ":" not in settings.algorithm:
        from chlamydia_agents.sb3_learner import SB3Learner

        return SB3Learner(env_keywords, seed, settings)
    defaults = AgentSettings(settings.algorithm)
    for name in SB3_SETTING_NAMES:
        if getattr(settings, name) != getattr(defaults, name):
            raise ValueError(
                f"{name} has no effect on {settings.algorithm}; put it in its hyperparameters"
            )
    return _user_class(settings.algorithm)(dict(env_keywords), seed, **settings.hyperparameters)


def source_hash(algorithm: str) -> str | None:
    """Changes when the file that defines a user's algorithm does."""
    path = inspect.getsourcefile(_user_class(algorithm)) if ":" in algorithm else None
    if path is None or not Path(path).is_file():
        return None
    return hashlib.sha256(Path(path).read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def _user_class(reference: str) -> Any:
    found = import_object(reference)
    if not inspect.isclass(found):
        raise TypeError(f"{reference} must be a class with the methods {', '.join(_METHODS)}")
    for method in _METHODS:
        if not callable(getattr(found, method, None)):
            raise TypeError(f"{reference} is no Learner: it lacks the method {method}")
    return found
