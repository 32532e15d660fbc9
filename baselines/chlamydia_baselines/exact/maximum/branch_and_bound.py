"""The global maximum of any Bernstein polynomial, by branch and bound.

On an interval, a polynomial never exceeds its largest Bernstein coefficient there. Splitting the
interval tightens that bound. Newton's method only suggests where to split: a split at a peak
settles both sides of it at once. The result rests on the coefficients alone.
"""

import numpy as np

from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.numba_kernels import inner_kernel
from .newton import GAP, LANES, VALUE, P, X, newton_ascent

_NARROWEST = 1e-15  # floats cannot split a narrower piece


@inner_kernel
def split(coefficients: Floats, t: float) -> tuple[Floats, Floats]:
    """Return the coefficients on [0, t] and on [t, 1], by de Casteljau's algorithm."""
    left, right = np.empty_like(coefficients), coefficients.copy()
    for level in range(len(left)):
        left[level] = right[0]
        for i in range(len(left) - level - 1):
            right[i] += t * (right[i + 1] - right[i])
    return left, right


@inner_kernel
def global_maximum(
    g: Floats, x: int, spread: float, tolerance: float, work: Floats
) -> tuple[float, float, float]:
    """Return p, Q(p), and a gap ≤ tolerance by which the maximum over [0, 1] may be higher."""
    top = g[: x + 1].max()
    whole = g[: x + 1] - top  # near the top, where it matters, rounding is then small
    best_p, best = (0.0, whole[0]) if whole[0] >= whole[x] else (1.0, whole[x])
    highest_bound = best  # of the pieces that are done
    pieces = [(0.0, 1.0, whole)]
    while pieces:
        low, high, coefficients = pieces.pop()
        peak = coefficients.argmax()
        if coefficients[peak] <= best + tolerance or high - low < _NARROWEST:
            highest_bound = max(highest_bound, coefficients[peak])
            continue

        work[X : X + LANES] = 0.0
        work[X] = x
        work[P] = low + (high - low) * min(max(peak, 0.5), x - 0.5) / x
        newton_ascent(g, spread, tolerance, work)
        t = (work[P] - low) / (high - low)
        if not 0.1 < t < 0.9:  # a lopsided split must earn its place, or the search could crawl
            improves = work[GAP] < np.inf and work[VALUE] - top > best + 2 * tolerance
            if not (0 < t < 1 and (improves or high - low == 1)):
                t = min(max(peak / x, 0.1), 0.9)

        middle = low + t * (high - low)
        left, right = split(coefficients, t)
        if right[0] > best:
            best_p, best = middle, right[0]
        pieces.append((low, middle, left))
        pieces.append((middle, high, right))
        if left.max() > right.max():  # the more promising piece goes first
            pieces[-2], pieces[-1] = pieces[-1], pieces[-2]
    return best_p, best + top, max(highest_bound - best, 0.0)
