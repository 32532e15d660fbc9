"""The best p for a group of states on one diagonal. docs/solver.md outlines the argument.

Newton's method finds a local maximum, and the shape of g usually shows that it is the global one.
The other states go to the interval search, and to branch and bound if that gives up.
"""

import math
from typing import NamedTuple

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.numba_kernels import inner_kernel, kernel
from ..backup.binomial import expectation
from .branch_and_bound import global_maximum
from .interval_search import interval_search
from .newton import GAP, LANES, VALUE, WORK_SIZE, P, X, newton_ascent
from .unimodality import CACHE_ROWS, SCRATCH, is_only_peak, thinned_length

# Rows of an answer array, which has a column for each lane.
ACTION, MAXIMUM = 0, 1
_FARTHEST_GUESS = 7  # in standard deviations from the peak of g
_FEWEST_SHARING = 4  # states, for a ceiling to be worth its search


class Workspace(NamedTuple):
    """The arrays of one thread. `find_peaks` fills the first three for each g."""

    peaks: Ints
    second_peaks: Floats
    cache: Floats
    answer: Floats
    work: Floats  # Newton's. A lane's X is 0 once it is settled
    stop: Ints  # set from outside to end the kernels early


def new_workspace(size: int, stop: Ints) -> Workspace:
    """Return the arrays for any g of up to this size."""
    return Workspace(
        peaks=np.empty(size, np.int64),
        second_peaks=np.empty(size),
        cache=np.empty((CACHE_ROWS, size)),
        answer=np.empty((2, LANES)),
        work=np.empty(WORK_SIZE),
        stop=stop,
    )


@kernel
def settle_by_newton(
    g: Floats, first_x: int, count: int, is_continuous: bool, tolerance: float, space: Workspace
) -> tuple[float, bool]:
    """Solve those of x = first_x, first_x + 2, ... whose best p is an end or on the top peak of g.

    answer[ACTION] comes in as first guesses, where any value outside (0, 1) means none. It returns
    the largest error of the values, and whether any states are left.
    """
    peaks, second_peaks, _, answer, work, _ = space
    half = tolerance / 2  # one half for the search, and the other for preferring an end
    spread = g[peaks[first_x + 2 * count - 2]]  # g is never negative
    for lane in range(LANES):
        work[X + lane] = 0.0
        work[GAP + lane] = np.inf
    worst = 0.0
    left = 0
    # Under a lone spike, Q would not get above the second peak, so Newton's method proves nothing.
    is_jagged = first_x <= thinned_length(peaks, len(g))
    for lane in range(count):
        x = first_x + 2 * lane
        top = g[peaks[x]]
        if top <= max(g[0], g[x]) + half:  # an end is the maximum
            worst = max(worst, _store_answer(g, x, 0.0, top, half, answer, lane))
            continue
        guess = answer[ACTION, lane]
        offset = guess * x - peaks[x]
        variance = 1 + x * guess * (1 - guess)
        if not (0 < guess < 1 and offset * offset < _FARTHEST_GUESS**2 * variance):
            guess = peaks[x] / x
        work[X + lane] = x
        work[P + lane] = guess
        left += 1
        beside_peak = max(g[max(peaks[x] - 1, 0)], g[min(peaks[x] + 1, x)])
        is_jagged = is_jagged and beside_peak < second_peaks[x]
    if left and is_continuous and not is_jagged:
        newton_ascent(g, spread, half, work)
        for lane in range(count):
            x = first_x + 2 * lane
            value, gap = work[VALUE + lane], work[GAP + lane]
            if gap <= half and value - gap > second_peaks[x]:
                loss = _store_answer(g, x, work[P + lane], value, half, answer, lane)
                worst = max(worst, gap + loss)
                work[X + lane] = 0.0
                left -= 1
    return worst, left > 0


