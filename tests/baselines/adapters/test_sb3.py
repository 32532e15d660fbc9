import io
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import torch
from sb3_contrib import QRDQN, TQC, CrossQ, RecurrentPPO
from stable_baselines3 import DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution
from stable_baselines3.common.vec_env import VecNormalize

from chlamydia_agents import ChlamydiaVecEnv
from chlamydia_baselines import PolicyMismatch, evaluate
from conformance import KEYWORDS, assert_conforms, lean_towards_dividing, sb3_returns, tiny_env
from references import assert_mean_is, constant

LEVELS, SYMMETRIC = {"action_levels": 5}, {"action": "symmetric"}


def build(algorithm, env):
    model = algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]})
    parts = ["action_net", "actor.mu", "q_net", "quantile_net"]
    lean_towards_dividing(next(m for name, m in model.policy.named_modules() if name in parts), 0.6)
    if hasattr(model, "exploration_rate"):
        model.exploration_rate = 0.3
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "keywords", "part", "samples"),
    [
        (PPO, SYMMETRIC, "model", True),
        (PPO, {}, "policy", True),
        (PPO, LEVELS, "model", True),
        (SAC, SYMMETRIC, "model", True),
        (SAC, {}, "actor", True),
        (TQC, {}, "actor", True),
        (CrossQ, {}, "model", True),
        (TD3, {}, "actor", False),
        (DQN, LEVELS, "model", True),
        (QRDQN, LEVELS, "model", True),
    ],
)
def test_conforms(algorithm, keywords, part, samples):
    env = tiny_env(**keywords)
    model = build(algorithm, env)
    if algorithm is QRDQN:  # its last outputs are quantiles, for each action in turn
        model.quantile_net.quantile_net[-1].bias.data[3::5] += 2
    policy = model if part == "model" else getattr(model, part)
    model.policy.train()
    sampled = partial(sb3_returns, policy, **keywords)
    assert_conforms(policy, env, sampled, modules=[model.policy], samples=samples)


def test_the_method_predict_stands_for_its_model():
    model = build(PPO, tiny_env())
    assert evaluate(model.predict, tiny_env()).regret == evaluate(model, tiny_env()).regret


class Careful(PPO):
    limit = 0.0

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        actions, _ = super().predict(observation, deterministic=deterministic)
        return np.where(observation[:, :1] > self.limit, 0, actions), None


def test_a_subclass_is_scored_as_it_predicts_or_refused():
    env = tiny_env()
    model, plain = build(Careful, env), build(PPO, env)
    careful = evaluate(lambda seen: model.predict(seen, deterministic=True)[0], env)
    assert evaluate(model, env).regret == careful.regret != evaluate(plain, env).regret
    with pytest.raises(ValueError, match="changes or adds"):
        evaluate(model, env, deterministic=False)
    model.limit = 2  # now it changes nothing
    scores = [evaluate(one, env, deterministic=False).regret for one in (model, plain)]
    assert scores[0] == scores[1]


def test_a_recurrent_policy_is_refused():
    env = tiny_env()
    with pytest.raises(ValueError, match="recurrent"):
        evaluate(RecurrentPPO("MlpLstmPolicy", env), env)


@pytest.mark.parametrize("keywords", [SYMMETRIC, {}])
def test_a_squashed_distribution_conforms(keywords):
    env = tiny_env(**keywords)
    model = build(PPO, env)
    model.policy.action_dist = SquashedDiagGaussianDistribution(1)
    assert_conforms(model, env, partial(sb3_returns, model, **keywords))


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_compiled_policy_is_scored_as_the_plain_one(algorithm):
    env = tiny_env(**SYMMETRIC)
    model = build(algorithm, env)
    plain = evaluate(model, env, deterministic=False).regret
    model.policy = torch.compile(model.policy, backend="eager")
    for policy in model, model.policy:
        assert evaluate(policy, env, deterministic=False).regret == plain


def test_the_start_of_an_episode_reaches_a_predict_that_takes_it():
    class BoldStart:
        def predict(self, observation, state, episode_start, deterministic):
            return np.where(episode_start, 1.0, 0.6)[:, None], None

    exact = evaluate(BoldStart(), tiny_env()).expected_return
    assert_mean_is(sb3_returns(BoldStart(), True), exact)
    assert exact > 1.4 * evaluate(constant(0.6), tiny_env()).expected_return


def test_a_subclass_with_a_memory_is_refused():
    class Remembering(PPO):
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return super().predict(observation, deterministic=deterministic)[0], observation

    with pytest.raises(ValueError, match="recurrent"):
        evaluate(build(Remembering, tiny_env()), tiny_env())


@pytest.mark.parametrize("algorithm", [PPO, DDPG])
@pytest.mark.parametrize("norm_obs", [None, False, True])
def test_it_refuses_only_for_observations_that_really_were_normalised(algorithm, norm_obs):
    envs = ChlamydiaVecEnv(num_envs=4, **KEYWORDS)
    envs = envs if norm_obs is None else VecNormalize(envs, norm_obs=norm_obs)
    options = {"n_steps": 16} if algorithm is PPO else {"buffer_size": 100}
    model, file = algorithm("MlpPolicy", envs, seed=0, **options).learn(40), io.BytesIO()
    model.save(file)
    for agent in model, algorithm.load(file):
        with pytest.raises(PolicyMismatch, match="VecNormalize") if norm_obs else nullcontext():
            assert evaluate(agent, tiny_env()).regret > 0
