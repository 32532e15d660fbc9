"""Checking log-probabilities, which have no noise and so are compared row by row."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chlamydia_baselines.checks import causes
from chlamydia_baselines.checks.report import Verdict
from chlamydia_baselines.distributions.base import Distribution, to_ends
from chlamydia_baselines.distributions.discrete import Categorical
from chlamydia_baselines.distributions.gaussian import Gaussian
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats

_TOLERANCE = 0.01
_STRAY_SHARE = 0.002
_EDGE = 1e-3  # nearer to an end, float32 and libraries' guards decide a density
_LEAST_CLIPPED = 20


def check_log_probs(
    given: Floats, drawn: Distribution, view: EnvView, actions: np.ndarray, p: Floats
) -> Verdict:
    """Compare them with the policy's own, for the action as it is, on [0, 1] or on [−1, 1]."""
    is_known = ~np.isnan(given)
    in_p = drawn.log_likelihood(view, to_ends(p, 1e-6), 1e-6)
    if isinstance(drawn, Categorical) or view.is_discrete:
        return _verdict((given - in_p)[is_known], [0.0])

    space: Any = view.action_space
    low, high = float(space.low[0]), float(space.high[0])
    actions = actions.ravel().astype(float)
    offsets = np.log([1, high - low, (high - low) / 2]).tolist()
    is_inside = is_known & (np.minimum(p, 1 - p) > _EDGE)
    errors = (given - in_p - np.log(abs(view.action_line[1])))[is_inside]
    verdict = _verdict(errors, offsets)
    if not isinstance(drawn, Gaussian):
        return verdict
    if drawn.squashed:
        bent = (2 * actions[is_inside] - low - high) / (high - low)
        return verdict if verdict.is_right else _with_tanh_bug(verdict, errors, bent, offsets)
    if not verdict.is_right:
        return verdict

    # A clipped Gaussian's draws beyond the ends have densities too.
    mean, std = drawn.parameters(space, len(p)).T

    def errors_at(draws: Floats) -> Floats:
        return given + ((draws - mean) / std) ** 2 / 2 + np.log(std * np.sqrt(2 * np.pi))

    is_beyond = is_known & ((actions <= low) | (actions >= high))
    at_the_bound = errors_at(actions.clip(low, high))[is_beyond] - np.median(errors)
    if is_beyond.sum() >= _LEAST_CLIPPED and np.mean(np.abs(at_the_bound) < _TOLERANCE / 10) > 0.9:
        finding = f"wrong in the {is_beyond.sum()} rows whose action was clipped"
        return Verdict(finding, False, [causes.CLIPPED])
    is_the_mass_of_an_end = np.abs(given - in_p) < _TOLERANCE
    is_a_draw = is_known & (actions != low) & (actions != high) & ~is_the_mass_of_an_end
    return _verdict(errors_at(actions)[is_inside | is_a_draw], offsets)


def _with_tanh_bug(
    verdict: Verdict, errors: Floats, bent: Floats, offsets: Sequence[float]
) -> Verdict:
    """Return the verdict with the wrong tanh correction that reproduces the errors, if one does."""
    correction = np.log1p(-(bent**2))
    for times, words in (1, "missing"), (2, "added and not subtracted"):
        if _verdict(errors - times * correction, offsets).is_right:
            return verdict._replace(causes=[causes.TANH.format(words)])
    return verdict


def _verdict(errors: Floats, offsets: Sequence[float]) -> Verdict:
    if not len(errors):
        raise ValueError("no row has an action whose log-probability can be compared")
    wrong = 1 - max(np.mean(np.abs(errors - offset) < _TOLERANCE) for offset in offsets)
    if wrong <= _STRAY_SHARE:
        return Verdict(f"right to within {_TOLERANCE}", True, [])
    finding = f"errors in {wrong:.1%} of the rows, with a median of {np.median(errors):+.3g}"
    return Verdict(finding, False, [])
