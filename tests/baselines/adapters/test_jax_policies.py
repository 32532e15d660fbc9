import jax
import jax.numpy as jnp
import numpy as np
import pytest

from chlamydia_baselines import Categorical, Gaussian, evaluate
from chlamydia_env import make_env
from references import SMALL, TINY, policy_value, tiny_death


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_transformed_function_may_return_our_distributions(transform):
    def mean(seen):
        return jnp.minimum(1, 12 / seen[..., :1])

    def levels(seen):
        return Categorical(jax.nn.softmax(-10 * (jnp.linspace(0, 1, 5) - mean(seen)) ** 2))

    for policy, env, right in [
        (lambda seen: Gaussian(mean(seen), 0.2), make_env(**SMALL), 18.599211),
        (levels, make_env(**SMALL, action_levels=5), 17.414709),
    ]:
        score = evaluate(transform(policy), env, deterministic=False)
        assert score.expected_return == pytest.approx(right, abs=1e-5)


def test_a_flax_module_in_training_mode_is_told_the_cure_and_left_as_it_was():
    nnx = pytest.importorskip("flax.nnx")
    norm = nnx.BatchNorm(2, rngs=nnx.Rngs(0))
    network = nnx.Sequential(norm, nnx.Linear(2, 1, rngs=nnx.Rngs(0)), nnx.sigmoid)
    with pytest.raises(ValueError, match=r"BatchNorm is in training mode.*call eval\(\)"):
        evaluate(network, make_env(**TINY))
    assert not np.any(norm.mean[...])
    network.eval()
    value = policy_value(tiny_death, 24, lambda *state: [(network(jnp.array([state])).item(), 1)])
    assert evaluate(network, make_env(**TINY)).expected_return == pytest.approx(value(1, 0), 1e-5)
