"""What the buffer of a Stable-Baselines3 model hands to its critic's update.

A buffer has a discount of its own, and a subclass or a callback can change any reward or target.
"""

import copy
import random
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chlamydia_baselines.adapters.sb3 import OFF_POLICY
from chlamydia_env.support.arrays import Floats, arrays_in, map_arrays, take, to_numpy
from chlamydia_env.support.introspection import is_a, replaced_method
from chlamydia_env.support.random_state import preserved_random_state

_LIBRARIES = ("stable_baselines3", "sb3_contrib")
_HANDING_OUT = ("sample", "get", "_get_samples", "_normalize_reward", "to_torch")
_FILLING = ("add", "compute_returns_and_advantage")
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_MOST_ROWS_READ = 50_000
_MOST_ROWS_DRAWN = 4096
_ROUNDING = 1e-4  # of returns in float32, relative to the largest


class UnknownTarget(Exception):
    """The critic's target is unknown, for the reason that the text gives."""


class Transitions(NamedTuple):
    """Columns with a row for each transition that the update gets, or for a sample of them."""

    observations: Any
    next_observations: Any  # where a rollout's episode has ended, this is the next one's first
    rewards: Floats
    ended: NDArray[np.bool_]
    is_first: NDArray[np.bool_]  # in its episode, as far as the buffer tells
    most_steps: int = 1  # that a reward is the discounted sum of


def buffer_of(model: Any) -> Any:
    return model.replay_buffer if is_a(model, OFF_POLICY) else model.rollout_buffer


def is_customised(buffer: Any) -> bool:
    """Return whether a user's code fills this buffer, or hands out its rows."""
    return replaced_method(buffer, _FILLING + _HANDING_OUT, _LIBRARIES) is not None


def discount_and_transitions(
    model: Any, last_rollout: Any = None
) -> tuple[float, Transitions | None]:
    """Return the γ of the model's update, and its transitions, or None if it holds none.

    `last_rollout` stands in for a rollout buffer that is being filled again.
    """
    buffer = last_rollout or buffer_of(model)
    if is_a(buffer, "stable_baselines3:HerReplayBuffer"):
        raise UnknownTarget(f"{_named(buffer)} pays rewards for goals that it makes up")
    if is_customised(buffer):
        _require_readable(buffer, is_replay=is_a(model, OFF_POLICY))
    if is_a(model, OFF_POLICY):
        return _from_replay(model, buffer)
    return float(buffer.gamma), _from_rollout(buffer)


def _require_readable(buffer: Any, is_replay: bool) -> None:
    """Refuse a user's buffer unless its rows can show whether it changes the targets."""
    names = ("observations", "actions", "rewards", "dones" if is_replay else "returns")
    columns = arrays_in({name: getattr(buffer, name, None) for name in names})
    has_arrays = all(isinstance(column, np.ndarray) for column in columns)
    has_rows = has_arrays and any(part.any() for part in arrays_in(buffer.observations))
    if not (has_rows and (buffer.size() >= 2 if is_replay else buffer.full)):
        raise UnknownTarget(
            f"{_named(buffer)} may change the targets, and cannot be checked: it is not filled "
            "yet, or it keeps its rows elsewhere than in the arrays of the library's own buffers"
        )


def _from_rollout(buffer: Any) -> Transitions | None:
    size = buffer.size()
    if size < 2:
        return None

    def by_step(array: NDArray[Any]) -> NDArray[Any]:
        if not buffer.generator_ready:
            return array
        # The update has flattened it, env by env.
        return array.reshape(buffer.n_envs, buffer.buffer_size, *array.shape[1:]).swapaxes(0, 1)

    rewards = buffer.rewards[:size].astype(float)
    starts = buffer.episode_starts[:size] != 0
    if buffer.full:
        values = by_step(buffer.values).reshape(rewards.shape)
        returns = by_step(buffer.returns).reshape(rewards.shape)
        _check_lambda_returns(rewards, starts, values, returns, float(buffer.gamma))
        if replaced_method(buffer, _HANDING_OUT, _LIBRARIES):
            _check_handed_returns(buffer, returns)
    observations = map_arrays(by_step, buffer.observations)
    now, later = slice(size - 1), slice(1, size)
    return Transitions(
        observations=_as_rows(take(observations, now)),
        next_observations=_as_rows(take(observations, later)),
        rewards=_as_rows(rewards[now]),
        ended=_as_rows(starts[later]),
        is_first=_as_rows(starts[now]),
    )


def _check_lambda_returns(
    rewards: Floats, starts: NDArray[np.bool_], values: Floats, returns: Floats, gamma: float
) -> None:
    """Refuse returns that are not G = r + γV′ + λγ(G′ − V′) for some λ.

    Any λ will do, since all have the same fixed point. So it is fitted by least squares.
    """
    discounts = np.where(starts, 0, gamma)
    beyond_one_step = returns[:-1] - rewards[:-1] - (discounts * values)[1:]
    trace = (discounts * (returns - values))[1:]
    fitted_lambda = 0.0
    if trace.any():
        fitted_lambda = np.clip((beyond_one_step * trace).sum() / (trace * trace).sum(), 0, 1)
    residual = np.abs(beyond_one_step - fitted_lambda * trace).max()
    if residual > _ROUNDING * np.abs([values, returns]).max():
        raise UnknownTarget(
            f"the returns in its rollout buffer are not those of its rewards at γ = {gamma:g}, so "
            "a callback or a subclass changes them, or the discount has changed since"
        )


