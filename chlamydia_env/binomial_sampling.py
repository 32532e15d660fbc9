"""Binomial draws for the vector envs, where NumPy's sampler would take most of a step."""

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.numba_kernels import kernel

_SMALL = 64  # up to here inversion beats NumPy's rejection method


def sample_divisions(rng: np.random.Generator, x: Ints, p: Floats) -> Ints:
    """Return a draw from Binomial(x, p) for each pair."""
    divided, large = _invert_small(x, p, rng.random(len(x)))
    if len(large):
        divided[large] = rng.binomial(x[large], p[large])
    return divided


@kernel
def _invert_small(x: Ints, p: Floats, uniform: Floats) -> tuple[Ints, Ints]:
    """Return draws made by inverting the distribution function, and the rows left to draw."""
    divided = np.empty_like(x)
    # Early in training x is mostly 1 or 2, at random. The first two loops add up comparisons,
    # since the processor would mispredict a branch on them.
    for i in range(len(x)):
        is_two = x[i] == 2
        at_least_one = p[i] * (2.0 - p[i]) if is_two else p[i] * x[i]
        both_divide = is_two & (uniform[i] < p[i] * p[i])
        divided[i] = int(uniform[i] < at_least_one) + int(both_divide)
    pending = np.empty_like(x)
    count = 0
    for i in range(len(x)):  # collect the rows with x > 2
        pending[count] = i
        count += int(x[i] > 2)

    large = 0
    for i in pending[:count]:
        rare = min(p[i], 1.0 - p[i])
        if x[i] > _SMALL and rare > 0.0:
            pending[large] = i
            large += 1
            continue
        odds = rare / (1.0 - rare)
        mass = (1.0 - rare) ** x[i]
        left = uniform[i]
        k = 0  # how often the rarer of the two outcomes happens
        while left >= mass and k < x[i]:
            left -= mass
            mass *= odds * (x[i] - k) / (k + 1)
            k += 1
        divided[i] = k if p[i] < 0.5 else x[i] - k
    return divided, pending[:large]
