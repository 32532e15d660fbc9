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
from typing import NamedTuple, TypeVar

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.cpu_count import usable_cpus
from chlamydia_env.support.numba_kernels import inner_kernel, kernel, summing_kernel
from .action_mixture import CENTRE, STD, WEIGHT, Rows
from .binomial import WIDEST_TAIL, fill_weights
from .gauss_legendre import gauss_legendre

NARROWEST = 0.004  # a smaller std would take too many nodes
_WEIGHT_ROUNDING = 1e-14  # allowed, as a share of the mass
_NODE_ROUNDING = 4e-16  # allowed, as a share of the density's peak
_PARTS = 4  # that threads share
_THREADED_FROM = 1000  # states
_FEWEST_NODES = 8
_TAYLOR = tuple(1 / math.factorial(k) for k in range(16, -1, -1))  # of exp, highest first

Result = TypeVar("Result")


class QuadratureNodes(NamedTuple):
    """Quadratures of growing size, end to end. Number r is from starts[r] to starts[r + 1]."""

    nodes: Floats
    weights: Floats
    starts: Ints


def nodes_for(x: Ints, gaussian: Floats) -> QuadratureNodes:
    """Return quadratures of which the largest is enough for all of these states."""
    if not len(gaussian):
        return _quadratures(_FEWEST_NODES)
    needed = 24 + math.sqrt(25 * (x.max() + (0.5 / gaussian[:, :, STD].min()) ** 2))
    return _quadratures(2 ** math.ceil(math.log2(needed)))


@cache
def _quadratures(largest: int) -> QuadratureNodes:
    """Return quadratures that grow by a tenth each, in multiples of 4, up to this size."""
    sizes = [_FEWEST_NODES]
    while sizes[-1] < largest:
        sizes.append(4 * math.ceil(sizes[-1] * 1.1 / 4))
    nodes, weights = map(np.concatenate, zip(*map(gauss_legendre, sizes), strict=True))
    return QuadratureNodes(nodes, weights, np.cumsum([0, *sizes]))


def in_threads(
    work: Callable[[Rows], Result], x: Ints, is_costly: bool
) -> list[tuple[Rows, Result]]:
    """Return the rows and the result of each part of the states, which threads share by x.

    The parts do not depend on the number of cores, so neither does any sum.
    """
    if len(x) < _THREADED_FROM or not is_costly:
        return [(slice(None), work(slice(None)))]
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
    """Push masses forward, or integrate Q, under normal densities. Return the mass that was lost.

    State i has the row by_divisions[diagonal[i]]. If `sums` is None, its mass is added to that row,
    spread as the divisions j are. Otherwise the row is its g, and sums[i, k] gets the integrals of
    Q, Q·z and Q·z², each times that mass.
    """
    order = np.argsort(x)
    table = np.empty((4, x.max() + 1))
    lost = 0.0
    start = 0
    for end in range(1, len(x) + 1):
        if end == len(x) or x[order[end]] != x[order[start]]:
            rows = order[start:end]  # all the states with one x
            trials = x[order[start]]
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
    """Return the fewest nodes that will do, each state's mass on each of them, and the error."""
    peaks = np.empty(len(rows))
    narrowest = np.inf
    total = 0.0
    for r, i in enumerate(rows):
        std = gaussian[i, STD]
        part = mass[i] * gaussian[i, WEIGHT]
        peaks[r] = part if std == np.inf else part / (std * math.sqrt(2 * math.pi))
        narrowest = min(narrowest, std)
        total += part
    sharpness = 0.25 / narrowest**2
    wanted = cutoff * len(rows) / max(peaks.sum(), 1e-300)

    first = last = 0
    error = np.inf
    # No smaller quadrature can meet the bound, so its error need not be computed.
    least = math.sqrt((x + sharpness) * max(-math.log(wanted), 0.0) / 2) * 0.8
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
        centre = gaussian[i, CENTRE]
        scale = 1 / gaussian[i, STD]
        peak = peaks[r]
        for k in range(len(nodes)):
            shares[r, k] = peak * weights[k] * _gaussian_curve((nodes[k] - centre) * scale)
    return nodes, shares, (error + _NODE_ROUNDING) * peaks.sum() + _WEIGHT_ROUNDING * total


@inner_kernel
def _gaussian_curve(z: float) -> float:
    """Return exp(−z²/2), but at least 1e-22, as the 64th power of a short Taylor series.

    This vectorises, and the library's `exp` does not.
    """
    small = max(-z * z / 128, -0.8)
    value = 0.0
    for coefficient in _TAYLOR:
        value = value * small + coefficient
    for _ in range(6):
        value *= value
    return value


@inner_kernel
def _add_moments(sums: Floats, rows: Ints, gaussian: Floats, nodes: Floats, terms: Floats) -> None:
    """Write the sums of each state's terms times 1, z and z²."""
    for r, i in enumerate(rows):
        centre = gaussian[i, CENTRE]
        scale = 1 / gaussian[i, STD]
        total = first = second = 0.0
        for k in range(len(nodes)):
            z = (nodes[k] - centre) * scale
            total += terms[r, k]
            first += terms[r, k] * z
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
    """Add each share to its state's row as a binomial, and return the mass that was lost.

    With `sums`, each share is instead multiplied by the mean of its state's row at its node. The
    nodes go four at a time, which saves loads and stores.
    """
    lost = 0.0
    windows = np.empty((4, 2), np.int64)
    scales = np.empty(4)
    for k in range(0, len(nodes), 4):
        heaviest = total = 0.0
        for r in range(len(diagonal)):
            part = shares[r, k] + shares[r, k + 1] + shares[r, k + 2] + shares[r, k + 3]
            heaviest = max(heaviest, part)
            total += part
        if heaviest < cutoff:
            lost += total
            shares[:, k : k + 4] = 0.0
            continue

        tail = min(cutoff / heaviest, WIDEST_TAIL)
        low, high = x, 0  # the window that covers all four
        for q in range(4):
            windows[q, 0], windows[q, 1], weight = fill_weights(table[q], x, nodes[k + q], tail)
            scales[q] = 1 / weight
            low, high = min(low, windows[q, 0]), max(high, windows[q, 1])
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
    """Add the four rows of the table, each times its factor, to one row of `by_divisions`."""
    a, b, c, d = factors
    for j in range(np.uint64(low), np.uint64(high)):  # unsigned, or each index would be checked
        by_divisions[diagonal, j] += (
            a * table[0, j] + b * table[1, j] + c * table[2, j] + d * table[3, j]
        )


@summing_kernel
def _dots(
    by_divisions: Floats, diagonal: int, table: Floats, low: int, high: int
) -> tuple[float, ...]:
    """Return the dot products of one row of `by_divisions` with the four rows of the table."""
    a = b = c = d = 0.0
    for j in range(np.uint64(low), np.uint64(high)):
        g = by_divisions[diagonal, j]
        a += g * table[0, j]
        b += g * table[1, j]
        c += g * table[2, j]
        d += g * table[3, j]
    return a, b, c, d
