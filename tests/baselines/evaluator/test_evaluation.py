import itertools
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from chlamydia_baselines import best_rule, evaluate, generation_curves, simulate, solve
from chlamydia_baselines.exact.forward_pass import ForwardPass
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.views.env_reader import view_of
from chlamydia_env import make_env
from references import (
    OPTIMA,
    SMALL,
    TINY,
    assert_mean_is,
    binomial_mean,
    constant,
    landing_worths,
    play,
    policy_value,
    tiny_death,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "std", "at_three_quarters", "bang_bang", "doublings"),
    [
        ("threshold", 2.28, 81.99673712, 256, 8),
        ("toxic-eb", 825.8, 180.21417174, 599.69367679, 11),
        ("balanced", 353.7, 142.85659541, 300.02680048, 10),
        ("toxic-rb", 289.7, 130.71963257, 204.08256147, 9),
    ],
)
def test_reference_values(scenario, std, at_three_quarters, bang_bang, doublings):
    optimal = evaluate(solve(scenario), scenario)
    assert optimal.expected_return == pytest.approx(OPTIMA[scenario], abs=1e-7)
    assert optimal.std == pytest.approx(std, rel=1e-3) and optimal.error_bound < 1e-6
    result = evaluate(constant(0.75), scenario)
    assert result.expected_return == pytest.approx(at_three_quarters, abs=1e-7)
    assert result.regret == pytest.approx(OPTIMA[scenario] - at_three_quarters, abs=1e-7)
    rule = best_rule("bang-bang", scenario)
    assert rule.parameter == doublings
    assert evaluate(rule, scenario).expected_return == pytest.approx(bang_bang, abs=1e-7)


@given(seed=st.integers(0, 10**6), capacity=st.sampled_from([2, 3, 9, 24, 80]))
def test_random_policies_match_the_direct_recursion(seed, capacity):
    rng = np.random.default_rng(seed)
    p = rng.normal(0.7, 0.3, (capacity, capacity)).clip(0, 1)
    death = rng.random((capacity, capacity)) / 5
    env = make_env(death_rate=lambda x, y: death[x, y], capacity=capacity)
    result = evaluate(lambda seen: p[tuple(seen.astype(int).T)][:, None], env)
    exact = policy_value(lambda x, y: death[x, y], capacity, lambda x, y: [(p[x, y], 1)])(1, 0)
    assert result.expected_return == pytest.approx(exact, abs=1e-10)
    assert result.return_distribution.sum() == pytest.approx(1)


def test_dropped_mass_is_counted_into_the_bound():
    view = view_of(make_env(**SMALL))
    with CheckedPolicy(constant(0.75), view).checking() as checked:
        rough = ForwardPass(view.model, checked.choose, negligible=1e-2).run()
    error = abs(rough.expected_return - evaluate(constant(0.75), view).expected_return)
    assert 1e-3 < error <= rough.dropped * 99


def wavy(seen):
    return 0.75 + 0.3 * np.sin(seen.sum(axis=1, keepdims=True))


def frozen_normalisation(env):
    env = wrappers.NormalizeObservation(env)
    play(env, constant(0.9), 20)
    env.update_running_mean = False
    return env


WRAPPED = {
    "normalised": frozen_normalisation,
    "observation": lambda env: wrappers.TransformObservation(
        env, lambda o: o / o.max().clip(1), None
    ),
    "actions": lambda env: wrappers.TransformAction(
        wrappers.RescaleAction(env, np.float32(-1), np.float32(1)),
        lambda a: a.clip(0, 1) ** 2,
        None,
    ),
    "rewards": lambda env: wrappers.NormalizeReward(wrappers.ClipReward(env, 0, 1)),
    "harmless limit": lambda env: wrappers.RecordEpisodeStatistics(wrappers.TimeLimit(env, 99)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrappers_used", "keywords"),
    [
        (["observation", "rewards"], TINY),
        (["normalised", "actions", "harmless limit"], TINY),
        (["observation", "actions"], {"death_time_pmf": [0, 0.1, 0.2, 0.3, 0.4]}),
        (["normalised", "rewards", "harmless limit"], {"death_time_pmf": [0, 0.1, 0.2, 0.3, 0.4]}),
    ],
)
def test_agrees_with_episodes_of_the_real_env(wrappers_used, keywords):
    env = make_env(**keywords)
    for name in wrappers_used:
        env = WRAPPED[name](env)
    result, returns = evaluate(wavy, env), play(env, wavy, 3000)
    assert_mean_is(returns, result.expected_return)
    assert np.std(returns) == pytest.approx(result.std, rel=0.1)


def test_dict_observations():
    env = wrappers.TransformObservation(make_env(**TINY), lambda o: {"counts": o}, None)
    plain = evaluate(wavy, make_env(**TINY)).expected_return
    assert evaluate(lambda seen: wavy(seen["counts"]), env).expected_return == plain


def test_sb3s_normalisation_is_honoured_once_frozen():
    envs = VecNormalize(make_vec_env("Chlamydia-v0", 2, env_kwargs=TINY))
    envs.obs_rms.mean[:], envs.obs_rms.var[:] = [3, 1], [4, 9]
    with pytest.raises(ValueError, match="training = False"):
        evaluate(wavy, envs)
    envs.training = False
    by_hand = evaluate(lambda seen: wavy((seen - [3, 1]) / [2, 3]), make_env(**TINY))
    assert evaluate(wavy, envs).expected_return == pytest.approx(by_hand.expected_return, rel=1e-5)
    with pytest.raises(ValueError, match="VecNormalize"):
        evaluate(PPO("MlpPolicy", envs), make_env(**TINY))
    with pytest.raises(ValueError, match="VecFrameStack"):
        evaluate(wavy, VecFrameStack(envs, 2))


class Differences(gym.ObservationWrapper):
    last = 0

    def observation(self, observation):
        change, self.last = observation - self.last, observation
        return change


class PeeksAtGeneration(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + self.unwrapped.state[2]


class Shaky(gym.ActionWrapper):
    def action(self, action):
        return action + self.np_random.normal(0, 0.1)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: wrappers.FrameStackObservation(env, 2), "FrameStackObservation"),
        (wrappers.TimeAwareObservation, "TimeAwareObservation"),
        (lambda env: wrappers.StickyAction(env, 0.1), "StickyAction"),
        (lambda env: wrappers.DelayObservation(env, 1), "DelayObservation"),
        (wrappers.NormalizeObservation, "update_running_mean"),
        (lambda env: wrappers.TimeLimit(env, 22), "time limit of 22"),
        (Differences, "keeps state"),
        (PeeksAtGeneration, "keeps state"),
        (Shaky, "random"),
    ],
)
def test_refuses_wrappers_that_it_cannot_honour(wrap, message):
    with pytest.raises(ValueError, match=message):
        evaluate(wavy, wrap(make_env(**TINY, max_episode_steps=99)))


