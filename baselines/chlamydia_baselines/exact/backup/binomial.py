"""Binomial sums with the far tails cut, each within a known bound."""

import math

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.numba_kernels import inner_kernel, kernel, summing_kernel

NEGLIGIBLE_TAIL = 1e-18  # below the rounding error of the sum itself
WIDEST_TAIL = 0.01  # that is cut, even for a state with next to no mass


@inner_kernel
def largest(counts: Ints) -> int:
    """Return the largest count. NumPy's `max` takes numba half a second to compile."""
    most = 0
    for count in counts:
        most = max(most, count)
    return most


@inner_kernel
def tail_distance(variance: float, log_odds: float) -> float:
    """Return a distance from the mean that is exceeded with probability at most 2·exp(−log_odds).

    This is Bernstein's inequality for a sum of coins, solved for the distance.
    """
    return log_odds / 3 + math.sqrt(log_odds * (log_odds / 9 + 2 * variance))


@inner_kernel
def fill_weights(weights: Floats, x: int, p: float, tail: float) -> tuple[int, int, float]:
    """Write a multiple of the Binomial(x, p) pmf to weights[low:high]; return low, high, its sum.

    The window leaves out a probability of at most `tail`.
    """
    mode = min(int((x + 1) * p), x)
    weights[mode] = 1.0
    if p == 0.0 or p == 1.0:
        return mode, mode + 1, 1.0
    distance = tail_distance(x * p * (1 - p), math.log(2 / tail))
    low, high = max(0, int(x * p - distance)), min(x, int(x * p + distance) + 1)
    above, below = weights[mode + 1 : high + 1], weights[low:mode]
    odds = p / (1 - p)
    # First each weight's ratio to its inner neighbour, in loops whose divisions vectorise.
    for i in range(len(above)):
        above[i] = odds * (x - mode - i) / (mode + 1 + i)
    for i in range(len(below)):
        below[i] = (low + 1 + i) / (odds * (x - low - i))
    # Outwards from the mode the weights only shrink, so the products cannot overflow.
    upper = lower = total = 1.0
    outwards = below[::-1]
    for i in range(max(len(above), len(below))):
        step = 0.0
        if i < len(above):
            upper *= above[i]
            above[i] = upper
            step += upper
        if i < len(below):
            lower *= outwards[i]
            outwards[i] = lower
            step += lower
        total += step
    return low, high + 1, total


@summing_kernel
def _weighted_deviation(weights: Floats, terms: Floats, centre: float) -> float:
    total = 0.0
    for i in range(len(terms)):
        total += weights[i] * (terms[i] - centre)
    return total


@inner_kernel
def expectation(g: Floats, x: int, p: float, scratch: Floats) -> float:
    """Return E g(Binomial(x, p))."""
    low, high, total = fill_weights(scratch, x, p, NEGLIGIBLE_TAIL)
    centre = g[int(x * p)]  # summing deviations keeps rounding small
    return centre + _weighted_deviation(scratch[low:high], g[low:high], centre) / total


@kernel
def point_values(
    by_divisions: Floats,
    diagonal: Ints,
    x: Ints,
    p: Floats,
    share: Floats,
    mass: Floats,
    cutoff: float,
) -> Floats:
    """Return E g(Binomial(x[i], p[i, k])), where g is by_divisions[diagonal[i]].

    The result is 0 for a point whose share of its state's mass is no more than the cutoff.
    """
    result = np.zeros(p.shape)
    scratch = np.empty(by_divisions.shape[1])
    for i in range(len(x)):
        for k in range(p.shape[1]):
            if share[i, k] * mass[i] > cutoff:
                result[i, k] = expectation(by_divisions[diagonal[i]], x[i], p[i, k], scratch)
    return result


@inner_kernel
def add_point_masses(
    by_divisions: Floats,
    diagonal: Ints,
    x: Ints,
    mass: Floats,
    p: Floats,
    share: Floats,
    cutoff: float,
) -> float:
    """Add each state's mass to its row, spread as j is. Return the mass that was lost."""
    lost = 0.0
    weights = np.empty(by_divisions.shape[1])
    for i in range(len(x)):
        row = diagonal[i]
        for k in range(p.shape[1]):
            part = mass[i] * share[i, k]
            if part < cutoff:
                lost += part
            elif p[i, k] == 0.0:
                by_divisions[row, 0] += part
            elif p[i, k] == 1.0:
                by_divisions[row, x[i]] += part
            else:
                tail = min(cutoff / part, WIDEST_TAIL)  # a light state can afford a narrow window
                low, high, total = fill_weights(weights, x[i], p[i, k], tail)
                scale = part / total
                for j in range(np.uint64(low), np.uint64(high)):
                    by_divisions[row, j] += scale * weights[j]
                lost += part * tail
    return lost
