"""Normal actions that are drawn within a range, and not clipped to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr

from chlamydia_baselines.backup.action_mixture import Mixture
from chlamydia_baselines.distributions.base import column
from chlamydia_baselines.distributions.continuous import Stretched, nodes_between, shares_with_ends
from chlamydia_baselines.distributions.quadrature import can_share_nodes
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, Ints

_SQUARED_SIGMAS = 72.0  # z² is followed this far above its least value in the range
_NODES_FOR_NORMAL = 36
_LEAST_SHARED_MASS = 1e-3  # with less of the normal in the range, shared nodes would round too much


@dataclass(frozen=True)
class TruncatedNormal(Stretched):
    """`loc` and `scale` are those of the normal before it is cut to [low, high]."""

    loc: ArrayLike
    scale: ArrayLike
    low: float
    high: float

    PER_STATE = ("loc", "scale")

    def parameters(self, space: Any, count: int) -> Floats:
        return np.hstack(self._columns(count)[:2])

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        from scipy.stats import truncnorm

        loc, scale, low, high = self._columns(count)
        draws = truncnorm.ppf(rng.random((count, 1)), low, high, loc, scale)
        return self._actions(draws, space).astype(space.dtype)

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        loc, scale, low, high = self._columns(len(x))
        offset, slope, limits = self._p_map(view)
        ends = np.sort((limits - offset) / slope)
        below, above = (
            self._mass_beyond(ends[0], len(x), False),
            self._mass_beyond(ends[1], len(x), True),
        )
        mass, spread = np.exp(_log_mass(low, high)), abs(slope) * scale
        covers_all = (*limits,) == (0, 1) and self.low <= ends[0] and ends[1] <= self.high
        if covers_all and mass.min() > _LEAST_SHARED_MASS and can_share_nodes(view, spread.min()):
            gaussian = np.stack([offset + slope * loc, spread, 1 / mass], axis=-1)
            atoms = np.hstack([below, above] if slope > 0 else [above, below])
            return Mixture(np.tile([0.0, 1.0], (len(x), 1)), atoms, gaussian)

        def p_at(z: Floats) -> Floats:
            return (offset + slope * (loc + scale * z)).clip(*limits)

        first, last = (((end - loc) / scale).clip(*_likely_range(low, high)) for end in ends)
        z, weights = nodes_between(first, last, p_at, x, _NODES_FOR_NORMAL, fineness)
        share = shares_with_ends(-z * z / 2, weights, below, above)
        return Mixture(p_at(np.hstack([first, z, last])), share, is_estimate=True)

    def smooth_density(self, count: int) -> tuple[Floats, Callable[[Floats], Floats]]:
        loc, scale, low, high = self._columns(count)
        first, last = _likely_range(low, high)
        return loc + scale * (first + (last - first) * np.linspace(0, 1, 9)), self._log_density

    def _entropy(self, count: int) -> Floats:
        _, scale, low, high = self._columns(count)
        first, last = _likely_range(low, high)
        at_ends = first * _density(first, low, high) - last * _density(last, low, high)
        width = abs(self.slope) * scale * math.sqrt(2 * math.pi * math.e)
        return (np.log(width) + _log_mass(low, high) + at_ends / 2)[:, 0]

    def _log_density(self, draws: Floats) -> Floats:
        loc, scale, low, high = self._columns(len(draws))
        inside = -(((draws - loc) / scale) ** 2) / 2 - _log_mass(low, high)
        inside -= np.log(scale * math.sqrt(2 * math.pi))
        return np.where((draws >= self.low) & (draws <= self.high), inside, -np.inf)

    def _mass_beyond(self, draws: Any, count: int, above: bool) -> Floats:
        loc, scale, low, high = self._columns(count)
        z = ((draws - loc) / scale).clip(low, high)
        return np.exp((_log_mass(z, high) if above else _log_mass(low, z)) - _log_mass(low, high))

    def _mean(self, count: int) -> Floats:
        loc, scale, low, high = self._columns(count)
        return loc + scale * (_density(low, low, high) - _density(high, low, high))

    def _columns(self, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        """The location, the scale, and the range in standard deviations."""
        loc, scale = column("mean", self.loc, count), column("std", self.scale, count)
        if scale.min() <= 0 or not self.low < self.high:
            raise ValueError("a truncated normal needs a positive std, and low below high")
        return loc, scale, (self.low - loc) / scale, (self.high - loc) / scale


def _log_mass(low: Floats, high: Floats) -> Floats:
    """Of the standard normal between these, from the tail in which it does not round."""
    low, high = np.where(low > 0, [-high, -low], [low, high])
    with np.errstate(divide="ignore", invalid="ignore"):
        log_mass = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
    return np.where(low < high, log_mass, -np.inf)


def _density(z: Floats, low: Floats, high: Floats) -> Floats:
    return np.exp(-z * z / 2 - _log_mass(low, high)) / math.sqrt(2 * math.pi)


def _likely_range(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    farthest = np.sqrt(np.clip(0, low, high) ** 2 + _SQUARED_SIGMAS)
    return np.maximum(low, -farthest), np.minimum(high, farthest)
