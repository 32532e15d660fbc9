import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor

from chlamydia_agents import ChlamydiaVecEnv
from chlamydia_baselines import evaluate, solve
from chlamydia_env import make_env
from references import SMALL, TINY, assert_mean_is


def test_the_vec_env_follows_sb3s_conventions():
    envs = ChlamydiaVecEnv("threshold", 2, reward_unit=2)
    envs.set_options({"state": (3, 1)})
    assert envs.reset().tolist() == [[3, 1]] * 2
    observations, rewards, dones, infos = envs.step(np.array([[0.0], [1.0]]))
    assert (observations.tolist(), rewards.tolist()) == ([[1, 0], [6, 1]], [2, 0])
    assert dones.tolist() == [True, False] and "terminal_observation" not in infos[1]
    assert infos[0]["terminal_observation"].tolist() == [0, 4]
    assert infos[0]["TimeLimit.truncated"] is False

    def run(seed):
        envs.seed(seed)
        envs.reset()
        return [envs.step(np.full((2, 1), 0.7))[0].tolist() for _ in range(20)]

    assert run(1) == run(1) != run(2)


@pytest.mark.parametrize("scenario", ["threshold", "independent"])
def test_exploring_starts_are_possible_states_and_pay_only_new_ebs(scenario):
    envs = ChlamydiaVecEnv(scenario, 5000, exploring_starts=1, reward="dense")
    envs.seed(0)
    envs.reset()
    starts = envs.step(np.zeros((5000, 1)))[0]
    assert starts[:, 0].min() == 1 and starts[:, 1].max() > 200
    assert (
        starts[:, :2].sum(axis=1) <= (299 if scenario == "threshold" else 2 ** starts[:, 2])
    ).all()
    assert (envs.step(np.zeros((5000, 1)))[1] == starts[:, 0]).all()


def test_sb3s_own_evaluation_agrees():
    env = make_env(**SMALL)
    envs = VecMonitor(ChlamydiaVecEnv(num_envs=100, **SMALL))
    envs.seed(0)
    returns, _ = evaluate_policy(solve(env), envs, 5000, return_episode_rewards=True)
    assert_mean_is(returns, solve(env).optimal_return)


@pytest.mark.slow
def test_sb3_in_subprocesses():
    envs = make_vec_env("chlamydia_env:Chlamydia-v0", 2, vec_env_cls=SubprocVecEnv, env_kwargs=TINY)
    model = PPO("MlpPolicy", envs, n_steps=64).learn(256)
    assert evaluate(model, envs).regret == evaluate(model, make_env(**TINY)).regret
    envs.close()
    assert len(model.ep_info_buffer) > 10
