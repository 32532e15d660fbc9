"""The global maximum of Q(p) = E g(Binomial(x, p)) for any g, at a cost in proportion to x.

Expand g in the polynomials that are orthonormal under Binomial(x, p), with coefficients a₀, a₁, ….
The squares from a₁ on sum to the variance of g, and moving the mean by t standard deviations gives

    Q = Σ aₖ·tᵏ·√(C(x, k)/xᵏ).

The first three terms are Q's parabola. By the Cauchy–Schwarz inequality the others add at most

    r·√(exp(t²) − 1 − t² − t⁴/2),   r² = variance − a₁² − a₂².

So one pass over the binomial shows how far to each side Q stays below the best value so far. The
search covers [0, 1] with such intervals, and skips the means that are out of reach of any better g.

g(0), where all RBs convert, often lies far below g(1). That dip would swell r, so it is taken
apart: its term, −dip·(1 − p)ˣ, has a third derivative that is positive and falls with p.
"""

import math

import numpy as np

from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.numba_kernels import inner_kernel, summing_kernel
from ..backup.binomial import fill_weights, tail_distance

# The t that are tried, and for each the factor on r·s² that bounds the remainder at all s ≤ t.
_STRIDES = 4.0 * 0.88 ** np.arange(63.0, -1.0, -1.0)
_GROWTH = np.array(
    [t * math.sqrt(sum(t ** (2 * k) / math.factorial(k + 3) for k in range(80))) for t in _STRIDES]
)
_MOST_PIECES = 64
_LOW, _HIGH, _LOOK = range(3)  # the columns of a piece: a range of the mean, and where to look
_CANCELLATION = 1e-12  # of the mean square: what rounding may take from r²
_TINY = 1e-300  # in place of a divisor of 0
_LARGEST_SUMMED = 24  # of the means that `_stays_below` is tried on


@inner_kernel
def interval_search(
    g: Floats,
    x: int,
    start: float,
    within: tuple[float, float],
    least: float,
    spread: float,
    tolerance: float,
    scratch: Floats,
) -> tuple[float, float, float]:
    """Return p, Q(p), and a gap by which the maximum may be higher, which is inf if it gave up.

    The maximum is over the p `within` a range, and over both ends of [0, 1]. If it is below
    `least`, then `least` is returned in its place. `start` is the p to look at first. No g may be
    negative, or above `spread`.
    """
    best_mean, best = (0.0, g[0]) if g[0] >= g[x] else (float(x), g[x])
    best = max(best, least)
    log_odds = math.log(8 * max(spread, 1.0) / tolerance)
    lowest = max(within[0] * x, _clear_of_end(best - g[1], spread - best, x))
    highest = min(within[1] * x, x - _clear_of_end(best - g[x - 1], spread - best, x))
    pieces = np.empty((_MOST_PIECES, 3))  # a stack of what is still to cover
    pieces[0, _LOW], pieces[0, _HIGH], pieces[0, _LOOK] = lowest, highest, start * x
    count = 1
    most_evaluations = 200 + int(100 * math.sqrt(x))
    for _ in range(most_evaluations):
        if count == 0 or count + 2 > _MOST_PIECES:
            break
        count -= 1
        low, high, mean = pieces[count, _LOW], pieces[count, _HIGH], pieces[count, _LOOK]
        low, high = _within_reach(g, x, low, high, best + tolerance / 2, log_odds)
        if low >= high:
            continue
        is_lowest = pieces[count, _LOW] == lowest and high < min(_LARGEST_SUMMED, x)
        if is_lowest and _stays_below(g, x, high, best + tolerance / 2, log_odds):
            continue
        deviation = math.sqrt(low * (1 - low / x))
        if not low < mean < high:
            mean = min(low + max(deviation, 0.5), (low + high) / 2)
        if not 0 < mean / x < 1:
            return 0.0, 0.0, np.inf

        value, slope, curve, rest, cubic = _expansion(
            g, x, mean / x, spread, tolerance / 8, scratch
        )
        if value > best:
            best_mean, best = mean, value
        deviation = math.sqrt(mean * (1 - mean / x))
        room = best + tolerance * 0.75 - value
        # Where the parabola promises more than the best, its top is the next place to look.
        uphill = min(abs(slope) / max(-2 * curve, _TINY), 1.5)
        climbs = uphill * (abs(slope) + curve * uphill) > room
        uphill_side = 1.0 if slope > 0 else -1.0
        for side in (-uphill_side, uphill_side):  # the last on the stack is taken first
            stride = _stride(side * slope, curve, cubic if side > 0 else 0.0, rest, room)
            edge = mean + side * stride * deviation
            ahead = uphill if climbs and side * slope > 0 else 1.8 * max(stride, 0.05)
            first, last = (edge, high) if side > 0 else (low, edge)
            if first < last:
                look = mean + side * ahead * deviation
                pieces[count, _LOW], pieces[count, _HIGH] = first, last
                pieces[count, _LOOK] = look if first < look < last else (first + last) / 2
                count += 1
    gap = tolerance if count == 0 else np.inf
    return best_mean / x, best, gap


