"""Fill numba's cache, so that the tests do not wait for the compiler."""

import gymnasium as gym
import numpy as np
import quantecon  # noqa: F401  (it compiles on import)

from chlamydia_baselines import NoisyPolicy, Rule, evaluate, solve, true_values
from chlamydia_baselines.distributions.beta import Beta
from chlamydia_env import make_env

for env in make_env(capacity=30), make_env("independent", death_time_pmf=[0, 0, 0.5, 0.5]):
    rule = Rule("hold", 4, env)
    for policy in rule, NoisyPolicy(rule, env, std=0.1), lambda seen: Beta(1 + seen[:, 0], 2):
        evaluate(policy, env, deterministic=False)
        true_values(policy, env, deterministic=False, progress=False)
solve(make_env(action_levels=3, capacity=30))
solve(make_env("threshold", capacity=300))
rates = np.random.default_rng(0).random((330, 330)) / 10  # for the solver's last resort
solve(make_env(death_rate=lambda x, y: rates[x, y], capacity=330))

envs = gym.make_vec("Chlamydia-v0", 4096)
envs.reset(seed=0)
envs.step(np.full((4096, 1), 0.5))
