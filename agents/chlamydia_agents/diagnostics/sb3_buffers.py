"""What the buffer of a Stable-Baselines3 model hands to its critic's update.

A buffer has a discount of its own, and a subclass or a callback can change any reward or target.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chlamydia_baselines.adapters.sb3 import OFF_POLICY
from chlamydia_env.support.arrays import Floats, arrays_in, map_arrays, take, to_numpy
from chlamydia_env.support.introspection import is_a, replaced_method
from chlamydia_env.support.random_state import preserved_random_state
from chlamydia_env.support.user_warnings import warn

_LIBRARIES = ("stable_baselines3", "sb3_contrib")
_HANDING_OUT = ("sample", "get", "_get_samples", "_normalize_reward", "to_torch")
_FILLING = ("add", "compute_returns_and_advantage")
_MOST_ROWS, _DRAWN = 50_000, 4096


class UnknownTarget(Exception):
    """Its text says why the critic's target is unknown."""


class Transitions(NamedTuple):
    """Columns with a row for each transition that the update gets, or for a sample of them."""

    observations: Any
    next_observations: Any  # where a rollout's episode has ended, this is the next one's first
    rewards: Floats
    ended: NDArray[np.bool_]
    is_first: NDArray[np.bool_]  # in its episode, as far as the buffer tells
    most_steps: int = 1  # that a reward is the discounted sum of


def discount_and_transitions(model: Any, last_rollout: Any = None) -> tuple[float, Any]:
    """The transitions are None if it holds none. `last_rollout` stands in for the present one."""
    buffer = model.replay_buffer if is_a(model, OFF_POLICY) else model.rollout_buffer
    if replaced_method(buffer, _FILLING + _HANDING_OUT, _LIBRARIES) and not buffer.size():
        warn(f"{_named(buffer)} is empty, so these figures assume that it changes no target")
    if is_a(model, OFF_POLICY):
        return _from_replay(model, buffer)
    return _from_rollout(last_rollout or buffer)


def _from_rollout(buffer: Any) -> tuple[float, Transitions | None]:
    def by_step(array: Any) -> Any:  # the update flattens some, env by env
        if not buffer.generator_ready:
            return array
        return array.reshape(buffer.n_envs, buffer.buffer_size, *array.shape[1:]).swapaxes(0, 1)

    size, gamma = buffer.size(), float(buffer.gamma)
    if size < 2:
        return gamma, None
    rewards, starts = buffer.rewards[:size].astype(float), buffer.episode_starts[:size] != 0
    if buffer.full:
        values, returns = (
            by_step(x).reshape(rewards.shape) for x in (buffer.values, buffer.returns)
        )
        _check_returns(rewards, gamma * ~starts, values, returns, gamma)
        if replaced_method(buffer, _HANDING_OUT, _LIBRARIES):
            twin = copy.copy(buffer)
            twin.observations = copy.copy(buffer.observations)
            with preserved_random_state():
                handed = to_numpy(next(twin.get(returns.size)).returns)
            if not np.isin(handed, returns.astype(handed.dtype)).all():
                raise UnknownTarget(f"{_named(buffer)} hands out other returns than it stores")
    seen = map_arrays(by_step, buffer.observations)
    now, later = slice(size - 1), slice(1, size)
    columns = take(seen, now), take(seen, later), rewards[now], starts[later], starts[now]
    return gamma, Transitions(*_flat(columns))


def _check_returns(
    rewards: Floats, discounts: Floats, values: Floats, returns: Floats, gamma: float
) -> None:
    """They must be λ-returns. Any λ will do, since all have the same fixed point."""
    rest = returns[:-1] - rewards[:-1] - (discounts * values)[1:]
    trace = (discounts * (returns - values))[1:]
    weight = np.clip((rest * trace).sum() / max((trace * trace).sum(), 1e-300), 0, 1)
    if np.abs(rest - weight * trace).max() > 1e-4 * max(np.abs([values, returns]).max(), 1e-30):
        raise UnknownTarget(
            f"the returns in its rollout buffer are not those of its rewards at γ = {gamma:g}, so "
            "a callback or a subclass changes them, or the discount has changed since"
        )


def _from_replay(model: Any, buffer: Any) -> tuple[float, Transitions | None]:
    if is_a(buffer, "stable_baselines3:HerReplayBuffer"):
        raise UnknownTarget(f"{_named(buffer)} pays rewards for goals that it makes up")
    sums_steps = is_a(buffer, "stable_baselines3.common.buffers:NStepReplayBuffer")
    gamma = float((buffer if sums_steps else model).gamma)
    normaliser = model.get_vec_normalize_env()
    if buffer is None or buffer.size() < 2:
        return gamma, None
    if replaced_method(buffer, _HANDING_OUT, _LIBRARIES):
        return _drawn(buffer, normaliser, gamma, sums_steps)
    rows = np.arange(0, buffer.size(), 1 + buffer.size() * buffer.n_envs // _MOST_ROWS)
    if buffer.optimize_memory_usage:
        rows = rows[rows != buffer.pos]
        later = buffer.observations[(rows + 1) % buffer.buffer_size]
    else:
        later = take(buffer.next_observations, rows)
    ended = buffer.dones[rows] > buffer.timeouts[rows]
    now, later, rewards, ended = _flat(
        (take(buffer.observations, rows), later, buffer.rewards[rows].astype(float), ended)
    )
    if normaliser is not None:
        now, later = map(normaliser.normalize_obs, (now, later))
        rewards = normaliser.normalize_reward(rewards)
    return gamma, Transitions(now, later, rewards, ended, np.zeros_like(ended))


def _drawn(buffer: Any, normaliser: Any, gamma: float, sums_steps: bool) -> tuple[float, Any]:
    """From a buffer that draws in its own way. Drawing may change it, so a copy does."""
    with preserved_random_state():
        batch = copy.copy(buffer).sample(min(_DRAWN, buffer.size() * buffer.n_envs), env=normaliser)
    seen = take(buffer.observations, slice(buffer.size()))
    stored = normaliser.normalize_obs(seen) if normaliser else seen, buffer.actions[: buffer.size()]
    for kept, drawn in zip(
        *map(arrays_in, (stored, (batch.observations, batch.actions))), strict=True
    ):
        if not np.isin(to_numpy(drawn).astype(np.float32), kept.astype(np.float32)).all():
            raise UnknownTarget(
                f"{_named(buffer)} hands out other observations or actions than it stores"
            )
    rewards, ended = (to_numpy(column).ravel() for column in (batch.rewards, batch.dones))
    own = getattr(batch, "discounts", None)
    discounts = np.resize(gamma if own is None else to_numpy(own), len(ended)).astype(float)
    if not sums_steps and own is not None and not np.allclose(discounts, gamma):
        gamma = round(discounts.max(), 7)
    steps = np.arange(1, buffer.n_steps + 1 if sums_steps else 2)
    if not (np.isclose(discounts[:, None], gamma**steps).any(1) & np.isin(ended, (0, 1))).all():
        raise UnknownTarget(f"{_named(buffer)} gives its transitions discounts of their own")
    now, later = map_arrays(to_numpy, (batch.observations, batch.next_observations))
    return gamma, Transitions(
        now, later, rewards, ended > 0, np.zeros(len(ended), bool), len(steps)
    )


def _flat(columns: Any) -> Any:
    """From [step, env] to rows."""
    return map_arrays(lambda array: array.reshape(-1, *array.shape[2:]), columns)


def _named(buffer: Any) -> str:
    return f"its buffer, a {type(buffer).__name__},"