@inner_kernel
def _clear_of_end(shortfall: float, excess: float, x: int) -> float:
    """Return a distance from an end within which Q is no higher than the better end.

    The end's neighbour in g is `shortfall` below that height, and no g is more than `excess` above.
    While x times the odds is some u ≤ 1, all further g weigh less than u times that neighbour.
    """
    u = min(max(shortfall, 0.0) / max(excess, _TINY), 1.0)
    return u / (1 + u / x)


@inner_kernel
def _within_reach(
    g: Floats, x: int, low: float, high: float, level: float, log_odds: float
) -> tuple[float, float]:
    """Trim a range of means to those whose binomial can reach a g above the level."""
    nearest = min(max(x / 2, low), high)
    distance = tail_distance(nearest * (1 - nearest / x), log_odds)
    first, last = max(0, int(low - distance)), min(x, int(high + distance) + 1)
    while first <= last and g[first] <= level:
        first += 1
    if first > last:
        return high, low
    while g[last] <= level:
        last -= 1
    return max(low, first - distance), min(high, last + distance)


@inner_kernel
def _stays_below(g: Floats, x: int, mean: float, level: float, log_odds: float) -> bool:
    """Return whether Q is provably at most the level for all means up to this, but for a cut tail.

    A lower p multiplies the binomial's weights by factors that fall with j. By Abel's summation,
    the weighted sum of g − level is then at most 0 if all its partial sums are at this mean.
    """
    odds = mean / (x - mean)
    weight = 1.0
    total = 0.0
    for j in range(min(int(mean + tail_distance(mean, log_odds)) + 1, x) + 1):
        total += weight * (g[j] - level)
        if not total <= 0:
            return False
        weight *= odds * (x - j) / (j + 1)
    return True


@inner_kernel
def _stride(slope: float, curve: float, cubic: float, rest: float, room: float) -> float:
    """Return the longest of the strides over which Q rises by at most `room`, or 0."""
    fits, fails = -1, len(_STRIDES)
    while fails - fits > 1:
        i = (fits + fails) // 2
        t = _STRIDES[i]
        bend = curve + cubic * t + rest * _GROWTH[i]
        if 0 < slope < -2 * bend * t:
            t = slope / (-2 * bend)
        if t * (slope + bend * t) <= room:
            fits = i
        else:
            fails = i
    return _STRIDES[fits] if fits >= 0 else 0.0


@inner_kernel
def _expansion(
    g: Floats, x: int, p: float, spread: float, slack: float, scratch: Floats
) -> tuple[float, float, float, float, float]:
    """Return Q's value, slope and curve in t, then r, and then the dip's factor on t³.

    Cut tails move the parabola by at most `slack`.
    """
    variance = x * p * (1 - p)
    deviation = math.sqrt(variance)
    spread = max(spread, 1.0)
    tail = slack / (4 * spread * (1 + _STRIDES[-1] * deviation) ** 2)
    low, high, total = fill_weights(scratch, x - 2, p, tail)
    centre = g[int(x * p)]
    first = max(low, 1)
    mean, rise, bend, square = _moments(scratch[first:high], g[first : high + 2], centre, p)
    dip = max(g[1] - g[0], 0.0)
    if low == 0:  # the term of j = 0, with the dip filled in
        zero, one, two = max(g[0], g[1]) - centre, g[1] - centre, g[2] - centre
        mean += scratch[0] * zero
        rise += scratch[0] * (one - zero)
        bend += scratch[0] * ((two - one) - (one - zero))
        square += scratch[0] * ((1 - p) ** 2 * zero**2 + 2 * p * (1 - p) * one**2 + p * p * two**2)
    mean, rise, bend, square = mean / total, rise / total, bend / total, square / total

    mean += p * (2 * rise + p * bend)
    slope = (rise + p * bend) * deviation
    curve = bend * (1 - 1 / x) * variance / 2
    rest = square - mean**2 - slope**2 - 2 * curve**2 / (1 - 1 / x)
    cut = tail * spread * (2 * spread + 32 * (1 + variance) * math.sqrt(square))
    rest = math.sqrt(max(rest, 0.0) + cut + _CANCELLATION * square)

    dip *= math.exp(x * math.log1p(-p))
    pace = deviation / (1 - p)
    slope += dip * pace
    curve -= dip * pace**2 * (1 - 1 / x) / 2
    return centre + (mean - dip), slope, curve, rest, dip * pace**3 / 6


@summing_kernel
def _moments(
    weights: Floats, g: Floats, centre: float, p: float
) -> tuple[float, float, float, float]:
    """Return weighted sums of g − centre, Δg, Δ²g, and (g − centre)² after two more trials."""
    mean = rise = bend = square = 0.0
    none, one, both = (1 - p) ** 2, 2 * p * (1 - p), p * p
    for j in range(len(weights)):
        first, second, third = _centred(g[j], g[j + 1], g[j + 2], centre)
        mean += weights[j] * first
        rise += weights[j] * (second - first)
        bend += weights[j] * ((third - second) - (second - first))
        square += weights[j] * (none * first**2 + one * second**2 + both * third**2)
    return mean, rise, bend, square


@inner_kernel
def _centred(
    first: float, second: float, third: float, centre: float
) -> tuple[float, float, float]:
    """Subtract the centre, in a kernel of its own so that this is not reordered with the sums."""
    return first - centre, second - centre, third - centre
