"""A smooth death rate of any shape, and its posterior from arrivals and deaths.

    log(−log(1 − d)) = Σ θ[i, j]·B_i(size)·B_j(share)

The B are cubic splines. `size` is x + y on a scale between linear and logarithmic, and `share` is
x / (x + y). The prior penalises second differences of θ (Eilers and Marx's P-splines), with one
weight along size and one across shares: the pair with the best evidence. The posterior is Laplace's
Gaussian around the mode.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from chlamydia_env.support.arrays import Floats, Ints

SHAPE = (24, 8)  # splines over size, and over share
_SIZE_PENALTIES = (0.3, 3.0, 30.0, 300.0)  # the weights of roughness to choose from
_SHARE_PENALTIES = (3.0, 100.0, 3000.0)
_PRIOR_MEAN = -4.0  # of each θ: a safe host, until deaths say otherwise
_PRIOR_STD = 10.0
_SHARES = 128  # intervals of the table that the solver reads
_LARGEST = 4.0  # d = 1 to rounding


class Posterior(NamedTuple):
    mode: Floats
    factor: Floats  # U in precision = UᵀU
    evidence: float

    def draw(self, rng: np.random.Generator, spread: float) -> Floats:
        noise = spread * rng.standard_normal(len(self.mode))
        return self.mode + linalg.solve_triangular(self.factor, noise)


class DeathRateModel:
    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.prior_mean = np.full(np.prod(SHAPE), _PRIOR_MEAN)
        along, across = (np.eye(count) for count in SHAPE)
        by_size = np.kron(np.diff(along, 2, axis=0), across)
        by_share = np.kron(along, np.diff(across, 2, axis=0))
        by_both = np.kron(np.diff(along, axis=0), np.diff(across, axis=0))
        self._roughness = by_size.T @ by_size, by_share.T @ by_share + by_both.T @ by_both

    def death_rate(self, theta: Floats) -> Callable[[Ints, Ints], Floats]:
        """Return d(x, y) for these θ. It reads a table, since the solver asks millions of times."""
        sizes = self._size_splines(np.arange(self._capacity))
        shares = _splines(np.linspace(0, 1, _SHARES + 1), SHAPE[1])
        table = -np.expm1(-_hazard(sizes @ theta.reshape(SHAPE) @ shares.T)).ravel()

        def rate(x: Ints, y: Ints) -> Floats:
            position = x * _SHARES / (x + y)
            left = np.minimum(position.astype(np.int64), _SHARES - 1)
            entry = (x + y) * (_SHARES + 1) + left
            low = table[entry]
            return (low + (position - left) * (table[entry + 1] - low)).clip(0, 1)

        return rate

    def fit(self, x: Ints, y: Ints, arrivals: Floats, deaths: Floats, start: Floats) -> Posterior:
        """Return the posterior with the best evidence, from each state's arrivals and deaths."""
        design = self._design(x, y)
        fits = []
        for along, across in product(_SIZE_PENALTIES, _SHARE_PENALTIES):
            prior = along * self._roughness[0] + across * self._roughness[1]
            prior += np.eye(len(start)) / _PRIOR_STD**2
            fits.append(self._laplace(design, arrivals - deaths, deaths, prior, start))
            start = fits[-1].mode
        return max(fits, key=lambda fit: fit.evidence)

    def _laplace(
        self,
        design: sparse.csr_array,
        survivals: Floats,
        deaths: Floats,
        prior: Floats,
        theta: Floats,
    ) -> Posterior:
        """Return the Gaussian around the mode, for a prior with this precision matrix."""

        def log_density(theta: Floats) -> float:
            hazard = _hazard(design @ theta)
            offset = theta - self.prior_mean
            likelihood = deaths @ np.log(-np.expm1(-hazard)) - survivals @ hazard
            return float(likelihood - offset @ prior @ offset / 2)

        height = log_density(theta)
        for _ in range(50):  # Newton's method on a concave function, with halved steps
            hazard = _hazard(design @ theta)
            pull = hazard / np.expm1(hazard)  # the slope of log d in the predictor
            gradient = design.T @ (deaths * pull - survivals * hazard)
            gradient -= prior @ (theta - self.prior_mean)
            weights = survivals * hazard + deaths * pull * (hazard + pull - 1).clip(0)
            factor = linalg.cholesky((design.T * weights @ design).toarray() + prior)
            step = linalg.cho_solve((factor, False), gradient)
            if gradient @ step < 1e-3:
                break
            reached = log_density(theta + step)
            while reached < height and abs(step).max() > 1e-9:
                step /= 2
                reached = log_density(theta + step)
            theta = theta + step
            height = reached
        log_volume = np.linalg.slogdet(prior)[1] / 2 - np.log(factor.diagonal()).sum()
        return Posterior(theta, factor, height + log_volume)

    def _size_splines(self, total: Ints) -> sparse.csr_array:
        logarithmic = np.log(np.maximum(total, 1)) / np.log(self._capacity)
        return _splines((logarithmic + total / self._capacity) / 2, SHAPE[0])

    def _design(self, x: Ints, y: Ints) -> sparse.csr_array:
        """Return a row for each state, with the 4 × 4 products of the splines that are not 0."""
        size = self._size_splines(x + y)
        share = _splines(x / (x + y), SHAPE[1])
        values = size.data.reshape(-1, 4, 1) * share.data.reshape(-1, 1, 4)
        columns = size.indices.reshape(-1, 4, 1) * SHAPE[1] + share.indices.reshape(-1, 1, 4)
        row_starts = 16 * np.arange(len(x) + 1)
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), row_starts), (len(x), np.prod(SHAPE))
        )


def _splines(points: Floats, count: int) -> sparse.csr_array:
    """Return the values of so many even cubic B-splines at these points of [0, 1]."""
    return BSpline.design_matrix(points, np.arange(-3, count + 1) / (count - 3), 3)


def _hazard(predictor: Floats) -> Floats:
    return np.exp(predictor.clip(-40, _LARGEST))
