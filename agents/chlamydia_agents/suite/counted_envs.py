"""What a trial's envs were pickled as, up to release 0.3.0. Their listener is `_counter`."""

from functools import cached_property
from typing import Any

from chlamydia_env import ChlamydiaEnv
from chlamydia_env.episode_batch import EpisodeBatch


class CountedEnv(ChlamydiaEnv):
    step_listeners: Any = cached_property(lambda env: (env._counter,))


class CountedBatch(EpisodeBatch):
    step_listeners: Any = cached_property(lambda batch: (batch._counter,))


def _empty_env(kind: Any) -> Any:
    own = CountedEnv if kind is ChlamydiaEnv else type(kind.__name__, (kind, CountedEnv), {})
    return object.__new__(own)
