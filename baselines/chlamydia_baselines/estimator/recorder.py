"""The logs of all base envs behind one env, and the episodes that they have finished."""

import uuid
from collections.abc import Callable
from functools import partial
from time import perf_counter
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
        sizes, cells, step_costs = zip(
            *each_base_env(env, partial(_attach, self._key)), strict=True
        )
        self.size, self._cells, self.step_costs = sum(sizes), cells[0], np.ravel(step_costs)
        self._episodes, self._is_attached = [np.empty(0, EPISODE)], True
        self._clock, self._times = 0, list[float]()  # steps up to the last collection, and since
        self._truncated: Any = False
        self._unfinished, self._problems = np.empty((log.FIELDS, 0)), dict[Encoding, int]()

    def note_step(self, truncated: Any = False) -> None:
        """`truncated` is what came out of the wrappers, which the base env hears of only later."""
        self._truncated = truncated
        self._times.append(perf_counter())
        if len(self._times) * self.size * self._cells >= _HELD_STEPS:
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
        unfinished = len({*self._unfinished[log.HOST] // self._cells}) * is_early
        return estimate_of(chosen, unfinished, self.step_costs)

    def detach(self) -> None:
        if self._is_attached:
            self._collect()
            each_base_env(self._env, partial(_detach, self._key))
        self._is_attached = False

    def _collect(self) -> None:
        logs = each_base_env(self._env, partial(_take, self._key))
        records = np.hstack([self._unfinished, *(step for *_, steps in logs for step in steps)])
        start, hosts = self._unfinished.shape[1], 0
        for problems, episodes, times, _ in logs:
            own = records[:, start : (start := start + len(times) * len(episodes))]
            # A member may skip steps of its vector env, to reset, so their times tell their order.
            own[log.CLOCK] = np.searchsorted(self._times, times).repeat(len(episodes)) + self._clock
            numbers = [self._problems.setdefault(one, len(self._problems)) for one in problems]
            own[log.PROBLEM] = np.take(numbers, own[log.PROBLEM].astype(int))
            own[log.HOST] += hosts
            hosts += len(episodes)
        current = np.concatenate([episodes for _, episodes, *_ in logs]).reshape(-1, self._cells)
        under_way = np.where(to_numpy(self._truncated).reshape(-1, 1), -1, current).ravel()
        finished, self._unfinished = split_finished(records, under_way, self._cells)
        self._episodes.append(episodes_in(finished, [*self._problems]))
        self._truncated, self._clock, self._times = False, self._clock + len(self._times), []


def split_finished(records: Floats, under_way: Ints, cells: int = 1) -> tuple[Floats, Floats]:
    """Those of finished episodes, host after host, and the rest. `under_way` is by host."""
    rows = np.flatnonzero(records[log.X])  # the others only wait for their reset
    hosts = records[log.HOST, rows].astype(np.min_scalar_type(len(under_way)))  # sorts faster
    rows = rows[hosts.argsort(kind="stable")]
    hosts, episodes, next_x = (records[i].take(rows) for i in (log.HOST, log.EPISODE, log.NEXT_X))
    is_last = (np.diff(hosts, append=-1) != 0) | (np.diff(episodes, append=-1) != 0)
    is_current = episodes == under_way[hosts.astype(int)]
    goes_on = is_last & is_current & (next_x > 0)
    is_last |= next_x == 0
    if cells > 1:  # an episode ends with the last of its hosts
        is_open = is_current & np.isin(hosts // cells, hosts[goes_on] // cells)
    else:
        is_open = goes_on[is_last][is_last.cumsum() - is_last]
    finished = records.take(rows[~is_open], axis=1)
    finished[log.IS_LAST] = (finished[log.EPISODE] + 1) * is_last[~is_open]
    return finished, records[:, rows[is_open]]


def _attach(key: object, env: Any) -> tuple[int, int, tuple[float, float]]:
    size, cells = env._batch.size if isinstance(env, BatchedBaseEnv) else 1, env.encoding.cells
    env.step_listeners += (step_log := log.StepLog(env.encoding, size * cells, key),)
    return size, cells, step_log.step_costs


def _take(key: object, env: Any) -> Any:
    return next(one for one in env.step_listeners if getattr(one, "key", None) == key).take()


def _detach(key: object, env: Any) -> None:
    env.step_listeners = tuple(x for x in env.step_listeners if getattr(x, "key", None) != key)
