"""Beta-distributed actions, which may be stretched and clipped."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from chlamydia_baselines.backup.action_mixture import Mixture
from chlamydia_baselines.backup.value_function import Integrals
from chlamydia_baselines.distributions.base import Arrays, column
from chlamydia_baselines.distributions.continuous import Stretched, nodes_between, shares_with_ends
from chlamydia_baselines.distributions.quadrature import legendre
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, Ints

_LOGIT_END = 37.0  # beyond it a draw is 0 or 1 in float64
_LOG_TAIL = 36.0  # the density of the logit is followed until it has fallen by this
_NODES_FOR_PEAK, _NODES_PER_LOGIT = 40, 4


@dataclass(frozen=True)
class Beta(Stretched):
    """Where the draw is p itself, the backup is exact.

    Otherwise it is integrated over its logit, where the density is smooth even if it is infinite
    at an end.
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
        if (*limits,) == (0, 1) and sorted(np.round([offset, offset + slope], 12)) == [0, 1]:
            shape = (alpha, beta) if slope > 0 else (beta, alpha)
            density = np.stack([*shape, np.ones_like(alpha)], axis=-1)
            return Mixture(np.zeros((len(x), 1)), np.zeros((len(x), 1)), beta=density)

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
        shape, (first, last) = np.array(self._columns(len(x))), self._smooth_range(view, len(x))
        logits = first + (last - first) * legendre(mixture.p.shape[1] - 2)[0]
        advantage = of_q.points - of_q.mean(mixture)[:, None]
        derivatives = []
        for k, sign in enumerate([1, -1]):
            mean_log = special.digamma(shape[k]) - special.digamma(shape.sum(axis=0))
            inside = mixture.share[:, 1:-1] * (special.log_expit(sign * logits) - mean_log)
            # The incomplete beta function has no derivative in closed form.
            step = 1e-5 * shape * np.eye(2)[k, :, None, None]
            shifted = shape + step, shape - step
            more, less = (np.array(_end_masses(a, b, first, last)) for a, b in shifted)
            below, above = (more - less) / (2 * step[k])
            terms = np.hstack([below, inside, above]) * advantage
            derivatives.append(terms.sum(axis=1, keepdims=True))
        return tuple(derivatives)

    def smooth_density(self, count: int) -> tuple[Floats, Callable[[Floats], Floats]]:
        alpha, beta = self._columns(count)
        first, last = _logit_range(alpha, beta)
        peak, near = np.log(alpha / beta), np.linspace(0, 1, 9) ** 3
        points = np.hstack([peak + (first - peak) * near, peak + (last - peak) * near])
        return points, lambda t: _logit_log_density(alpha, beta, t) - special.betaln(alpha, beta)

    def _entropy(self, count: int) -> Floats:
        alpha, beta = (one[:, 0] for one in self._columns(count))
        entropy = special.betaln(alpha, beta) + (alpha + beta - 2) * special.digamma(alpha + beta)
        entropy -= (alpha - 1) * special.digamma(alpha) + (beta - 1) * special.digamma(beta)
        return entropy + math.log(abs(self.slope))

    def _log_density(self, draws: Floats) -> Floats:
        alpha, beta = self._columns(len(draws))
        powers = special.xlogy(alpha - 1, draws) + special.xlog1py(beta - 1, -draws)
        return np.where((draws > 0) & (draws < 1), powers - special.betaln(alpha, beta), -np.inf)

    def _mass_beyond(self, draws: Any, count: int, above: bool) -> Floats:
        tail = special.betaincc if above else special.betainc
        return tail(*self._columns(count), np.clip(draws, 0, 1))

    def _mean(self, count: int) -> Floats:
        alpha, beta = self._columns(count)
        return alpha / (alpha + beta)

    def _smooth_range(self, view: EnvView, count: int) -> tuple[Floats, Floats]:
        offset, slope, limits = self._p_map(view)
        unclipped = special.logit(np.sort((limits - offset) / slope).clip(0, 1))
        low, high = unclipped.clip(-_LOGIT_END, _LOGIT_END)
        first, last = _logit_range(*self._columns(count))
        return first.clip(low, high), last.clip(low, high)

    def _columns(self, count: int) -> tuple[Floats, Floats]:
        alpha, beta = (
            column("concentration", self.alpha, count),
            column("concentration", self.beta, count),
        )
        if min(alpha.min(), beta.min()) <= 0:
            raise ValueError(
                f"a Beta's concentrations must be positive, got {min(alpha.min(), beta.min())}"
            )
        return alpha, beta


def _logit_log_density(alpha: Floats, beta: Floats, logits: Floats) -> Floats:
    """Without its constant. It is concave, with its peak at log(α/β)."""
    return alpha * special.log_expit(logits) + beta * special.log_expit(-logits)


def _logit_range(alpha: Floats, beta: Floats) -> tuple[Floats, Floats]:
    """By Newton's method, which on a concave function comes in from outside after one step."""
    peak, width = np.log(alpha / beta), np.sqrt(2 * _LOG_TAIL * (1 / alpha + 1 / beta))
    level, ends = _logit_log_density(alpha, beta, peak) - _LOG_TAIL, peak + width * [-1, 1]
    for _ in range(3):
        slope = alpha * special.expit(-ends) - beta * special.expit(ends)
        ends = ends - (_logit_log_density(alpha, beta, ends) - level) / slope
    return ends[:, :1], ends[:, 1:]


def _end_masses(alpha: Floats, beta: Floats, first: Floats, last: Floats) -> tuple[Floats, Floats]:
    return _mass_below(alpha, beta, first), _mass_below(beta, alpha, -last)


def _mass_below(alpha: Floats, beta: Floats, logit: Floats) -> Floats:
    """From the nearer end, where the draw does not round."""
    near = special.expit(-np.abs(logit))
    return np.where(
        logit <= 0, special.betainc(alpha, beta, near), special.betaincc(beta, alpha, near)
    )
