"""The obvious way to solve Theorem 2, compiled: the yardstick for the solver's speed.

Each even state gets a 21-point grid and 32 golden-section steps, with the binomial tails cut.
It runs on one thread, and it can miss the global maximum.
"""

import math

import numba
import numpy as np

GOLDEN = (math.sqrt(5) - 1) / 2


@numba.njit(fastmath=True)
def mean_worth(g: np.ndarray, x: int, p: float) -> float:
    if p <= 0 or p >= 1:
        return g[0] if p <= 0 else g[x]
    mode, odds = min(int((x + 1) * p), x), p / (1 - p)
    total, mean, weight = 1.0, g[mode], 1.0
    for j in range(mode, x):
        weight *= odds * (x - j) / (j + 1)
        total, mean = total + weight, mean + weight * g[j + 1]
        if weight < 1e-14:
            break
    weight = 1.0
    for j in range(mode, 0, -1):
        weight *= j / (odds * (x - j + 1))
        total, mean = total + weight, mean + weight * g[j - 1]
        if weight < 1e-14:
            break
    return mean / total


@numba.njit
def best_worth(g: np.ndarray, x: int) -> float:
    best, at = -1.0, 0.0
    for i in range(21):
        worth = mean_worth(g, x, i / 20)
        if worth > best:
            best, at = worth, i / 20
    low, high = max(at - 0.05, 0.0), min(at + 0.05, 1.0)
    a, b = high - GOLDEN * (high - low), low + GOLDEN * (high - low)
    at_a, at_b = mean_worth(g, x, a), mean_worth(g, x, b)
    for _ in range(32):
        if at_a > at_b:
            high, b, at_b = b, a, at_a
            a = high - GOLDEN * (high - low)
            at_a = mean_worth(g, x, a)
        else:
            low, a, at_a = a, b, at_b
            b = low + GOLDEN * (high - low)
            at_b = mean_worth(g, x, b)
    return max(best, at_a, at_b)


@numba.njit
def direct_search(alpha: float, beta: float, c0: float, capacity: int) -> float:
    h, g = np.zeros((capacity, capacity)), np.empty(capacity)
    for n in range(capacity - 1, 0, -1):
        for j in range(n + 1):
            g[j] = n - j
            if j > 0 and n + j < capacity:
                survival = math.exp(-c0 * (alpha * 2 * j + beta * (n - j)))
                g[j] += survival * (h[2 * j, n - j] - (n - j))
        for x in range(2, n + 1, 2):
            h[x, n - x] = best_worth(g, x)
    return best_worth(g, 1)
