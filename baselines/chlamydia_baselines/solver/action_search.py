"""The best p for the states of one diagonal. docs/solver.md gives the whole argument.

Newton's method finds a local maximum, and the shape of g usually shows that it is the global one.
The other states go to the interval search, and to branch and bound if that gives up.
"""

import numpy as np

from chlamydia_baselines.backup.binomial import expectation
from chlamydia_baselines.solver.branch_and_bound import global_maximum
from chlamydia_baselines.solver.interval_search import interval_search
from chlamydia_baselines.solver.newton import GAP, LANES, VALUE, WORK_SIZE, P, X, newton_ascent
from chlamydia_baselines.solver.unimodality import is_only_peak, thinned_length
from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.numba_kernels import kernel

# Rows of an answer array, which has a column for each lane.
ACTION, MAXIMUM = 0, 1


@kernel
def best_actions(
    g: Floats,
    peaks: Ints,
    second_peaks: Floats,
    cache: Floats,
    first_x: int,
    count: int,
    levels: int,
    tolerance: float,
    answer: Floats,
    work: Floats,
    stop: Ints,
) -> float:
    """Solve the states x = first_x, first_x + 2, ...; return the largest error of their values.

    answer[ACTION] comes in as first guesses, where any value outside (0, 1) means none.
    `levels` is the number of allowed p, or 0 for all of [0, 1].
    """
    half = tolerance / 2  # one half for the search, and the other for preferring an end
    worst, spread = 0.0, g[peaks[first_x + 2 * count - 2]]  # g is never negative
    work[X : X + LANES] = 0.0
    searching, is_jagged = False, first_x <= thinned_length(peaks)
    for lane in range(count):
        x = first_x + 2 * lane
        top = g[peaks[x]]
        if top <= max(g[0], g[x]) + half:
            worst = max(worst, _store_answer(g, x, 0.0, top, half, answer, lane))
            continue
        guess = answer[ACTION, lane]
        if not (0 < guess < 1 and (guess * x - peaks[x]) ** 2 < 49 * (1 + x * guess * (1 - guess))):
            guess = peaks[x] / x
        work[X + lane], work[P + lane] = x, guess
        searching = True
        beside_peak = max(g[max(peaks[x] - 1, 0)], g[min(peaks[x] + 1, x)])
        is_jagged = is_jagged and beside_peak < second_peaks[x]
    if not searching:
        return worst
    work[GAP : GAP + LANES] = np.inf
    if not (levels or is_jagged):  # under a lone spike, Q would not get above the second peak
        newton_ascent(g, spread, half, work)

    swept_mean, scratch = 0.0, np.empty(len(g))
    for lane in range(count):
        x, p = int(work[X + lane]), work[P + lane]
        if x == 0:
            continue
        value, gap = work[VALUE + lane], work[GAP + lane]
        is_settled = gap <= half and (
            value - gap > second_peaks[x] or is_only_peak(g, peaks, cache, x, value, gap)
        )
        if not is_settled:
            if stop[0]:
                break
            if levels:
                p, value, gap = _best_level(g, x, p, second_peaks[x], levels, half)
            else:
                # A neighbour on the diagonal aims at nearly the same mean.
                start = swept_mean / x if gap > half and 0 < swept_mean < x - 2 else p
                p, value, gap = interval_search(g, x, start, spread, half, scratch)
                if gap > half:
                    p, value, gap = global_maximum(g, x, spread, half, np.zeros(WORK_SIZE))
                swept_mean = p * x
        worst = max(worst, gap + _store_answer(g, x, p, value, half, answer, lane))
    return worst


@kernel
def _store_answer(
    g: Floats, x: int, p: float, value: float, margin: float, answer: Floats, lane: int
) -> float:
    """Store an answer, with ties going to p = 0 and then to p = 1. Returns what that cost."""
    chosen = value
    if value <= g[0] + margin:
        p, chosen = 0.0, g[0]
    elif value <= g[x] + margin:
        p, chosen = 1.0, g[x]
    answer[ACTION, lane], answer[MAXIMUM, lane] = p, chosen
    return max(value - chosen, 0.0)


@kernel
def _best_level(
    g: Floats, x: int, guess: float, second_peak: float, levels: int, tolerance: float
) -> tuple[float, float, float]:
    """The best of evenly spaced p: walk uphill, and try them all unless that is conclusive."""
    scratch, last = np.empty(x + 1), levels - 1
    start = best = int(guess * last + 0.5)
    value = expectation(g, x, best / last, scratch)
    clear = True
    for direction in (-1, 1):
        while 0 <= best + direction <= last and (best - start) * direction >= 0:
            neighbour = expectation(g, x, (best + direction) / last, scratch)
            clear = clear and abs(neighbour - value) > tolerance
            if neighbour <= value:
                break
            best, value = best + direction, neighbour
    if not (clear and value > second_peak + tolerance):
        value = -np.inf
        for level in range(levels):
            candidate = expectation(g, x, level / last, scratch)
            if candidate > value:
                best, value = level, candidate
    return best / last, value, 0.0
