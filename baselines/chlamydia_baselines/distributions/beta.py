"""Beta-distributed actions, which may be stretched and clipped."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from chlamydia_baselines.distributions.base import Arrays, column, log
from chlamydia_baselines.distributions.continuous import Stretched, nodes_between, shares_with_ends
from chlamydia_baselines.distributions.quadrature import legendre
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.exact.backup.expectations import Integrals
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, Ints

_LOGIT_END = 37.0  # beyond it a draw is 0 or 1 in float64
_LOG_TAIL = 36.0  # the density of the logit is followed until it has fallen by this
_MOST_RESOLVED = 1e16  # of the smaller concentration
_MOST_IN_A_RATIO = 1e150
_SERIES_FROM = 100.0
_NODES_FOR_PEAK = 40
_NODES_PER_LOGIT = 4


@dataclass(frozen=True)
class Beta(Stretched):
    """Draws from Beta(alpha, beta).

    Where the draw is p itself, the backup is exact. Otherwise the draw is integrated over its
    logit, where the density is smooth even if it is infinite at an end.
    """

    alpha: ArrayLike
    beta: ArrayLike

    PER_STATE = ("alpha", "beta")

    def parameters(self, space: Any, count: int) -> Floats:
        return np.hstack(self._columns(count))

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        return self._actions(rng.beta(*self._columns(count)), space).astype(space.dtype)

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        alpha, beta = self._columns(len(x))
        offset, slope, limits = self._p_map(view)
        range_of_p = sorted(np.round([offset, offset + slope], 12))
        if tuple(limits) == (0, 1) and range_of_p == [0, 1]:
            shape = (alpha, beta) if slope > 0 else (beta, alpha)
            density = np.stack([*shape, np.ones_like(alpha)], axis=-1)
            return Mixture(np.zeros((len(x), 1)), np.zeros((len(x), 1)), beta=density)
        alpha, beta = self._tempered(len(x))

        def p_at(logit: Floats) -> Floats:
            return (offset + slope * special.expit(logit)).clip(*limits)

        first, last = self._smooth_range(view, len(x))
        for_density = _NODES_FOR_PEAK + _NODES_PER_LOGIT * float((last - first).max())
        logits, weights = nodes_between(first, last, p_at, x, for_density, fineness)
        ends = _end_masses(alpha, beta, first, last)
        share = shares_with_ends(_logit_log_density(alpha, beta, logits), weights, *ends)
        return Mixture(p_at(np.hstack([first, logits, last])), share, is_estimate=True)

    def derivatives(self, view: EnvView, x: Ints, mixture: Mixture, of_q: Integrals) -> Arrays:
        if len(mixture.beta):
            by_first, by_second = of_q.betas[:, :, 1], of_q.betas[:, :, 2]
            return (by_first, by_second) if self._p_map(view)[1] > 0 else (by_second, by_first)
        shape = np.array(self._resolved(len(x)))
        first, last = self._smooth_range(view, len(x))
        logits = first + (last - first) * legendre(mixture.p.shape[1] - 2)[0]
        advantage = of_q.points - of_q.mean(mixture)[:, None]
        derivatives = []
        total = shape.sum(axis=0)
        for k, sign in enumerate([1, -1]):  # α weighs the log of the draw, and β that of 1 − draw
            mean_log = (
                -np.log1p(shape[1 - k] / shape[k]) + _digamma_rest(shape[k]) - _digamma_rest(total)
            )
            inside = mixture.share[:, 1:-1] * (special.log_expit(sign * logits) - mean_log)
            # The incomplete beta function has no derivative in closed form.
            step = np.zeros_like(shape)
            step[k] = 1e-4 * shape[k] / np.sqrt(1 + shape.min(axis=0))
            shifted = shape + step, shape - step
            more, less = (np.array(_end_masses(a, b, first, last)) for a, b in shifted)
            below, above = (more - less) / (shifted[0][k] - shifted[1][k])
            terms = np.hstack([below, inside, above]) * advantage
            derivatives.append(terms.sum(axis=1, keepdims=True))
        return tuple(derivatives)

    def smooth_density(self, count: int) -> tuple[Floats, Callable[[Floats], Floats]]:
        alpha, beta = self._resolved(count)
        first, last = _logit_range(alpha, beta)
        peak = np.log(alpha / beta)
        near = np.linspace(0, 1, 9) ** 3
        points = np.hstack([peak + (first - peak) * near, peak + (last - peak) * near])
        return points, lambda t: _logit_log_density(alpha, beta, t) + _log_peak(alpha, beta)

    def _entropy(self, count: int) -> Floats:
        """Return the usual formula, without the terms of Stirling's series that cancel."""
        alpha, beta = (one[:, 0] for one in self._columns(count, _MOST_IN_A_RATIO))
        total = alpha + beta
        entropy = np.log(alpha / total) + np.log(beta / total) - _log_peak(alpha, beta)
        entropy -= (alpha - 1) * _digamma_rest(alpha) + (beta - 1) * _digamma_rest(beta)
        return entropy + (total - 2) * _digamma_rest(total) + math.log(abs(self.slope))

    def _log_density(self, draws: Floats) -> Floats:
        alpha, beta = self._resolved(len(draws))
        of_logit = _logit_log_density(alpha, beta, special.logit(draws)) + _log_peak(alpha, beta)
        return np.where((draws > 0) & (draws < 1), of_logit - np.log(draws * (1 - draws)), -np.inf)

    def _log_mass_beyond(self, draws: Any, count: int, above: bool) -> Floats:
        alpha, beta = self._resolved(count)
        logit = special.logit(np.clip(draws, 0, 1))
        return log(_mass_below(beta, alpha, -logit) if above else _mass_below(alpha, beta, logit))

    def _mean(self, count: int) -> Floats:
        alpha, beta = self._columns(count)
        return alpha / (alpha + beta)

    def _smooth_range(self, view: EnvView, count: int) -> tuple[Floats, Floats]:
        """Return the logits between which p is not clipped and the density is not negligible."""
        offset, slope, limits = self._p_map(view)
        unclipped = special.logit(np.sort((limits - offset) / slope).clip(0, 1))
        low, high = unclipped.clip(-_LOGIT_END, _LOGIT_END)
        first, last = _logit_range(*self._tempered(count))
        return first.clip(low, high), last.clip(low, high)

    def _tempered(self, count: int) -> tuple[Floats, Floats]:
        """Return concentrations with the same mean, and no narrower than a quadrature resolves."""
        alpha, beta = self._columns(count, _MOST_IN_A_RATIO)
        excess = np.maximum(np.minimum(alpha, beta) / _MOST_RESOLVED, 1)
        return alpha / excess, beta / excess

    def _resolved(self, count: int) -> tuple[Floats, Floats]:
        """Return the concentrations, if float64 can give their density."""
        alpha, beta = self._columns(count, _MOST_IN_A_RATIO)
        if np.minimum(alpha, beta).max() > _MOST_RESOLVED:
            raise ValueError(
                f"a Beta with both concentrations above {_MOST_RESOLVED:g} is too narrow for "
                "float64 to give its density; it can still be scored"
            )
        return alpha, beta

    def _columns(self, count: int, most: float = 1e300) -> tuple[Floats, Floats]:
        alpha = column("concentration", self.alpha, count)
        beta = column("concentration", self.beta, count)
        if min(alpha.min(), beta.min()) <= 0:
            raise ValueError(
                f"a Beta's concentrations must be positive, got {min(alpha.min(), beta.min())}"
            )
        if min(alpha.min(), beta.min()) < 1 / most or max(alpha.max(), beta.max()) > most:
            raise ValueError(f"a Beta's concentrations must lie between {1 / most:g} and {most:g}")
        return alpha, beta


