import gymnasium as gym
import numpy as np
import pytest

from chlamydia_agents import ChlamydiaVecEnv
from chlamydia_baselines import evaluate
from chlamydia_env import make_env
from references import TINY, constant, play


def first_returns(step, count):
    totals, running = np.zeros(count), np.ones(count, bool)
    while running.any():
        _, rewards, ended, *_ = step(np.full((count, 1), 0.8))
        totals += rewards * running
        running &= ~ended
    return totals


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        TINY,
        TINY | {"reward": "dense"},
        {"death_time_pmf": [0.1, 0.1, 0.2, 0.3, 0.3]},
        {"death_rate": lambda x, y: (x * y % 7) / 20, "capacity": 30},
    ],
)
def test_all_three_envs_have_the_evaluators_distribution(keywords):
    exact = evaluate(constant(0.8), make_env(**keywords)).return_distribution.cumsum()
    vector = gym.make_vec("Chlamydia-v0", 20_000, **keywords)
    sb3 = ChlamydiaVecEnv(num_envs=20_000, **keywords)
    vector.reset(seed=0)
    sb3.seed(1)
    sb3.reset()
    for returns in (
        play(make_env(**keywords), constant(0.8), 5000),
        first_returns(vector.step, 20_000),
        first_returns(sb3.step, 20_000),
    ):
        observed = np.bincount(np.int64(returns), minlength=len(exact)).cumsum() / len(returns)
        assert np.abs(observed - exact).max() < 1.95 / np.sqrt(len(returns))  # Kolmogorov, 0.1%
