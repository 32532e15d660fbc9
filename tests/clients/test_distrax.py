import gymnasium as gym
import numpy as np
import pytest

from conformance import KEYWORDS, assert_conforms, tiny_env, vector_returns

pytestmark = pytest.mark.clients


def distributions():
    import distrax
    import jax.numpy as jnp
    from tensorflow_probability.substrates.jax import distributions as tfd

    def normal(seen):
        return distrax.MultivariateNormalDiag(0.2 - 0.7 * seen[:, 2:3], jnp.array([0.6]))

    def squashed(seen):
        stretched = distrax.Chain([distrax.ScalarAffine(0.1, 0.9), distrax.Tanh()])
        return distrax.Transformed(normal(seen), distrax.Block(stretched, 1))

    def logits(seen):
        return jnp.arange(5.0) * (0.1 - seen[:, 2:3])

    def clipped(seen):
        return distrax.ClippedNormal(0.7 - 0.1 * seen[:, 2], 1.0, 0.1, 0.8)

    def beta(library):
        return lambda seen: library.Beta(0.9 - 0.5 * seen[:, 2], 0.4)  # infinite at p = 1

    def truncated(seen):
        return tfd.TruncatedNormal(0.9 - 0.3 * seen[:, 2], 0.6, 0.0, 1.0)

    def mixture(library):
        def policy(seen):
            weights = library.Categorical(jnp.array([0.0, 1.0]) * (1 - seen[:, 2:3]))
            means = jnp.array([0.2, 0.8]) + 0 * seen[:, 2:3]
            return library.MixtureSameFamily(weights, library.Normal(means, 0.15))

        return policy

    with_means = {
        "beta": beta(distrax),
        "tfp beta": beta(tfd),
        "tfp truncated": truncated,
        "mixture": mixture(distrax),
        "tfp mixture": mixture(tfd),
    }
    symmetric, levels = {"action": "symmetric"}, {"action_levels": 5}
    return {
        name: (policy, lambda seen, policy=policy: policy(seen).mean(), {})
        for name, policy in with_means.items()
    } | {
        "clipped": (clipped, lambda seen: np.clip(0.7 - 0.1 * seen[:, 2], 0.1, 0.8), {}),
        "normal": (normal, lambda seen: normal(seen).mean(), symmetric),
        "squashed": (squashed, lambda seen: 0.1 + 0.9 * np.tanh(normal(seen).mean()), symmetric),
        "levels": (
            lambda seen: distrax.Categorical(logits(seen)),
            lambda s: logits(s).argmax(1),
            levels,
        ),
    }


@pytest.mark.parametrize(
    "name",
    [
        "normal",
        "squashed",
        "levels",
        "clipped",
        "beta",
        "mixture",
        "tfp beta",
        "tfp truncated",
        "tfp mixture",
    ],
)
def test_conforms(name):
    import jax

    policy, mode, keywords = distributions()[name]
    keys = iter(jax.random.split(jax.random.key(0), 1000))

    def returns(deterministic):
        act = mode if deterministic else lambda seen: policy(seen).sample(seed=next(keys))
        return vector_returns(act, gym.make_vec("Chlamydia-v0", 1000, **KEYWORDS | keywords))

    assert_conforms(policy, tiny_env(**keywords), returns)
