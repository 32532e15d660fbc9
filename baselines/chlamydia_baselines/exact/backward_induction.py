"""Theorem 2 of the paper: backward induction on the total number of bacteria.

    V*(x, y) = max over p of E g(Binomial(x, p)),   with g from the diagonals above x + y.

A lane is one of the LANES states that are solved together. A gap bounds how far a value may be from
the true maximum. `solve_groups` has the recursion itself.

Diagonals go in blocks of LANES. Within a block they depend on each other only through states
with x ≤ 2·LANES, so those come first, and all others are then shared among threads. Each state's
arithmetic is the same whatever the number of threads.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.cpu_count import usable_cpus
from chlamydia_env.support.numba_kernels import kernel
from .backup.rewards import Rewards
from .backup.state_tables import (
    check_size,
    fill_g,
    new_table,
    slot,
    successor_count,
    successor_death_rates,
)
from .maximum.action_search import (
    ACTION,
    MAXIMUM,
    Workspace,
    new_workspace,
    settle_by_newton,
    settle_by_search,
)
from .maximum.newton import LANES
from .maximum.unimodality import find_peaks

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
    on_arrival: Floats
    gamma: float
    capacity: int
    tolerance: float


class _Methods(NamedTuple):
    """What may be used beyond Newton's method. numba compiles no code for those that are None."""

    search: bool | None
    levels: int | None
    last_resort: bool | None


def _methods_in_turn(levels: int | None) -> list[_Methods]:
    """Each is tried only when those before it fail, so a smooth problem compiles the least."""
    if levels:
        return [_Methods(True, levels, None)]
    return [_Methods(None, None, None), _Methods(True, None, None), _Methods(True, None, True)]


def state_tolerance(capacity: int) -> float:
    return _SEARCH_BUDGET / capacity


def rounding_allowance(model: DeathModel) -> float:
    """Return what rounding is assumed to add to the error of a value, at most."""
    return ROUNDING_ULPS * float(np.finfo(float).eps) * model.capacity * model.horizon


def backward_induction(
    model: DeathModel,
    levels: int | None,
    report: Callable[[int], None] = lambda low: None,
    rewards: Rewards | None = None,
) -> Tables:
    """V* and the best p for every even x from 2, among `levels` p, or among all if that is 0.

    `report` is told the lowest diagonal that is done.
    By default the values are the EBs at the end. Any others must lie in [0, capacity] too.
    """
    capacity = model.capacity
    check_size(capacity)
    rewards = rewards or Rewards.final(np.arange(float(capacity)))
    paid = rewards.for_kernels()
    tolerance, stop = state_tolerance(capacity), np.zeros(1, np.int64)
    problem = _Problem(new_table(capacity), new_table(capacity), *paid, capacity, tolerance)
    threads = min(usable_cpus(), _MAX_THREADS)
    gaps = np.zeros((threads, capacity))
    spaces = [new_workspace(capacity, stop) for _ in range(threads)]
    g_rows = np.empty((LANES, capacity))

    def is_solved(high: int, low: int, methods: _Methods) -> bool:
        rates = successor_death_rates(model, high, low, capacity, 0)
        solve = partial(solve_groups, problem, *methods, high, low, rates, g_rows)
        gaps[:, low : high + 1] = 0
        solve(gaps[0], spaces[0], 0, 1)  # group 0 alone, and then the others
        if gaps[0, low : high + 1].max() == np.inf:
            return False
        if high < _THREADED_FROM:
            solve(gaps[0], spaces[0], 1, 1)
        else:  # this thread only waits, so that it can take Ctrl-C
            jobs = [pool.submit(solve, gaps[i], spaces[i], 1 + i, threads) for i in range(threads)]
            for job in jobs:
                job.result()
        return gaps[:, low : high + 1].max() < np.inf

    methods = _methods_in_turn(levels)
    with ThreadPoolExecutor(threads) as pool:
        try:
            for high in range(capacity - 1, 1, -LANES):
                low = max(high - LANES + 1, 2)
                while not is_solved(high, low, methods[0]):
                    del methods[0]
                report(low)
        finally:
            stop[0] = 1

    # An episode meets each diagonal at most once, and only its first state can be odd.
    bound = gaps.max(axis=0).sum() + tolerance + rounding_allowance(model)
    return Tables(problem.values, problem.actions, float(bound))


@kernel
def solve_groups(
    problem: _Problem,
    search: bool | None,
    levels: int | None,
    last_resort: bool | None,
    high: int,
    low: int,
    rates: Floats,
    g_rows: Floats,
    gaps: Floats,
    space: Workspace,
    first_group: int,
    stride: int,
) -> None:
    """On each diagonal of a block, solve every `stride`-th group of states from `first_group`.

    Group 0 goes alone, and builds each g on its way, since the next g needs its values. If the
    methods do not settle a state, it stops with a gap of inf.
    """
    values, actions, at_end, going_on, on_arrival, gamma, capacity, tolerance = problem
    answer, used = space.answer, 0
    for n in range(high, low - 1, -1):
        g = g_rows[high - n, : n + 1]
        if first_group == 0:
            count = successor_count(n, capacity)
            fill_g(g, n, values, rates[used : used + count], at_end, going_on, on_arrival, gamma)
            g, used = g[: 2 * LANES + 1], used + count
        find_peaks(g, space.peaks, space.second_peaks, space.cache)
        for x in range(2 + 2 * LANES * first_group, len(g), 2 * LANES * stride):
            count, y = min(LANES, (len(g) + 1 - x) // 2), n - x
            here, near, mid, far = slot(x, y), slot(x, y + 1), slot(x, y + 2), slot(x, y + 3)
            for lane in range(count):
                guess = 0.0
                if n + 3 < capacity:  # from the same x on the three diagonals just solved
                    guess = 3 * (actions[near + lane] - actions[mid + lane]) + actions[far + lane]
                answer[ACTION, lane] = guess
            # The maximum over p, by the cheapest method that proves it:
            gap, any_left = settle_by_newton(g, x, count, levels is None, tolerance, space)
            if any_left and search is None:
                gap = np.inf
            if search is not None:  # noqa: SIM102 (numba sees only a plain test for None)
                if any_left:
                    rest = settle_by_search(g, x, count, levels, last_resort, tolerance, space)
                    gap = max(gap, rest)
            gaps[n] = max(gaps[n], gap)
            if gap == np.inf:
                return
            for lane in range(count):
                actions[here + lane] = answer[ACTION, lane]
                values[here + lane] = answer[MAXIMUM, lane]  # V*


def solve_states(g: Floats, x: Ints, levels: int | None, tolerance: float) -> Floats:
    """The best p (row 0) and its value (row 1) for any x ≥ 1 on the diagonal of g, odd too."""
    answers, space = np.empty((2, len(x))), new_workspace(len(g), np.zeros(1, np.int64))
    find_peaks(g, space.peaks, space.second_peaks, space.cache)
    for i, rbs in enumerate(x.tolist()):
        space.answer[ACTION] = 0.0
        if settle_by_newton(g, rbs, 1, not levels, tolerance, space)[1]:
            search = partial(settle_by_search, g, rbs, 1, levels or None)
            if search(None, tolerance, space) == np.inf:
                search(True, tolerance, space)
        answers[:, i] = space.answer[:, 0]
    return answers
