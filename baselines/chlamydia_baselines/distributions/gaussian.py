"""Normal actions, clipped or squashed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr

from chlamydia_baselines.distributions.base import Arrays, NoLikelihood, Sampler, column, to_ends
from chlamydia_baselines.distributions.continuous import (
    UNBOUNDED,
    Continuous,
    nodes_between,
    normal_density,
    p_map,
    shares_with_ends,
    within_space,
)
from chlamydia_baselines.distributions.quadrature import can_share_nodes, legendre
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.exact.backup.expectations import Integrals
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, Ints, as_float64

_SIGMAS = 8.0
MOVED_MASS = float(2 * ndtr(-_SIGMAS))  # from beyond that many deviations to the ends of the range
_FAR = 40.0  # deviations, beyond which the density is 0 in float64
_TANH_END = 19.0  # beyond it tanh is ±1 in float64
_NARROWEST_DENSITY = 1e-6  # of p: float32 actions do not resolve a narrower one
_ROUGH_SCORES = 1e-5  # a std of p below which differences of Q, divided by it, round too much
_WIDEST_GRADIENT = 1e10
_LEAST_STD = 1e-100  # stands in for 0
_WIDE = 2.5  # a std from which tanh bends within a small part of the draws
_NODES_FOR_NORMAL = 28
_NODES_PER_TANH_UNIT = 5
_NODES_FOR_THE_REST = 96
_REACH_OF_THE_REST = 1.25 * _TANH_END


@dataclass(frozen=True)
class Gaussian(Continuous):
    """Normal actions, clipped to the action space (PPO), or squashed onto it by tanh (SAC).

    Args:
        mean: One for each state, as an array of any library, or one for all.
        std: The standard deviation, in the same form.
        squashed: Whether a draw goes through tanh.
        bounds: The range that draws are clipped to or squashed onto, if not the action space.
    """

    mean: ArrayLike
    std: ArrayLike
    squashed: bool = False
    bounds: tuple[float, float] | None = None

    PER_STATE = ("mean", "std")
    _LOG_FLOOR = -math.inf  # of what a library adds to tanh's slope in its log-probabilities

    def parameters(self, space: Any, count: int) -> Floats:
        return np.hstack(self._columns(count))

    def rescaled(self, offset: float, slope: float) -> Self:
        low, high = sorted(offset + slope * end for end in self.bounds or UNBOUNDED)
        mean, std = as_float64(self.mean), as_float64(self.std)
        if self.squashed:
            return replace(self, mean=math.copysign(1, slope) * mean, bounds=(low, high))
        return replace(self, mean=offset + slope * mean, std=abs(slope) * std, bounds=(low, high))

    def clipped(self, low: float, high: float) -> Self:
        return self if self.squashed else replace(self, bounds=(low, high))

    def through_tanh(self) -> Self:
        if self.squashed or self.bounds != UNBOUNDED:
            return super().through_tanh()
        return replace(self, squashed=True, bounds=(-1.0, 1.0))

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        return self.at(rng.standard_normal((count, 1)), space).astype(space.dtype)

    def sampler(self, space: Any, count: int) -> Sampler:
        mean, std = (values[:, 0] for values in self._columns(count))
        offset, slope, low, high = self._action_map(space)

        def sample(rng: np.random.Generator, row: int) -> Any:
            draw = mean[row] + std[row] * rng.standard_normal()
            return min(max(offset + slope * self._bent(draw), low), high)

        return sample

    def mode(self, space: Any, count: int) -> Any:
        return self.at(np.zeros((count, 1)), space)

    def at(self, z: Floats, space: Any) -> Floats:
        """Return the actions that standard normal draws lead to."""
        mean, std = self._columns(len(z))
        offset, slope, low, high = self._action_map(space)
        return (offset + slope * self._bent(mean + std * z)).clip(low, high)

    def surprise_at(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the two terms of −log π at standard normal draws: the normal's, and tanh's."""
        if isinstance(self._own, Gaussian):
            return self._own.surprise_at(z)
        mean, std = self._columns(len(z))
        surprise = (z * z / 2 + np.log(std * math.sqrt(2 * math.pi)))[:, 0]
        if not self.squashed:
            return surprise, np.zeros(len(z))
        low, high = self.bounds or (-1, 1)
        return surprise + math.log((high - low) / 2), self._log_slope(mean + std * z)[:, 0]

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        mean, std = self._columns(len(x))
        offset, slope, limits = self._p_map(view)
        spread = abs(slope) * std
        covers_all = limits.shape == (2,) and tuple(limits) == (0, 1)
        if not self.squashed and covers_all and can_share_nodes(view, spread.min()):
            centre = (offset + slope * mean).clip(-_FAR * spread, 1 + _FAR * spread)
            atoms = ndtr(np.hstack([-centre, centre - 1]) / spread)
            gaussian = np.stack([centre, spread, np.ones_like(centre)], axis=-1)
            return Mixture(np.tile([0.0, 1.0], (len(x), 1)), atoms, gaussian)

        def p_at(z: Floats) -> Floats:
            return (offset + slope * self._bent(mean + std * z)).clip(*limits)

        first, last = self._smooth_range(view, len(x))
        for_tanh = 0.0
        if self.squashed:
            for_tanh = _NODES_PER_TANH_UNIT * float(((last - first) * std).max())
        for_density = math.hypot(_NODES_FOR_NORMAL, for_tanh)
        z, weights = nodes_between(first, last, p_at, x, for_density, fineness)
        share = shares_with_ends(-z * z / 2, weights, ndtr(first), ndtr(-last))
        # A step past each end makes a clipped p exactly that of its limit.
        return Mixture(p_at(np.hstack([first - 1e-9, z, last + 1e-9])), share, is_estimate=True)

    def derivatives(self, view: EnvView, x: Ints, mixture: Mixture, of_q: Integrals) -> Arrays:
        """Return the derivatives of the mean of Q by the mean and by the std.

        Those of the density are the density times z/σ and (z² − 1)/σ. The masses at the two ends
        have derivatives of their own.
        """
        std = self._columns(len(x))[1][:, 0]
        _, slope, _ = self._p_map(view)
        if abs(slope) * std.max() > _WIDEST_GRADIENT:
            raise ValueError(f"the gradient at a std of {std.max():.3g} would be rounding errors")
        value = of_q.mean(mixture)
        if len(mixture.gaussian):  # the backup has integrated Q times 1, z and z² over p
            centre, spread, _ = mixture.gaussian[:, 0].T
            first, last = -centre / spread, (1 - centre) / spread
            at_first, at_last = normal_density(first), normal_density(last)
            times_1, times_z, times_z_squared = of_q.gaussians[:, 0].T
            by_mean = times_z - value * (at_first - at_last)
            by_std = times_z_squared - times_1 - value * (first * at_first - last * at_last)
            direction = np.sign(slope)
        else:
            first, last = (end[:, 0] for end in self._smooth_range(view, len(x)))
            at_first, at_last = normal_density(first), normal_density(last)
            z = self._nodes(view, mixture)
            terms = (mixture.share * (of_q.points - value[:, None]))[:, 1:-1]
            by_mean = (terms * z).sum(axis=1)
            by_std = (terms * (z * z - 1)).sum(axis=1)
            direction = 1
        low, high = of_q.points[:, 0] - value, of_q.points[:, -1] - value
        by_mean = direction * (by_mean + (at_last * high - at_first * low)) / std
        by_std = (by_std + (last * at_last * high - first * at_first * low)) / std

        narrow = np.flatnonzero(abs(slope) * std < _ROUGH_SCORES)
        if len(narrow):
            by_mean[narrow], by_std[narrow] = self._from_slopes(view, mixture, of_q, narrow)
        return by_mean[:, None], by_std[:, None]

    def _from_slopes(
        self, view: EnvView, mixture: Mixture, of_q: Integrals, rows: Ints
    ) -> tuple[Floats, Floats]:
        """Return the derivatives in rows with a tiny std: the means of Q's slope, times 1 and z."""
        mean, std = (values[rows] for values in self._columns(len(mixture.p)))
        _, slope, _ = self._p_map(view)
        z, own = self._nodes(view, mixture)[rows], mixture.where(rows)
        terms = slope * (own.share * of_q.slopes(rows, own.p))[:, 1:-1]
        if self.squashed:
            terms *= 1 - np.tanh(mean + std * z) ** 2
        # The slope at an end depends on states that are reached too seldom to get a value.
        is_at_an_end = abs(own.mean - 0.5) > 0.5 - 1e-12
        if (abs(terms[is_at_an_end]).sum(axis=1) > 1e-9).any():
            raise ValueError("a std this small has no gradient at an end of the range of p")
        return terms.sum(axis=1), (terms * z).sum(axis=1)

    def _nodes(self, view: EnvView, mixture: Mixture) -> Floats:
        """Return the z of the mixture's nodes between its two ends."""
        count, points = mixture.p.shape
        first, last = self._smooth_range(view, count)
        return first + (last - first) * legendre(points - 2)[0]

    def smooth_density(self, count: int) -> tuple[Floats, Callable[[Floats], Floats]]:
        mean, std = self._columns(count)
        points = mean + std * np.linspace(-_SIGMAS, _SIGMAS, 9)
        return (
            points,
            lambda u: -(((u - mean) / std) ** 2) / 2 - np.log(std * math.sqrt(2 * math.pi)),
        )

    def _entropy(self, count: int) -> Floats:
        mean, std = self._columns(count)
        if (std <= _LEAST_STD).any():
            raise ValueError("an entropy bonus needs a density, and a Gaussian with std 0 has none")
        entropy = np.log(std[:, 0] * math.sqrt(2 * math.pi * math.e))
        if not self.squashed:
            return entropy
        is_wide = std[:, 0] > _WIDE
        if is_wide.any():
            entropy[is_wide] += self._over_draws(mean[is_wide, 0], std[is_wide, 0])
        if not is_wide.all():
            entropy[~is_wide] += self._over_deviations(mean[~is_wide, 0], std[~is_wide, 0])
        low, high = self.bounds or (-1, 1)
        return entropy + math.log((high - low) / 2)

    def _log_slope(self, draws: Any) -> Any:
        """Return the log of tanh's slope at these draws."""
        u = np.abs(draws)
        return np.logaddexp(2 * (math.log(2) - u - np.log1p(np.exp(-2 * u))), self._LOG_FLOOR)

    def _over_deviations(self, mean: Floats, std: Floats) -> Floats:
        """Return the mean log slope by the trapezoid rule, in steps that resolve tanh's poles."""
        steps = math.ceil(_SIGMAS * max(1.5, 2.5 * std.max()))
        grid = np.linspace(-_SIGMAS, _SIGMAS, 2 * steps + 1)
        total: Any = sum(normal_density(z) * self._log_slope(mean + std * z) for z in grid)
        return _SIGMAS / steps * total

    def _over_draws(self, mean: Floats, std: Floats) -> Floats:
        """Return the mean log slope of a wide Gaussian.

        Far out, the log slope is a line in |u|, whose mean is known. The rest lies near 0.
        """
        z = (mean / std).clip(-_FAR, _FAR)
        far = 2 * _TANH_END
        slope = -2.0 if math.isinf(self._LOG_FLOOR) else 0.0
        at_0 = self._log_slope(far) - slope * far
        total = at_0 + slope * (2 * std * normal_density(z) + mean * (2 * ndtr(z) - 1))
        nodes, weights = legendre(_NODES_FOR_THE_REST)
        for u, weight in zip(_REACH_OF_THE_REST * nodes, _REACH_OF_THE_REST * weights, strict=True):
            density = (normal_density(u / std - z) + normal_density(u / std + z)) / std
            total += weight * density * (self._log_slope(u) - at_0 - slope * u)
        return total

    def _smooth_range(self, view: EnvView, count: int) -> tuple[Floats, Floats]:
        """Return the z between which p is smooth. Beyond them it is clipped to two atoms."""
        mean, std = self._columns(count)
        offset, slope, limits = self._p_map(view)
        ends = np.sort((limits - offset) / slope, axis=0)
        if self.squashed:
            with np.errstate(divide="ignore"):
                ends = np.arctanh(ends.clip(-1, 1)).clip(-_TANH_END, _TANH_END)
        first, last = (((end - mean) / std).clip(-_SIGMAS, _SIGMAS) for end in ends)
        return first, last

    def log_likelihood(self, view: EnvView, p: Floats, edge: float) -> Floats:
        mean, std = (values[:, 0] for values in self._columns(len(p)))
        offset, slope, limits = self._p_map(view)
        low, high = to_ends(limits, edge)

        def draw_for(p: Any) -> Floats:
            bent = (p - offset) / slope
            return np.arctanh(np.clip(bent, -1, 1)) if self.squashed else bent

        def z_for(p: Any) -> Floats:  # rising in p
            return np.sign(slope) * (draw_for(p) - mean) / std

        is_narrow = abs(slope) * std < _NARROWEST_DENSITY
        centre = to_ends((offset + slope * self._bent(mean)).clip(low, high), edge)
        with np.errstate(divide="ignore", invalid="ignore"):
            atoms = centre[is_narrow & (centre > 0) & (centre < 1)]
            if len(atoms):
                raise NoLikelihood(atoms[0])
            for limit, beyond in (low, z_for(low)), (high, -z_for(high)):
                if 0 < limit < 1 and beyond.max() > -_SIGMAS:
                    raise NoLikelihood(limit)
            # Rounding alone takes a squashed action to an end.
            margin = np.where(self.squashed | is_narrow, edge, 0)
            at_0, at_1 = log_ndtr(z_for(margin)), log_ndtr(-z_for(1 - margin))
            density = -(z_for(p) ** 2) / 2 - np.log(abs(slope) * std * math.sqrt(2 * math.pi))
            if self.squashed:
                density += 2 * np.log(np.cosh(draw_for(p)))
        likelihood = np.select([p == 0, p == 1], [at_0, at_1], density)
        return np.where((p < low) | (p > high) | np.isnan(likelihood), -np.inf, likelihood)

    def _p_map(self, view: EnvView) -> tuple[float, float, Floats]:
        """Return (offset, slope, limits) in p = clip(offset + slope·bent draw, *limits)."""
        return p_map(view, *self._action_map(view.action_space))

    def _columns(self, count: int) -> tuple[Floats, Floats]:
        mean, std = column("mean", self.mean, count), column("std", self.std, count)
        if (std < 0).any():
            raise ValueError(f"a std must not be negative, got {std.min()}; is it a log std?")
        return mean, np.maximum(std, _LEAST_STD)

    def _bent(self, draws: Floats) -> Floats:
        return np.tanh(draws) if self.squashed else draws

    def _action_map(self, space: Any) -> tuple[float, float, float, float]:
        """Return the numbers in action = clip(offset + slope·bent draw, low, high)."""
        whole = within_space(UNBOUNDED, space)
        low, high = whole if self.bounds is None else map(float, self.bounds)
        if not low < high or (self.squashed and high - low == math.inf):
            raise ValueError(
                f"cannot fit a Gaussian to the range ({low}, {high}); give it bounds=(low, high)"
            )
        offset, slope = ((high + low) / 2, (high - low) / 2) if self.squashed else (0.0, 1.0)
        return offset, slope, float(np.clip(low, *whole)), float(np.clip(high, *whole))
