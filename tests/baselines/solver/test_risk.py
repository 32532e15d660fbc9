import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chlamydia_baselines import NoisyPolicy, Rule, evaluate, solve, solve_risk
from chlamydia_env import make_env
from references import OPTIMA, SMALL, constant, optimal_value

ENV = make_env(**SMALL)


@pytest.mark.parametrize(
    ("utility", "optimum"),
    [(np.sqrt, 3.93600344), (math.log1p, 2.56133341), (lambda y: y >= 40, 0.41335225)],
)
def test_the_best_expected_utility(utility, optimum):
    best = solve_risk(ENV, utility=utility)
    assert best.optimum == pytest.approx(optimum, abs=1e-8) and best.error_bound < 1e-6
    achieved = evaluate(best, ENV).return_distribution @ [utility(y) for y in range(100)]
    assert achieved == pytest.approx(best.optimum, abs=1e-9)


@pytest.mark.parametrize(
    ("level", "optimum", "of_best_mean"),
    [
        (0.1, 1.89728426, 0),
        (0.25, 4.21167510, 0),
        (0.5, 8.42814382, 2.083376),
        (0.75, 13.75371201, 10.285178),
        (1, 21.91150988, 21.91150988),
    ],
)
def test_the_best_cvar(level, optimum, of_best_mean):
    best = solve_risk(ENV, cvar=level)
    assert best.optimum == pytest.approx(optimum, abs=1e-8) and best.error_bound < 1e-6
    assert evaluate(best, ENV).cvar(level) == pytest.approx(best.optimum, abs=1e-9)
    assert evaluate(solve(ENV), ENV).cvar(level) == pytest.approx(of_best_mean, abs=1e-6)


def test_level_one_is_the_mean():
    assert solve_risk("balanced", cvar=1).optimum == pytest.approx(OPTIMA["balanced"], abs=1e-6)


def random_problem(seed, capacity, levels):
    rng = np.random.default_rng(seed)
    table = rng.random((capacity, capacity)) ** 4
    env = make_env(death_rate=lambda x, y: table[x, y], capacity=capacity, action_levels=levels)
    grid = levels and np.linspace(0, 1, levels)
    return env, lambda utility: optimal_value(lambda x, y: table[x, y], capacity, grid, utility)


@pytest.mark.parametrize("seed", range(6))
def test_any_utility_against_brute_force(seed):
    env, brute_force = random_problem(seed, 17, [None, 4][seed % 2])
    payoff = np.random.default_rng(seed).normal(-50, 10.0 ** (seed - 2), 17).cumsum() % 7 - 9
    best = solve_risk(env, utility=lambda y: payoff[int(y)])
    assert abs(best.optimum - brute_force(payoff.__getitem__)(1, 0)) <= best.error_bound < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_search_skips_no_better_target(seed):
    env, brute_force = random_problem(seed, 13, [None, None, 3][seed])
    capped = [brute_force(lambda y, b=b: min(y, b))(1, 0) for b in range(1, 13)]
    for level in 0.003, 0.1, 0.3, 0.6, 0.97:
        exact = max(b - (b - mean) / level for b, mean in enumerate(capped, 1))
        best = solve_risk(env, cvar=level)
        assert abs(best.optimum - exact) <= best.error_bound < 1e-6 / level


def test_the_policy_speaks_the_envs_encoding():
    env = make_env(**SMALL, observation="scaled", action="symmetric")
    assert evaluate(solve_risk(env, cvar=0.5), env).cvar(0.5) == pytest.approx(8.42814382)
    assert solve_risk(env, utility=lambda y: -3).optimum == -3


def test_quantiles_on_the_very_edges_of_atoms():
    """Returns of 0, 1, 2 and 3, with the chances 1/8, 9/16, 1/4 and 1/16."""
    score = evaluate(constant(0.5), make_env("threshold", capacity=4))
    edges = np.array([2, 11, 15]) / 16
    assert [*map(score.quantile, [0, *edges, 1])] == [0, 0, 1, 2, 3]
    assert [*map(score.quantile, edges + 1e-9)] == [1, 2, 3]
    assert [*map(score.cvar, [0.1, 0.25, 0.75, 1])] == pytest.approx([0, 0.5, 11 / 12, 1.25])
    certain = evaluate(Rule("bang-bang", 3, "threshold"), "threshold")
    assert [certain.quantile(0), certain.cvar(1e-300), certain.quantile(1)] == [8, 8, 8]


@pytest.fixture(scope="module")
def score():
    return evaluate(NoisyPolicy(constant(0.8), ENV, std=0.2), ENV)


@given(st.floats(1e-6, 1))
def test_cvar_is_the_maximum_in_rockafellar_and_uryasevs_formula(score, level):
    y = np.arange(100)
    formula = y - np.maximum(y[:, None] - y, 0) @ score.return_distribution / level
    assert score.cvar(level) == pytest.approx(formula.max(), abs=1e-8)


def test_refusals(score):
    for level in 0, -0.1, 1.01, math.nan, "0.5", True:
        for call in score.cvar, lambda level: solve_risk(ENV, cvar=level):
            with pytest.raises((TypeError, ValueError), match="CVaR level"):
                call(level)
    for env, keywords, cause in [
        (ENV, {}, "either"),
        (ENV, {"cvar": 0.5, "utility": np.sqrt}, "either"),
        (ENV, {"utility": np.log}, "0 EBs must be finite, got -inf"),
        (ENV, {"utility": math.log}, "0 EBs must be a finite number"),
        (ENV, {"utility": lambda y: np.sqrt(50 - y)}, "51 EBs must be finite"),
        (ENV, {"utility": lambda y: None}, "returned"),
        (ENV, {"utility": 2}, "function"),
        ("independent", {"cvar": 0.5}, "independent death time"),
        (make_env(capacity=10**9), {"utility": np.sqrt}, "limit"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            solve_risk(env, **keywords)
    with pytest.raises(ValueError, match="q must be"):
        score.quantile(1.5)


@pytest.mark.parametrize("level", [1e-6, 1e-14, 1e-20])
def test_at_a_very_low_level_the_best_is_to_take_no_risk(level):
    best = solve_risk(ENV, cvar=level)
    assert best.optimum == pytest.approx(1) and best.error_bound < 1e-4


@pytest.mark.parametrize(
    ("env", "goal"),
    [
        (make_env("threshold", capacity=60), {"cvar": 1e-14}),
        (ENV, {"utility": lambda y: -np.exp(y)}),
        (ENV, {"utility": lambda y: y - 1e12 * (y == 0)}),
    ],
)
def test_an_optimum_that_cannot_be_proved_is_refused(env, goal):
    with pytest.raises(ValueError, match="known only to within"):
        solve_risk(env, **goal)


def test_a_tail_that_was_dropped_is_refused():
    score = evaluate(constant(2**-6), make_env("threshold", capacity=40))
    assert (score.quantile(0.5), score.quantile(0.99)) == (1, 2)
    for call, share in (score.quantile, 1), (score.quantile, 0), (score.cvar, 1e-300):
        with pytest.raises(ValueError, match="too rare"):
            call(share)


def test_an_optimum_of_zero_is_not_refused():
    assert solve_risk(ENV, utility=lambda y: -y).optimum == pytest.approx(0, abs=1e-9)
