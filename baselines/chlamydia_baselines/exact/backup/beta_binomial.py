"""Binomial(x, p) mixed over a Beta density of p. That is beta-binomial, and needs no quadrature.

    P(j + 1) / P(j) = (x − j)·(j + α) / ((j + 1)·(x − j − 1 + β))

The derivative of E g(j) by α is the covariance of g(j) with ψ(j + α), and likewise by β with
ψ(x − j + β), where ψ is the digamma function.
"""

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.numba_kernels import inner_kernel, kernel
from .action_mixture import ALPHA, BETA, WEIGHT

_NEGLIGIBLE = 1e-22  # of the mass near the mean
_ROUNDING = 4 * float(np.finfo(float).eps)  # of a mass, for each step from the mean


@inner_kernel
def _fill_masses(masses: Floats, x: int, alpha: float, beta: float) -> tuple[int, int]:
    """Write the pmf to masses[low:high], outwards from the mean. Return low and high."""
    low = high = int(x * alpha / (alpha + beta) + 0.5)
    masses[low] = total = 1.0
    # Past the mean the masses only fall, unless the density is infinite at that end.
    while high < x and (beta < 1 or masses[high] > _NEGLIGIBLE):
        ratio = (x - high) * (high + alpha) / ((high + 1) * (x - high - 1 + beta))
        masses[high + 1] = masses[high] * ratio
        high += 1
        total += masses[high]
    while low > 0 and (alpha < 1 or masses[low] > _NEGLIGIBLE):
        ratio = low * (x - low + beta) / ((x - low + 1) * (low - 1 + alpha))
        masses[low - 1] = masses[low] * ratio
        low -= 1
        total += masses[low]
    for j in range(low, high + 1):
        masses[j] /= total
    return low, high + 1


@inner_kernel
def add_betas(by_divisions: Floats, diagonal: Ints, x: Ints, betas: Floats, mass: Floats) -> float:
    """Add each state's mass to its row, spread as j is. Return a bound on the misplaced mass."""
    masses = np.empty(x.max() + 1)
    lost = 0.0
    for i in range(len(x)):
        for k in range(betas.shape[1]):
            part = mass[i] * betas[i, k, WEIGHT]
            if part > 0:
                low, high = _fill_masses(masses, x[i], betas[i, k, ALPHA], betas[i, k, BETA])
                for j in range(low, high):
                    by_divisions[diagonal[i], j] += part * masses[j]
                lost += part * (_ROUNDING * (high - low) + _NEGLIGIBLE * x[i])
    return lost


@kernel
def beta_means(by_divisions: Floats, diagonal: Ints, x: Ints, betas: Floats, sums: Floats) -> None:
    """Write to sums[i, k] the weighted mean of the state's row, and its derivatives by α and β."""
    masses = np.empty(x.max() + 1)
    for i in range(len(x)):
        g = by_divisions[diagonal[i]]
        for k in range(betas.shape[1]):
            alpha, beta, weight = betas[i, k, ALPHA], betas[i, k, BETA], betas[i, k, WEIGHT]
            low, high = _fill_masses(masses, x[i], alpha, beta)
            mean = by_alpha = by_beta = above = 0.0
            for j in range(low, high):
                mean += masses[j] * g[j]
            for j in range(high - 1, low, -1):  # summed by parts, since ψ(z + 1) − ψ(z) = 1/z
                above += masses[j] * (g[j] - mean)
                by_alpha += above / (j - 1 + alpha)
                by_beta -= above / (x[i] - j + beta)
            sums[i, k, 0] = weight * mean
            sums[i, k, 1] = weight * by_alpha
            sums[i, k, 2] = weight * by_beta