def _logit_log_density(alpha: Floats, beta: Floats, logits: Floats) -> Floats:
    """Return the logit's log density, less its largest value, which is at log(α/β)."""
    peak = np.log(alpha / beta)
    is_near = np.abs(logits - peak) < 1
    step = np.where(is_near, logits - peak, 0)

    def rise(sign: int) -> Floats:  # of log_expit(sign·logit)
        near = -np.log1p(special.expit(-sign * peak) * np.expm1(-sign * step))
        far = special.log_expit(sign * logits) - special.log_expit(sign * peak)
        return np.where(is_near, near, far)

    return alpha * rise(1) + beta * rise(-1)


def _log_peak(alpha: Floats, beta: Floats) -> Floats:
    """Return the logit's largest log density."""
    rests = _stirling_rest(alpha + beta) - _stirling_rest(alpha) - _stirling_rest(beta)
    return rests - np.log(2 * np.pi * (1 / alpha + 1 / beta)) / 2


def _stirling_rest(z: Floats) -> Floats:
    """Return log Γ(z) − (z − ½)·log z + z − ½·log 2π."""
    r = 1 / np.maximum(z, _SERIES_FROM)
    direct = special.gammaln(z) - (z - 0.5) * np.log(z) + z - math.log(2 * math.pi) / 2
    return np.where(z < _SERIES_FROM, direct, r / 12 - r**3 / 360 + r**5 / 1260)


def _digamma_rest(z: Floats) -> Floats:
    """Return ψ(z) − log z."""
    r = 1 / np.maximum(z, _SERIES_FROM)
    series = -r / 2 - r**2 / 12 + r**4 / 120 - r**6 / 252
    return np.where(z < _SERIES_FROM, special.digamma(z) - np.log(z), series)


def _logit_range(alpha: Floats, beta: Floats) -> tuple[Floats, Floats]:
    """Return the logits beyond which the density is negligible.

    The log density is concave, so after one step Newton's method comes in from outside.
    """
    peak = np.log(alpha / beta)
    width = np.sqrt(2 * _LOG_TAIL * (1 / alpha + 1 / beta))
    ends = peak + width * [-1, 1]
    for _ in range(3):
        slope = alpha * special.expit(-ends) - beta * special.expit(ends)
        ends = ends - (_logit_log_density(alpha, beta, ends) + _LOG_TAIL) / slope
    return ends[:, :1], ends[:, 1:]


def _end_masses(alpha: Floats, beta: Floats, first: Floats, last: Floats) -> tuple[Floats, Floats]:
    return _mass_below(alpha, beta, first), _mass_below(beta, alpha, -last)


def _mass_below(alpha: Floats, beta: Floats, logit: Floats) -> Floats:
    """Return the mass below a logit, computed from the nearer end, where draws do not round."""
    near = special.expit(-np.abs(logit))
    return np.where(
        logit <= 0, special.betainc(alpha, beta, near), special.betaincc(beta, alpha, near)
    )
