import gymnasium as gym
import numpy as np
import pytest

from conformance import KEYWORDS, assert_conforms, tiny_env, vector_returns

pytestmark = pytest.mark.clients


def distributions():
    import distrax
    import jax.numpy as jnp

    def normal(seen):
        return distrax.MultivariateNormalDiag(0.2 - 0.7 * seen[:, 2:3], jnp.array([0.6]))

    def squashed(seen):
        stretched = distrax.Chain([distrax.ScalarAffine(0.1, 0.9), distrax.Tanh()])
        return distrax.Transformed(normal(seen), distrax.Block(stretched, 1))

    def logits(seen):
        return jnp.arange(5.0) * (0.1 - seen[:, 2:3])

    symmetric, levels = {"action": "symmetric"}, {"action_levels": 5}
    return {
        "normal": (normal, lambda seen: normal(seen).mean(), symmetric),
        "squashed": (squashed, lambda seen: 0.1 + 0.9 * np.tanh(normal(seen).mean()), symmetric),
        "levels": (
            lambda seen: distrax.Categorical(logits(seen)),
            lambda s: logits(s).argmax(1),
            levels,
        ),
    }


@pytest.mark.parametrize("name", ["normal", "squashed", "levels"])
def test_conforms(name):
    import jax

    policy, mode, keywords = distributions()[name]
    keys = iter(jax.random.split(jax.random.key(0), 1000))

    def returns(deterministic):
        act = mode if deterministic else lambda seen: policy(seen).sample(seed=next(keys))
        return vector_returns(act, gym.make_vec("Chlamydia-v0", 1000, **KEYWORDS | keywords))

    assert_conforms(policy, tiny_env(**keywords), returns)
