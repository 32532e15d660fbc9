"""The interval search and the test for one peak, against branch and bound."""

import numba
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import optimize

from chlamydia_baselines import solve
from chlamydia_baselines.exact.maximum import branch_and_bound, interval_search, unimodality
from chlamydia_baselines.exact.maximum.action_search import (
    MAXIMUM,
    new_workspace,
    settle_by_newton,
    settle_by_search,
)
from chlamydia_baselines.exact.maximum.diagonal import solve_states
from chlamydia_baselines.exact.maximum.newton import GAP, WORK_SIZE, P, X
from chlamydia_env import make_env
from references import binomial_pmf

TOLERANCE = 1e-10
compiled = numba.njit(error_model="numpy")
global_maximum = compiled(branch_and_bound.global_maximum)
is_only_peak = compiled(unimodality.is_only_peak)


def workspace_for(g):
    space = new_workspace(len(g), np.zeros(1, np.int64))
    unimodality.find_peaks(g, space.peaks, space.second_peaks, space.cache)
    return space


def search(g, x, start):
    """Return p, Q(p) and the gap from the interval search alone, in the solver's own kernel."""
    space = workspace_for(g)
    space.work[[X, P, GAP]] = x, start, np.inf  # as if Newton's method had failed there
    gap = settle_by_search(g, x, 1, None, None, 2 * TOLERANCE, space)
    return *space.answer[:, 0], gap


def by_subdivision(g, x):
    return global_maximum(g, x, g.max(), TOLERANCE / 10, np.zeros(WORK_SIZE))[1]


def sequence(kind, x, rng):
    j = np.arange(x + 1)
    noise, place = rng.random(x + 1), rng.integers(x + 1)
    g = {
        "noise": 100 * noise,
        "spikes": 50 * (noise < 0.05) * rng.random(x + 1),
        "ripples": 900 - ((j - place) / x) ** 2 + 10.0 ** rng.integers(-9, -1) * noise,
        "cliff": np.where(j <= place, 500 + j * rng.random() + 0.01 * noise, x - j),
        "twins": 10 + np.cos(j / np.sqrt(x) * rng.uniform(0.3, 3)) + 1e-7 * j / x,
        "plateau": np.minimum(np.minimum(j, x - j), 3.0),
    }[kind]
    g[0] *= rng.choice([0.1, 1])
    return g


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "spikes", "ripples", "cliff", "twins", "plateau"])
@settings(max_examples=150)
@example(x=287, start=0.99999, seed=287)
@given(x=st.integers(2, 500), start=st.floats(0, 1), seed=st.integers(0, 10**6))
def test_the_global_maximum_is_found_from_any_start(kind, x, start, seed):
    g = sequence(kind, x, np.random.default_rng(seed))
    exact = by_subdivision(g, x)
    p, value, gap = search(g, x, start)
    # Among spikes it may give up, and then the solver turns to branch and bound.
    assert abs(value - exact) <= gap <= 2 * TOLERANCE or (kind, gap) == ("spikes", np.inf)
    assert binomial_pmf(x, p) @ g == pytest.approx(value, abs=1e-9)
    assert abs(solve_states(g, np.array([x]), 0, TOLERANCE)[1, 0] - exact) <= TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "spikes", "ripples", "cliff", "twins", "plateau"])
@given(first=st.integers(2, 250), seed=st.integers(0, 10**6), fall=st.sampled_from([0, 0.01, 0.3]))
def test_states_that_share_a_ceiling_each_get_their_global_maximum(kind, first, seed, fall):
    """A falling g puts the best p low, and a late spike then rises above the ceiling."""
    rng, size = np.random.default_rng(seed), first + 63
    g = sequence(kind, size - 1, rng)
    g += fall * np.ptp(g[1:]) * np.arange(size, 0, -1) / 10
    g[rng.integers(first, size)] = g.max() * rng.uniform(0.98, 1.02)
    space, tolerance = workspace_for(g), 10 * TOLERANCE
    space.answer[:] = 0
    settle_by_newton(g, first, 32, True, tolerance, space)
    assert settle_by_search(g, first, 32, None, True, tolerance, space) <= tolerance
    exact = [by_subdivision(g, x) for x in range(first, size, 2)]
    np.testing.assert_allclose(space.answer[MAXIMUM], exact, rtol=0, atol=tolerance)


