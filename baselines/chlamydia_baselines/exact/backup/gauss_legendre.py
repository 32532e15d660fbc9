"""Gauss–Legendre quadratures on [0, 1], accurate to rounding at the ends too."""

import numpy as np
from scipy.special import roots_legendre

from chlamydia_env.support.arrays import Floats


def gauss_legendre(size: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights, for an even size.

    SciPy's outer weights are off by up to 1e-9 of themselves. So its nodes get Newton steps, with a
    recurrence for P_k(1 − 2p) and its differences in k that loses nothing where p is small.
    """
    p = (roots_legendre(size)[0][: size // 2] + 1) / 2
    for _ in range(2):
        value, change = np.ones_like(p), np.zeros_like(p)
        for k in range(size):
            change = (k * change - (4 * k + 2) * p * value) / (k + 1)
            value += change
        slope = size * (2 * p * value - change)  # times −2p(1 − p)
        weights = 4 * p * (1 - p) / slope**2
        p = p + 2 * p * (1 - p) * value / slope
    return np.append(p, 1 - p[::-1]), np.append(weights, weights[::-1])
