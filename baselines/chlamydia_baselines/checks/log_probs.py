"""Checking log-probabilities, which have no noise and so are compared row by row."""

from typing import Any

import numpy as np

from chlamydia_baselines.checks import causes
from chlamydia_baselines.distributions.base import Distribution, to_ends
from chlamydia_baselines.distributions.discrete import Categorical
from chlamydia_baselines.distributions.gaussian import Gaussian
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats

_TOLERANCE, _EDGE = 0.01, 1e-3  # nearer to an end, float32 and libraries' guards decide a density


def check_log_probs(
    given: Floats, drawn: Distribution, view: EnvView, actions: Any, p: Floats
) -> tuple[str, list[str]]:
    """A finding and its causes. They may be for the action, or for it on [−1, 1] or on [0, 1]."""
    space: Any = view.action_space
    right = drawn.log_likelihood(view, to_ends(p, 1e-6), 1e-6)
    is_known = ~np.isnan(given)
    if isinstance(drawn, Categorical) or view.is_discrete:
        return _verdict((given - right)[is_known], [0.0])
    low, high, actions = float(space.low[0]), float(space.high[0]), actions.ravel().astype(float)
    right += np.log(abs(view.action_line[1]))
    offsets = np.log([1, high - low, (high - low) / 2])
    inside = is_known & (np.minimum(p, 1 - p) > _EDGE)
    errors = (given - right)[inside]
    finding, found = _verdict(errors, offsets)
    if not isinstance(drawn, Gaussian):
        return finding, found
    if drawn.squashed:
        correction = np.log1p(-(((2 * actions[inside] - low - high) / (high - low)) ** 2))
        for times, words in (1, "missing"), (2, "added and not subtracted"):
            if found and not _verdict(errors - times * correction, offsets)[1]:
                return finding, [causes.TANH.format(words)]
        return finding, found

    mean, std = drawn.parameters(space, len(p)).T
    offset = np.median(errors) if len(errors) and not found else 0.0

    def errors_at(draws: Floats) -> Floats:
        return given + ((draws - mean) / std) ** 2 / 2 + np.log(std * np.sqrt(2 * np.pi)) - offset

    beyond = is_known & ((actions <= low) | (actions >= high))
    is_of_the_bound = np.abs(errors_at(actions.clip(low, high))[beyond]) < _TOLERANCE / 10
    if not found and beyond.sum() >= 20 and is_of_the_bound.mean() > 0.9:
        return f"wrong in the {beyond.sum()} rows whose action was clipped", [causes.CLIPPED]
    is_a_mass = np.abs(given - right + np.log(abs(view.action_line[1]))) < _TOLERANCE
    unclipped = is_known & (actions != low) & (actions != high) & ~is_a_mass
    return _verdict(errors_at(actions)[unclipped] + offset, offsets)


def _verdict(errors: Floats, offsets: Any) -> tuple[str, list[str]]:
    if not len(errors):
        raise ValueError("no row has an action whose log-probability can be compared")
    wrong = min(np.mean(~(np.abs(errors - offset) < _TOLERANCE)) for offset in offsets)
    if wrong <= 0.002:
        return f"right to within {_TOLERANCE}", []
    finding = f"errors in {wrong:.1%} of the rows, with a median of {np.median(errors):+.3g}"
    return finding, [causes.UNKNOWN.format("log_probs", finding)]
