import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from stable_baselines3 import PPO

from chlamydia_baselines import Gaussian, NoisyPolicy, evaluate, solve
from chlamydia_env import make_env
from conformance import vector_returns
from references import SMALL, TINY, assert_mean_is, constant, policy_value, tiny_death


def test_uniform_actions_make_every_number_of_divisions_equally_likely():
    """∫ Binomial(j; x, p) dp = 1/(x + 1), which gives a recursion with no integral in it."""
    value = {}
    for n in range(99, 0, -1):
        j = np.arange(1, n + 1)
        survival = np.exp(-0.009 * (n + j)) * (n + j < 100)
        later = np.array([value.get((2 * k, n - k), 0) for k in j])
        means = np.cumsum([n, *(n - j + survival * (later - n + j))]) / np.arange(1, n + 2)
        value |= {(x, n - x): means[x] for x in j}
    env = make_env(**SMALL)
    result = evaluate(NoisyPolicy(None, env), env)
    assert result.expected_return == pytest.approx(value[1, 0], abs=result.error_bound, rel=0)
    assert result.error_bound < 1e-5


class Normal:
    def __init__(self, *parameters):
        self.parameters = parameters

    def action_distribution(self, observations):
        return Gaussian(*self.parameters)


@pytest.mark.parametrize("action", ["probability", "symmetric"])
@pytest.mark.parametrize("squashed", [False, True])
@pytest.mark.parametrize(("mean", "std"), [(0.7, 0.01), (0.7, 0.4), (2.0, 3.0), (9.0, 0.1)])
def test_gaussians_are_within_their_bound_of_a_dense_rule(action, squashed, mean, std):
    """The rule here has 6000 nodes, in pieces that end at each kink."""
    offset, slope = (0.5, 0.6) if action == "symmetric" else (0.5, 0.5) if squashed else (0, 1)
    kinks = (np.array([0, 1]) - offset) / slope
    kinks = np.arctanh(kinks[np.abs(kinks) < 1]) if squashed else kinks
    edges = np.unique([*np.linspace(-10, 10, 301), *((kinks - mean) / std).clip(-10, 10)])
    nodes, weights = np.polynomial.legendre.leggauss(20)
    half = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + half * (nodes + 1)).ravel()
    share, draws = (half * weights).ravel() * stats.norm.pdf(z), mean + std * z
    p = (offset + slope * (np.tanh(draws) if squashed else draws)).clip(0, 1)
    value = policy_value(tiny_death, 12, lambda x, y: [(p, share)])
    env = make_env(**TINY | {"capacity": 12}, action=action)
    result = evaluate(Normal(mean, std, squashed), env, deterministic=False)
    assert abs(result.expected_return - value(1, 0)) <= result.error_bound < 1e-4


@pytest.mark.parametrize("horizon", [4, 13, 20])
def test_the_bound_covers_a_tanh_that_is_almost_saturated(horizon):
    """Each RB converts early with probability q = E(1 − p), which is known to a relative 1e-11."""

    def policy(seen):
        return Gaussian(13.0 - 60 * (seen[:, 2:] == horizon - 1), 0.2, squashed=True)

    q = np.exp(-2 * 13 + 2 * 0.2**2)
    growth = 2.0 ** np.arange(horizon) * np.exp(np.arange(horizon) * np.log1p(-q))
    result = evaluate(
        policy, make_env(death_time_pmf=[0] * (horizon - 1) + [1]), deterministic=False
    )
    assert abs(result.expected_return - q * growth[:-1].sum() - growth[-1]) <= result.error_bound
    assert result.error_bound < 1e-6


def test_a_gaussian_with_no_spread_is_its_mean():
    env = make_env("threshold")
    result = evaluate(lambda seen: Gaussian(1.0 * (seen[:, :1] < 256), 0), env, deterministic=False)
    assert abs(result.expected_return - 256) <= result.error_bound


def test_epsilon_greedy_matches_the_direct_recursion():
    env = make_env(**TINY, action_levels=3)
    exact = policy_value(tiny_death, 24, lambda x, y: [(0, 0.1), (0.5, 0.1), (1, 0.8)])(1, 0)
    result = evaluate(NoisyPolicy(constant(2), env, epsilon=0.3), env)
    assert result.expected_return == pytest.approx(exact) and result.integration_error == 0


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{"std": 0.2}, {"epsilon": 0.2}])
def test_noisy_policies_sample_what_is_scored(noise):
    env = gym.wrappers.RescaleAction(make_env(**TINY), np.float32(-1), np.float32(3))
    policy = NoisyPolicy(solve(env), env, **noise)
    result = evaluate(policy, env)
    assert result.regret > 0.01
    envs = gym.make_vec("Chlamydia-v0", 2000, **TINY)
    envs = gym.wrappers.vector.TransformAction(envs, lambda actions: (actions + 1) / 4)
    returns = vector_returns(lambda seen: policy.predict(seen)[0], envs, 10_000)
    assert_mean_is(returns, result.expected_return)


def test_refusals():
    env = make_env(**TINY)
    with pytest.raises(ValueError, match="action_distribution"):
        evaluate(constant(1), env, deterministic=False)
    with pytest.raises(ValueError, match="gSDE"):
        evaluate(PPO("MlpPolicy", env, use_sde=True), env, deterministic=False)
    with pytest.raises(ValueError, match="linearly"):
        evaluate(
            Normal(0.5, 0.1),
            gym.wrappers.TransformAction(env, np.square, None),
            deterministic=False,
        )
