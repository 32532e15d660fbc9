"""Newton's method on Q(p) = E g(Binomial(x, p)), for many states at once, with a certificate.

In terms of the mean m = x·p, the derivatives of Q are means of the differences of g:

    Q′ = E Δg(Binomial(x − 1, p)),   Q″ = (1 − 1/x)·E Δ²g(Binomial(x − 2, p)),   |Q‴| ≤ max |Δ³g|.

So one pass over Binomial(x − 2, p) gives a parabola and a bound on how far Q strays from it.
If that keeps Q″ negative over twice the Newton step, Q′ changes sign there, at a true maximum.
Neighbours on a diagonal share g and aim at nearly the same m, so they run in SIMD lanes.
"""

import math

import numpy as np

from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.numba_kernels import inner_kernel
from ..backup.binomial import tail_distance

LANES = 32

# Offsets of the rows of the work array. With constant offsets the compiler can see that the rows
# do not overlap, and vectorises the loops over lanes.
X, P, VALUE, GAP = (row * LANES for row in range(4))
_ACTIVE, _TRIALS, _ODDS, _TOTAL, _MEAN, _SLOPE, _CURVE = (row * LANES for row in range(4, 11))
WORK_SIZE = 11 * LANES

_UNIT = 2.0**-800  # the sums grow from here, which leaves 550 decimal orders of head room
_LEAST_SCALE = 1e-290
_MAX_STEPS = 12
_MAX_RADIUS = 0.01  # of a certificate, in the mean m
_LEAST_STEP = 1e-9
_NEAREST_TO_AN_END = 1e-12

# Plain tuples, which numba keeps in registers.
_Sums = tuple[float, float, float, float]  # of 1, g − centre, Δg and Δ²g
_Terms = tuple[float, float, float, float, float, float]


