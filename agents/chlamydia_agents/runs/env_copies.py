"""Envs for the episodes of an estimate, which must not disturb those of training."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from chlamydia_baselines.views.layers import IN_OTHER_PROCESSES, SB3_WRAPPER, each_wrapper
from chlamydia_env.support.introspection import is_a


def copy_of_env(env: Any) -> Any:
    """Return a deep copy of any env of Gymnasium or Stable-Baselines3, which writes to no file.

    Raises:
        ValueError: If the env holds a process, a file or a lock.
    """
    if is_a(env.unwrapped, *IN_OTHER_PROCESSES):
        raise ValueError("its members are in other processes")
    writers = each_wrapper(env, lambda wrapper: vars(wrapper).get("results_writer"))
    try:
        return _deep_copy(env, {id(writer): None for writer in writers})
    except Exception as error:  # copying runs the code of the user's wrappers
        raise ValueError(f"{type(error).__name__}: {error}") from error


def with_normaliser(normaliser: Any, envs: Any) -> Any:
    """Return the `VecEnv` with the statistics of this `VecNormalize`, which stay as they are.

    It goes outside the last wrapper that shows what it takes, and so perhaps inside a frame stack.
    """
    if _shapes(envs.observation_space) == _shapes(normaliser.observation_space):
        twin = _around(normaliser, envs)
        twin.num_envs = envs.num_envs
        twin.returns = np.zeros(envs.num_envs)
        twin.training = False
        return twin
    if not is_a(envs, SB3_WRAPPER):
        raise ValueError(
            f"the model's VecNormalize takes {normaliser.observation_space}, and no part of this "
            "env shows that; pass an env with the other wrappers of the training env"
        )
    return _around(envs, with_normaliser(normaliser, envs.venv))


def _shapes(space: gym.Space[Any]) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: part.shape for key, part in space.items()}
    return space.shape


def _around(wrapper: Any, envs: Any) -> Any:
    """Return a wrapper with the same attributes around other envs."""
    twin = object.__new__(type(wrapper))
    vars(twin).update(vars(wrapper), venv=envs)
    return twin


def _deep_copy(env: Any, memo: dict[int, Any]) -> Any:
    """Return a deep copy, also of Stable-Baselines3's wrappers, on which `deepcopy` fails."""
    if not is_a(env, SB3_WRAPPER):
        return copy.deepcopy(env, memo)
    _deep_copy(env.venv, memo)
    twin = object.__new__(type(env))
    memo[id(env)] = twin
    memo[id(env.class_attributes)] = env.class_attributes
    vars(twin).update(copy.deepcopy(vars(env), memo))
    return twin
