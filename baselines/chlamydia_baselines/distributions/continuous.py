"""What distributions with a density share: a line from draws to p, and each state's quadrature."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import gymnasium as gym
import numpy as np

from chlamydia_baselines.distributions.base import Distribution, NoLikelihood, to_ends
from chlamydia_baselines.distributions.quadrature import legendre, nodes_for_binomial, quadrature
from chlamydia_baselines.errors import NotExact
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, Ints

UNBOUNDED = (-math.inf, math.inf)
NEGLIGIBLE_MASS = 1e-15


@dataclass(frozen=True)
class Continuous(Distribution):
    """A draw goes through transforms that keep its order or reverse it, and is then clipped."""

    # The policy's own distribution, before a library clipped or rescaled it. Its entropy counts.
    _own: Distribution | None = field(default=None, kw_only=True, repr=False, compare=False)

    @abstractmethod
    def rescaled(self, offset: float, slope: float) -> Self:
        """Return the distribution of offset + slope·action."""

    @abstractmethod
    def clipped(self, low: float, high: float) -> Self:
        """Return the distribution of the action when it is clipped to this range."""

    def through_tanh(self) -> Self:
        raise NotExact(f"a {type(self).__name__} cannot be scored through tanh or a sigmoid")

    def through_sigmoid(self) -> Self:
        return self.rescaled(0, 0.5).through_tanh().rescaled(0.5, 0.5)

    def standing_for(self, own: Distribution) -> Self:
        """Return a copy that has the entropy of the other distribution."""
        return replace(self, _own=own)

    def part(self, rows: slice, size: int) -> Self:
        return replace(super().part(rows, size), _own=self._own_part(rows, size))

    def _own_part(self, rows: slice, size: int) -> Distribution | None:
        return None if self._own is None else self._own.part(rows, size)

    def entropy(self, space: Any, count: int) -> Floats:
        return self._own.entropy(space, count) if self._own else self._entropy(count)

    @abstractmethod
    def _entropy(self, count: int) -> Floats: ...

    def smooth_density(self, count: int) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Return points that span the mass, and the log density, both in a smooth coordinate."""
        raise NotImplementedError


@dataclass(frozen=True)
class Stretched(Continuous):
    """A distribution whose action is clip(offset + slope·draw, *bounds)."""

    offset: float = field(default=0.0, kw_only=True)
    slope: float = field(default=1.0, kw_only=True)
    bounds: tuple[float, float] = field(default=UNBOUNDED, kw_only=True)

    @abstractmethod
    def _log_density(self, draws: Floats) -> Floats: ...

    @abstractmethod
    def _log_mass_beyond(self, draws: Any, count: int, above: bool) -> Floats:
        """Return the log of the chance of a draw above, or else below, each of these."""

    @abstractmethod
    def _mean(self, count: int) -> Floats: ...

    def rescaled(self, offset: float, slope: float) -> Self:
        low, high = sorted(offset + slope * end for end in self.bounds)
        return replace(
            self, offset=offset + slope * self.offset, slope=slope * self.slope, bounds=(low, high)
        )

    def clipped(self, low: float, high: float) -> Self:
        return replace(self, bounds=(max(low, self.bounds[0]), min(high, self.bounds[1])))

    def mode(self, space: Any, count: int) -> Any:
        return self._actions(self._mean(count), space)

    def log_likelihood(self, view: EnvView, p: Floats, edge: float) -> Floats:
        offset, slope, limits = self._p_map(view)

        def log_mass(limit: float, above: bool) -> Floats:
            draw = (limit - offset) / slope
            return self._log_mass_beyond(draw, len(p), above == (slope > 0))[:, 0]

        low, high = to_ends(limits, edge)
        for limit, above in (low, False), (high, True):
            if 0 < limit < 1 and log_mass(limit, above).max() > math.log(NEGLIGIBLE_MASS):
                raise NoLikelihood(limit)
        with np.errstate(divide="ignore", invalid="ignore"):
            density = self._log_density((p[:, None] - offset) / slope)[:, 0] - math.log(abs(slope))
            ends = [log_mass(edge, False), log_mass(1 - edge, True)]
        likelihood = np.select([p == 0, p == 1], ends, density)
        return np.where((p < low) | (p > high) | np.isnan(likelihood), -np.inf, likelihood)

    def _actions(self, draws: Floats, space: Any) -> Floats:
        return (self.offset + self.slope * draws).clip(*within_space(self.bounds, space))

    def _p_map(self, view: EnvView) -> tuple[float, float, Floats]:
        return p_map(view, self.offset, self.slope, *within_space(self.bounds, view.action_space))


def within_space(bounds: tuple[float, float], space: Any) -> tuple[float, float]:
    """Return the part of the bounds that lies in the action space."""
    if not (isinstance(space, gym.spaces.Box) and space.shape == (1,)):
        raise ValueError("a policy with a density needs continuous actions, not action_levels")
    low, high = np.clip(bounds, float(space.low[0]), float(space.high[0])).tolist()
    return low, high


def p_map(view: EnvView, offset: float, slope: float, *bounds: Any) -> tuple[float, float, Floats]:
    """Turn the map from draws to actions into that in p = clip(offset + slope·draw, *limits)."""
    p_offset, p_slope = view.action_line
    limits = np.sort(p_offset + p_slope * np.array(bounds), axis=0).clip(0, 1)
    return p_offset + p_slope * offset, p_slope * slope, limits


def nodes_between(
    first: Floats,
    last: Floats,
    p_at: Callable[[Floats], Floats],
    x: Ints,
    for_density: float,
    fineness: float,
) -> tuple[Floats, Floats]:
    """Return each state's nodes, which resolve the density and Binomial(x, p), and weights."""
    width = last - first
    for_binomial = nodes_for_binomial(x, p_at(first + width * legendre(32)[0]))
    nodes, weights = quadrature(math.hypot(for_binomial, for_density), fineness)
    return first + width * nodes, weights


def shares_with_ends(log_density: Floats, weights: Floats, below: Floats, above: Floats) -> Floats:
    """Return the masses of the low end, of the nodes and of the high end, which sum to 1."""
    inside = weights * np.exp(log_density - log_density.max(axis=1, keepdims=True))
    inside *= (1 - below - above).clip(0) / inside.sum(axis=1, keepdims=True)
    return np.hstack([below, inside, above])


def normal_density(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
