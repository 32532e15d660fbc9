"""`RegretCallback` puts the model's normaliser where it stands in the training env."""

import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from chlamydia_agents import ChlamydiaVecEnv, RegretCallback
from references import TINY


def envs(count):
    return ChlamydiaVecEnv(num_envs=count, **TINY)


@pytest.mark.filterwarnings("ignore:its scores are estimated")
@pytest.mark.parametrize(
    "stacked",
    [
        lambda: VecNormalize(VecFrameStack(envs(32), 2)),
        lambda: VecFrameStack(VecNormalize(envs(32)), 2),
    ],
)
def test_an_env_of_its_own_with_a_frame_stack_scores_as_the_training_env(stacked):
    regrets = []
    for own in None, VecFrameStack(envs(64), 2):
        model = PPO("MlpPolicy", stacked(), 0.0, n_steps=8, seed=0, policy_kwargs={"net_arch": []})
        model.policy.action_net.weight.data[:] = 0
        model.policy.action_net.weight.data[0, 2] = -0.05
        model.policy.action_net.bias.data[:] = 0.95
        model.learn(256, callback := RegretCallback(10**6, own))
        regrets.append(callback.history[-1]["regret"])
    assert regrets[0] == pytest.approx(regrets[1], abs=0.4)
