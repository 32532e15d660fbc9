"""Statistics over seeds. Scores are exact and tasks are fixed, so only seeds vary.

`scores` is always a list with one array of seeds for each task. The stratified bootstrap is that of
Agarwal et al. (2021). With three seeds its 95% interval covers about 81%, so rankings use the
Welch–Satterthwaite interval: a sum of means has the variance Σ v, where v = s²/n for each of them,
and about (Σ v)² / Σ (v² / (n − 1)) degrees of freedom.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads `stats` when it is first used, which a worker never does

from chlamydia_env.support.arrays import Floats

RESAMPLES = 10_000
# Where one task's variance dominates, three seeds often miss that, and the plain interval covers
# only 92.6%. With this share of the degrees of freedom it covers 94.6 to 97.4%.
_CAUTION = 2 / 3
_TIE = 1e-8  # scores closer than this differ only by the evaluator's error


class Estimate(NamedTuple):
    """A value and its 95% interval, which needs at least two seeds in each scenario."""

    value: float
    low: float | None = None
    high: float | None = None

    def within(self, least: float, most: float) -> "Estimate":
        return Estimate(self.value, *(x and min(max(x, least), most) for x in self[1:]))

    def in_words(self) -> str:
        value, low, high = (f"{self.value if x is None else x:.2f}" for x in self)
        return value if low == high else f"{value} ({low}–{high})"


def _bootstrap(samples: Sequence[Floats], statistic: Callable[..., Any]) -> Estimate:
    value = float(statistic(*samples, axis=-1))
    if min(map(len, samples)) < 2:
        return Estimate(value)
    # SciPy resamples each sample on its own, which is the stratified bootstrap.
    interval = scipy.stats.bootstrap(
        samples, statistic, n_resamples=RESAMPLES, method="percentile", batch=500, rng=0
    ).confidence_interval
    return Estimate(value, float(interval.low), float(interval.high))


def _welch(value: float, samples: Sequence[Floats], weight: float) -> Estimate:
    """For a value that adds or subtracts each sample's mean, times `weight`."""
    sizes = np.array([len(sample) for sample in samples])
    if sizes.min() < 2:
        return Estimate(value)
    variances = weight**2 * np.array([sample.var(ddof=1) for sample in samples]) / sizes
    total = variances.sum()
    if not total:
        return Estimate(value, value, value)
    degrees = max(_CAUTION / ((variances / total) ** 2 / (sizes - 1)).sum(), sizes.min() - 1)
    half_width = float(scipy.stats.t.ppf(0.975, degrees) * np.sqrt(total))
    return Estimate(value, value - half_width, value + half_width)


def mean(scores: Sequence[Floats]) -> Estimate:
    """With tasks weighted alike, and the Welch–Satterthwaite interval."""
    return _welch(float(np.mean([seeds.mean() for seeds in scores])), scores, 1 / len(scores))


def mean_difference(first: Sequence[Floats], second: Sequence[Floats]) -> Estimate:
    """Paired by task, so that the differences between tasks add nothing to the interval."""
    differences = [a.mean() - b.mean() for a, b in zip(first, second, strict=True)]
    return _welch(float(np.mean(differences)), [*first, *second], 1 / len(first))


def bootstrap_mean(scores: Sequence[Floats]) -> Estimate:
    """As `mean`, with the stratified bootstrap's interval."""

    def statistic(*samples: Floats, axis: int) -> Any:
        return np.mean([seeds.mean(axis=axis) for seeds in samples], axis=0)

    return _bootstrap(scores, statistic)


def _mean_of_middle_half(*samples: Floats, axis: int = -1) -> Any:
    """Sorting so few runs is several times as fast as SciPy's `trim_mean`."""
    runs = np.sort(np.concatenate(samples, axis))
    quarter = runs.shape[-1] // 4
    return runs[..., quarter : runs.shape[-1] - quarter].mean(axis=-1)


def interquartile_mean(scores: Sequence[Floats]) -> Estimate:
    """The mean of all runs without the best and the worst quarter, rounded down."""
    return _bootstrap(scores, _mean_of_middle_half)


def interquartile_mean_of_tasks(scores: Sequence[Floats]) -> Estimate:
    """With one seed a task, each counts four times, which trims exactly a quarter as many would."""
    if max(map(len, scores)) > 1:
        return interquartile_mean(scores)
    return Estimate(float(_mean_of_middle_half(np.repeat(np.concatenate(scores), 4))))


def _share_of_wins(*samples: Floats, axis: int = -1) -> Any:
    """Of the first half of the samples against the second half."""
    wins, tasks = [], len(samples) // 2
    for mine, theirs in zip(samples[:tasks], samples[tasks:], strict=True):
        lead = mine[..., :, None] - theirs[..., None, :]
        wins.append(np.where(abs(lead) <= _TIE, 0.5, lead > 0).mean(axis=(-2, -1)))
    return np.mean(wins, axis=0)


def probability_of_improvement(first: Sequence[Floats], second: Sequence[Floats]) -> Estimate:
    """The chance that a run of `first` beats one of `second` on a random task; a tie is ½."""
    return _bootstrap([*first, *second], _share_of_wins)


def wilson_improvement(first: Sequence[Floats], second: Sequence[Floats]) -> Estimate:
    """The same chance, with an interval that covers whatever the distributions are.

    Comparing all pairs of runs varies no more than comparing separate pairs would (van Dantzig,
    1951), and those are binomial trials. So this is Wilson's interval for that many trials.
    """
    share = float(_share_of_wins(*first, *second))
    trials = len(first) * min(map(len, [*first, *second]))
    width = scipy.stats.norm.ppf(0.975) ** 2 / trials
    spread = np.sqrt(width * share * (1 - share) + width**2 / 4)
    ends = (share + width / 2 + np.array([-spread, spread])) / (1 + width)
    return Estimate(share, *ends.clip(0, 1).tolist())


def improvements(
    scores: Mapping[str, Mapping[str, Floats]],
    estimate: Callable[..., Estimate] = probability_of_improvement,
) -> dict[tuple[str, str], Estimate]:
    """That chance for each two agents, on the tasks that they share. By agent, then task."""
    estimates = {}
    for pair in permutations(scores, 2):
        shared = [name for name in scores[pair[0]] if name in scores[pair[1]]]
        if shared:
            first, second = ([scores[agent][name] for name in shared] for agent in pair)
            estimates[pair[0], pair[1]] = estimate(first, second)
    return estimates


def performance_profile(scores: Sequence[Floats], thresholds: Floats) -> Floats:
    """The share of runs that score at least each threshold, with scenarios weighted alike."""
    return np.mean([(seeds[:, None] >= thresholds).mean(axis=0) for seeds in scores], axis=0)
