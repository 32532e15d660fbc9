import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, stats

from chlamydia_baselines import Categorical, Gaussian, NoisyPolicy, Rule, log_likelihood
from chlamydia_env import make_env
from references import TINY, constant


def at_start(policy, env, actions, **options):
    observations = np.repeat(env.reset(seed=0)[0][None], len(actions), axis=0)
    return log_likelihood(policy, env, observations, np.array(actions), **options)


def test_a_clipped_gaussian_is_a_density_of_p_between_two_masses():
    found = at_start(
        lambda seen: Gaussian(0.5, 0.4), make_env(action="symmetric"), [-1, -0.9, 0, 0.84, 7]
    )
    p = stats.norm(0.8, 0.24)
    assert found == pytest.approx([p.logcdf(0)] * 2 + [p.logpdf(0.5)] + [p.logsf(1)] * 2)
    far = at_start(lambda seen: Gaussian(0.9, 0.01), make_env(), [0.0])
    assert far == pytest.approx(stats.norm.logcdf(-90))


def test_the_mass_of_a_half_saturated_tanh_is_that_of_float32_draws():
    z = np.random.default_rng(0).normal(7, 2, 200_000).astype(np.float32)
    at_the_end = ((np.tanh(z) + 1) / 2 >= 1 - 1e-6).mean()
    found = at_start(lambda seen: Gaussian(7, 2, squashed=True), make_env(), [1.0])
    assert np.exp(found) == pytest.approx(at_the_end, rel=0.02)


def reversed_actions():
    space = gym.spaces.Box(-3, 3, (1,))
    return gym.wrappers.TransformAction(make_env(), lambda action: 0.5 - action / 4, space)


@pytest.mark.parametrize(
    "env",
    [
        make_env(),
        make_env(action="symmetric"),
        gym.wrappers.RescaleAction(make_env(), -2, 5),
        reversed_actions(),
    ],
)
@pytest.mark.parametrize("kind", ["clipped", "squashed", "saturated", "uniform", "greedy"])
def test_it_describes_the_p_that_arrives(env, kind):
    """Draws made here, and passed through the env's own wrappers."""
    rng, (low,), (high,) = np.random.default_rng(0), env.action_space.low, env.action_space.high
    z, even = rng.normal(size=(20_000, 1)), rng.uniform(low, high, (20_000, 1))

    def squashed(mean, std):
        actions = (high + low + (high - low) * np.tanh(mean + std * z)) / 2
        return lambda seen: Gaussian(mean, std, squashed=True), actions

    policy, actions = {
        "clipped": (lambda seen: Gaussian(0.4, 0.9), (0.4 + 0.9 * z).clip(low, high)),
        "squashed": squashed(0.3, 0.8),
        "saturated": squashed(14, 0.5),
        "uniform": (NoisyPolicy(None, env), even),
        "greedy": (NoisyPolicy(constant(high), env, epsilon=0.5), np.where(z > 0, even, high)),
    }[kind]

    def p_of(actions):
        inner = env.action(actions) if isinstance(env, gym.ActionWrapper) else actions
        is_symmetric = env.unwrapped.encoding.action == "symmetric"
        return np.clip(0.5 + 0.6 * inner if is_symmetric else inner, 0, 1).ravel()

    arrived, grid = p_of(actions.astype(np.float32)), np.linspace(low, high, 4001, dtype=float)
    grid = grid[np.argsort(p_of(grid))]
    p, likelihood = p_of(grid), np.exp(at_start(policy, env, grid))
    inside = (p > 1e-6) & (p < 1 - 1e-6)
    below = likelihood[0] + integrate.cumulative_trapezoid(likelihood[inside], p[inside], initial=0)
    assert below[-1] + likelihood[-1] == pytest.approx(1, abs=2e-3)
    seen = np.searchsorted(np.sort(arrived), p[inside]) / len(arrived)
    assert np.abs(seen - below).max() < 2.2 / np.sqrt(len(arrived))  # Kolmogorov, at 0.01%
    assert np.isfinite(at_start(policy, env, actions[:2000].astype(np.float32))).all()


def test_levels_are_masses():
    env = make_env(action_levels=3)

    def masses(policy, env=env, **options):
        return np.exp(at_start(policy, env, [0, 1, 2], **options))

    def table(seen):
        return Categorical(np.tile([0.2, 0.0, 0.8], (len(seen), 1)))

    assert masses(table) == pytest.approx([0.2, 0, 0.8])
    assert masses(NoisyPolicy(constant(1), env, epsilon=0.3)) == pytest.approx([0.1, 0.8, 0.1])
    assert masses(constant(1), deterministic=True).tolist() == [0, 1, 0]
    merged = gym.wrappers.TransformAction(env, lambda action: action % 2, None)
    assert masses(table, merged) == pytest.approx([1, 0, 1])


def test_ends_alone_are_masses_too():
    env = make_env()
    for policy in Rule("bang-bang", 3, env), lambda seen: Gaussian(1.0, 0.0):
        assert np.exp(at_start(policy, env, [0, 0.5, 1])).tolist() == [0, 0, 1]


def test_the_policy_gets_the_observations_as_they_are_given():
    env = gym.wrappers.TransformObservation(make_env(**TINY), lambda seen: seen[:1] / 24, None)
    seen = np.random.default_rng(0).random((5000, 1), np.float32)
    found = log_likelihood(lambda seen: Gaussian(seen, 0.2), env, seen, np.full(5000, 0.5))
    assert found == pytest.approx(stats.norm.logpdf(0.5, seen[:, 0].astype(float), 0.2))


def test_refusals():
    env, rng = make_env(), np.random.default_rng(0)
    seen, noisy = np.ones((3, 2)), NoisyPolicy(constant(0.5), env, std=0.1)
    for policy, observations, actions, cause in [
        (NoisyPolicy(constant(0.5), env, epsilon=0.1), seen, [0, 0, 0], "no density"),
        (Rule("constant", 0.5, env), seen, [0.5] * 3, "no density"),
        (lambda seen: Gaussian(0.5, 1e-9), seen, [0.5] * 3, "no density"),
        (lambda seen: Gaussian(0.5, 0.2, bounds=(0.1, 1)), seen, [0.5] * 3, "p = 0.1 "),
        (lambda seen: Gaussian(rng.random(len(seen)), 1), seen, [0] * 3, "observation 0 .* random"),
        (constant(0.5), seen, [0] * 3, "what is sampled"),
        (noisy, seen, [0, 0], "last observation"),
        (noisy, np.ones((3, 5)), [0] * 3, r"shape \(n, 2\)"),
        (noisy, seen - 1.5, [0] * 3, "cannot show"),  # as a normaliser would give them
        (noisy, seen * 5000, [0] * 3, "cannot show"),
        (noisy, seen * np.nan, [0] * 3, "finite"),
        (noisy, seen, [0, np.nan, 0], "finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            log_likelihood(policy, env, observations, actions)
