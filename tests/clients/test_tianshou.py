import numpy as np
import pytest
import torch
from torch import distributions as D

from chlamydia_baselines import evaluate
from conformance import EPISODES, assert_conforms, lean_towards_dividing, tiny_env

pytestmark = pytest.mark.clients


def body(**keywords):
    from tianshou.utils.net.common import Net

    torch.manual_seed(0)
    return Net(state_shape=(5,), hidden_sizes=[8], **keywords)


def gaussian_actor():
    from tianshou.utils.net.continuous import ContinuousActorProbabilistic

    actor = ContinuousActorProbabilistic(preprocess_net=body(), action_shape=(1,), unbounded=True)
    lean_towards_dividing(actor.mu)
    return actor


def ddpg(space, noise="gaussian"):
    from tianshou.algorithm.modelfree.ddpg import ContinuousDeterministicPolicy
    from tianshou.exploration import GaussianNoise, OUNoise
    from tianshou.utils.net.continuous import ContinuousActorDeterministic

    actor = ContinuousActorDeterministic(preprocess_net=body(), action_shape=(1,))
    noise = GaussianNoise(sigma=0.8) if noise == "gaussian" else OUNoise()
    lean_towards_dividing(actor.last)
    return ContinuousDeterministicPolicy(actor=actor, action_space=space, exploration_noise=noise)


def ppo(space, method="clip"):
    from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy

    return ProbabilisticActorPolicy(
        actor=gaussian_actor(),
        dist_fn=lambda parameters: D.Independent(D.Normal(*parameters), 1),
        action_space=space,
        action_bound_method=method,
    )


def sac(space):
    from tianshou.algorithm.modelfree.sac import SACPolicy

    return SACPolicy(actor=gaussian_actor(), action_space=space)


def discrete_ppo(space):
    from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy

    return DiscreteActorPolicy(
        actor=lean_towards_dividing(body(action_shape=5)), action_space=space
    )


def dqn(space):
    from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy

    model = lean_towards_dividing(body(action_shape=5))
    return DiscreteQLearningPolicy(model=model, action_space=space, eps_training=0.3)


def collected_returns(policy, deterministic, keywords):
    from tianshou.data import Collector, CollectStats, VectorReplayBuffer
    from tianshou.env import DummyVectorEnv
    from tianshou.utils.torch_utils import policy_within_training_step

    envs = DummyVectorEnv([lambda: tiny_env(**keywords)] * 50)
    envs.seed(0)
    np.random.seed(0)  # noqa: NPY002  (its noise is drawn from this one)
    policy.deterministic_eval = deterministic
    buffer = VectorReplayBuffer(5000, 50)
    collector = Collector[CollectStats](policy, envs, buffer, exploration_noise=not deterministic)
    with policy_within_training_step(policy, not deterministic):
        return collector.collect(n_episode=EPISODES // 2, reset_before_collect=True).returns


@pytest.mark.parametrize(
    ("build", "keywords"),
    [
        (ddpg, {}),
        (ppo, {}),
        (lambda space: ppo(space, "tanh"), {"action": "symmetric"}),
        (sac, {}),
        (discrete_ppo, {"action_levels": 5}),
        (dqn, {"action_levels": 5}),
    ],
)
def test_conforms(build, keywords):
    env = tiny_env(**keywords)
    policy = build(env.action_space)
    assert_conforms(policy, env, lambda d: collected_returns(policy, d, keywords), modules=[policy])
    assert not policy.is_within_training_step


def test_a_bare_actor_is_warned_of_and_lasting_noise_is_refused():
    env = tiny_env()
    policy = ddpg(env.action_space, "drifting")
    with pytest.raises(ValueError, match="pass the policy"):
        assert evaluate(policy.actor, env).regret != evaluate(policy, env).regret
    with pytest.raises(ValueError, match="GaussianNoise"):
        evaluate(policy, env, deterministic=False)