@inner_kernel
def newton_ascent(g: Floats, spread: float, tolerance: float, work: Floats) -> None:
    """Move each lane from its P towards a local maximum; lanes with X = 0 are left out.

    `spread` is at least the range of g. Where GAP comes back finite, Q has a true local maximum
    next to P, and its height and Q(P) both differ from VALUE by at most GAP ≤ tolerance.
    """
    # The most that cut tails add to Q or to any derivative used here. It is far below the
    # tolerance because it also limits how small a radius can be certified beside a cliff in g.
    slack = tolerance / 1024
    log_odds = math.log(16 * max(spread, 1.0) / slack)
    for lane in range(LANES):
        work[GAP + lane] = np.inf
        work[_ACTIVE + lane] = 1.0 if work[X + lane] > 0 else 0.0

    for _ in range(_MAX_STEPS):
        low, high, longest = _window(work, log_odds)
        if longest == 0:
            return
        centre = g[(low + high) // 2]
        _sum_lanes(g, centre, low, high, work)
        third = slack + _largest_third_difference(g[max(low - 1, 0) : min(high + 3, longest) + 1])

        for lane in range(LANES):
            if not work[_ACTIVE + lane]:
                continue
            x, p = work[X + lane], work[P + lane]
            scale = 1 / work[_TOTAL + lane]
            mean = work[_MEAN + lane] * scale
            slope = work[_SLOPE + lane] * scale
            curve = work[_CURVE + lane] * scale
            value = centre + (mean + p * (2 * slope + p * curve))
            slope += p * curve
            bend = -curve * (1 - 1 / x)
            if not (bend > 0 and scale > _LEAST_SCALE):  # convex here, or a sum may have overflowed
                work[_ACTIVE + lane] = 0
                continue

            step = slope / bend
            radius = 2 * (abs(slope) + slack) / bend
            gap = slack * (1 + radius + radius**2) + third * radius**3 / 6
            room = min(_MAX_RADIUS, x * p, x * (1 - p))
            # If Q″ ≤ −bend/2 over the whole radius, then Q′ changes sign within it.
            if radius < room and third * radius + slack <= bend / 2 and gap <= tolerance:
                work[VALUE + lane] = value + slope * step / 2
                work[GAP + lane] = gap
                work[_ACTIVE + lane] = 0
            elif abs(step) < _LEAST_STEP:  # as close as rounding allows, and too flat to certify
                work[_ACTIVE + lane] = 0
            # One step may cover seven eighths of the way to an end, and no more.
            lowest = max(p / 8, _NEAREST_TO_AN_END)
            highest = 1 - max((1 - p) / 8, _NEAREST_TO_AN_END)
            work[P + lane] = min(max(p + step / x, lowest), highest)


@inner_kernel
def _window(work: Floats, log_odds: float) -> tuple[int, int, int]:
    """Prepare the lanes. Return a range of j that serves all of them, and the largest x."""
    least, most = np.inf, 0.0  # of the means
    variance = longest = 0.0
    for lane in range(LANES):
        x, p = work[X + lane], work[P + lane]
        work[_TRIALS + lane] = work[_ODDS + lane] = 0.0
        if work[_ACTIVE + lane]:
            work[_TRIALS + lane] = x - 2
            work[_ODDS + lane] = p / (1 - p)
            least, most = min(least, (x - 2) * p), max(most, (x - 2) * p)
            variance = max(variance, x * p * (1 - p))
            longest = max(longest, x)
    if longest == 0:
        return 0, 0, 0
    distance = tail_distance(variance + _MAX_RADIUS, log_odds) + _MAX_RADIUS
    low = max(0, int(least - distance))
    high = int(min(longest - 2, most + distance + 1))
    return low, high, int(longest)


@inner_kernel
def _terms(g: Floats, centre: float, j: int, high: int) -> _Terms:
    """Return j, 1/(j + 1), and what j adds to each of the four sums. Past `high` it adds 0."""
    if j > high:
        return float(j), 0.0, 0.0, 0.0, 0.0, 0.0
    rise = g[j + 1] - g[j]
    curve = g[j + 2] - g[j + 1] - rise
    return float(j), 1 / (j + 1), _UNIT, _UNIT * (g[j] - centre), _UNIT * rise, _UNIT * curve


@inner_kernel
def _horner(sums: _Sums, terms: _Terms, trials: float, odds: float) -> _Sums:
    """Return the four sums from j on, given those from j + 1 on, by Horner's rule."""
    total, mean, slope, curve = sums
    j, reciprocal, to_total, to_mean, to_slope, to_curve = terms
    ratio = (trials - j if trials > j else 0.0) * odds * reciprocal  # pmf(j + 1) / pmf(j)
    return (
        to_total + ratio * total,
        to_mean + ratio * mean,
        to_slope + ratio * slope,
        to_curve + ratio * curve,
    )


@inner_kernel
def _sum_lanes(g: Floats, centre: float, low: int, high: int, work: Floats) -> None:
    """Write the sums of 1, g − centre, Δg and Δ²g, weighted by a multiple of each lane's pmf."""
    for i in range(4 * LANES):
        work[_TOTAL + i] = 0.0
    for quad in range((high - low) // 4, -1, -1):  # four terms for each load and store
        j = low + 4 * quad
        first, second = _terms(g, centre, j + 3, high), _terms(g, centre, j + 2, high)
        third, fourth = _terms(g, centre, j + 1, high), _terms(g, centre, j, high)
        for lane in range(LANES):
            trials, odds = work[_TRIALS + lane], work[_ODDS + lane]
            sums = (
                work[_TOTAL + lane],
                work[_MEAN + lane],
                work[_SLOPE + lane],
                work[_CURVE + lane],
            )
            sums = _horner(_horner(sums, first, trials, odds), second, trials, odds)
            sums = _horner(_horner(sums, third, trials, odds), fourth, trials, odds)
            work[_TOTAL + lane], work[_MEAN + lane] = sums[0], sums[1]
            work[_SLOPE + lane], work[_CURVE + lane] = sums[2], sums[3]


@inner_kernel
def _largest_third_difference(g: Floats) -> float:
    largest = 0.0
    for j in range(len(g) - 3):
        largest = max(largest, abs((g[j + 3] - g[j]) - 3 * (g[j + 2] - g[j + 1])))
    return largest