def test_partial_sums_clear_only_ranges_that_are_below_the_level():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(300):
        x = rng.integers(5, 120)
        g, mean = sequence("noise", x, rng), rng.uniform(0.1, min(x - 1, 24))
        highest = (binomial_pmf(x, np.linspace(0, mean / x, 200)) @ g).max()
        assert not interval_search._stays_below(g, x, mean, highest - 1e-6, 30.0)
        verdicts.append(interval_search._stays_below(g, x, mean, highest + 5, 30.0))
    assert np.mean(verdicts) > 0.2


MEANS = np.linspace(0, 10, 200) ** 2
PMFS = binomial_pmf(900, MEANS / 900)


def local_maxima(g):
    def minus_q(mean):
        return -binomial_pmf(900, mean / 900) @ g

    heights = PMFS @ g
    tops = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
    return [-optimize.minimize_scalar(minus_q, MEANS[i : i + 3]).fun for i in tops]


@pytest.mark.slow
def test_thinning_sees_through_ripples_and_never_passes_a_lower_hill():
    rng, x, j, verdicts = np.random.default_rng(0), 900, np.arange(901), []
    for _ in range(100):
        waves = np.cos(np.sqrt(j) * rng.uniform(0.5, 3)) * rng.random() + rng.random(x + 1)
        g = np.where((j > 0) & (j < rng.integers(20, 80)), 20 + waves, 10 - j / x)
        peaks, rivals, cache, *_ = workspace_for(g)
        exact = by_subdivision(g, x)
        for height in local_maxima(g):
            passed = is_only_peak(g, peaks, cache, x, height, 1e-9)
            verdicts.append((height > exact - 1e-8, passed, height > rivals[x]))
        assert abs(solve_states(g, np.array([x]), 0, TOLERANCE)[1, 0] - exact) <= TOLERANCE
    is_global, passed, above_rival = np.transpose(verdicts)
    assert (~is_global).sum() > 20
    assert not passed[~is_global].any()
    assert (passed & ~above_rival).sum() > 50


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [{"scenario": f"instance-{seed}"} for seed in (6, 128, 1033, 1131)]
    + [{"scenario": "threshold", "capacity": 700}],
)
def test_states_of_the_instances_that_newtons_method_does_not_settle(keywords):
    solution, rng = solve(make_env(**keywords)), np.random.default_rng(0)
    capacity = solution.model.capacity
    for n in [*rng.integers(2, capacity, 150), *rng.integers(capacity - 120, capacity, 40)]:
        x = 2 * rng.integers(1, n // 2 + 1)
        exact = by_subdivision(solution._optimum._g_of_diagonal(n, 0), x)
        assert abs(solution.value(x, n - x) - exact) <= 5e-7 / capacity
    assert solution.error_bound <= 1e-6


@pytest.mark.slow
def test_the_first_call_says_that_it_compiles(python, tmp_path):
    """Each call is ended as soon as it has spoken."""
    code = (
        "import contextlib, sys, types\n"
        "def heard(text): print(text); sys.exit()\n"
        "from chlamydia_baselines import evaluate, solve\n"
        "sys.stderr = types.SimpleNamespace(write=heard, isatty=bool, flush=bool)\n"
        "with contextlib.suppress(SystemExit): solve('threshold')\n"
        "evaluate(lambda o: o[:, :1], 'independent')"
    )
    said = python(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert "compiling the solver" in said and "compiling the evaluator" in said
