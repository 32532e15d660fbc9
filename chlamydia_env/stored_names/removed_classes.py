"""Stand-ins for classes that stored files name, and that nothing makes any more."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

from chlamydia_env.env import ChlamydiaEnv
from chlamydia_env.episode_batch import EpisodeBatch


class StoredRow(SimpleNamespace):
    """A row of `Results.rows` up to release 0.4.0, with the attributes that it was stored with."""


class StoredCell(NamedTuple):
    """One scenario in such a row."""

    scores: Any
    score: Any
    detail: Any = None
    restricted_optimum: Any = None


class CountedEnv(ChlamydiaEnv):
    """A trial's single env up to release 0.3.0, which held its listener as `_counter`."""

    step_listeners: Any = cached_property(lambda env: (env._counter,))


class CountedBatch(EpisodeBatch):
    """The episodes of a trial's vector env up to release 0.3.0."""

    step_listeners: Any = cached_property(lambda batch: (batch._counter,))


def empty_counted_env(kind: type) -> Any:
    """Return an env of this class, or of a user's subclass, for a pickle to fill."""
    if kind is ChlamydiaEnv:
        return object.__new__(CountedEnv)
    return object.__new__(type(kind.__name__, (kind, CountedEnv), {}))
