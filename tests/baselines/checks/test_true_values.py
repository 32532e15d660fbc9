"""True values, against values from another program, the plain recursion and sampled episodes."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from scipy import integrate, stats
from scipy.special import softmax
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import VecNormalize

from chlamydia_agents import ChlamydiaVecEnv
from chlamydia_baselines import (
    Categorical,
    Gaussian,
    NoisyPolicy,
    Solution,
    evaluate,
    frozen,
    solve,
    true_values,
)
from chlamydia_env import make_env
from references import SMALL, TINY, assert_mean_is, constant, tabular_values

LEVELS = np.linspace(0, 1, 5)
TIMED = {"death_time_pmf": [0.1, 0.1, 0.1, 0.3, 0.4]}


def aim(seen):
    return np.minimum(1, 12 / seen[:, :1].astype(float))


def five_levels(seen):
    return Categorical(softmax(-10 * (LEVELS - aim(seen)) ** 2, axis=1))


@pytest.mark.parametrize(
    ("gamma", "reward", "right"),
    [(1, "terminal", 18.599211), (0.9, "terminal", 8.675000), (0.9, "dense", 10.027990)],
)
def test_a_clipped_gaussian(gamma, reward, right):
    env = make_env(**SMALL, reward=reward)
    truth = true_values(
        lambda seen: Gaussian(aim(seen), 0.2), env, gamma=gamma, deterministic=False
    )
    assert truth.value(1, 0) == pytest.approx(right, abs=1e-6)


def test_five_levels_with_and_without_entropy():
    env, options = make_env(**SMALL, action_levels=5), {"gamma": 0.99, "deterministic": False}
    truth = true_values(five_levels, env, **options)
    assert truth.value([1, 16], [0, 4]) == pytest.approx([16.172196, 28.433080], abs=1e-6)
    assert truth.q(16, 4, 0.5) == truth.q_of([[16, 4]], [2]) == pytest.approx(28.316378, abs=1e-6)
    assert truth.advantage(16, 4, 0.5) == pytest.approx(28.316378 - 28.433080, abs=1e-6)
    soft = true_values(five_levels, env, entropy=0.5, **options)
    assert (soft.value(1, 0), soft.q(16, 4, 0.5)) == pytest.approx((18.713645, 29.430575), abs=1e-6)


@pytest.mark.parametrize("reward", ["terminal", "dense"])
@pytest.mark.parametrize("bend", [lambda r: r, lambda r: r / 7 - 0.1, lambda r: min(r, 5)])
def test_every_state_against_the_plain_recursion(reward, bend):
    def paid(y, next_y, has_ended):
        return bend(next_y - y if reward == "dense" else next_y * has_ended)

    def shares(x, y):
        return five_levels(np.array([[4 * x, y]])).probabilities[0]

    env = wrappers.TransformReward(make_env(**TINY, reward=reward, action_levels=5), bend)
    truth = true_values(
        lambda o: five_levels(o * [4, 1]), env, gamma=0.8, entropy=0.3, deterministic=False
    )
    value, q = tabular_values(
        env.unwrapped.model,
        lambda x, y: (LEVELS, shares(x, y)),
        0.8,
        paid,
        lambda x, y: 0.3 * stats.entropy(shares(x, y)),
    )
    x, y = np.array([(x, y) for x in range(1, 24) for y in range(24 - x)]).T
    assert truth.value(x, y) == pytest.approx([*map(value, x, y)], abs=1e-9)
    assert truth.q(x, y, 0.37) == pytest.approx(
        [q(*state, 0.37) for state in zip(x, y, strict=True)], abs=1e-9
    )
    assert truth.value_of([[0, 9]]) == truth.q(0, 9, 1) == 0


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [TINY, TIMED])
@pytest.mark.parametrize("reward", ["terminal", "dense"])
def test_a_replay_buffer_has_no_bellman_error(keywords, reward):
    def normalised(count):
        envs = ChlamydiaVecEnv(num_envs=count, reward=reward, observation="scaled", **keywords)
        envs = VecNormalize(envs, training=False, clip_reward=2)
        envs.obs_rms.mean[:], envs.obs_rms.var[:], envs.ret_rms.var = -0.3, 0.5, 9.0
        return envs

    few, envs = frozen(normalised(8)), normalised(4000)
    policy = NoisyPolicy(lambda seen: 0.7 - 0.1 * seen[:, 2:3], few, std=0.3)
    truth = true_values(policy, few, gamma=0.8)
    envs.seed(0)
    seen, running, returns = envs.reset(), np.ones(4000, bool), np.zeros(4000)
    start = truth.value_of(seen[:1])[0]
    for t in range(24):
        actions = policy.predict(seen)[0]
        q = truth.q_of(seen, actions)
        seen, rewards, ended, _ = envs.step(actions)
        if t < 4:
            assert_mean_is(rewards + 0.8 * ~ended * truth.value_of(seen) - q, 0)
        returns, running = returns + 0.8**t * rewards * running, running & ~ended
        if not running.any():
            break
    assert_mean_is(returns, start)


def test_visits():
    """With C = 4 and p = ½, (2, 0) comes after one step and (2, 1) after two."""
    visits = true_values(constant(0.5), make_env("threshold", capacity=4), gamma=0.5).visits
    assert np.transpose([*visits.states, visits.probability, visits.discounted]).tolist() == [
        [1, 0, 0, 1, 1],
        [2, 0, 0, 0.5, 0.25],
        [2, 1, 0, 0.25, 0.0625],
    ]


def entropy_at_start(policy, env):
    truth = true_values(policy, env, gamma=1e-12, deterministic=False, entropy=1.0)
    return truth.value(1, 0) - true_values(policy, env, gamma=1e-12, deterministic=False).value(
        1, 0
    )


D = torch.distributions
WIDE = D.Normal(torch.tensor([1.5]).double(), 4.0)
OWN = {
    "normal": WIDE,
    "squashed": D.TransformedDistribution(WIDE, [D.TanhTransform(1), D.AffineTransform(0.5, 0.5)]),
    "beta": D.TransformedDistribution(
        D.Beta(torch.tensor([0.6]).double(), 3.0), D.AffineTransform(-1.0, 2.0)
    ),
    "mixture": D.MixtureSameFamily(
        D.Categorical(torch.tensor([[0.3, 0.7]]).double()),
        D.Normal(torch.tensor([[0.1, 0.3]]).double(), torch.tensor([[0.02, 0.5]]).double()),
    ),
}


@pytest.mark.parametrize("name", OWN)
def test_the_entropy_is_that_of_the_policys_own_distribution(name):
    torch.manual_seed(0)
    own = OWN[name]
    draws = own.rsample((400_000,)) if name == "squashed" else own.sample((400_000,))
    if name == "squashed":  # its inverse would round
        u = WIDE.sample((400_000,))
        surprise = -WIDE.log_prob(u) - 2 * torch.log(torch.cosh(u)) + np.log(0.5)
    else:
        surprise = -own.log_prob(draws)
    assert_mean_is(surprise.numpy().ravel(), entropy_at_start(lambda seen: own, make_env(**TINY)))


def test_sacs_entropy_is_that_of_its_log_probabilities():
    env = make_env(**TINY)
    model = SAC("MlpPolicy", env, buffer_size=1, seed=0)
    model.actor.mu.bias.data += 7
    start = torch.tensor([[1.0, 0.0]])
    mean, log_std, _ = (
        part.item() if part != {} else 0 for part in model.actor.get_action_dist_params(start)
    )
    normal = stats.norm(mean, np.exp(log_std))
    right = integrate.quad(
        lambda u: normal.pdf(u) * (np.log(1 - np.tanh(u) ** 2 + 1e-6) - normal.logpdf(u)), -5, 20
    )
    assert entropy_at_start(model, env) == pytest.approx(right[0], abs=1e-6)


def test_a_policy_that_trains_on_does_not_change_its_values():
    setting = {"p": 0.8}
    truth = true_values(lambda seen: constant(setting["p"])(seen), make_env(**TINY))
    before = truth.value([1, 4], 0).tolist(), truth.q(3, 2, 0.5)
    assert truth.value(3, 2) == pytest.approx(truth.q(3, 2, 0.8))
    setting["p"] = 0.3
    assert (truth.value([1, 4], 0).tolist(), truth.q(3, 2, 0.5)) == before
    with pytest.raises(ValueError, match="has changed"):
        truth.value(3, 2)


class Annealed(gym.RewardWrapper):
    steps = 0

    def reward(self, reward):
        self.steps += 1
        return reward / self.steps


def test_errors_name_the_cause():
    env, policy = make_env(**TINY), constant(0.8)
    for gamma in 0, 1.01, np.nan:
        for ask in lambda g: true_values(policy, env, gamma=g), lambda g: solve(env, gamma=g):
            with pytest.raises(ValueError, match="gamma"):
                ask(gamma)
    with pytest.raises(ValueError, match="deterministic=False"):
        true_values(policy, env, entropy=0.1)
    with pytest.raises(ValueError, match="entropy bonus needs"):
        true_values(NoisyPolicy(policy, env, epsilon=0.1), env, entropy=0.1)
    with pytest.raises(ValueError, match="std 0"):
        true_values(lambda seen: Gaussian(0.5, 0.0), env, deterministic=False, entropy=0.1)
    with pytest.raises(ValueError, match="rewards of this env are unknown"):
        true_values(policy, Annealed(env))
    for seen in [1.5, 0], [20, 20], [-1, 2]:
        with pytest.raises(ValueError, match="no state"):
            true_values(policy, env).value_of([seen])
    coarse = true_values(policy, frozen(wrappers.TransformObservation(env, lambda o: o // 4, None)))
    with pytest.raises(ValueError, match="several states"):
        coarse.value_of([[1, 1]])
    with pytest.raises(ValueError, match="no state"):
        coarse.value_of([[1.5, 1]])


@pytest.mark.parametrize(
    ("gamma", "reward", "on_a_grid"),
    [
        (0.99, "terminal", 20.42736),
        (0.99, "dense", 20.65045),
        (0.9, "terminal", 11.39630),
        (0.9, "dense", 11.90613),
    ],
)
def test_the_discounted_optimum(gamma, reward, on_a_grid, tmp_path):
    env = make_env(**SMALL, reward=reward)
    grid = solve(make_env(**SMALL, reward=reward, action_levels=201), gamma=gamma)
    assert grid.optimal_return == pytest.approx(on_a_grid, abs=1e-5)
    solve(env, gamma=gamma).save(tmp_path / "solution")
    best = Solution.load(tmp_path / "solution")
    assert best.gamma == gamma and 0 <= best.optimal_return - grid.optimal_return < 1e-3
    assert evaluate(best, env).regret > 0
    x, y = np.array([(x, y) for x in range(1, 100, 7) for y in range(0, 100 - x, 5)]).T
    assert true_values(best, env, gamma=gamma).value(x, y) == pytest.approx(
        best.value(x, y), abs=1e-5
    )
    assert (
        best.q(x, y, np.linspace(0, 1, 401)[:, None]) <= best.value(x, y) + best.error_bound
    ).all()
    other = {"dense": "terminal", "terminal": "dense"}[reward]
    with pytest.raises(ValueError, match=f"discounts the {reward} reward"):
        Solution.load(tmp_path / "solution", make_env(**SMALL, reward=other))


@pytest.mark.parametrize("reward", ["terminal", "dense"])
@pytest.mark.parametrize("gamma", [0.55, 0.7, 0.95])
def test_the_discounted_optimum_with_an_independent_death_time(gamma, reward):
    env = make_env(**TIMED, reward=reward)
    best = solve(env, gamma=gamma)
    truth = true_values(best, env, gamma=gamma)
    x, y, t = np.array(
        [(x, y, t) for t in range(5) for x in range(1, 2**t + 1) for y in range(2**t + 1 - x)]
    ).T
    p = np.linspace(0, 1, 41)[:, None]
    assert truth.value(x, y, t) == pytest.approx(best.value(x, y, t), abs=1e-12)
    assert truth.q(x, y, p, t) == pytest.approx(best.q(x, y, p, t), abs=1e-12)
    assert truth.q(x, y, p, t).max(axis=0) == pytest.approx(best.value(x, y, t), abs=1e-12)


@pytest.mark.parametrize("reward", ["terminal", "dense"])
def test_a_value_is_the_rewards_to_come_at_every_gamma(reward):
    """If all RBs convert, the episode ends with x + y EBs, of which y were made before."""
    env, right = make_env(**TINY, reward=reward), 6 + 9 if reward == "terminal" else 6
    for gamma in 1, 1 - 1e-9, 0.5:
        truth = true_values(constant(0), env, gamma=gamma)
        assert truth.value([6, 0], 9) == pytest.approx([right, 0])
        assert truth.q(6, 9, 0) == pytest.approx(solve(env, gamma=gamma).q(6, 9, 0))


@pytest.mark.parametrize("size", [1e40, 1e308])
def test_an_enormous_cost_of_a_rare_state_is_refused(size):
    env = make_env(**TINY, cost=lambda x, y: np.where(x + y == 23, size, 1.0))
    with pytest.raises(ValueError, match="costs are so large"):
        true_values(constant(1e-3), env, cost=True)
