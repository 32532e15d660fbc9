import signal
import threading
from fractions import Fraction
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from chlamydia_baselines import evaluate, solve
from chlamydia_baselines.exact import workers
from chlamydia_baselines.exact.backward_induction import backward_induction
from chlamydia_baselines.exact.maximum.diagonal import solve_states
from chlamydia_env import make_env
from references import OPTIMA, SMALL, TINY, binomial_pmf, constant, optimal_value, tiny_death

solved = cache(solve)


@pytest.mark.parametrize(("scenario", "optimum"), OPTIMA.items())
def test_optimal_returns(scenario, optimum):
    solution = solved(scenario)
    assert solution.optimal_return == pytest.approx(optimum, abs=1e-8)
    assert 0 < solution.error_bound <= 1e-6


@pytest.mark.parametrize(
    ("scenario", "x", "y", "value", "p"),
    [
        ("threshold", 64, 0, 298.68095407, 0.1673),
        ("threshold", 100, 99, 299, 1),
        ("toxic-eb", 4, 0, 606.10469990, 0.9394),
        ("toxic-eb", 72, 11, 590.27798081, 0.8830),  # a grid of 21 points finds p = 1
        ("balanced", 256, 0, 439.93070676, 0.9589),
        ("toxic-rb", 64, 0, 320.00225585, 0.8996),
        ("toxic-rb", 100, 99, 406.18378684, 0.8361),
    ],
)
def test_single_states(scenario, x, y, value, p):
    solution = solved(scenario)
    assert solution.value(x, y) == pytest.approx(value, abs=1e-7)
    assert solution.action(x, y) == pytest.approx(p, abs=1e-4)


def test_by_hand():
    """With C = 4, Q(2, 0, p) = 2 + 2p − 4p²."""
    solution, p = solve(make_env("threshold", capacity=4)), np.linspace(0, 1, 5)
    assert solution.q(2, 0, p) == pytest.approx(2 + 2 * p - 4 * p**2)
    assert (solution.optimal_return, solution.action(2, 0)) == pytest.approx((2.25, 0.25))
    assert solution.value([0, 4, 9], [[3], [7]]).tolist() == [[0] * 3] * 2


def test_other_sizes():
    assert solve(make_env(**SMALL)).optimal_return == pytest.approx(21.91150988, abs=1e-8)
    assert solve(make_env(capacity=3000)).optimal_return == pytest.approx(
        OPTIMA["balanced"], abs=1e-8
    )
    assert solve(make_env(capacity=2)).optimal_return == 1


