"""Torch modules, JAX functions, and users' own objects."""

from collections import namedtuple

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from torch import distributions as D
from torch import nn

from chlamydia_baselines import Categorical, Gaussian, NoisyPolicy, evaluate, policy_gradient
from chlamydia_env import make_env
from conformance import KEYWORDS, assert_conforms, lean_towards_dividing, tiny_env, vector_returns


class Head(nn.Module):
    def __init__(self, finish, outputs=1):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, outputs))
        self.finish = finish
        lean_towards_dividing(self.layers, 0.7)

    def forward(self, observations):
        return self.finish(self.layers(observations))


def through(*transforms):
    return lambda mean: D.TransformedDistribution(D.Normal(mean, 1.5), list(transforms))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("finish", "centre"),
    [
        (lambda mean: D.Normal(mean, 0.9), lambda mean: mean),
        (lambda mean: (D.Independent(D.Normal(mean, 0.9), 1), 5 * mean), lambda mean: mean),
        (lambda mean: D.MultivariateNormal(mean, 0.8 * torch.eye(1)), lambda mean: mean),
        (through(D.TanhTransform()), torch.tanh),
        (through(D.TanhTransform(), D.AffineTransform(0.6, 0.3)), lambda m: 0.6 + 0.3 * m.tanh()),
        (through(D.AffineTransform(0, 1.2), D.SigmoidTransform()), lambda m: (1.2 * m).sigmoid()),
        (
            through(D.AffineTransform(0, -1), D.TanhTransform(), D.AffineTransform(0, -1)),
            torch.tanh,
        ),
        (through(D.AffineTransform(0.9, -0.25)), lambda mean: 0.9 - 0.25 * mean),
        (lambda logits: D.Categorical(logits=logits), lambda logits: logits.argmax(1)),
    ],
)
def test_a_module_that_returns_a_distribution_conforms(finish, centre):
    keywords = {"action_levels": 5} if isinstance(finish(torch.ones(1, 1)), D.Categorical) else {}
    module = Head(finish, keywords.get("action_levels", 1))

    @torch.no_grad()
    def act(seen, deterministic):
        output = module.layers(torch.as_tensor(seen))
        drawn = finish(output)
        drawn = drawn[0] if isinstance(drawn, tuple) else drawn
        return (centre(output) if deterministic else drawn.sample()).numpy()

    envs = gym.make_vec("Chlamydia-v0", 4000, **KEYWORDS | keywords)
    assert_conforms(
        module,
        tiny_env(**keywords),
        lambda deterministic: vector_returns(lambda seen: act(seen, deterministic), envs),
        modules=[module],
    )


@pytest.mark.slow
def test_a_jax_function_conforms_and_compiles_for_few_sizes():
    sizes = set()

    @jax.jit
    def mean(observations):
        sizes.add(len(observations))
        return 0.6 - 0.3 * jnp.tanh(observations[:, :1])

    evaluate(mean, tiny_env(c0=0.001, capacity=500))
    assert 2 < len(sizes) <= 8
    keys = iter(jax.random.split(jax.random.key(0), 100))

    def act(seen, deterministic):
        noise = 0.4 * jax.random.normal(next(keys), (len(seen), 1))
        return np.asarray(mean(seen) + noise * (not deterministic))

    envs = gym.make_vec("Chlamydia-v0", 4000, **KEYWORDS)
    assert_conforms(
        lambda seen: Gaussian(mean(seen), 0.4),
        tiny_env(),
        lambda deterministic: vector_returns(lambda seen: act(seen, deterministic), envs),
    )


Output = namedtuple("Output", "value action")
PLAIN = evaluate(Head(lambda a: a), tiny_env()).expected_return


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "finish", [lambda a: (a, None), lambda a: Output(-a, a), lambda a: {"action": a, "value": -a}]
)
def test_an_action_that_is_named_is_found(finish):
    assert evaluate(Head(finish), tiny_env()).expected_return == PLAIN


def test_several_arrays_without_names_are_refused():
    with pytest.raises(ValueError, match="first need not be the action"):
        evaluate(Head(lambda a: (a, -a[:, 0], a)), tiny_env())


def test_bfloat16():
    result = evaluate(Head(lambda a: a).bfloat16(), tiny_env())
    assert result.expected_return == pytest.approx(PLAIN, rel=0.1)


class Clamped(D.Normal):
    def sample(self, sample_shape=()):
        return self.loc + (super().sample() - self.loc).clamp(-0.1, 0.1)


@pytest.mark.parametrize(
    ("policy", "deterministic", "message"),
    [
        (Head(lambda a: (a, a.repeat(1, 8))), True, "recurrent"),
        (Head(lambda a: (a.tanh(), D.Normal(a, 1))), True, "which of the parts"),
        (Head(lambda a: {"mean": a}), True, "picks the action"),
        (Head(lambda a: D.Gamma(a.exp(), 1)), True, "Gamma is not supported"),
        (Head(through(D.ExpTransform())), False, "ExpTransform is not supported"),
        (Head(lambda a: Clamped(a, 0.5)), False, "changes or adds"),
        (Head(lambda a: a), False, "Gaussian"),
        (nn.ModuleDict({"actor_mean": nn.Linear(5, 1)}), True, "no forward"),
        (lambda one: [min(1, 12 / one[0] / one[1])], True, "gets a batch"),
        (lambda seen: Gaussian(seen[0, 0], 0.2), False, "mixes the rows"),
        (lambda seen: Gaussian(0.5, -1.0), False, "log std"),
        (lambda seen: Categorical(np.ones((len(seen), 1))), False, "action_levels"),
    ],
)
def test_refusals_name_the_cause(policy, deterministic, message):
    with pytest.raises(ValueError, match=message):
        evaluate(policy, tiny_env(), deterministic=deterministic)


def test_q_values_are_not_actions():
    with pytest.raises(ValueError, match="argmax"):
        evaluate(Head(lambda q: q, 3), tiny_env(action_levels=3))


def test_the_gradient_through_a_distribution_is_that_of_its_mode():
    env = tiny_env()
    plain = policy_gradient(Head(torch.tanh), env).gradients
    torch.testing.assert_close(
        policy_gradient(Head(through(D.TanhTransform())), env).gradients, plain
    )
    assert plain["layers.2.bias"].abs() > 0.1


def test_the_gradient_is_of_what_is_scored_or_refused():
    class Logit(Head):
        def predict(self, observations):
            return self(torch.as_tensor(observations)).sigmoid()

    env = tiny_env()
    with pytest.raises(ValueError, match=r"predict\(\) and forward\(\)"):
        policy_gradient(Logit(lambda a: a), env)
    with pytest.raises(ValueError, match="detach"):
        policy_gradient(Head(torch.detach), env)
    with pytest.raises(TypeError, match="torch module"):
        policy_gradient(NoisyPolicy(Head(torch.tanh), env, std=0.1), env)


@pytest.mark.parametrize("fault", ["nan", "error"])
def test_a_module_need_not_be_defined_where_it_never_goes(fault):
    class Doubling(torch.nn.Module):
        def forward(self, seen):
            if fault == "error" and seen[:, 1].any():
                raise IndexError
            return torch.where(seen[:, 1:] == 0, (seen[:, :1] < 32).float(), torch.nan)

    exact = 32 * np.exp(-0.001 * 2 * 62)  # it survives x = 2, 4, ..., 32, and converts
    env = make_env(c0=0.001, capacity=200)
    assert evaluate(Doubling(), env).expected_return == pytest.approx(exact, rel=1e-12)
