"""Optima under a cost, against independent values and a linear programme over visits."""

import pickle
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog

from chlamydia_baselines import (
    diagnose,
    estimate_regret,
    evaluate,
    pareto_front,
    simulate,
    solve,
    solve_constrained,
    true_values,
)
from chlamydia_baselines.exact.constraints import Lagrangian
from chlamydia_baselines.solver.constraints import optimum_and_front
from chlamydia_env import make_env
from references import (
    SMALL,
    TINY,
    assert_mean_is,
    binomial_mean,
    binomial_pmf,
    constant,
    landing_worths,
    tiny_death,
)


def few_ebs(x, y):
    return (x == 0) & (y < 10)


def crowded(x, y):
    return x > 12


@pytest.mark.parametrize(
    ("cost", "limit", "optimum"),
    [
        ("no-ebs", 0.05, 20.623408),
        ("no-ebs", 0.1, 21.617420),
        (few_ebs, 0.3, 21.213014),
        ("time", 5, 18.939599),
        ("time", 1, 1.0),
        ("time", 50, 21.911510),
        (crowded, 0.25, 18.912245),
        (crowded, 0.5, 19.582635),
    ],
)
def test_known_optima_and_their_policies(cost, limit, optimum):
    env = make_env(**SMALL, cost=cost, observation="scaled", action="symmetric")
    best = solve_constrained(env, limit)
    assert best.optimum == pytest.approx(optimum, abs=1e-5) and best.error_bound < 1e-4
    score = evaluate(pickle.loads(pickle.dumps(best)), env)
    assert score.expected_return == pytest.approx(best.optimum, abs=1e-5)
    assert score.expected_cost == pytest.approx(best.expected_cost, abs=1e-6)
    assert score.expected_cost <= limit * (1 + 1e-12)


def test_the_optimum_plays_with_its_randomness_whatever_deterministic_says():
    env = make_env(**SMALL, cost="time")
    best = solve_constrained(env, 3)
    assert np.ptp(best.predict(np.tile([1, 0], (50, 1)), deterministic=True)[0]) == 1
    values = [
        evaluate(best, env).expected_return,
        diagnose(best, env).value(1, 0),
        true_values(best, env).value(1, 0),
    ]
    assert values == pytest.approx([9.9698] * 3, abs=1e-4)
    assert_mean_is(simulate(best, env).returns, best.optimum)
    estimate = estimate_regret(best, env, 200)
    assert estimate.expected_return == pytest.approx(best.optimum, abs=2.5)


def test_the_optimum_and_the_front_together_solve_no_multiplier_twice(monkeypatch):
    solved, plan = [], Lagrangian.plan

    def counted(problem, multiplier):
        solved.append(multiplier)
        return plan(problem, multiplier)

    monkeypatch.setattr(Lagrangian, "plan", counted)
    best, front = optimum_and_front(make_env(**SMALL, cost="no-ebs"), 0.05)
    assert best.optimum == pytest.approx(20.623408) and len(solved) == len(set(solved))
    assert np.interp(0.05, front.costs, front.returns) == pytest.approx(best.optimum, abs=0.022)