def death_table(kind, capacity, seed):
    rng, shape = np.random.default_rng(seed), (capacity, capacity)
    x, y = np.indices(shape)
    return {
        "noise": rng.random(shape) * rng.random(),
        "mines": 1.0 * (rng.random(shape) < 0.3),
        "stripes": rng.random(3)[(x // 2 + y) % 3] / 3,
        "almost smooth": (x + rng.random() * y) / (4 * capacity) + 1e-4 * rng.random(shape),
        "almost flat": 1e-9 * rng.random(shape),
    }[kind]


KINDS = ["noise", "mines", "stripes", "almost smooth", "almost flat"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(capacity=st.integers(12, 30), seed=st.integers(0, 10**6))
def test_every_state_of_a_random_table_matches_polynomial_roots(kind, capacity, seed):
    table = death_table(kind, capacity, seed)
    solution = solve(make_env(death_rate=lambda x, y: table[x, y], capacity=capacity))
    exact = optimal_value(lambda x, y: table[x, y], capacity)
    x, y = np.array([(x, n - x) for n in range(capacity) for x in range(1, n + 1)]).T
    expected = [exact(*state) for state in zip(x.tolist(), y.tolist(), strict=True)]
    assert solution.error_bound <= 1e-6
    assert solution.value(x, y) == pytest.approx(expected, abs=solution.error_bound, rel=0)
    assert solution.q(x, y, solution.action(x, y)) == pytest.approx(expected, abs=1e-6, rel=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_large_states_of_a_random_table_match_a_dense_search(kind):
    """Large enough for cut tails, blocks and threads. Each state is one backup of stored values."""
    capacity, rng = 330, np.random.default_rng(0)
    table = death_table(kind, capacity, seed=1) / 10
    solution = solve(make_env(death_rate=lambda x, y: table[x, y], capacity=capacity))
    grid = np.sin(np.linspace(0, np.pi / 2, 700)) ** 2
    for n in rng.integers(70, capacity, 25):
        x = rng.integers(1, n + 1)
        j = np.arange(x + 1)
        death = np.where(n + j < capacity, table[2 * j % capacity, n - j], 1)
        death[0] = 1
        g = death * (n - j) + (1 - death) * solution.value(2 * j, n - j)
        heights = binomial_pmf(x, grid) @ g
        best = heights.max()
        for i in np.argsort(heights)[-4:]:
            polished = optimize.minimize_scalar(
                lambda p, x=x, g=g: -binomial_pmf(x, p) @ g,
                bounds=(grid[max(i - 1, 0)], grid[min(i + 1, 699)]),
                options={"xatol": 1e-10},
            )
            best = max(best, -polished.fun)
        assert solution.value(x, n - x) == pytest.approx(best, abs=1e-8)


def test_a_narrow_high_peak_does_not_hide_a_broad_better_one():
    g = np.zeros(401)
    g[100], g[250:350] = 50, 10
    (p,), (value,) = solve_states(g, np.array([400]), 0, 1e-10)
    assert 0.7 < p < 0.8 and value == pytest.approx(10, abs=1e-5)


def test_ties_go_to_converting():
    """From (1, 0), converting gives 1, and dividing gives 2 half of the time."""
    solution = solve(make_env(death_rate=lambda x, y: 0.5 + 0.5 * (x + y > 2), capacity=9))
    assert solution.q(1, 0, [0, 1]).tolist() == [1, 1] and solution.action(1, 0) == 0
    assert solve(make_env(death_time_pmf=[0.5, 0.5])).action(1, 0) == 0


@pytest.mark.slow
@pytest.mark.parametrize("levels", [2, 3, 8])
@pytest.mark.parametrize("jagged", [False, True])
def test_discrete_actions(levels, jagged):
    table = death_table("noise", 24, 0) / 3
    death = (lambda x, y: table[x, y]) if jagged else tiny_death
    env = make_env(death_rate=death, capacity=24, action_levels=levels)
    solution, exact = solve(env), optimal_value(death, 24, np.linspace(0, 1, levels))
    states = [(x, n - x) for n in range(24) for x in range(1, n + 1)]
    expected = [exact(x, y) for x, y in states]
    assert solution.value(*np.transpose(states)) == pytest.approx(expected, abs=1e-9)
    result = evaluate(solution, env)
    assert result.regret < 1e-9
    assert result.continuous_optimal_return == pytest.approx(optimal_value(death, 24)(1, 0))


@given(st.lists(st.floats(0, 1), min_size=1, max_size=9).filter(lambda w: sum(w) > 0.1))
def test_theorem_1(weights):
    pmf = np.array(weights) / sum(weights)
    env = make_env(death_time_pmf=pmf)
    best = max(2**k * pmf[k:].sum() for k in range(len(pmf)))
    solution = solve(env)
    assert solution.optimal_return == pytest.approx(best)
    assert solution.value(3, 5) == pytest.approx(5 + 3 * best)
    assert evaluate(solution, env).expected_return == pytest.approx(best)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    model, tables = make_env(capacity=700, c0=0.001).unwrapped.model, []
    for cores in 1, 3:
        monkeypatch.setattr(workers, "usable_cpus", lambda cores=cores: cores)
        tables.append(backward_induction(model, None))
    np.testing.assert_equal(*tables)


@pytest.mark.parametrize(
    "encoding", [{}, {"observation": "scaled", "action": "symmetric"}, {"action_levels": 4}]
)
@pytest.mark.parametrize("scenario", ["threshold", "independent"])
def test_predict_speaks_the_envs_encoding(scenario, encoding):
    env = make_env(scenario, **encoding)
    solution = solve(env)
    action, memory = solution.predict(env.reset()[0])
    assert action in env.action_space and memory is None
    assert evaluate(solution, env).regret < 1e-6


def test_wrapped_envs():
    rescaled = gym.wrappers.RescaleAction(make_env(**TINY), np.float32(-2), np.float32(2))
    assert evaluate(solve(rescaled), rescaled).regret < 1e-6
    stacked = solve(gym.wrappers.FrameStackObservation(make_env(**TINY), 2))
    assert stacked.optimal_return == solve(rescaled).optimal_return
    with pytest.raises(ValueError, match="wrappers change the observations"):
        stacked.predict(np.ones((2, 2)))
    with pytest.raises(ValueError, match="time limit"):
        solve(make_env(max_episode_steps=3, **TINY))
    with pytest.raises(ValueError, match="more than a scale"):
        solve(gym.wrappers.TransformReward(make_env(**TINY), lambda reward: reward - 3))
    scaled = gym.wrappers.TransformReward(make_env(**TINY), lambda reward: reward / 3)
    assert solve(scaled).optimal_return == stacked.optimal_return


def test_a_large_hosts_optimum_is_remembered_without_its_tables(monkeypatch):
    monkeypatch.setattr("chlamydia_baselines.solver.reference_optima._LARGEST_KEPT", 10)
    env = make_env(**TINY)
    evaluate(constant(0.5), env)
    monkeypatch.delattr("chlamydia_baselines.exact.optimum.backward_induction")
    optimum = optimal_value(tiny_death, 24)(1, 0)
    assert evaluate(constant(0.7), env).optimal_return == pytest.approx(optimum)


def test_bad_input():
    huge = make_env(capacity=10**12)
    huge.reset()
    assert huge.step(0.0)[1] == 1
    with pytest.raises(ValueError, match=r"1000000000000.*20000"):
        solve(huge)
    with pytest.raises(TypeError, match="Chlamydia env"):
        solve(gym.make("CartPole-v1"))
    solution = solve(make_env(**TINY))
    for arguments in (-1, 0, 0.5), (1.5, 0, 0.5), (2, np.nan, 0.5), (2, 0, 1.5), (2, 0, np.nan):
        with pytest.raises(ValueError, match="got"):
            solution.q(*arguments)


def test_ctrl_c_ends_a_long_solve_and_its_threads():
    """Left alone, this solve would run for hours."""
    env = make_env(death_rate=lambda x, y: (x * y % 7) / 70, capacity=12_000)
    solve(make_env(**TINY))  # compiled beforehand, so that the signal meets the kernels
    threads = threading.active_count()
    timer = threading.Timer(1.0, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        solve(env)
    timer.join()
    assert threading.active_count() == threads


@pytest.mark.slow
def test_solving_leaves_torch_and_fork_alone(python):
    printed = python(
        "import gymnasium as gym, torch\n"
        "from chlamydia_baselines import solve\n"
        "torch.set_num_threads(3); solve('balanced')\n"
        "envs = gym.make_vec('Chlamydia-v0', 2, 'async'); envs.reset()\n"
        "print(torch.get_num_threads(), envs.step([[0.], [0.]])[1]); envs.close()"
    )
    assert printed == "3 [1. 1.]"


@given(st.lists(st.floats(1e-6, 1), min_size=1, max_size=43), st.floats(0, 1), st.floats(0, 1))
def test_the_closed_forms_bound_covers_every_state_of_the_env(weights, when, size):
    pmf = np.array(weights) * 0.6 ** np.arange(len(weights))
    env = make_env(death_time_pmf=pmf / pmf.sum())
    solution, pmf = solve(env), [*map(Fraction, env.unwrapped.model.death_time_pmf)]

    def exact(x, t):
        return x * max(2**k * sum(pmf[t + k :]) for k in range(len(pmf) - t)) / sum(pmf[t:])

    t = int(when * (len(pmf) - 1))
    x = max(1, int(size * 1024 * 2**t))
    assert abs(Fraction(solution.value(x, 0, t)) - exact(x, t)) <= solution.error_bound
    assert abs(Fraction(solution.optimal_return) - exact(1, 0)) <= solution.error_at_start
    assert solution.error_bound <= 1e-6 or len(pmf) > 22
