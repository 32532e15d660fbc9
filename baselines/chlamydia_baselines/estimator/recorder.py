"""The logs of all base envs behind one env, and the episodes that they have finished."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from chlamydia_baselines.estimator import step_log as log
from chlamydia_baselines.estimator.estimate import EPISODE, RegretEstimate, episodes_in, estimate_of
from chlamydia_env.base_env import BaseEnv, BatchedBaseEnv
from chlamydia_env.encoding import Encoding
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.arrays import Floats, Ints, to_numpy

_HELD_STEPS = 2**17


def each_base_env(env: Any, function: Callable[[Any], Any]) -> list[Any]:
    """What the function returns for each, in whatever process that lives."""
    inner = getattr(env, "unwrapped", None)
    if isinstance(inner, BaseEnv):
        return [function(inner)]
    call = getattr(inner, "env_method", None) or getattr(inner, "call", None)
    if not (call and all(call("has_wrapper_attr", "call_with_base_env"))):
        raise TypeError(
            f"expected a Chlamydia env of Gymnasium or Stable-Baselines3, got {env!r}; "
            "if that holds one, put RecordRegret around the one inside"
        )
    return list(call("call_with_base_env", function))


class Recorder:
    def __init__(self, env: Any) -> None:
        self._env, self._key = env, uuid.uuid4()
        sizes, step_costs = zip(*each_base_env(env, partial(_attach, self._key)), strict=True)
        self.size, self.step_costs = sum(sizes), np.ravel(step_costs)
        self._episodes, self._steps, self._is_attached = [np.empty(0, EPISODE)], 0, True
        self._truncated: Any = False
        self._unfinished, self._problems = np.empty((log.FIELDS, 0)), dict[Encoding, int]()

    def note_step(self, truncated: Any = False) -> None:
        """`truncated` is what came out of the wrappers, which the base env hears of only later."""
        self._truncated, self._steps = truncated, self._steps + self.size
        if self._steps >= _HELD_STEPS:
            self._collect()

    def episodes(self) -> Any:
        """An `EPISODE` for each that has finished."""
        if self._is_attached:
            self._collect()
        self._episodes = [np.concatenate(self._episodes)] if self._episodes[1:] else self._episodes
        return self._episodes[0]

    def estimate(self, last: int | None = None) -> RegretEstimate:
        episodes = self.episodes()
        chosen = episodes if last is None else episodes[-whole_number("last", last, 1) :]
        # Once each member has finished earlier ones too, long episodes have their due share.
        is_early = self.size > 1 and len(episodes) - len(chosen) < self.size
        return estimate_of(chosen, len({*self._unfinished[log.MEMBER]}) * is_early, self.step_costs)

    def detach(self) -> None:
        if self._is_attached:
            self._collect()
            each_base_env(self._env, partial(_detach, self._key))
        self._is_attached = False

    def _collect(self) -> None:
        parts, current, members = [self._unfinished], [], 0
        for own, episodes, records in each_base_env(self._env, partial(_take, self._key)):
            numbers = np.array([self._problems.setdefault(one, len(self._problems)) for one in own])
            records[log.PROBLEM] = numbers[records[log.PROBLEM].astype(int)]
            records[log.MEMBER] += members
            members += len(episodes)
            parts.append(records)
            current.append(episodes)
        under_way = np.where(to_numpy(self._truncated), -1, np.concatenate(current))
        finished, self._unfinished = split_finished(np.hstack(parts), under_way)
        self._episodes.append(episodes_in(finished, [*self._problems]))
        self._truncated, self._steps = False, 0


def split_finished(records: Floats, under_way: Ints) -> tuple[Floats, Floats]:
    """Those of finished episodes, one after another, and the rest. `under_way` is by member."""
    rows = np.flatnonzero(records[log.X])  # the others only wait for their reset
    members = records[log.MEMBER, rows].astype(np.min_scalar_type(len(under_way)))  # sorts faster
    rows = rows[members.argsort(kind="stable")]
    members, episodes, next_x = (
        records[i].take(rows) for i in (log.MEMBER, log.EPISODE, log.NEXT_X)
    )
    is_last = (np.diff(members, append=-1) != 0) | (np.diff(episodes, append=-1) != 0)
    goes_on = is_last & (next_x > 0) & (episodes == under_way[members.astype(int)])
    is_last |= next_x == 0
    is_open = goes_on[is_last][is_last.cumsum() - is_last]
    finished = records.take(rows[~is_open], axis=1)
    finished[log.IS_LAST] = is_last[~is_open]
    return finished, records[:, rows[is_open]]


def _attach(key: object, env: Any) -> tuple[int, tuple[float, float]]:
    size = env._batch.size if isinstance(env, BatchedBaseEnv) else 1
    env.step_listeners += (step_log := log.StepLog(env.encoding, size, key),)
    return size, step_log.step_costs


def _take(key: object, env: Any) -> Any:
    return next(one for one in env.step_listeners if getattr(one, "key", None) == key).take()


def _detach(key: object, env: Any) -> None:
    env.step_listeners = tuple(x for x in env.step_listeners if getattr(x, "key", None) != key)
