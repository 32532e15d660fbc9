"""Normal actions, clipped or squashed."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr

from chlamydia_baselines.backup.action_mixture import Mixture
from chlamydia_baselines.distributions.base import Distribution, NoLikelihood, column, to_ends
from chlamydia_baselines.distributions.quadrature import (
    can_share_nodes,
    legendre,
    nodes_for_binomial,
    quadrature,
)
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, Ints

_SIGMAS = 8.0
MOVED_MASS = float(2 * ndtr(-_SIGMAS))  # from beyond that many deviations to the ends of the range
_TANH_END = 19.0  # beyond it tanh is ±1 in float64
_NARROWEST_DENSITY = 1e-6  # of p: float32 actions do not resolve a narrower one
_NODES_FOR_NORMAL = 28
_NODES_PER_TANH_UNIT = 5


@dataclass(frozen=True)
class Gaussian(Distribution):
    """Normal actions, clipped to the action space (PPO), or squashed onto it by tanh (SAC).

    Args:
        mean: One for each state, as an array of any library, or one for all.
        std: Likewise.
        squashed: Whether a draw goes through tanh.
        bounds: The range that draws are clipped to or squashed onto, if not the action space.
    """

    mean: ArrayLike
    std: ArrayLike
    squashed: bool = False
    bounds: tuple[float, float] | None = None

    def parameters(self, space: Any, count: int) -> Floats:
        return np.hstack(self._columns(count))

    def head(self, count: int, size: int) -> Self:
        mean, std = self._columns(size)
        return replace(self, mean=mean[:count], std=std[:count])

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        return self.at(rng.standard_normal((count, 1)), space).astype(space.dtype)

    def mode(self, space: Any, count: int) -> Any:
        return self.at(np.zeros((count, 1)), space)

    def at(self, z: Floats, space: Any) -> Floats:
        """The actions that standard normal draws lead to."""
        mean, std = self._columns(len(z))
        offset, slope, low, high = self._action_map(space)
        return (offset + slope * self._bent(mean + std * z)).clip(low, high)

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        mean, std = self._columns(len(x))
        offset, slope, limits = self._p_map(view)
        spread = abs(slope) * std
        if not self.squashed and (*limits,) == (0, 1) and can_share_nodes(view, spread.min()):
            centre = offset + slope * mean
            atoms = ndtr(np.hstack([-centre, centre - 1]) / spread)
            gaussian = np.hstack([centre, spread, np.ones_like(centre)])
            return Mixture(np.tile([0.0, 1.0], (len(x), 1)), atoms, gaussian)

        def p_at(z: Floats) -> Floats:
            return (offset + slope * self._bent(mean + std * z)).clip(*limits)

        # Between these draws p is smooth; outside them it is clipped, which gives two atoms.
        ends = np.sort((limits - offset) / slope)
        if self.squashed:
            with np.errstate(divide="ignore"):
                ends = np.arctanh(ends.clip(-1, 1)).clip(-_TANH_END, _TANH_END)
        first, last = (((end - mean) / std).clip(-_SIGMAS, _SIGMAS) for end in ends)
        width = last - first
        for_binomial = nodes_for_binomial(x, p_at(first + width * legendre(16)[0]))
        for_tanh = _NODES_PER_TANH_UNIT * float((width * std).max()) if self.squashed else 0
        nodes, weights = quadrature(math.hypot(for_binomial, _NODES_FOR_NORMAL, for_tanh), fineness)
        z = first + width * nodes
        share = weights * np.exp(-z * z / 2)
        share *= (ndtr(last) - ndtr(first)) / share.sum(axis=1, keepdims=True)
        # A step past each end makes a clipped p exactly that of its limit.
        p = p_at(np.hstack([first - 1e-9, z, last + 1e-9]))
        return Mixture(p, np.hstack([ndtr(first), share, ndtr(-last)]), is_estimate=True)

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
            for atom in centre[is_narrow & (centre > 0) & (centre < 1)]:
                raise NoLikelihood(atom)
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
        """(offset, slope, limits) in p = clip(offset + slope·bent draw, *limits)."""
        offset, slope, low, high = self._action_map(view.action_space)
        p_offset, p_slope = view.action_line
        limits = np.sort(p_offset + p_slope * np.array([low, high])).clip(0, 1)
        return p_offset + p_slope * offset, p_slope * slope, limits

    def _columns(self, count: int) -> tuple[Floats, Floats]:
        mean, std = column("a mean", self.mean, count), column("a std", self.std, count)
        if (std < 0).any():
            raise ValueError(f"a std must not be negative, got {std.min()}; is it a log std?")
        return mean, np.maximum(std, 1e-100)

    def _bent(self, draws: Floats) -> Floats:
        return np.tanh(draws) if self.squashed else draws

    def _action_map(self, space: Any) -> tuple[float, float, float, float]:
        """(offset, slope, low, high) in action = clip(offset + slope·bent draw, low, high)."""
        if not isinstance(space, gym.spaces.Box):
            raise ValueError("a Gaussian policy needs continuous actions, not action_levels")
        whole = float(space.low[0]), float(space.high[0])
        low, high = whole if self.bounds is None else map(float, self.bounds)
        if not low < high or (self.squashed and high - low == math.inf):
            raise ValueError(
                f"cannot fit a Gaussian to the range ({low}, {high}); give it bounds=(low, high)"
            )
        line = ((high + low) / 2, (high - low) / 2) if self.squashed else (0.0, 1.0)
        return *line, float(np.clip(low, *whole)), float(np.clip(high, *whole))