@cache
def flows(cost):
    """Return the balance of visits, the returns and the costs, by state and each of four p."""
    states = [(1, 0)] + [(x, y) for x in range(2, 24, 2) for y in range(24 - x)]
    flow, returns, costs = np.zeros((len(states), 4 * len(states))), *np.zeros((2, 4 * len(states)))
    for column in range(flow.shape[1]):
        (x, y), p = states[column // 4], column % 4 / 3
        flow[column // 4, column] = 1
        for j, chance in enumerate(binomial_pmf(x, p)):
            rbs, ebs = 2 * j, x + y - j
            death = tiny_death(rbs, ebs) if j and rbs + ebs < 24 else 1
            returns[column] += chance * death * ebs
            costs[column] += chance * (death * cost(0, ebs) + (1 - death) * cost(rbs, ebs))
            if death < 1:
                flow[states.index((rbs, ebs)), column] -= chance * (1 - death)
    return flow, returns, costs


def linear_programme(cost, limit):
    """Return the best return within a limit, and its multiplier."""
    flow, returns, costs = flows(cost)
    found = linprog(-returns, [costs], [limit], flow, np.eye(len(flow))[0])
    return (-found.fun, -found.ineqlin.marginals[0]) if found.success else (None, None)


@pytest.mark.parametrize("seed", range(4))
def test_random_costs_against_a_linear_programme(seed):
    table = np.random.default_rng(seed).normal(seed % 2, 1, (48, 24)) * 10.0 ** (seed - 2)
    env = make_env(**TINY, action_levels=4, cost=lambda x, y: table[x, y])
    front = pareto_front(env, tolerance=1e-5)
    assert (np.diff(front.costs) > 0).all() and (np.diff(front.returns) > 0).all()
    for share in -0.01, 0.1, 0.7:
        limit = front.costs[0] + share * np.ptp(front.costs)
        optimum, multiplier = linear_programme(env.unwrapped.encoding.cost, limit)
        if optimum is None:
            with pytest.raises(ValueError, match="least expected cost"):
                solve_constrained(env, limit)
            continue
        best = solve_constrained(env, limit)
        assert best.optimum - 1e-6 <= optimum <= best.optimum + best.error_bound + 1e-6
        assert best.error_bound < 1e-4 and best.multiplier == pytest.approx(multiplier, rel=0.02)
        assert np.interp(limit, front.costs, front.returns) == pytest.approx(optimum, abs=1e-4)


def test_real_episodes_of_a_mixed_policy_have_its_return_and_cost():
    envs = gym.make_vec("Chlamydia-v0", 20_000, **SMALL, cost="time")
    best, (seen, _) = solve_constrained(envs, 3), envs.reset(seed=0)
    running, returns, costs = np.ones(20_000, bool), 0, 0
    while running.any():
        seen, rewards, terminated, _, info = envs.step(best.predict(seen)[0])
        returns, costs = returns + rewards * running, costs + info["cost"] * running
        running &= ~terminated
    assert_mean_is(returns, best.optimum)
    assert_mean_is(costs, 3)


def test_the_front_is_within_its_tolerance_and_its_policies_reach_it():
    env = make_env(**SMALL, cost="no-ebs")
    front = pareto_front(env)
    assert front.costs[0] == 0 and front.returns[-1] == pytest.approx(solve(env).optimal_return)
    gaps = [20.623408, 21.617420] - np.interp([0.05, 0.1], front.costs, front.returns)
    assert gaps.min() > -1e-6 and gaps.max() <= front.error_bound <= 0.022
    for i in 0, 2, -1:
        score = evaluate(front.policy(i), env)
        reached = score.expected_return, score.expected_cost
        assert reached == pytest.approx((front.returns[i], front.costs[i]), abs=1e-5)


@pytest.mark.parametrize(
    "keywords",
    [
        {"scenario": "threshold", "capacity": 12, "cost": "no-ebs"},
        {"c0": 0.015, "capacity": 30, "cost": lambda x, y: x > 8},
        {"c0": 0.015, "capacity": 30, "cost": lambda x, y: (x > 8) + 1e12 * (x > 12)},
    ],
)
def test_under_a_limit_of_0_all_p_do_at_least_as_well_as_a_few(keywords):
    best = solve_constrained(env := make_env(**keywords), 0)
    with_levels = solve_constrained(make_env(**keywords, action_levels=5), 0)
    assert best.optimum >= with_levels.optimum - 1e-6 > 5 and with_levels.error_bound < 1e-3
    assert evaluate(best, env).expected_cost == 0 and best.error_bound < 1e-3


def test_a_ban_against_a_search_of_the_actions_that_cannot_break_it():
    """With more than 4 RBs, any p > 0 can lead to more than 8, unless that fills the host."""
    grid = np.linspace(0, 1, 2001)

    @cache
    def value(x, y):
        return x + y if x > 4 and x + y + 5 < 24 else binomial_mean(worths(x, y), grid).max()

    def worths(x, y):
        return landing_worths(tiny_death, 24, value, x, y)

    best = solve_constrained(make_env(**TINY, cost=lambda x, y: x > 8), 0)
    assert best.optimum == pytest.approx(value(1, 0), abs=1e-5)


@pytest.mark.parametrize(
    ("cost", "limit", "cause"),
    [
        (lambda x, y: 1e308 + 0 * x, 5, "rescale"),
        (lambda x, y: -1e308 * (x > 8), 5, "rescale"),
        (lambda x, y: 1e-310 + 0 * x, 3e-310, "rescale"),
        (lambda x, y: 1 + 1e12 * (x == 0), 1e12 + 2, "every policy pays"),
        (lambda x, y: 1e12 * (x == 0) + (x + y == 0), 1e12, "every policy pays"),
        (lambda x, y: 1 + 1e12 * (x > 8), 2.5, "orders of magnitude"),
        (lambda x, y: 1 + 1e40 * (x > 8), 2.5, "orders of magnitude"),
    ],
)
def test_costs_that_floats_cannot_resolve_are_refused(cost, limit, cause):
    env = make_env(**TINY, cost=cost)
    with pytest.raises(ValueError, match=cause):
        solve_constrained(env, limit)
    if cause != "orders of magnitude":
        with pytest.raises(ValueError, match=cause):
            pareto_front(env)


def test_large_costs_that_floats_do_resolve_are_solved():
    shifted = make_env(**SMALL, cost=lambda x, y: 1 + 1e6 * (x == 0))
    assert solve_constrained(shifted, 1e6 + 5).optimum == pytest.approx(18.939599)
    scaled = make_env(**SMALL, cost=lambda x, y: 1e50 + 0 * x)
    assert solve_constrained(scaled, 5e50).optimum == pytest.approx(18.939599)
    same_for_all = make_env(**SMALL, cost=lambda x, y: x == 0)
    assert solve_constrained(same_for_all, 1).optimum == pytest.approx(21.911510)


def test_a_rare_state_with_an_enormous_cost_is_not_dropped():
    """Only four rounds in which all RBs divide lead to (16, 0)."""
    env = make_env("threshold", capacity=20, cost=lambda x, y: 1e40 * ((x == 16) & (y == 0)))
    assert evaluate(constant(2**-6), env).expected_cost == pytest.approx(1e40 * 2.0 ** (-6 * 15))
    with pytest.raises(ValueError, match="overflows"):
        evaluate(constant(1), make_env(**TINY, cost=lambda x, y: 1e308 + 0 * x))


def test_the_hypervolume_is_the_area_under_the_lines():
    front = pareto_front(make_env("threshold", capacity=20, cost="time"))  # (1, 1), (16, 5), ...
    assert front.hypervolume((0, 5)) == pytest.approx(34)
    assert front.hypervolume((8.5, 5)) == pytest.approx(7.5)
    assert front.hypervolume((0, 1)) == front.hypervolume((99, 99)) == 0


def test_expected_costs_in_closed_form():
    assert evaluate(constant(1), make_env(**SMALL, cost="no-ebs")).expected_cost == pytest.approx(1)
    timed = make_env(death_time_pmf=[0.5, 0.25, 0.25], cost="time")
    assert evaluate(constant(1), timed).summary()["expected_cost"] == pytest.approx(1.75)
    assert "expected_cost=1.75" in repr(evaluate(constant(1), timed))
    assert evaluate(constant(1), make_env(**TINY)).expected_cost is None


def test_the_values_of_a_cost_critic():
    def cost(x, y):
        return np.sin(x + 3 * y)

    @cache
    def value(x, y):
        total = 0
        for j, chance in enumerate(binomial_pmf(x, 0.75)):
            rbs, ebs = 2 * j, x + y - j
            death = tiny_death(rbs, ebs) if j and rbs + ebs < 24 else 1
            going_on = cost(rbs, ebs) + 0.9 * value(rbs, ebs) if death < 1 else 0
            total += chance * (death * cost(0, ebs) + (1 - death) * going_on)
        return total

    env = make_env(**TINY, cost=cost, reward="dense")
    truth = true_values(constant(0.75), env, gamma=0.9, cost=True)
    for state in (1, 0), (4, 3), (5, 2):
        assert [truth.value(*state), truth.q(*state, 0.75)] == pytest.approx([value(*state)] * 2)
    timed = make_env(death_time_pmf=[0.5, 0.25, 0.25], cost="time")
    assert true_values(constant(1), timed, cost=True).value(1, 0) == pytest.approx(1.75)
    with pytest.raises(ValueError, match="has no cost"):
        true_values(constant(1), make_env(**TINY), cost=True)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        (SMALL | {"cost": few_ebs}, "least expected cost is 0.20487"),
        (TINY, "has no cost"),
        (TINY | {"cost": lambda x, y: 1 / (x - 4)}, r"\(4, 0\) must be finite"),
        (TINY | {"cost": lambda x, y: np.random.default_rng().random(len(x))}, "two answers"),
        (TINY | {"cost": lambda x, y: y - y.mean()}, "two answers"),
        (TINY | {"cost": lambda x, y: 1 if x > 3 else 0}, "must take arrays"),
        ({"death_time_pmf": [0.5, 0.5], "cost": "time"}, "independent death time"),
        ({"capacity": 9000, "cost": "time"}, "at most 8200"),
    ],
)
def test_errors_name_their_cause(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        solve_constrained(make_env(**keywords), 0.2)


def test_a_front_that_starts_vertically_is_within_its_bounds():
    front = pareto_front(env := make_env(**SMALL, cost=crowded))
    assert 0 < front.cost_error_bound <= 1e-4 * np.ptp(front.costs) and front.error_bound < 0.022
    assert front.costs[0] == 0 and evaluate(front.policy(0), env).expected_return > 11
    for limit in np.geomspace(1e-5, 1, 6):
        own, beside = np.interp([limit, limit + front.cost_error_bound], front.costs, front.returns)
        assert own - 1e-5 <= solve_constrained(env, limit).optimum <= beside + front.error_bound


def test_the_vector_reward_and_its_front():
    env, plain = gym.make("MOChlamydia-v0", **SMALL), make_env(**SMALL, cost="time")
    env.reset(seed=1), plain.reset(seed=1)
    for p in 1, 1, 0:
        reward = env.step([p])[1]
        assert reward.tolist() == [plain.step([p])[1], -1] and reward in env.unwrapped.reward_space
    ebs, minus_cost = np.transpose(env.unwrapped.pareto_front(gamma=1.0))
    assert np.interp(5, -minus_cost, ebs) == pytest.approx(18.939599, abs=0.022)
    summed = gym.wrappers.TransformReward(env, np.sum)
    assert evaluate(constant(0.8), summed).summary() == evaluate(constant(0.8), plain).summary()
    with pytest.raises(ValueError, match="maps a vector"):
        true_values(constant(0.8), summed)
    with pytest.raises(ValueError, match="known for gamma=1"):
        env.unwrapped.pareto_front(0.99)


@pytest.mark.parametrize("cost", ["time", "no-ebs"])
def test_a_missing_mask_is_named_in_a_cost_critic(cost):
    envs = gym.make_vec("Chlamydia-v0", 64, **TINY, cost=cost, autoreset_mode="SameStep")
    truth, (seen, _), rows = true_values(constant(0.85), envs, cost=True), envs.reset(seed=0), []
    for _ in range(60):
        after, _, ended, _, info = envs.step(actions := np.full((64, 1), 0.85))
        rows.append(
            (seen, actions, info["cost"], ended, info["cost"] + truth.critic(seen := after))
        )
    seen, actions, costs, ended, targets = map(np.array, zip(*rows, strict=True))
    report = truth.check(seen, actions, value_targets=targets, rewards=costs, terminated=ended)
    assert "bootstraps after termination" in report.causes[0]
    with pytest.raises(TypeError, match="True or False"):
        true_values(constant(0.85), envs, cost=cost)
