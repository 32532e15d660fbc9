"""Binomial(x, p) mixed over a normal density of p on (0, 1), for many states at once.

The nodes are those of Gauss–Legendre quadrature on [0, 1], so they do not depend on the state. All
states with the same x then share each node's binomial weights, which are the costly part.

The error is bounded. On the ellipse with foci 0 and 1 where |p| + |1 − p| = cosh u, the
polynomial E g(Binomial(x, p)) is at most max|g|·coshˣu, and the density is at most its peak times
exp(sinh²u / 8s²). With K nodes, the error is at most 32/15 of that product, times
exp(−2u(K − 1)) / (exp(2u) − 1): Theorem 19.3 of Trefethen's Approximation Theory and Approximation
Practice.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.cpu_count import usable_cpus
from chlamydia_env.support.numba_kernels import inner_kernel, kernel, summing_kernel
from .action_mixture import CENTRE, STD, WEIGHT
from .binomial import fill_weights
from .gauss_legendre import gauss_legendre

NARROWEST = 0.004  # a smaller std would take too many nodes
_WEIGHT_ROUNDING = 1e-14  # allowed, as a share of the mass
_NODE_ROUNDING = 4e-16  # allowed, as a share of the density's peak
_PARTS, _THREADED_FROM = 4, 1000
_ALL: Any = slice(None)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(16, -1, -1))


class QuadratureNodes(NamedTuple):
    """Quadratures of growing size, end to end. Number r is from starts[r] to starts[r + 1]."""

    nodes: Floats
    weights: Floats
    starts: Ints


def nodes_for(x: Ints, gaussian: Floats) -> QuadratureNodes:
    if not len(gaussian):
        return _quadratures(8)
    needed = 24 + math.sqrt(25 * (x.max() + (0.5 / gaussian[:, :, STD].min()) ** 2))
    return _quadratures(2 ** math.ceil(math.log2(needed)))


@cache
def _quadratures(largest: int) -> QuadratureNodes:
    sizes = [8]
    while sizes[-1] < largest:
        sizes.append(4 * math.ceil(sizes[-1] * 1.1 / 4))
    nodes, weights = map(np.concatenate, zip(*map(gauss_legendre, sizes), strict=True))
    return QuadratureNodes(nodes, weights, np.cumsum([0, *sizes]))


def in_threads(work: Callable[[Ints], Any], x: Ints, is_costly: bool) -> list[tuple[Ints, Any]]:
    """Share many states among threads, by x. The parts do not depend on the number of cores."""
    if len(x) < _THREADED_FROM or not is_costly:
        return [(_ALL, work(_ALL))]
    part_of = x // 2 % _PARTS
    parts = [np.flatnonzero(part_of == i) for i in np.unique(part_of)]
    with ThreadPoolExecutor(min(_PARTS, usable_cpus())) as pool:
        return list(zip(parts, pool.map(work, parts), strict=True))


@kernel
def apply_gaussians(
    by_divisions: Floats,
    diagonal: Ints,
    x: Ints,
    gaussian: Floats,
    mass: Floats,
    cutoff: float,
    quadratures: QuadratureNodes,
    sums: Floats | None,
) -> float:
    """State i has the row by_divisions[diagonal[i]]. Returns the mass that was lost.

    If `sums` is None, add each state's mass to its row, spread as the divisions j are. Otherwise
    add to sums[i, k] the integrals of its row's mean times 1, z and z², all times that mass.
    """
    order, table = np.argsort(x), np.empty((4, x.max() + 1))
    lost, start = 0.0, 0
    for end in range(1, len(x) + 1):
        if end == len(x) or x[order[end]] != x[order[start]]:
            rows, trials = order[start:end], x[order[start]]
            for k in range(gaussian.shape[1]):
                own = gaussian[:, k]
                nodes, shares, error = _shares(trials, rows, own, mass, cutoff, quadratures)
                states = by_divisions, diagonal[rows], trials
                lost += error + _apply(*states, nodes, shares, cutoff, table, sums)
                if sums is not None:
                    _add_moments(sums[:, k], rows, own, nodes, shares)
            start = end
    return lost


@inner_kernel
def _shares(
    x: int, rows: Ints, gaussian: Floats, mass: Floats, cutoff: float, quadratures: QuadratureNodes
) -> tuple[Floats, Floats, float]:
    """The fewest nodes that will do, each state's mass on each of them, and the error."""
    peaks, narrowest, total = np.empty(len(rows)), np.inf, 0.0
    for r, i in enumerate(rows):
        std, part = gaussian[i, STD], mass[i] * gaussian[i, WEIGHT]
        peaks[r] = part if std == np.inf else part / (std * math.sqrt(2 * math.pi))
        narrowest, total = min(narrowest, std), total + part
    sharpness, wanted = 0.25 / narrowest**2, cutoff * len(rows) / max(peaks.sum(), 1e-300)

    first = last = 0
    error, least = np.inf, math.sqrt((x + sharpness) * max(-math.log(wanted), 0.0) / 2) * 0.8
    for quadrature in range(len(quadratures.starts) - 1):
        first, last = quadratures.starts[quadrature], quadratures.starts[quadrature + 1]
        if last - first >= least or last == len(quadratures.nodes):
            u = math.asinh(4 * (last - first) / (x + sharpness)) / 2  # near the best; any will do
            growth = x * math.log(math.cosh(u)) + sharpness * math.sinh(u) ** 2 / 2
            error = 32 / 15 * math.exp(growth - 2 * u * (last - first - 1)) / math.expm1(2 * u)
            if error <= wanted:
                break

    nodes, weights = quadratures.nodes[first:last], quadratures.weights[first:last]
    shares = np.empty((len(rows), len(nodes)))
    for r, i in enumerate(rows):
        centre, scale, peak = gaussian[i, CENTRE], 1 / gaussian[i, STD], peaks[r]
        for k in range(len(nodes)):
            shares[r, k] = peak * weights[k] * _gaussian_curve((nodes[k] - centre) * scale)
    return nodes, shares, (error + _NODE_ROUNDING) * peaks.sum() + _WEIGHT_ROUNDING * total


