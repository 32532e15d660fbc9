"""Envs that report their steps to a `StepCounter`, wherever an agent's code makes them."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np

from chlamydia_agents.suite.step_counter import Event, StepCounter
from chlamydia_env import ChlamydiaEnv
from chlamydia_env.episode_batch import EpisodeBatch
from chlamydia_env.model.transition import START
from chlamydia_env.support.creation_hooks import on_creation


class CountedEnv(ChlamydiaEnv):
    _counter: StepCounter

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        result = super().reset(seed=seed, options=options)
        if self.state != START:
            self._counter.note(Event.OTHER_START)
        return result

    def step(self, action: Any) -> Any:
        self._counter.count(1, self.encoding)
        return super().step(action)

    def __reduce__(self) -> tuple[Any, ...]:  # the class for a user's subclass has no name
        return _empty_env, (type(self).__bases__[0],), vars(self)


class CountedBatch(EpisodeBatch):
    _counter: StepCounter

    def reset(self, indices: Any, state: tuple[Any, Any, Any] = START) -> None:
        super().reset(indices, state)
        if (
            state is not START
            and len(indices)
            and any(map(np.any, map(np.not_equal, state, START)))
        ):
            self._counter.note(Event.OTHER_START)

    def step(self, actions: Any, rng: np.random.Generator) -> Any:
        self._counter.count(self.size, self.encoding)
        return super().step(actions, rng)


def counting_steps(counter: StepCounter) -> AbstractContextManager[None]:
    """Envs made in this block count their steps, for as long as they live."""

    def attach(env: Any) -> None:
        kind: Any = type(env)
        env.__class__ = CountedBatch if kind is EpisodeBatch else _counted(kind)
        env._counter = counter

    return on_creation(attach)


@cache
def _counted(kind: Any) -> Any:
    """For a user's subclass, the count goes between its own methods and ours."""
    if kind is ChlamydiaEnv:
        return CountedEnv
    return kind if issubclass(kind, CountedEnv) else type(kind.__name__, (kind, CountedEnv), {})


def _empty_env(kind: type) -> Any:
    return object.__new__(_counted(kind))
