"""Theorem 2 of the paper: backward induction on the total number of bacteria.

    V*(x, y) = max over p of E g(Binomial(x, p)),   with g from the diagonals above x + y.

The paper writes h for V*.

Diagonals go in blocks of LANES. Within a block they depend on each other only through states
with x ≤ 2·LANES, so those come first, and all others are then shared among threads. Each state's
arithmetic is the same whatever the number of threads.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from chlamydia_baselines.backup.rewards import Rewards
from chlamydia_baselines.backup.state_tables import (
    check_size,
    fill_next_values,
    new_table,
    slot,
    successor_count,
    successor_death_rates,
)
from chlamydia_baselines.solver.action_search import ACTION, MAXIMUM, best_actions
from chlamydia_baselines.solver.newton import LANES, WORK_SIZE
from chlamydia_baselines.solver.unimodality import find_peaks, new_cache
from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.cpu_count import usable_cpus
from chlamydia_env.support.numba_kernels import kernel

_SEARCH_BUDGET = 5e-7  # for a whole episode
ROUNDING_ULPS = 4  # allowed for each backup, in units of the largest value
_THREADED_FROM = 256  # on shorter diagonals, waking a thread costs more than it saves
_MAX_THREADS = 8


class Tables(NamedTuple):
    values: Floats
    actions: Floats
    error_bound: float


class _Problem(NamedTuple):
    values: Floats
    actions: Floats
    at_end: Floats
    going_on: Floats
    gamma: float
    capacity: int
    levels: int
    tolerance: float
    stop: Ints  # set from outside to end the kernels early


def state_tolerance(capacity: int) -> float:
    return _SEARCH_BUDGET / capacity


def backward_induction(
    model: DeathModel,
    levels: int,
    report: Callable[[int], None] = lambda low: None,
    rewards: Rewards | None = None,
) -> Tables:
    """V* and the best p in every even state. `report` is told the lowest diagonal that is done.

    By default the values are the EBs at the end. Any others must lie in [0, capacity] too.
    """
    capacity = model.capacity
    check_size(capacity)
    rewards = rewards or Rewards.final(np.arange(float(capacity)))
    paid = rewards.at_end, rewards.going_on, rewards.gamma
    tolerance, stop = state_tolerance(capacity), np.zeros(1, np.int64)
    problem = _Problem(
        new_table(capacity), new_table(capacity), *paid, capacity, levels, tolerance, stop
    )
    threads = min(usable_cpus(), _MAX_THREADS)
    gaps = np.zeros((threads, capacity))
    next_values = np.empty((LANES, capacity))

    with ThreadPoolExecutor(threads) as pool:
        try:
            for high in range(capacity - 1, 1, -LANES):
                low = max(high - LANES + 1, 2)
                rates = successor_death_rates(model, high, low, capacity, 0)
                solve_first_group(problem, high, low, rates, next_values, gaps[0])
                if high < _THREADED_FROM:
                    _solve_rest(problem, high, low, next_values, gaps[0], 0, 1)
                else:  # this thread only waits, so that it can take Ctrl-C
                    shares = [(gaps[i], i, threads) for i in range(threads)]
                    jobs = [
                        pool.submit(_solve_rest, problem, high, low, next_values, *s)
                        for s in shares
                    ]
                    for job in jobs:
                        job.result()
                report(low)
        finally:
            stop[0] = 1

    # An episode meets each diagonal at most once, and only its first state can be odd.
    rounding = ROUNDING_ULPS * np.finfo(float).eps * capacity * model.horizon
    bound = gaps.max(axis=0).sum() + tolerance + rounding
    return Tables(problem.values, problem.actions, float(bound))


@kernel
def solve_first_group(
    problem: _Problem, high: int, low: int, rates: Floats, next_values: Floats, gaps: Floats
) -> None:
    """Build each g of a block, and solve the first group of states, which the next g needs."""
    used = 0
    for n in range(high, low - 1, -1):
        count = successor_count(n, problem.capacity)
        g = next_values[high - n, : n + 1]
        own = rates[used : used + count]
        fill_next_values(g, n, problem.values, own, problem.at_end, problem.going_on, problem.gamma)
        used += count
        gaps[n] = _solve_groups(problem, n, g[: 2 * LANES + 1], 0, 1)


@kernel
def _solve_rest(
    problem: _Problem,
    high: int,
    low: int,
    next_values: Floats,
    gaps: Floats,
    thread: int,
    threads: int,
) -> None:
    for n in range(high, low - 1, -1):
        gap = _solve_groups(problem, n, next_values[high - n, : n + 1], 1 + thread, threads)
        gaps[n] = max(gaps[n], gap)


@kernel
def _solve_groups(problem: _Problem, n: int, g: Floats, first: int, stride: int) -> float:
    """Solve every `stride`-th group of LANES states on a diagonal, as far as g reaches."""
    values, actions, _, _, _, capacity, levels, tolerance, stop = problem
    peaks, second_peaks = np.empty(len(g), np.int64), np.empty(len(g))
    answer, work = np.zeros((2, LANES)), np.zeros(WORK_SIZE)
    find_peaks(g, peaks, second_peaks)
    cache = new_cache(g)
    worst = 0.0
    for x in range(2 + 2 * LANES * first, len(g), 2 * LANES * stride):
        count, y = min(LANES, (len(g) + 1 - x) // 2), n - x
        if n + 3 < capacity:  # extrapolate from the same x on the three diagonals just solved
            near, mid = actions[slot(x, y + 1) :], actions[slot(x, y + 2) :]
            far = actions[slot(x, y + 3) :]
            for lane in range(count):
                answer[ACTION, lane] = 3 * (near[lane] - mid[lane]) + far[lane]
        else:
            answer[ACTION] = 0.0
        gap = best_actions(
            g, peaks, second_peaks, cache, x, count, levels, tolerance, answer, work, stop
        )
        worst = max(worst, gap)
        own_actions, own_values = actions[slot(x, y) :], values[slot(x, y) :]
        for lane in range(count):
            own_actions[lane], own_values[lane] = answer[ACTION, lane], answer[MAXIMUM, lane]
    return worst


def solve_states(g: Floats, x: Ints, levels: int, tolerance: float) -> Floats:
    """The best p (row 0) and its value (row 1) for any x ≥ 1 on the diagonal of g, odd too."""
    peaks, second_peaks, stop = np.empty(len(g), np.int64), np.empty(len(g)), np.zeros(1, np.int64)
    find_peaks(g, peaks, second_peaks)
    cache = new_cache(g)
    answers, work = np.empty((2, len(x))), np.zeros(WORK_SIZE)
    for i, rbs in enumerate(x.tolist()):
        answer = np.zeros((2, LANES))
        best_actions(g, peaks, second_peaks, cache, rbs, 1, levels, tolerance, answer, work, stop)
        answers[:, i] = answer[:, 0]
    return answers