@kernel
def settle_by_search(
    g: Floats,
    first_x: int,
    count: int,
    levels: int | None,
    last_resort: bool | None,
    tolerance: float,
    space: Workspace,
) -> float:
    """Solve the states that are left, and return the largest error of their values.

    `levels` is the number of allowed p, or None for all of [0, 1]. Without the `last_resort` of
    branch and bound, the error may be inf. numba compiles no code for an argument that is None.
    """
    peaks, second_peaks, cache, answer, work, stop = space
    half = tolerance / 2
    spread = g[peaks[first_x + 2 * count - 2]]
    scratch = cache[SCRATCH]
    worst = 0.0
    swept_mean = 0.0  # the best x·p of the last state that needed the interval search
    split, ceiling = 1.0, -np.inf  # from the states so far: Q ≤ ceiling wherever p > split
    for lane in range(count):
        x = first_x + 2 * lane
        p, value, gap = work[P + lane], work[VALUE + lane], work[GAP + lane]
        if split < 1:
            ceiling = max(ceiling, max(g[x - 1], g[x]))
        if work[X + lane] == 0 or stop[0]:
            continue
        if levels is not None:
            p, value, gap = _best_level(g, x, p, second_peaks[x], levels, half, scratch)
        elif gap > half or not is_only_peak(g, peaks, cache, x, value, gap):
            if (gap > half or p > split) and 0 < swept_mean < x - 2:
                p = swept_mean / x  # a neighbour on the diagonal aims at nearly the same mean
            while True:
                p, value, gap = interval_search(g, x, p, (0.0, split), 0.0, spread, half, scratch)
                if ceiling <= value + half:
                    break
                split, ceiling = 1.0, -np.inf  # the ceiling is too high to help, so search all p
            if last_resort is not None:  # noqa: SIM102 (numba sees only a plain test for None)
                if gap > half:
                    p, value, gap = global_maximum(g, x, spread, half, np.zeros(WORK_SIZE))
            if split == 1 and count - lane > _FEWEST_SHARING:
                split, level = _ceiling_to_try(g, x, p, value, scratch)
                if split < 1:
                    _, height, slack = interval_search(
                        g, x, split, (split, 1.0), level, spread, half, scratch
                    )
                    ceiling = height + slack
            swept_mean = p * x
        worst = max(worst, gap + _store_answer(g, x, p, value, half, answer, lane))
    return worst


@inner_kernel
def _ceiling_to_try(
    g: Floats, x: int, p: float, value: float, scratch: Floats
) -> tuple[float, float]:
    """Return a p somewhat above the best one, and a level that Q may stay below from there on.

    A p of 1 means that no such bound is worth trying.

    Binomial(x + 1, p) is a mixture of x + 1 and of Binomial(x, s) with s ≥ p. So such a bound
    holds for each larger x too, if it is raised to each g that comes into reach.
    """
    split = p + math.sqrt(p * (1 - p) / x) / 3
    if not 0 < split < 0.5:
        return 1.0, value
    level = (value + expectation(g, x, split, scratch)) / 2
    if max(g[x], max(g[x + 1], g[x + 2])) <= level:
        return split, level
    return 1.0, level


@inner_kernel
def _store_answer(
    g: Floats, x: int, p: float, value: float, margin: float, answer: Floats, lane: int
) -> float:
    """Store an answer, with ties going to p = 0 and then to p = 1. Return the value lost."""
    chosen = value
    if value <= g[0] + margin:
        p, chosen = 0.0, g[0]
    elif value <= g[x] + margin:
        p, chosen = 1.0, g[x]
    answer[ACTION, lane], answer[MAXIMUM, lane] = p, chosen
    return max(value - chosen, 0.0)


@inner_kernel
def _best_level(
    g: Floats,
    x: int,
    guess: float,
    second_peak: float,
    levels: int,
    tolerance: float,
    scratch: Floats,
) -> tuple[float, float, float]:
    """Return the best of evenly spaced p, its value, and a gap of 0.

    It walks uphill from the guess, and tries every level unless that walk is conclusive.
    """
    last = levels - 1
    start = best = int(guess * last + 0.5)
    value = expectation(g, x, best / last, scratch)
    is_clear = True
    for direction in (-1, 1):
        while 0 <= best + direction <= last and (best - start) * direction >= 0:
            neighbour = expectation(g, x, (best + direction) / last, scratch)
            is_clear = is_clear and abs(neighbour - value) > tolerance
            if neighbour <= value:
                break
            best, value = best + direction, neighbour
    if not (is_clear and value > second_peak + tolerance):
        value = -np.inf
        for level in range(levels):
            candidate = expectation(g, x, level / last, scratch)
            if candidate > value:
                best, value = level, candidate
    return best / last, value, 0.0
