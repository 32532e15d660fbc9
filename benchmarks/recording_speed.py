"""The time and the memory that `RecordRegret` takes. python benchmarks/recording_speed.py"""

import time
import tracemalloc

import gymnasium as gym
import numpy as np

from chlamydia_baselines import RecordRegret, solve
from chlamydia_env import make_env

NUM_ENVS = 4096


def seconds_a_step(make, actions) -> float:
    env = make()
    is_single = isinstance(env, gym.Env)
    env.reset(seed=0)
    start = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if is_single and (terminated or truncated):
            env.reset()
    if isinstance(env, RecordRegret):
        env.estimate()
    return (time.perf_counter() - start) / len(actions)


def actions_of(env, policy, steps: int) -> list:
    (seen, _), actions = env.reset(seed=0), []
    for _ in range(steps):
        actions.append(policy.predict(seen)[0] if policy else env.action_space.sample())
        seen, _, terminated, *_ = env.step(actions[-1])
        if isinstance(env, gym.Env) and terminated:
            seen, _ = env.reset()
    return actions


def many():
    return gym.make_vec("Chlamydia-v0", NUM_ENVS)


def speed() -> None:
    pushes = actions_of(gym.make("CartPole-v1"), None, 100_000)
    for name, policy in ("random", None), ("optimal", solve("balanced")):
        one, batches = actions_of(make_env(), policy, 100_000), actions_of(many(), policy, 512)
        cases = [
            (lambda: RecordRegret(make_env()), one),
            (lambda: gym.make("CartPole-v1"), pushes),
            (lambda: RecordRegret(many()), batches),
            (many, batches),
        ]
        best = np.min([[seconds_a_step(*case) for case in cases] for _ in range(5)], axis=0)
        print(f"{name}: one env takes {best[0] / best[1]:.2f} times CartPole's time a step")
        print(f"{name}: {NUM_ENVS} take {best[2] / best[3]:.2f} times the bare vector env's")


def memory() -> None:
    envs, actions = RecordRegret(many()), np.full((NUM_ENVS, 1), 0.8)
    envs.reset(seed=0)
    tracemalloc.start()
    for millions in 5, 10:
        for _ in range(5_000_000 // NUM_ENVS + 1):
            envs.step(actions)
        count, held = len(envs.episode_regrets), tracemalloc.get_traced_memory()[0]
        print(f"{millions} million steps, {count:,} episodes: {held / 1e6:.0f} MB are held")


if __name__ == "__main__":
    speed()
    memory()
