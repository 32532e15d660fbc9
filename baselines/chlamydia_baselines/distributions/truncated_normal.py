"""Normal actions that are drawn within a range, and not clipped to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from chlamydia_baselines.distributions.base import column, log
from chlamydia_baselines.distributions.continuous import Stretched, nodes_between, shares_with_ends
from chlamydia_baselines.distributions.quadrature import can_share_nodes, legendre
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, Ints

_LOG_TAIL = 36.0  # the density is followed until it has fallen by this
_NODES_FOR_NORMAL = 36
_NODES_A_SIDE = 24
_BISECTIONS = 40
_HUGE = 1e300
_LEAST_SHARED_MASS = 1e-3  # with less of the normal in the range, shared nodes would round too much
_SCIPY_SIGMAS = 1e3  # SciPy's quantiles round in a range that is farther out, or 1/this as narrow


class _Part(NamedTuple):
    """A normal density within a range, measured from its peak there.

    The range may be far out in a tail, or a tiny share of a standard deviation. From the peak,
    nothing cancels in either case.
    """

    peak: Floats
    scale: Floats
    distance: Floats  # of the peak from the normal's centre, in standard deviations
    first: Floats  # these two are from the peak, and hold all but a negligible mass between them
    last: Floats

    @classmethod
    def of(cls, loc: Floats, scale: Floats, low: Any, high: Any) -> "_Part":
        peak = np.clip(loc, low, high)
        with np.errstate(over="ignore"):
            distance = ((peak - loc) / scale).clip(-_HUGE, _HUGE)
        half = np.abs(distance) / 2
        reach = scale * (_LOG_TAIL / (half + np.hypot(half, (_LOG_TAIL / 2) ** 0.5)))
        first, last = np.maximum(low - peak, -reach), np.minimum(high - peak, reach)
        return cls(peak, scale, distance, first, last)

    def log_height(self, step: Floats) -> Floats:
        """Return the log of the density at peak + step, less its log at the peak."""
        with np.errstate(over="ignore"):
            z = (step / self.scale).clip(-_HUGE, _HUGE)
            return -z * (z / 2 + self.distance)

    def integral(self, of: Callable[[Floats], Any] = lambda step: 1.0) -> Floats:
        """Return the integral over the steps of a function of the step, times the height."""
        nodes, weights = legendre(_NODES_A_SIDE)
        total = np.zeros(self.peak.shape)
        for end in self.first, self.last:
            if end.any():
                terms = np.exp(self.log_height(end * nodes)) * of(end * nodes)
                total += np.abs(end) * (terms @ weights[:, None])
        return total


@dataclass(frozen=True)
class TruncatedNormal(Stretched):
    """A normal distribution with this `loc` and `scale`, which is then cut to [low, high]."""

    loc: ArrayLike
    scale: ArrayLike
    low: float
    high: float

    PER_STATE = ("loc", "scale")

    def parameters(self, space: Any, count: int) -> Floats:
        return np.hstack(self._columns(count))

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        from scipy.stats import truncnorm

        loc, scale = self._columns(count)
        uniform = rng.random((count, 1))
        part = self._part(count)
        width = (part.last - part.first) / scale
        if np.abs(part.distance).max() < _SCIPY_SIGMAS and width.min() > 1 / _SCIPY_SIGMAS:
            low, high = (self.low - loc) / scale, (self.high - loc) / scale
            draws = truncnorm.ppf(uniform, low, high, loc, scale)
        else:
            draws = part.peak + (part.first + part.last) / 2
            step = (part.last - part.first) / 4
            for _ in range(_BISECTIONS):
                is_low = self._log_mass_beyond(draws, count, above=False) < log(uniform)
                draws += np.where(is_low, step, -step)
                step /= 2
        return self._actions(draws, space).astype(space.dtype)

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        loc, scale = self._columns(len(x))
        part = self._part(len(x))
        offset, slope, limits = self._p_map(view)
        ends = np.sort((limits - offset) / slope)
        below = np.exp(self._log_mass_beyond(ends[0], len(x), above=False))
        above = np.exp(self._log_mass_beyond(ends[1], len(x), above=True))
        with np.errstate(over="ignore"):
            mass = ndtr((self.high - loc) / scale) - ndtr((self.low - loc) / scale)
        spread = abs(slope) * scale
        covers_all = tuple(limits) == (0, 1) and self.low <= ends[0] and ends[1] <= self.high
        if covers_all and mass.min() > _LEAST_SHARED_MASS and can_share_nodes(view, spread.min()):
            gaussian = np.stack([offset + slope * loc, spread, 1 / mass], axis=-1)
            atoms = np.hstack([below, above] if slope > 0 else [above, below])
            return Mixture(np.tile([0.0, 1.0], (len(x), 1)), atoms, gaussian)

        def p_at(step: Floats) -> Floats:
            return (offset + slope * (part.peak + step)).clip(*limits)

        first, last = ((end - part.peak).clip(part.first, part.last) for end in ends)
        steps, weights = nodes_between(first, last, p_at, x, _NODES_FOR_NORMAL, fineness)
        share = shares_with_ends(part.log_height(steps), weights, below, above)
        return Mixture(p_at(np.hstack([first, steps, last])), share, is_estimate=True)

    def smooth_density(self, count: int) -> tuple[Floats, Callable[[Floats], Floats]]:
        peak, _, _, first, last = self._part(count)
        return peak + first + (last - first) * np.linspace(0, 1, 9), self._log_density

    def _entropy(self, count: int) -> Floats:
        part = self._part(count)
        mass = part.integral()
        return (np.log(abs(self.slope) * mass) - part.integral(part.log_height) / mass)[:, 0]

    def _log_density(self, draws: Floats) -> Floats:
        part = self._part(len(draws))
        inside = part.log_height(draws - part.peak) - np.log(part.integral())
        return np.where((draws >= self.low) & (draws <= self.high), inside, -np.inf)

    def _log_mass_beyond(self, draws: Any, count: int, above: bool) -> Floats:
        cut = np.clip(draws, self.low, self.high)
        if np.all(cut == (self.high if above else self.low)):
            return np.full((count, 1), -np.inf)
        whole = self._part(count)
        low, high = (cut, self.high) if above else (self.low, cut)
        tail = _Part.of(*self._columns(count), low, high)
        return whole.log_height(tail.peak - whole.peak) + log(tail.integral() / whole.integral())

    def _mean(self, count: int) -> Floats:
        part = self._part(count)
        width = part.last - part.first
        return part.peak + width * (part.integral(lambda step: step / width) / part.integral())

    def _part(self, count: int) -> _Part:
        part = _Part.of(*self._columns(count), self.low, self.high)
        width = part.last - part.first
        if not (width > 1 / _HUGE).all() or width.max() > _HUGE:
            raise ValueError("this truncated normal is narrower or wider than float64 can describe")
        return part

    def _columns(self, count: int) -> tuple[Floats, Floats]:
        loc, scale = column("mean", self.loc, count), column("std", self.scale, count)
        if scale.min() <= 0 or not self.low < self.high:
            raise ValueError("a truncated normal needs a positive std, and low below high")
        return loc, scale
