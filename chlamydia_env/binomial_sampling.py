"""Binomial draws for the vector envs, where NumPy's sampler would take most of a step."""

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.numba_kernels import kernel

_SMALL = 64  # up to here inversion beats NumPy's rejection method


def sample_divisions(rng: np.random.Generator, x: Ints, p: Floats) -> Ints:
    """Binomial(x, p) for each pair."""
    divided, large = _invert_small(x, p, rng.random(len(x)))
    if len(large):
        divided[large] = rng.binomial(x[large], p[large])
    return divided


@kernel
def _invert_small(x: Ints, p: Floats, uniform: Floats) -> tuple[Ints, Ints]:
    """Draws by inverting the distribution function, and the indices that are left to draw."""
    divided, pending = np.empty_like(x), np.empty_like(x)
    count = 0
    for i in range(len(x)):  # x ≤ 2, the usual case early in training, without a branch
        two, u = x[i] == 2, uniform[i]
        at_least_one = p[i] * (2.0 - p[i]) if two else p[i] * x[i]
        divided[i] = (u < at_least_one) + (two & (u < p[i] * p[i]))
    for i in range(len(x)):
        pending[count] = i
        count += x[i] > 2

    large = 0
    for i in pending[:count]:
        rare = min(p[i], 1.0 - p[i])
        if x[i] > _SMALL and rare > 0.0:
            pending[large] = i
            large += 1
            continue
        odds, mass = rare / (1.0 - rare), (1.0 - rare) ** x[i]
        u, k = uniform[i], 0
        while u >= mass and k < x[i]:
            u -= mass
            mass *= odds * (x[i] - k) / (k + 1)
            k += 1
        divided[i] = k if p[i] < 0.5 else x[i] - k
    return divided, pending[:large]
