"""Beta, truncated normal and mixed policies, against dense sums over their quantiles."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as D

from chlamydia_baselines import evaluate, log_likelihood, simulate, true_values
from chlamydia_baselines.distributions.truncated_normal import TruncatedNormal
from chlamydia_env import make_env
from conformance import vector_returns
from references import SMALL, TINY, assert_mean_is, tabular_values


def column(seen):
    return torch.as_tensor(seen[:, :1]).double()


def test_a_beta_policy():
    def policy(seen):
        return D.Beta(1 + 40 / column(seen), 0.5 + column(seen) / 10)

    result = evaluate(policy, make_env(**SMALL), deterministic=False)
    assert result.expected_return == pytest.approx(20.121620, abs=1e-6)
    assert result.integration_error == 0 and result.error_bound < 1e-6
    mean = evaluate(lambda seen: policy(seen).mean, make_env(**SMALL))
    assert evaluate(policy, make_env(**SMALL)).regret == pytest.approx(mean.regret)


def by_quantiles(law, to_p):
    """Tanh-sinh nodes between the quantiles at which p is clipped, so that ends do no harm."""
    slope, offset = to_p(1) - to_p(0), to_p(0)
    cuts = np.unique([0, 1, *law.cdf([-offset / slope, (1 - offset) / slope])])
    t = np.linspace(-3.2, 3.2, 401)
    nodes = special.expit(np.pi * np.sinh(t))
    weights = nodes * (1 - nodes) * np.cosh(t)
    u = (cuts[:-1, None] + np.diff(cuts)[:, None] * nodes).ravel()
    shares = (np.diff(cuts)[:, None] * weights / weights.sum()).ravel()
    return np.nan_to_num(to_p(law.ppf(u))).clip(0, 1), shares


def truncated(loc, scale, low, high):
    law = stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)
    return TruncatedNormal(loc, scale, low, high), law


def stretched_beta(alpha, beta, offset, slope):
    own = D.Beta(torch.tensor(alpha).double(), beta)
    law = (
        stats.beta(alpha, beta, offset, slope)
        if slope > 0
        else stats.beta(beta, alpha, offset + slope, -slope)
    )
    return D.TransformedDistribution(own, D.AffineTransform(offset, slope)), law


LAWS = {
    "Beta, infinite at both ends": lambda: stretched_beta(0.4, 0.05, 0.0, 1.0),
    "Beta, mirrored": lambda: stretched_beta(0.3, 2.0, 1.0, -1.0),
    "Beta on [−1, 1]": lambda: stretched_beta(0.9, 0.2, -1.0, 2.0),
    "Beta, infinite inside": lambda: stretched_beta(0.5, 0.02, 0.25, 0.5),
    "Beta, narrow": lambda: stretched_beta(9000.0, 2000.0, -1.0, 2.0),
    "truncated": lambda: truncated(0.9, 0.4, -1.0, 1.0),
    "truncated inside": lambda: truncated(0.6, 0.3, 0.25, 0.75),
    "truncated far in a tail": lambda: truncated(3.0, 0.1, 0.0, 0.75),
    "truncated on one side": lambda: truncated(0.5, 0.3, 0.0, np.inf),
}


@pytest.mark.slow
@pytest.mark.parametrize("action", ["probability", "symmetric"])
@pytest.mark.parametrize("name", LAWS)
def test_the_bound_holds(name, action):
    env, (own, law) = make_env(**TINY | {"capacity": 12}, action=action), LAWS[name]()
    nodes = by_quantiles(law, lambda a: 0.5 + 0.6 * a if action == "symmetric" else a)
    value, _ = tabular_values(env.unwrapped.model, lambda x, y: nodes)
    result = evaluate(lambda seen: own, env, deterministic=False)
    assert abs(result.expected_return - value(1, 0)) <= result.error_bound < 1e-5
    assert true_values(lambda seen: own, env, deterministic=False).value(3, 1) == pytest.approx(
        value(3, 1), abs=1e-7
    )
    assert_mean_is(simulate(lambda seen: own, env, 5000, deterministic=False).returns, value(1, 0))


@pytest.mark.parametrize("name", ["Beta on [−1, 1]", "truncated"])
def test_likelihoods_and_entropies(name):
    env, (own, law) = make_env(**TINY, action="symmetric"), LAWS[name]()
    found = np.exp(log_likelihood(lambda seen: own, env, [[1, 0]] * 3, [-1, 0.25, 1]))
    assert found == pytest.approx([law.cdf(-5 / 6), law.pdf(0.25) / 0.6, law.sf(5 / 6)], rel=1e-4)
    soft, plain = (
        true_values(lambda seen: own, env, deterministic=False, entropy=a) for a in (1, 0)
    )
    assert soft.value(1, 22) - plain.value(1, 22) == pytest.approx(law.entropy())


def mixed(seen, family):
    x = column(seen)
    choice = D.Categorical(logits=torch.cat([2 - x / 3, x / 9, 0 * x], dim=1))
    if family == "beta":
        return D.MixtureSameFamily(choice, D.Beta(torch.cat([8 + x, 0.5 + 0 * x, x], dim=1), 0.7))
    normals = D.Normal(torch.cat([1 - x / 50, 0.1 + 0 * x, x / 20], dim=1)[..., None], 0.15)
    own = D.MixtureSameFamily(choice, D.Independent(normals, 1))
    return own if family == "normal" else D.TransformedDistribution(own, D.TanhTransform())


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "beta", "squashed"])
def test_a_mixture_against_its_own_draws(family):
    torch.manual_seed(0)
    host = TINY | {"capacity": 12}
    env = make_env(**host)
    exact = evaluate(lambda seen: mixed(seen, family), env, deterministic=False).expected_return
    envs = gym.make_vec("Chlamydia-v0", 10_000, **host)
    returns = vector_returns(lambda seen: mixed(seen + 1e-9, family).sample().numpy(), envs, 60_000)
    assert_mean_is(returns, exact)
    truth = true_values(lambda seen: mixed(seen, family), env, deterministic=False)
    assert truth.value(1, 0) == pytest.approx(exact, abs=1e-8)
    assert_mean_is(
        simulate(lambda seen: mixed(seen, family), env, 5000, deterministic=False).returns, exact
    )


def test_a_subclass_that_samples_otherwise_is_refused():
    class Shifted(D.Beta):
        def rsample(self, sample_shape=()):
            return 2 * super().rsample(sample_shape) - 1

    with pytest.raises(ValueError, match="changes or adds"):
        evaluate(lambda seen: Shifted(column(seen), 2.0), make_env(**TINY), deterministic=False)
