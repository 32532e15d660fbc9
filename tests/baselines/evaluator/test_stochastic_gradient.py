"""Against values from another program, finite differences, and the mean of REINFORCE."""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from torch import distributions as D
from torch import nn

from chlamydia_baselines import Gaussian, gradient_weights, policy_gradient, true_values
from chlamydia_env import make_env
from references import SMALL, TINY, assert_mean_is


class Parametrised(nn.Module):
    def __init__(self, law, *values):
        super().__init__()
        self.law, self.theta = law, nn.Parameter(torch.tensor(values, dtype=torch.float64))

    def forward(self, seen):
        return self.law(seen[:, :1], *self.theta)


def linear_normal(x, slope, log_std):
    return D.Normal(1.1 - slope * x, log_std.exp())


def five_levels(x, sharpness):
    return D.Categorical(logits=-sharpness * (torch.arange(5) / 4 - (12 / x).clamp(max=1)) ** 2)


def test_a_clipped_gaussian():
    policy = Parametrised(linear_normal, 0.03, np.log(0.2))
    result = policy_gradient(policy, make_env(**SMALL), deterministic=False)
    assert result.expected_return == pytest.approx(19.099547, abs=1e-6)
    assert result.gradients["theta"].tolist() == pytest.approx([-86.8802, -3.73543], rel=2e-6)
    assert policy.theta.grad is None


@pytest.mark.parametrize(("gamma", "right"), [(1, 0.356614), (0.9, 0.163175)])
def test_five_levels(gamma, right):
    env, policy = make_env(**SMALL, action_levels=5), Parametrised(five_levels, 10.0)
    result = policy_gradient(policy, env, gamma=gamma, deterministic=False)
    assert result.gradients["theta"].item() == pytest.approx(right, abs=1e-6)


def test_the_recipe_for_jax():
    def policy(parameters, seen):
        slope, log_std = parameters
        return Gaussian(1.1 - slope * seen[:, :1], jnp.exp(log_std))

    parameters = jnp.array([0.03, np.log(0.2)])
    found = gradient_weights(
        lambda seen: policy(parameters, seen), make_env(**SMALL), deterministic=False
    )

    def surrogate(parameters):
        outputs = policy(parameters, found.observations)
        return sum((getattr(outputs, name) * w).sum() for name, w in found.weights.items())

    assert jax.grad(surrogate)(parameters).tolist() == pytest.approx([-86.8802, -3.73543], rel=1e-4)


def through(law, *transforms):
    return lambda *arguments: D.TransformedDistribution(law(*arguments), list(transforms))


def beta(x, a, b):
    return D.Beta(a.exp() + 4 / x, b.exp() * (1 + x / 10))


LAWS = {
    "clipped": (linear_normal, 0.05, -1.0),
    "narrow": (linear_normal, 0.05, -6.5),
    "mirrored": (through(linear_normal, D.AffineTransform(1.5, -1.0)), 0.02, -1.0),
    "squashed": (through(linear_normal, D.TanhTransform()), 0.05, 0.3),
    "Beta": (beta, -1.0, -1.5),
    "Beta on [−1, 1]": (through(beta, D.AffineTransform(-1.0, 2.0)), -1.0, -1.5),
    "Beta, mirrored": (through(beta, D.AffineTransform(1.0, -1.0)), -1.0, 2.0),
    "deterministic": (lambda x, a, b: a + b * x, 0.7, -0.02),
}
ENVS = [
    TINY | {"action": "symmetric"},
    TINY | {"reward": "dense"},
    {"death_time_pmf": [0.1, 0.1, 0.2, 0.6]},
]


@pytest.mark.slow
@pytest.mark.parametrize("keywords", ENVS, ids=["symmetric", "dense", "timed"])
@pytest.mark.parametrize("name", LAWS)
def test_against_finite_differences(name, keywords):
    (law, *theta), env = LAWS[name], make_env(**keywords)
    options = {"gamma": 0.9, "deterministic": name == "deterministic"}

    def value(change):
        return true_values(Parametrised(law, *(theta + change)), env, **options).value(1, 0)

    result = policy_gradient(Parametrised(law, *theta), env, **options)
    steps = 1e-6 * np.eye(2)
    above, below = (np.array([value(sign * step) for step in steps]) for sign in (1, -1))
    assert (above + below) / 2 == pytest.approx(result.expected_return, abs=1e-8)
    slopes = (above - below) / 2e-6
    assert result.gradients["theta"].tolist() == pytest.approx(slopes, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "keywords"), [(PPO, {}), (PPO, {"action_levels": 3}), (SAC, {})]
)
def test_against_the_mean_of_reinforce(algorithm, keywords):
    keywords = TINY | {"observation": "scaled"} | keywords
    model = algorithm("MlpPolicy", make_env(**keywords), seed=0, policy_kwargs={"net_arch": [4]})
    exact = policy_gradient(model, make_env(**keywords), gamma=0.9, deterministic=False).gradients
    names = [name for name, part in exact.items() if part.any()]
    parameters = dict(model.policy.named_parameters())
    assert algorithm is SAC or ("log_std" in names) != ("action_levels" in keywords)

    def sample(seen):
        if algorithm is PPO:
            law = model.policy.get_distribution(torch.as_tensor(seen))
            actions = law.sample().detach()
            return actions.numpy(), law.log_prob(actions)
        mean, log_std, _ = model.actor.get_action_dist_params(torch.as_tensor(seen))
        draws = D.Normal(mean, log_std.exp()).sample()
        return (draws.tanh().numpy() + 1) / 2, D.Normal(mean, log_std.exp()).log_prob(draws)[:, 0]

    envs, estimates = gym.make_vec("Chlamydia-v0", 2000, **keywords), []
    for seed in range(30):
        seen, _ = envs.reset(seed=seed)
        running = np.ones(2000, bool)
        returns = log_chance = t = 0
        while running.any():
            actions, log_probabilities = sample(seen)
            seen, rewards, ended, _, _ = envs.step(actions)
            log_chance = log_chance + log_probabilities * torch.as_tensor(running)
            returns, running, t = returns + 0.9**t * rewards * running, running & ~ended, t + 1
        total = (log_chance * torch.as_tensor(returns - returns.mean())).mean()
        parts = torch.autograd.grad(total, [parameters[name] for name in names])
        estimates.append(torch.cat([part.ravel() for part in parts]).numpy())
    flat = torch.cat([exact[name].ravel() for name in names]).numpy()
    assert np.linalg.norm(np.mean(estimates, axis=0) - flat) < 0.15 * np.linalg.norm(flat)
    assert_mean_is(np.array(estimates) @ flat, flat @ flat)


def test_a_policy_that_almost_never_divides_still_gains_by_dividing():
    """One RB pays 1. Divided, it pays 2 if the host survives the step."""
    found = gradient_weights(
        lambda seen: np.full((len(seen), 1), 1e-20), make_env(c0=0.01, capacity=24)
    )
    assert found.weights["action"][0, 0] == pytest.approx(2 * np.exp(-0.04) - 1)
