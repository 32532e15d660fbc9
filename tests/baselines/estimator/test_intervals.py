"""The intervals cover, also where nearly all of the mean lies in episodes that are seldom seen."""

import gymnasium as gym
import numpy as np
import pytest

from chlamydia_baselines import RecordRegret, estimate_regret, evaluate, solve
from chlamydia_baselines.estimator.estimate import interval_of
from chlamydia_env import make_env
from references import TINY, constant


@pytest.mark.parametrize("expected_mistakes", [0.1, 1, 2.5, 3.5, 30])
@pytest.mark.parametrize("episodes", [100, 3000])
def test_rare_episodes_with_the_largest_loss_are_covered(expected_mistakes, episodes):
    rng, chance = np.random.default_rng(0), expected_mistakes / episodes
    counts, repeats = np.unique(rng.binomial(episodes, chance, 4000), return_counts=True)
    ends = np.array([interval_of(30.0 * (np.arange(episodes) < k), 0, 30) for k in counts])
    covers = (ends[:, 0] <= 30 * chance) & (30 * chance <= ends[:, 1])
    assert repeats @ covers / 4000 >= 0.94


def test_without_any_loss_the_interval_is_clopper_and_pearsons_for_a_full_host():
    host = make_env("threshold", capacity=4)
    for episodes in 100, 1000:
        estimate = estimate_regret(solve(host), host, episodes)
        assert estimate.interval[1] == pytest.approx(4 * (1 - 0.025 ** (1 / episodes)), rel=0.02)


def test_the_interval_of_a_cost_allows_for_an_unseen_long_episode():
    """One policy in 100 episodes goes on to hold the RBs near 8, and the others convert at once."""
    env = make_env("threshold", capacity=200, cost="time")
    length = evaluate(lambda seen: (4 / seen[:, :1]).clip(0, 1), env).expected_cost
    _, high = estimate_regret(constant(0), env, 200).cost_interval
    assert length > 20 and 0.99 + 0.01 * length < high < 3


def test_the_first_episodes_of_a_vector_env_to_end_do_not_stand_for_all():
    envs = RecordRegret(gym.make_vec("Chlamydia-v0", 4000, **TINY))
    exact, actions = evaluate(constant(0.8), envs).regret, np.full((4000, 1), 0.8)
    envs.reset(seed=0)
    envs.step(actions), envs.step(actions)
    with pytest.raises(ValueError, match="still in their first episode"):
        envs.estimate()
    assert envs.total_regret > 0
    for _ in range(24):
        envs.step(actions)
    for estimate in envs.estimate(), envs.estimate(last=3000):
        low, high = estimate.interval
        assert low < exact < high < low + 0.6
