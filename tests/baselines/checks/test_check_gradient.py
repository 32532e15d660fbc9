"""A right REINFORCE passes, and a wrong one is named only for what reproduces its estimates."""

from functools import cache, partial

import gymnasium as gym
import numpy as np
import pytest

from chlamydia_baselines import Gaussian, check_gradient, evaluate
from chlamydia_env import make_env
from references import TINY

PARAMETERS, STD, BATCHES, EPISODES = np.array([0.9, -0.06, 0.0]), 0.3, 40, 2000


def policy(parameters, seen):
    return Gaussian(parameters[0] + seen @ parameters[1:, None], STD)


@cache
def episodes():
    """Return each step's score and reward, which are 0 after the episode's end."""
    envs, rng = gym.make_vec("Chlamydia-v0", BATCHES * EPISODES, **TINY), np.random.default_rng(0)
    seen, running, steps = envs.reset(seed=0)[0], np.ones(envs.num_envs, bool), []
    while running.any():
        z = rng.standard_normal((len(seen), 1))
        scores = running[:, None] * z / STD * np.column_stack([np.ones(len(seen)), seen])
        seen, rewards, terminated, *_ = envs.step(policy(PARAMETERS, seen).mean + STD * z)
        steps.append((scores, running * rewards))
        running = running & ~terminated
    return [np.array(column) for column in zip(*steps, strict=True)]


def reinforce(gamma=1.0, step_gamma=None, reward_of=np.asarray):
    scores, rewards = episodes()
    returns = reward_of(rewards.copy())
    for t in reversed(range(len(returns) - 1)):
        returns[t] += gamma * returns[t + 1]
    weights = (step_gamma or gamma) ** np.arange(len(returns))[:, None]
    terms = (weights * (returns - returns[0].mean()))[..., None] * scores
    return terms.sum(axis=0).reshape(BATCHES, EPISODES, 3).mean(axis=1)


def check(estimates, env=None, **options):
    env = env or make_env(**TINY)
    return check_gradient(policy, env, estimates, parameters=PARAMETERS, **options)


def test_right_estimates_pass_as_means_over_episodes_or_steps():
    steps = episodes()[0][..., 0].astype(bool).sum(axis=0).mean()
    assert check(reinforce() / steps)
    report = check(reinforce(0.8), gamma=0.8)
    assert report and "160 estimates" in str(report) and "optimisers" in str(report)


@pytest.mark.parametrize(
    ("estimates", "gamma", "words"),
    [
        (lambda: -reinforce(), 1, "wrong sign"),
        (lambda: 3 * reinforce(), 1, "scaled by about"),
        (lambda: reinforce(0.9), 1, "γ = 0.9, and not 1"),
        (lambda: reinforce(0.7, step_gamma=1), 0.7, "weights of the steps"),
        (lambda: np.random.default_rng(0).normal(0, 0.1, (30, 3)), 1, "no signal"),
        (lambda: reinforce() * [-1, 1, 1], 1, "No usual bug"),
    ],
)
def test_a_cause_is_named_only_if_it_reproduces_the_estimates(estimates, gamma, words):
    (cause,) = check(estimates(), gamma=gamma).causes
    assert words in cause and "Or else" not in cause


def test_a_length_names_no_cause_with_two_parameters():
    def without_y(parameters, seen):
        return policy(np.append(parameters, 0), seen)

    estimates = 3 * reinforce()[:, :2]
    report = check_gradient(without_y, make_env(**TINY), estimates, parameters=PARAMETERS[:2])
    assert report.causes[0].startswith("No usual bug") and "times it" in report.causes[0]


def test_the_gradient_is_that_of_the_rewards_behind_a_wrapper():
    clipped = reinforce(reward_of=lambda rewards: rewards.clip(0, 3))
    assert check(clipped, gym.wrappers.ClipReward(make_env(**TINY), 0, 3))
    assert not check(clipped)
    with pytest.raises(ValueError, match="a reward wrapper of this env clips"):
        check(clipped, gym.wrappers.ClipReward(make_env(**TINY, reward="dense"), 0, 3))


@pytest.mark.parametrize(
    ("estimates", "cause"),
    [
        (np.full((20, 3), np.nan), "NaN"),
        (np.ones((3, 3)), "too few"),
        (np.ones((20, 4)), "must be 3 numbers"),
        (np.random.default_rng(0).normal(0, 1000, (20, 3)), "too noisy"),
    ],
)
def test_errors_name_their_cause(estimates, cause):
    with pytest.raises(ValueError, match=cause):
        check(estimates)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("bias", "passes"), [(0, True), (1, False)])
def test_estimates_without_noise_are_checked_across_the_gradient_too(bias, passes):
    def policy(parameters, seen):  # the second parameter has a gradient of 0
        return Gaussian(parameters[:1], 0.2)

    env = make_env(**TINY)
    below, above = (evaluate(partial(policy, [p]), env, deterministic=False) for p in (0.59, 0.61))
    slope = np.float32((above.expected_return - below.expected_return) / 0.02)
    estimates = [[slope, bias * slope]] * 32  # whose variance is exactly 0
    assert check_gradient(policy, env, estimates, parameters=np.array([0.6, 0])).passed == passes


def test_the_estimates_of_a_torch_network_may_be_lists_or_stacks():
    import torch

    class Network(torch.nn.Linear):
        def forward(self, seen):
            return torch.distributions.Normal(super().forward(seen), STD)

    network, env = Network(2, 1), make_env(**TINY)
    network.bias.data[:], network.weight.data[:] = torch.as_tensor(PARAMETERS).split([1, 2])
    bias, weight = torch.as_tensor(reinforce()).split([1, 2], dim=1)
    assert check_gradient(network, env, zip(weight[:, None], bias, strict=True))
    assert check_gradient(network, env, {"bias": bias, "weight": weight})
    assert not check_gradient(network, env, {"bias": bias, "weight": -weight})
    assert "all 0" in str(check_gradient(network, env, np.zeros((20, 3))))