@inner_kernel
def _gaussian_curve(z: float) -> float:
    """exp(−z²/2), and at least 1e-22, in arithmetic that vectorises as the library's does not."""
    small, value = max(-z * z / 128, -0.8), 0.0
    for coefficient in _TAYLOR:
        value = value * small + coefficient
    for _ in range(6):
        value *= value
    return value


@inner_kernel
def _add_moments(sums: Floats, rows: Ints, gaussian: Floats, nodes: Floats, terms: Floats) -> None:
    for r, i in enumerate(rows):
        centre, scale = gaussian[i, CENTRE], 1 / gaussian[i, STD]
        total = first = second = 0.0
        for k in range(len(nodes)):
            z = (nodes[k] - centre) * scale
            total, first = total + terms[r, k], first + terms[r, k] * z
            second += terms[r, k] * z * z
        sums[i, 0], sums[i, 1], sums[i, 2] = total, first, second


@inner_kernel
def _apply(
    by_divisions: Floats,
    diagonal: Ints,
    x: int,
    nodes: Floats,
    shares: Floats,
    cutoff: float,
    table: Floats,
    sums: Floats | None,
) -> float:
    """Four nodes at a time, which saves loads and stores.

    With `sums`, each share is multiplied by the mean of its state's row at its node.
    """
    lost, windows, scales = 0.0, np.empty((4, 2), np.int64), np.empty(4)
    for k in range(0, len(nodes), 4):
        heaviest, total = 0.0, 0.0
        for r in range(len(diagonal)):
            part = shares[r, k] + shares[r, k + 1] + shares[r, k + 2] + shares[r, k + 3]
            heaviest, total = max(heaviest, part), total + part
        if heaviest < cutoff:
            lost += total
            shares[:, k : k + 4] = 0.0
            continue

        tail, low, high = min(cutoff / heaviest, 0.01), x, 0
        for q in range(4):
            windows[q, 0], windows[q, 1], weight = fill_weights(table[q], x, nodes[k + q], tail)
            scales[q], low, high = 1 / weight, min(low, windows[q, 0]), max(high, windows[q, 1])
        for q in range(4):
            for j in range(low, windows[q, 0]):
                table[q, j] = 0.0
            for j in range(windows[q, 1], high):
                table[q, j] = 0.0
        lost += total * tail

        for r in range(len(diagonal)):
            part = shares[r, k] + shares[r, k + 1] + shares[r, k + 2] + shares[r, k + 3]
            if part < cutoff:
                lost += part
                shares[r, k] = shares[r, k + 1] = shares[r, k + 2] = shares[r, k + 3] = 0.0
                continue
            factors = (
                shares[r, k] * scales[0],
                shares[r, k + 1] * scales[1],
                shares[r, k + 2] * scales[2],
                shares[r, k + 3] * scales[3],
            )
            if sums is None:
                _add(by_divisions, diagonal[r], table, factors, low, high)
            else:
                dots = _dots(by_divisions, diagonal[r], table, low, high)
                for q in range(4):
                    shares[r, k + q] = factors[q] * dots[q]
    return lost


@inner_kernel
def _add(
    by_divisions: Floats,
    diagonal: int,
    table: Floats,
    factors: tuple[float, ...],
    low: int,
    high: int,
) -> None:
    a, b, c, d = factors
    for j in range(np.uint64(low), np.uint64(high)):  # unsigned, or each index would be checked
        by_divisions[diagonal, j] += (
            a * table[0, j] + b * table[1, j] + c * table[2, j] + d * table[3, j]
        )


@summing_kernel
def _dots(
    by_divisions: Floats, diagonal: int, table: Floats, low: int, high: int
) -> tuple[float, ...]:
    a = b = c = d = 0.0
    for j in range(np.uint64(low), np.uint64(high)):
        g = by_divisions[diagonal, j]
        a, b = a + g * table[0, j], b + g * table[1, j]
        c, d = c + g * table[2, j], d + g * table[3, j]
    return a, b, c, d
