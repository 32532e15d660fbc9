"""Envs for the learners that work on the counts (x, y) themselves."""

from typing import Any

import gymnasium as gym


def raw_observation_envs(
    learner: str, size: int, env_keywords: dict[str, Any]
) -> tuple[gym.vector.VectorEnv[Any, Any, Any], int]:
    """Envs that reset only when asked to, so that every step counts; and their capacity."""
    envs = gym.make_vec("Chlamydia-v0", size, autoreset_mode="Disabled", **env_keywords)
    sees, does = envs.single_observation_space, envs.single_action_space
    has_counts = isinstance(sees, gym.spaces.Box) and sees.shape == (2,) and not sees.low.any()
    if not (has_counts and does == gym.spaces.Box(0, 1)):
        raise ValueError(
            f"{learner} needs a death rate that depends on (x, y), "
            "one cell, both counts as observations, and p as the action"
        )
    return envs, round(float(sees.high[0]))  # type: ignore[attr-defined]
