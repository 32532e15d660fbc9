"""morl-baselines trains on the vector reward, and its policies are scored exactly."""

import numpy as np
import pytest
import torch

from chlamydia_baselines import evaluate
from references import TINY, assert_mean_is

pytestmark = pytest.mark.clients


def test_envelope_learns_a_front_that_lies_under_the_true_one():
    import mo_gymnasium as mo_gym
    from morl_baselines.common.evaluation import eval_mo
    from morl_baselines.multi_policy.envelope.envelope import Envelope

    torch.manual_seed(0)
    env = mo_gym.make("MOChlamydia-v0", **TINY, observation="scaled", action_levels=3)
    env.reset(seed=0)
    options = {"net_arch": [64, 64], "batch_size": 64, "learning_rate": 2e-3, "per": False}
    agent = Envelope(env, gamma=1, initial_epsilon=0.3, log=False, seed=0, **options)
    agent.train(5000)
    ebs, minus_cost = np.transpose(env.unwrapped.pareto_front(gamma=1))
    scores = []
    for w in np.array([[0.1, 0.9], [0.95, 0.05]]):
        score = evaluate(lambda seen, w=w: [agent.eval(one, w) for one in seen], env)
        sampled = np.array([eval_mo(agent, env, w)[2] for _ in range(1000)])
        assert_mean_is(sampled[:, 0], score.expected_return)
        assert_mean_is(-sampled[:, 1], score.expected_cost)
        assert score.expected_return <= np.interp(score.expected_cost, -minus_cost, ebs) + 0.01
        scores.append(score)
    assert scores[0].expected_cost == 1 and scores[1].share_of_optimum > 0.8
