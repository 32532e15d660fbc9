"""Against the plain recursion, real episodes and finite differences."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, PPO

from chlamydia_agents import CategoricalPolicy, CategoricalPPO, critic_error, train
from chlamydia_agents.learners.sb3.categorical_policy import LevelDistribution, ScaledValue
from chlamydia_baselines import evaluate, policy_gradient, true_values
from chlamydia_env import make_env
from references import TINY, assert_mean_is, play, tabular_values

pytestmark = pytest.mark.usefixtures("workdir")
LEVELS = np.linspace(0, 1, 21)


def uneven(algorithm, env, policy="MlpPolicy", **keywords):
    """A model whose logits are far from uniform, and differ between states."""
    model = algorithm(policy, env, seed=0, **keywords)
    torch.nn.init.normal_(model.policy.action_net.weights.weight, std=0.3)
    return model


def probabilities(model, env, x, y):
    seen = torch.tensor(env.unwrapped.encoding.observe(np.array([x]), np.array([y]), 0))
    with torch.no_grad():
        shares = model.policy.get_distribution(seen).distribution.probs[0].double().numpy()
    return shares / shares.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "policy", "action"),
    [
        (CategoricalPPO, "MlpPolicy", "symmetric"),
        (PPO, CategoricalPolicy, "probability"),
        (A2C, CategoricalPolicy, "symmetric"),
    ],
)
def test_the_sampling_policy_and_its_critic_are_scored(algorithm, policy, action):
    env = make_env(**TINY, action=action)
    model = uneven(algorithm, env, policy)
    played = LEVELS if action == "probability" else np.clip(1.2 * LEVELS - 0.1, 0, 1)

    def value_at(gamma):
        def choose(x, y):
            return played, probabilities(model, env, x, y)

        return tabular_values(env.unwrapped.model, choose, gamma)[0](1, 0)

    result = evaluate(model, env, deterministic=False)
    assert result.expected_return == pytest.approx(value_at(1), rel=1e-5)
    error = critic_error(model, env)
    assert error.target == "V of the sampling policy (γ = 0.99)"
    assert error.true_at_start == pytest.approx(value_at(0.99), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("deterministic", [True, False])
def test_scores_are_those_of_real_episodes(deterministic):
    env = gym.wrappers.RescaleAction(make_env(**TINY), np.float32(-3), np.float32(5))
    model = uneven(CategoricalPPO, env)
    returns = play(env, lambda seen: model.predict(seen, deterministic=deterministic)[0], 1500)
    assert_mean_is(returns, evaluate(model, env, deterministic=deterministic).expected_return)


def test_the_entropy_bonus_is_that_of_the_levels():
    env = make_env(**TINY)
    model = CategoricalPPO("MlpPolicy", env, policy_kwargs={"levels": 5, "bumps": 0})
    torch.nn.init.zeros_(model.policy.action_net.weight)
    uniform = np.linspace(0, 1, 5), np.full(5, 0.2)
    value, _ = tabular_values(env.unwrapped.model, lambda *_: uniform, bonus=lambda *_: np.log(5))
    truth = true_values(model, env, deterministic=False, entropy=1)
    assert truth.value(4, 1) == pytest.approx(value(4, 1), rel=1e-6)


@pytest.mark.parametrize("deterministic", [True, False])
def test_the_gradient_is_the_finite_difference(deterministic):
    env = make_env(**TINY)
    model = uneven(CategoricalPPO, env)
    bias, slope, scores = model.policy.action_net.weights.bias, 9, []
    with torch.no_grad():
        bias[6] += 20 * deterministic  # the likeliest level then stays where it is
    gradients = policy_gradient(model, env, deterministic=deterministic).gradients
    for change in 0.01, -0.02:
        with torch.no_grad():
            bias[slope] += change
        scores.append(evaluate(model, env, deterministic=deterministic).expected_return)
    difference = (scores[0] - scores[1]) / 0.02
    assert abs(difference) > 0.005
    assert gradients["action_net.weights.bias"][slope].item() == pytest.approx(difference, rel=0.01)


def test_levels_that_are_not_what_is_sampled_are_refused(monkeypatch):
    env, sample = make_env(**TINY), LevelDistribution.sample
    monkeypatch.setattr(LevelDistribution, "sample", lambda self: sample(self) ** 2)
    with pytest.raises(ValueError, match="not those of the distribution"):
        evaluate(uneven(CategoricalPPO, env), env, deterministic=False)


def test_the_deterministic_action_lies_within_one_peak():
    own = LevelDistribution(gym.spaces.Box(0, 1), levels=11, bumps=0, radius=0.16)
    shares = torch.tensor([[0.3, 0, 0, 0, 0, 0, 0, 0.1, 0.4, 0.2, 0]])
    mode = own.proba_distribution(shares.log()).mode()
    assert mode.item() == pytest.approx((0.07 + 0.32 + 0.18) / 0.7)


@pytest.mark.parametrize("net_arch", [[64, 64], {"pi": [], "vf": [8]}])
def test_the_networks_start_smooth(net_arch):
    def curvature(**options):
        options["net_arch"] = net_arch
        policy = CategoricalPPO("MlpPolicy", "Pendulum-v1", policy_kwargs=options, seed=0).policy
        line = torch.linspace(-1, 1, 500)[:, None] * torch.tensor([1, 1, 8])
        hidden = policy.mlp_extractor.forward_critic(policy.extract_features(line))
        return hidden.diff(2, dim=0).abs().mean()

    assert curvature() < curvature(smoothness=1) / 2 < curvature(smoothness=0) / 20


def test_rescaling_leaves_the_values_as_they_are():
    head, latent = ScaledValue(3), torch.eye(3)
    for parameter in head.parameters():
        torch.nn.init.normal_(parameter)
    before = head(latent)
    head.rescale(40.0)
    assert head.scale == 40 and torch.allclose(head(latent), before, atol=1e-6)


def test_it_trains_on_another_task_and_its_entropy_bonus_falls():
    model = CategoricalPPO("MlpPolicy", "Pendulum-v1", n_steps=64, n_epochs=1, seed=0).learn(128)
    model.save("model")
    loaded, seen = CategoricalPPO.load("model"), np.float32([[1, 0, 3]])
    assert (model.ent_coef, model.vf_coef) == pytest.approx((0.003, 0.5))
    assert loaded.predict(seen, deterministic=True) == model.predict(seen, deterministic=True)
    assert loaded.policy.value_net.scale == model.policy.value_net.scale > 1


@pytest.mark.parametrize(("ent_coef", "last"), [(0, 0), (0.3, 0.3), ((0.02, 0.01), 0.01)])
def test_a_new_entropy_bonus_replaces_the_schedule(ent_coef, last):
    model = CategoricalPPO("MlpPolicy", "Pendulum-v1", n_steps=64, n_epochs=1)
    model.save("model")
    model.ent_coef = ent_coef
    by_keyword = CategoricalPPO.load("model", model.env, ent_coef=ent_coef)
    by_object = CategoricalPPO.load("model", model.env, custom_objects={"ent_coef": ent_coef})
    for changed in model, by_keyword, by_object:
        assert changed.learn(64).ent_coef == pytest.approx(last)
    assert CategoricalPPO.load("model", model.env).learn(64).ent_coef == pytest.approx(0.003)
    assert PPO.load("model", model.env).learn(64).ent_coef == 0.3


@pytest.mark.parametrize(
    ("features", "cause"),
    [
        ({"gain": np.nan}, "gain must be finite"),
        ({"frequencies": [1, np.inf]}, "each frequency must be finite"),
        ({"frequencies": 4}, "frequencies must be a list"),
    ],
)
def test_features_that_cannot_work_are_refused_before_training(features, cause):
    options = {"features_extractor_kwargs": features}
    with pytest.raises((TypeError, ValueError), match=cause):
        CategoricalPPO("MlpPolicy", "Pendulum-v1", policy_kwargs=options)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"env": {"action_levels": 5}}, "leave out cells, and action_levels"),
        ({"noise": [0.3, 0.1]}, "noise has no effect"),
        ({"initial_action": 0.5}, "initial_action has no effect"),
        ({"hyperparameters": {"ent_coef": [0.1, 0]}}, "each end of ent_coef"),
        ({"hyperparameters": {"use_sde": True}}, "gSDE"),
        ({"hyperparameters": {"policy_kwargs": {"bumps": 1}}}, "bumps must be at least 2"),
        ({"hyperparameters": {"policy_kwargs": {"level": 5}}}, "did you mean 'levels'"),
    ],
)
def test_a_setting_that_cannot_work_is_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        train("categorical-ppo", out="run", steps=1, settings=settings, **TINY)
