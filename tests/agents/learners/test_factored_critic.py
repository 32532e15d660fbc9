"""The parts of the factored critic learn what they stand for."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from chlamydia_agents import benchmark, load, train
from chlamydia_agents.learners.factored_critic.learner import FactoredCritic
from chlamydia_agents.learners.factored_critic.network import FactoredQ
from chlamydia_agents.learners.fitted_q.learner import FittedQ
from chlamydia_baselines import evaluate, true_values
from references import SMALL


@pytest.mark.parametrize("factored", [True, False])
def test_q_is_the_mean_target_over_steps_that_go_on_and_that_end(factored):
    torch.manual_seed(0)
    network = FactoredQ(gym.spaces.Box(-1, 1, (1,)), [16], [1], factored)
    seen, actions = 2 * torch.rand(2, 150_000, 1) - 1
    ended = (torch.rand_like(seen) > torch.sigmoid(1 - 3 * actions)).float()
    optimiser = torch.optim.Adam(network.parameters())
    losses = network.losses(seen, actions, ended, torch.where(ended > 0, -1, 1 + seen), 500)
    for step, loss in enumerate(losses):
        optimiser.param_groups[0]["lr"] = 0.01 * (1 - step / 300)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    grid = torch.linspace(-0.8, 0.8, 5)[:, None]
    chance = torch.sigmoid(1 - 3 * grid.T)
    errors = network(grid, grid) - (chance * (1 + grid) - (1 - chance))
    assert errors.abs().max() < (0.1 if factored else 0.3)


@pytest.mark.slow
def test_it_learns_a_policy_and_its_values_in_any_encoding(tmp_path):
    settings = {"hyperparameters": {"steps_an_update": 8}, "env": {"action": "symmetric"}}
    train("factored-critic", out=tmp_path, steps=8000, settings=settings, checkpoints=1, **SMALL)
    agent = load(tmp_path)
    env = agent.make_env()
    assert agent.run.score == pytest.approx(evaluate(agent, env).share_of_optimum)
    assert agent.run.score > 0.9 and agent.run.steps == 8000
    seen = env.unwrapped.encoding.observe(np.array([1, 4, 16]), np.zeros(3, int), 0)
    actions, q = agent.learner.greedy(seen)
    assert q == pytest.approx(true_values(agent, env).q_of(seen, actions), rel=0.15)


@pytest.mark.parametrize(
    ("keywords", "settings", "cause"),
    [
        ({"action_levels": 3}, {}, "one continuous action"),
        ({"cells": 2}, {}, "one continuous action"),
        ({}, {"tau": 0}, "tau"),
        ({}, {"batch_size": 1e12}, "batch_size"),
        ({}, {"factored": "no"}, "factored must be True or False"),
        ({}, {"layers": 64}, "layers must be a list"),
        ({}, {"envs": 0}, "^envs"),
    ],
)
def test_bad_settings(keywords, settings, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        FactoredCritic(keywords, 0, **settings)


@pytest.mark.parametrize("learner", [FactoredCritic, FittedQ])
@pytest.mark.parametrize(("seen", "cause"), [([[1.0]], "shape"), ([[1, np.nan]], "finite")])
def test_malformed_observations_get_no_action(learner, seen, cause):
    with pytest.raises(ValueError, match=cause):
        learner({}, 0).predict(np.array(seen))


def test_a_budget_that_does_not_fit_its_rounds_is_named_before_training(tmp_path):
    with pytest.warns(UserWarning, match="least budget for these settings is 20,000"):
        train("factored-critic-1m", out=tmp_path / "a", steps=250, checkpoints=1, **SMALL)
    with pytest.raises(ValueError, match="a rollout takes 40,000"):
        benchmark("factored-critic", out=tmp_path, settings={"hyperparameters": {"envs": 40_000}})


def test_a_setting_that_it_lacks_brings_the_list_of_its_own(tmp_path):
    for settings in {"num_envs": 4}, {"hyperparameters": {"lr": 0.1}}:
        with pytest.raises((TypeError, ValueError), match="are: envs, steps_an_update, "):
            train("factored-critic", out=tmp_path, settings=settings)