def _check_handed_returns(buffer: Any, returns: Floats) -> None:
    with preserved_random_state():
        handed = to_numpy(next(_copy_to_draw_from(buffer).get(returns.size)).returns)
    if not np.isin(handed, returns.astype(handed.dtype)).all():
        raise UnknownTarget(f"{_named(buffer)} hands out other returns than it stores")


def _from_replay(model: Any, buffer: Any) -> tuple[float, Transitions | None]:
    sums_steps = is_a(buffer, "stable_baselines3.common.buffers:NStepReplayBuffer")
    gamma = float(buffer.gamma if sums_steps else model.gamma)
    normaliser = model.get_vec_normalize_env()
    if buffer is None or buffer.size() < 2:
        return gamma, None
    if replaced_method(buffer, _HANDING_OUT, _LIBRARIES):
        return _drawn_transitions(buffer, normaliser, gamma, sums_steps)
    return gamma, _stored_transitions(buffer, normaliser)


def _stored_transitions(buffer: Any, normaliser: Any) -> Transitions:
    """Read evenly spaced rows of a replay buffer, as the library's `sample` would hand them out."""
    stride = 1 + buffer.size() * buffer.n_envs // _MOST_ROWS_READ
    rows = np.arange(0, buffer.size(), stride)
    if buffer.optimize_memory_usage:
        rows = rows[rows != buffer.pos]
        later = _as_rows(buffer.observations[(rows + 1) % buffer.buffer_size])
    else:
        later = _as_rows(take(buffer.next_observations, rows))
    now = _as_rows(take(buffer.observations, rows))
    rewards = _as_rows(buffer.rewards[rows].astype(float))
    ended = _as_rows(buffer.dones[rows] > buffer.timeouts[rows])
    if normaliser is not None:
        now = normaliser.normalize_obs(now)
        later = normaliser.normalize_obs(later)
        rewards = normaliser.normalize_reward(rewards)
    return Transitions(now, later, rewards, ended, is_first=np.zeros_like(ended))


def _drawn_transitions(
    buffer: Any, normaliser: Any, gamma: float, sums_steps: bool
) -> tuple[float, Transitions]:
    """Return the γ and the rows of one batch from a replay buffer that draws in its own way."""
    count = min(_MOST_ROWS_DRAWN, buffer.size() * buffer.n_envs)
    with preserved_random_state():
        batch = _copy_to_draw_from(buffer).sample(count, env=normaliser)
    _check_drawn_from_stored(batch, buffer, normaliser)

    dones = to_numpy(batch.dones).ravel()
    discounts = np.full(len(dones), gamma)
    if getattr(batch, "discounts", None) is not None:  # the update then takes these for its γ
        discounts[:] = to_numpy(batch.discounts).ravel()
        if not sums_steps and not np.allclose(discounts, gamma):
            gamma = round(discounts.max(), 7)  # they were float32
    most_steps = buffer.n_steps if sums_steps else 1
    powers = gamma ** np.arange(1, most_steps + 1)
    is_a_power = np.isclose(discounts[:, None], powers).any(axis=1)
    if not (is_a_power.all() and np.isin(dones, (0, 1)).all()):
        raise UnknownTarget(f"{_named(buffer)} gives its transitions discounts of their own")
    return gamma, Transitions(
        observations=map_arrays(to_numpy, batch.observations),
        next_observations=map_arrays(to_numpy, batch.next_observations),
        rewards=to_numpy(batch.rewards).ravel(),
        ended=dones > 0,
        is_first=np.zeros(len(dones), bool),
        most_steps=most_steps,
    )


def _check_drawn_from_stored(batch: Any, buffer: Any, normaliser: Any) -> None:
    observations = take(buffer.observations, slice(buffer.size()))
    if normaliser is not None:
        observations = normaliser.normalize_obs(observations)
    stored = arrays_in((observations, buffer.actions[: buffer.size()]))
    drawn = arrays_in((batch.observations, batch.actions))
    for kept, handed in zip(stored, drawn, strict=True):
        if not np.isin(to_numpy(handed).astype(np.float32), kept.astype(np.float32)).all():
            raise UnknownTarget(
                f"{_named(buffer)} hands out other observations or actions than it stores"
            )


def _copy_to_draw_from(buffer: Any) -> Any:
    """Return a copy that shares the large arrays, so that drawing leaves the buffer as it is."""
    twin = copy.copy(buffer)
    for name, value in vars(buffer).items():
        if isinstance(value, _GENERATORS):
            setattr(twin, name, copy.deepcopy(value))
        elif isinstance(value, dict):  # a rollout's `get` replaces its dict's arrays
            setattr(twin, name, copy.copy(value))
    return twin


def _as_rows(by_step_and_env: Any) -> Any:
    return map_arrays(lambda array: array.reshape(-1, *array.shape[2:]), by_step_and_env)


def _named(buffer: Any) -> str:
    return f"its buffer, a {type(buffer).__name__},"
