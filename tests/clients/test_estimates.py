"""Envs and policies of other libraries that cannot be read, in those libraries' own loops."""

import numpy as np
import pytest
import torch

from chlamydia_baselines import RecordRegret, estimate_regret, evaluate
from chlamydia_env import make_env
from clients.test_tianshou import ddpg
from references import TINY, assert_mean_is, optimal_value, tiny_death

pytestmark = pytest.mark.clients
OPTIMUM = optimal_value(tiny_death, 24)(1, 0)


def recorded():
    from gymnasium.wrappers import RecordEpisodeStatistics

    return RecordEpisodeStatistics(RecordRegret(make_env(**TINY, observation="scaled")), 10_000)


def assert_fits_its_returns(returns, regrets):
    assert len(returns) > 200
    assert_mean_is(np.array(returns) + regrets[: len(returns)], OPTIMUM)


@pytest.mark.parametrize("kind", ["frame_skip", "CatFrames", "SerialEnv", "ParallelEnv"])
def test_torchrl(kind):
    from torchrl import envs as E

    def one():
        return E.GymWrapper(recorded(), frame_skip=1 + (kind == "frame_skip"))

    env = getattr(E, kind)(1, one) if kind.endswith("Env") else one()
    if kind == "CatFrames":
        env = E.TransformedEnv(env, E.CatFrames(2, -1, in_keys=["observation"]))
    with pytest.raises(ValueError, match="RecordRegret"):
        evaluate(lambda seen: 0.5 + 0 * seen[:, :1], env)
    env.rollout(900, break_when_any_done=False)
    figures = [env.get_wrapper_attr(name) for name in ("return_queue", "episode_regrets")]
    assert_fits_its_returns(*(one[0] if kind.endswith("Env") else one for one in figures))
    env.close()


def test_tianshous_vector_env_normaliser_and_lasting_noise():
    from tianshou.data import Collector
    from tianshou.env import DummyVectorEnv, VectorEnvNormObs

    env = recorded()
    envs, policy = (
        VectorEnvNormObs(DummyVectorEnv([lambda: env])),
        ddpg(env.action_space, "lasting"),
    )
    for given, deterministic in (envs, True), (env, False):
        with pytest.raises((TypeError, ValueError), match="RecordRegret"):
            evaluate(policy, given, deterministic=deterministic)
    with torch.no_grad():
        Collector(policy, envs, exploration_noise=True).collect(
            n_episode=300, reset_before_collect=True
        )
    assert_fits_its_returns(env.return_queue, env.env.episode_regrets)


def test_a_librarys_own_policy_is_played_as_it_is_scored():
    env = make_env(**TINY, observation="scaled")
    policy = ddpg(env.action_space)
    low, high = estimate_regret(policy, env, 400, deterministic=False).interval
    assert low < evaluate(policy, env, deterministic=False).regret < high


def test_skrl(tmp_path, monkeypatch):
    import gymnasium as gym
    from skrl.agents.torch.ppo import PPO
    from skrl.envs.wrappers.torch import wrap_env
    from skrl.memories.torch import RandomMemory
    from skrl.trainers.torch import SequentialTrainer
    from skrl.utils.model_instantiators.torch import deterministic_model, gaussian_model

    monkeypatch.chdir(tmp_path)
    envs = gym.make_vec("Chlamydia-v0", 16, **TINY, observation="scaled", action="symmetric")
    counted = gym.wrappers.vector.RecordEpisodeStatistics(recorded := RecordRegret(envs), 10_000)
    env = wrap_env(counted)
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    network = [{"name": "net", "input": "OBSERVATIONS", "layers": [64], "activations": "tanh"}]
    models = {
        "policy": gaussian_model(**spaces, network=network, output="ACTIONS"),
        "value": deterministic_model(**spaces, network=network, output="ONE"),
    }
    agent = PPO(models=models, memory=RandomMemory(memory_size=16, num_envs=16), **spaces)
    SequentialTrainer(env=env, agents=agent, cfg={"timesteps": 320, "headless": True}).train()
    assert_fits_its_returns(counted.return_queue, recorded.episode_regrets)
