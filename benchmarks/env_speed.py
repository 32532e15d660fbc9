"""Steps a second beside CartPole-v1: python benchmarks/env_speed.py"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

import chlamydia_env  # noqa: F401

REPEATS = 5
NUM_ENVS = 4096


def single_rate(env_id: str, policy: Any = None, steps: int = 10_000, **keywords: Any) -> float:
    """Resets are timed; choosing actions is not."""
    env = gym.make(env_id, **keywords)
    env.action_space.seed(0)
    observation, _ = env.reset(seed=0)
    actions = []
    for _ in range(steps):  # the seed makes the timed run repeat this one
        actions.append(policy.predict(observation)[0] if policy else env.action_space.sample())
        observation, _, terminated, truncated, _ = env.step(actions[-1])
        if terminated or truncated:
            observation, _ = env.reset()
    env.reset(seed=0)
    start = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()
    return steps / (time.perf_counter() - start)


def vector_rate(env_id: str, policy: Any = None, steps: int = 300, **keywords: Any) -> float:
    """In hosts a second."""
    envs = gym.make_vec(
        env_id, NUM_ENVS // keywords.get("cells", 1), "vector_entry_point", **keywords
    )
    envs.action_space.seed(0)
    observations, _ = envs.reset(seed=0)
    seconds = 0.0
    for _ in range(steps):
        actions = policy.predict(observations)[0] if policy else envs.action_space.sample()
        start = time.perf_counter()
        observations, *_ = envs.step(actions)
        seconds += time.perf_counter() - start
    return steps * NUM_ENVS / seconds


def compare(title: str, rate: Callable[..., float], optimal: Any, of_cells: Any) -> None:
    cases = {
        "CartPole-v1, random": partial(rate, "CartPole-v1"),
        "Chlamydia-v0, random": partial(rate, "Chlamydia-v0"),
        "Chlamydia-v0, optimal": partial(rate, "Chlamydia-v0", optimal),
        "16 cells, random": partial(rate, "Chlamydia-v0", cells=16),
        "16 cells, optimal": partial(rate, "Chlamydia-v0", of_cells, cells=16),
    }
    # Interleaved, so that a busy moment does not fall on one case alone.
    rounds = [[case() for case in cases.values()] for _ in range(REPEATS)]
    best = [max(rates) for rates in zip(*rounds, strict=True)]
    print(title)
    for name, steps_a_second in zip(cases, best, strict=True):
        print(f"  {name:24}{steps_a_second:14,.0f} steps/s {steps_a_second / best[0]:6.2f}x")


if __name__ == "__main__":
    from chlamydia_baselines import solve

    solutions = solve("balanced"), solve("tissue")
    compare("gym.make", single_rate, *solutions)
    compare(f"gym.make_vec, {NUM_ENVS} hosts", vector_rate, *solutions)