class Recurrent:
    def predict(self, observation, state=None, deterministic=False):
        return constant(1)(observation), np.zeros(3)


RNG, CALLS = np.random.default_rng(0), itertools.count()


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (constant(np.nan), "nan"),
        (lambda seen: np.where(seen[:, :1] < 8, 1, np.inf), "inf"),
        (lambda seen: np.ones((len(seen), 2)), r"shape \(1, 2\)"),
        (lambda seen: np.ones((1, 1)), "shape"),
        (lambda seen: 0.5, r"shape \(\)"),
        (lambda seen: None, "None"),
        (lambda seen: RNG.random((len(seen), 1)), "random"),
        (lambda seen: 1.0 * (RNG.random((len(seen), 1)) > 0.02), "random"),
        (lambda seen: constant(next(CALLS) / 100)(seen), "memory"),
        (Recurrent(), "recurrent"),
        (0.5, "0.5"),
    ],
)
def test_refuses_policies_that_it_cannot_score(policy, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evaluate(policy, make_env(**TINY))


def test_refuses_a_policy_for_another_encoding():
    symmetric = make_env(**TINY, action="symmetric")
    with pytest.raises(ValueError, match="action='symmetric'"):
        evaluate(solve(symmetric), make_env(**TINY))
    with pytest.raises(ValueError, match="acts in"):
        evaluate(PPO("MlpPolicy", symmetric), make_env(**TINY))


def test_size_limits():
    with pytest.raises(ValueError, match="limit of 20000"):
        evaluate(constant(1), make_env(capacity=20_001))
    with pytest.raises(ValueError, match="limit of 23"):
        evaluate(constant(1), make_env(death_time_pmf=[0] * 23 + [1]))
    longest = make_env(death_time_pmf=[0] * 22 + [1])
    assert evaluate(solve(longest), longest).expected_return == 2**22


def test_a_changed_death_table_is_solved_again():
    table = np.zeros((9, 9))
    env = make_env(death_rate=lambda x, y: table[x, y], capacity=9)
    assert evaluate(constant(0), env).regret == 7
    table[:] = 1
    assert evaluate(constant(0), env).regret == 0


def test_a_torch_module_is_a_policy():
    layer = torch.nn.Linear(2, 1)
    layer.weight.data[:], layer.bias.data[:] = -1 / 32, 1
    exact = policy_value(tiny_death, 24, lambda x, y: [(1 - (x + y) / 32, 1)])(1, 0)
    assert evaluate(layer, make_env(**TINY)).expected_return == pytest.approx(exact)


@pytest.mark.parametrize("keywords", [TINY, {"scenario": "threshold", "capacity": 24}])
def test_rules_find_their_best_parameter(keywords):
    """The recursion runs for all candidates at once, as arrays."""
    env = make_env(**keywords)
    death, every_p, every_k = env.unwrapped.model.rate_at, np.linspace(0, 1, 201), np.arange(1, 47)
    rules = {"constant": lambda x: every_p, "hold": lambda x: np.minimum(1, every_k / (2 * x))}
    for name, p in rules.items():

        @cache
        def value(x, y, p=p):
            return binomial_mean(landing_worths(death, 24, value, x, y), p(x))

        assert evaluate(best_rule(name, env), env).expected_return >= value(1, 0).max() - 1e-6


def test_table_1():
    curves, generations = generation_curves(solve("balanced"), "balanced"), [7, 10, 11, 12, 13]
    assert curves.survival[generations] == pytest.approx(
        [0.8586, 0.3547, 0.2098, 0.1163, 0.0619], abs=5e-5
    )
    assert curves.rbs_alive[generations] == pytest.approx(
        [128, 429.4, 318.4, 214.5, 136.5], abs=0.05
    )
    assert curves.ebs_alive[generations] == pytest.approx([0, 286.8, 556.9, 768.0, 914.2], abs=0.05)
    assert (curves.survival[-1], curves.ebs[-1]) == pytest.approx((0, OPTIMA["balanced"]))


@pytest.mark.parametrize("keywords", [SMALL, {"death_time_pmf": [0, 0.1, 0.2, 0.3, 0.4]}])
def test_curves_agree_with_simulation(keywords):
    env = make_env(**keywords)
    curves, episodes = generation_curves(wavy, env), simulate(wavy, env, 20_000)
    assert_mean_is(episodes.returns, curves.ebs[-1])
    assert_mean_is(episodes.lengths, curves.survival.sum())
    for generation in range(5):
        assert_mean_is(episodes.rbs[generation], curves.rbs[generation])
        assert_mean_is(episodes.ebs[generation], curves.ebs[generation])
