"""Against SciPy's masses."""

import numpy as np
import pytest
from scipy import stats

pytest.importorskip("gymnax")  # not among the lowest versions

import jax
import jax.numpy as jnp

from chlamydia_env import gymnax
from chlamydia_env.gymnax.binomial_inversion import binomial
from chlamydia_env.gymnax.environment import State

COUNTS = 1, 2, 3, 7, 30, 340, 2001, 20_000
NEAR_ENDS = np.float32([0, 1e-42, 1e-30, 1e-6, 1e-4, 0.01, 0.3, 0.5 - 3e-8, 0.5, 0.5 + 6e-8])
CHANCES = np.concatenate([NEAR_ENDS, np.float32([0.9, 0.9999, 1 - 6e-8, 1])])
draw = jax.jit(jax.vmap(binomial, (0, None, None)))


@pytest.fixture
def precision(has_x64):
    jax.config.update("jax_enable_x64", has_x64)
    yield
    jax.config.update("jax_enable_x64", False)


def masses(n, p):
    return stats.binom.pmf(np.arange(n + 1), n, float(p))


@pytest.mark.slow
@pytest.mark.usefixtures("precision")
@pytest.mark.parametrize(("has_x64", "counts"), [(False, COUNTS), (True, [3, 340])])
def test_the_envs_divisions_pass_a_chi_squared_test(counts):
    env, params = gymnax.make("threshold", capacity=2**15)
    size, p_values = 50_000, []

    @jax.jit
    def divided(key, n, p):
        state = State(time=jnp.int32(0), x=n, y=jnp.int32(0))
        step = jax.vmap(lambda key: env.step_env(key, state, p, params)[1].y)
        return n - step(jax.random.split(key, size))

    for i, (n, p) in enumerate((n, p) for n in counts for p in CHANCES):
        seen = np.bincount(divided(jax.random.key(i), jnp.int32(n), p), minlength=n + 1)
        expected = size * masses(n, p)
        common = expected >= 10
        rare = seen[~common].sum(), expected[~common].sum()
        assert not seen[expected < 1e-7].any() and stats.poisson.sf(rare[0] - 1, rare[1]) > 1e-5
        if common.sum() > 1:
            scaled = expected[common] * seen[common].sum() / expected[common].sum()
            p_values.append(stats.chisquare(seen[common], scaled).pvalue)
    assert min(p_values) > 1e-4 and stats.kstest(p_values, "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("n", [*COUNTS[:-1], 2**15])
def test_evenly_spaced_numbers_give_each_outcome_its_mass(n):
    """This has no sampling noise, and so shows far smaller errors than χ² does."""
    size = 2**18
    for p in CHANCES:
        drawn = draw(np.arange(size, dtype=np.float32) / size, jnp.int32(n), p)
        assert np.abs(np.bincount(drawn, minlength=n + 1) / size - masses(n, p)).max() < 1.5 / size


@pytest.mark.parametrize("n", [0, *COUNTS])
def test_it_ends_with_a_possible_outcome_for_the_largest_numbers(n):
    largest = 1 - np.arange(1, 65, dtype=np.float32) * 2**-24
    for p in CHANCES:
        drawn = np.asarray(draw(largest, jnp.int32(n), p))
        assert drawn.min() >= 0 and (masses(n, p)[drawn] > 0).all()
    assert draw(largest, jnp.int32(n), np.float32(np.nan)).shape == (64,)


def test_an_unknown_sampler_is_named():
    with pytest.raises(ValueError, match="inversion"):
        gymnax.make(sampler="inverse")
