"""Statistics over seeds, after Agarwal et al. (2021). Scores are exact: only seeds vary.

`scores` is always a list with one array of seeds for each scenario.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from chlamydia_env.support.arrays import Floats

RESAMPLES = 10_000
_TIE = 1e-8  # scores closer than this differ only by the evaluator's error


class Estimate(NamedTuple):
    """A value and its 95% interval, which needs at least two seeds in each scenario."""

    value: float
    low: float | None = None
    high: float | None = None


def _bootstrap(samples: Sequence[Floats], statistic: Callable[..., Any]) -> Estimate:
    value = float(statistic(*samples, axis=-1))
    if min(map(len, samples)) < 2:
        return Estimate(value)
    # SciPy resamples each sample on its own, which is the stratified bootstrap.
    interval = stats.bootstrap(
        samples, statistic, n_resamples=RESAMPLES, method="percentile", batch=500, rng=0
    ).confidence_interval
    return Estimate(value, float(interval.low), float(interval.high))


def mean(scores: Sequence[Floats]) -> Estimate:
    """With scenarios weighted alike."""

    def statistic(*samples: Floats, axis: int) -> Any:
        return np.mean([seeds.mean(axis=axis) for seeds in samples], axis=0)

    return _bootstrap(scores, statistic)


def interquartile_mean(scores: Sequence[Floats]) -> Estimate:
    """The mean of all runs without the best and the worst quarter, rounded down."""

    def statistic(*samples: Floats, axis: int) -> Any:
        return stats.trim_mean(np.concatenate(samples, axis), 0.25, axis=axis)

    return _bootstrap(scores, statistic)


def probability_of_improvement(first: Sequence[Floats], second: Sequence[Floats]) -> Estimate:
    """The chance that a run of `first` beats one of `second` in a random scenario; a tie is ½."""

    def statistic(*samples: Floats, axis: int) -> Any:
        wins = []
        for mine, theirs in zip(samples[: len(first)], samples[len(first) :], strict=True):
            lead = mine[..., :, None] - theirs[..., None, :]
            wins.append(np.where(abs(lead) <= _TIE, 0.5, lead > 0).mean(axis=(-2, -1)))
        return np.mean(wins, axis=0)

    return _bootstrap([*first, *second], statistic)


def improvements(scores: Mapping[str, Mapping[str, Floats]]) -> dict[tuple[str, str], Estimate]:
    """That chance for each two agents, on the scenarios they share. By agent, then scenario."""
    estimates = {}
    for pair in permutations(scores, 2):
        shared = [name for name in scores[pair[0]] if name in scores[pair[1]]]
        if shared:
            first, second = ([scores[agent][name] for name in shared] for agent in pair)
            estimates[pair[0], pair[1]] = probability_of_improvement(first, second)
    return estimates


def performance_profile(scores: Sequence[Floats], thresholds: Floats) -> Floats:
    """The share of runs that score at least each threshold, with scenarios weighted alike."""
    return np.mean([(seeds[:, None] >= thresholds).mean(axis=0) for seeds in scores], axis=0)
