"""When a local maximum of Q(p) = E g(Binomial(x, p)) is the global one.

Q − c changes sign no more often than the sequence g(0..x) − c. So at a height that g crosses only
twice, Q has one peak, and a local maximum that high is the global one. Any height above the
second-highest peak of g is such a height.

Near the capacity g has ripples that Q is too smooth to follow. For p ≤ s, Binomial(x, p) is
Binomial(x, p/s) with each success kept at the rate s. So the same argument holds for the thinned
sequence k ↦ E g(Binomial(k, s)), which has lost those ripples and is the same for every x.
"""

import math

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.numba_kernels import inner_kernel, kernel
from ..backup.binomial import expectation

_KEPT = 0.25  # the rate s
_ROUNDING = 1e-14  # of the thinned sequence, relative to the largest g

# Rows of the cache on a diagonal, which are filled when first needed.
_TAIL_MAX, _THINNED, SCRATCH = 0, 1, 2
CACHE_ROWS = 3


@kernel
def find_peaks(g: Floats, peaks: Ints, second_peaks: Floats, cache: Floats) -> None:
    """Write, for each x, where g(0..x) is highest and the height of its second-highest peak."""
    cache[_TAIL_MAX, 0] = cache[_THINNED, 0] = np.nan  # which marks them as not yet filled
    peak = 0
    first = second = -np.inf  # the two highest peaks that have been passed
    rising = True
    peaks[0] = 0
    second_peaks[0] = -np.inf
    for x in range(1, len(g)):
        if rising and g[x] < g[x - 1]:
            second = max(second, min(first, g[x - 1]))
            first = max(first, g[x - 1])
        rising = g[x] >= g[x - 1]
        if g[x] > g[peak]:
            peak = x
        peaks[x] = peak
        second_peaks[x] = max(second, min(first, g[x])) if rising else second


@inner_kernel
def thinned_length(peaks: Ints, size: int) -> int:
    """Return the length of the thinned sequence, which serves the states with a larger x.

    If too few states would share that work, it is the size of g, so that it serves none.
    """
    past = int((peaks[size - 1] + 2 * math.sqrt(peaks[size - 1]) + 2) / _KEPT)
    return past if 2 * past <= size else size


@inner_kernel
def is_only_peak(g: Floats, peaks: Ints, cache: Floats, x: int, value: float, gap: float) -> bool:
    """Return whether a local maximum of Q, within the gap of this value, is provably the top."""
    tail_max, thinned, scratch = cache[_TAIL_MAX], cache[_THINNED], cache[SCRATCH]
    if np.isnan(tail_max[0]):
        tail_max[len(g) - 1] = g[-1]
        for j in range(len(g) - 2, -1, -1):
            tail_max[j] = max(g[j], tail_max[j + 1])
    end = x + 1
    while tail_max[end // 2] < value - gap and end > 1:
        end //= 2
    if _is_one_stretch(g[:end], peaks[x], value, gap):
        return True

    past = thinned_length(peaks, len(g))
    if x <= past:
        return False
    if np.isnan(thinned[0]):
        for k in range(past):
            thinned[k] = expectation(g, k, _KEPT, scratch)
        # `tail_max` never rises, so this bounds all later k, and Q at every p > s.
        thinned[past] = expectation(tail_max, past, _KEPT, scratch)
    gap += _ROUNDING * tail_max[0]
    if not thinned[past] < value - gap:
        return False
    peak = 0
    for k in range(past):
        if thinned[k] > thinned[peak]:
            peak = k
    return _is_one_stretch(thinned[:past], peak, value, gap)


@inner_kernel
def _is_one_stretch(heights: Floats, peak: int, value: float, gap: float) -> bool:
    """Return whether the heights pass each level within the gap of a value on one stretch only."""
    first = last = peak
    if not (peak < len(heights) and heights[peak] > value + gap):
        return False
    while first > 0 and heights[first - 1] > value + gap:
        first -= 1
    while last + 1 < len(heights) and heights[last + 1] > value + gap:
        last += 1
    before, after = heights[: max(first - 1, 0)], heights[last + 2 :]
    return _all_below(before, value - gap) and _all_below(after, value - gap)


@inner_kernel
def _all_below(heights: Floats, level: float) -> bool:
    reached = 0  # counting vectorises, and an early return would not
    for j in range(len(heights)):
        if heights[j] >= level:
            reached += 1
    return reached == 0
