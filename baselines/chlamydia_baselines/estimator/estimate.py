"""From the records of finished episodes to their regrets, and to a mean with its interval."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.estimator import step_log as log
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.exact.backup.expectations import expectations
from chlamydia_baselines.exact.optimum import Optimum
from chlamydia_baselines.solver.reference_optima import reference_optimum
from chlamydia_env.encoding import Encoding
from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.user_warnings import warn

EPISODE = np.dtype(
    [(name, float) for name in ("regret", "optimum", "continuous", "cost", "steps", "member")]
)
_UNSEEN_FACTOR, _UNSEEN_SHARE = 3.0, 0.05
_FEW = 5
_LARGEST_TABULATED = 3000  # the sequences g of all diagonals then take 72 MB


@dataclass(frozen=True)
class RegretEstimate:
    """An estimate without bias, from real episodes. All figures but the cost are in EBs."""

    regret: float
    interval: tuple[float, float]
    """The 95% interval of `regret`."""
    episodes: int
    optimal_return: float
    """From where the episodes started: among the env's action levels, if it has them."""
    continuous_optimal_return: float
    """With any p in [0, 1]."""
    expected_cost: float | None = None
    """The mean sum of an episode's costs, if the env has a cost."""
    cost_interval: tuple[float, float] | None = None
    """Its 95% interval."""

    @property
    def expected_return(self) -> float:
        """`optimal_return` − `regret`, which is far less noisy than the mean of the returns."""
        return self.optimal_return - self.regret

    @property
    def share_of_optimum(self) -> float:
        """The expected return as a share of the continuous optimum."""
        return self.expected_return / self.continuous_optimal_return

    def summary(self) -> dict[str, float]:
        """The scalar figures, ready for JSON."""
        figures = {name: value for name, value in asdict(self).items() if value is not None}
        figures["regret_low"], figures["regret_high"] = figures.pop("interval")
        if self.cost_interval:
            figures["cost_low"], figures["cost_high"] = figures.pop("cost_interval")
        shares = {
            "expected_return": self.expected_return,
            "share_of_optimum": self.share_of_optimum,
        }
        return shares | figures


def episodes_in(records: Floats, problems: Sequence[Encoding]) -> Any:
    """An `EPISODE` for each, in the order in which they ended."""
    if not records.size:
        return np.empty(0, EPISODE)
    is_last = records[log.IS_LAST] > 0
    is_first, sums = np.roll(is_last, 1), np.zeros((4, len(is_last)))
    sums[3] = records[log.COST]
    states, next_states = (records[part].astype(np.int64) for part in (log.STATE, log.NEXT_STATE))
    # Where an episode goes on from. A wrapper may have moved it, and a reset leaves what was paid.
    is_moved = np.append((states[:, 1:] != next_states[:, :-1]).any(axis=0), False)
    is_moved = np.where(is_last, next_states[0] > 0, is_moved)
    used = np.flatnonzero(np.bincount(records[log.PROBLEM].astype(int))).tolist()
    for number in used:
        rows: Any = (
            slice(None) if len(used) == 1 else np.flatnonzero(records[log.PROBLEM] == number)
        )
        problem, (x, y, t), first = problems[number], states[:, rows], is_first[rows]
        best = reference_optimum(problem.model, problem.action_levels)
        t = t * problem.model.timed
        values, actions = best._value(x, y, t), Mixture.certain(records[log.P, rows])
        if not problem.model.timed and problem.model.capacity <= min(
            _LARGEST_TABULATED, len(x) / 10
        ):
            q = expectations(_all_g(best), x + y, x, actions)
        else:
            q = best.backup(x, y, t, actions)
        sums[0, rows] = (values - q).clip(0)
        sums[1:3, rows] = values * first
        if problem.action_levels:
            sums[2, rows] = reference_optimum(problem.model).value(x * first, y * first, t)
        moved = np.flatnonzero(is_moved & (records[log.PROBLEM] == number))
        paid = next_states[1, moved] * (problem.reward == "dense")
        then = np.where(is_last[moved], paid, best.value(*states.take(moved + 1, 1, mode="wrap")))
        sums[0, moved] += best.value(*next_states[:, moved]) - then
    starts, ends = np.flatnonzero(is_first), np.flatnonzero(is_last)
    cells, totals = problems[0].cells, np.add.reduceat(sums, starts, axis=1)
    steps = ends - starts + 1
    members = records[log.HOST, ends] // cells
    clock = records[log.CLOCK, ends]
    if cells > 1:
        keys = members * (records[log.IS_LAST].max() + 1) + records[log.IS_LAST, ends]
        order = keys.argsort(kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        totals = np.add.reduceat(totals[:, order], firsts, axis=1)
        steps, members, clock = np.maximum.reduceat(
            np.array([steps, members, clock])[:, order], firsts, axis=1
        )
    clock = clock - clock.min()
    order = clock.astype(np.min_scalar_type(int(clock.max()))).argsort(kind="stable")
    return np.column_stack([*totals, steps, members]).take(order, axis=0).view(EPISODE)[:, 0]


@lru_cache(maxsize=1)
def _all_g(optimum: Optimum) -> Floats:
    """With these at hand, a batch needs no sorting by diagonal, which would take longer than Q."""
    table = np.zeros((optimum.model.capacity,) * 2)
    for n in range(1, len(table)):
        table[n, : n + 1] = optimum._g_of_diagonal(n, 0)
    return table


def first_of_each_member(episodes: Any, count: int) -> Any:
    """The first episodes to end are the short ones, so each member gives the same number."""
    ordered = episodes[episodes["member"].argsort(kind="stable")]
    places = np.arange(len(ordered)) - ordered["member"].searchsorted(ordered["member"])
    return ordered[places < count]


def estimate_of(episodes: Any, unfinished: int = 0, step_costs: ArrayLike = 0) -> RegretEstimate:
    """`unfinished` episodes were begun beside these. `step_costs` are some that a step can have."""
    if not len(episodes):
        raise ValueError("no episode has finished yet, so there is nothing to estimate from")
    regrets, steps, optimum = episodes["regret"], episodes["steps"], episodes["optimum"].mean()
    mean, count = float(regrets.mean()), len(regrets)
    worst = np.partition(regrets, max(count - _FEW, 0))[-_FEW:]
    if count >= 20 * _FEW and worst.sum() > count * max(mean / 2, 1e-6):
        warn(f"{_FEW} of the {count} episodes hold most of this regret; play more to be sure of it")
    if unfinished > count / 10:
        warn(f"{unfinished} episodes are unfinished, so these {count} are mostly the short ones")

    def interval(sums: Floats, unseen: ArrayLike) -> tuple[float, float]:
        low, high = interval_of(sums, unseen)
        # The unfinished ones are more often long. By renewal theory, leaving them out moves the
        # mean by about half of this.
        missed = 2 * unfinished / count * np.mean((sums - sums.mean()) * steps) / steps.mean()
        return float(low + min(missed, 0)), float(high + max(missed, 0))

    ends = interval(regrets, np.clip(10 / count, _UNSEEN_SHARE, 1) * optimum)
    costs, optima = episodes["cost"], (float(optimum), float(episodes["continuous"].mean()))
    if np.isnan(costs).any():
        return RegretEstimate(mean, ends, count, *optima)
    return RegretEstimate(
        mean, ends, count, *optima, float(costs.mean()), interval(costs, step_costs)
    )


def interval_of(sums: Floats, unseen: ArrayLike) -> tuple[float, float]:
    """95% for the mean of skewed sums, which allows for one unseen episode at each end.

    It is Gaffke's interval: the mean under flat Dirichlet weights, with one more episode. Its sum
    is the least, or the largest, of 0, `unseen`, and a multiple of each sum that was seen. Three
    moments give the quantile.
    """
    from scipy.stats import pearson3  # slow to import

    def quantile(extra: float, q: float) -> float:
        values, n = np.append(sums, extra), len(sums) + 1
        deviations = values - values.mean()
        std = np.sqrt(np.mean(deviations**2) / (n + 1))
        skew = 2 * np.mean((deviations / (std or 1)) ** 3) / ((n + 1) * (n + 2))
        return float(
            np.clip(values.mean() + std * pearson3.ppf(q, skew), values.min(), values.max())
        )

    possible = np.append(_UNSEEN_FACTOR * np.array([0, sums.min(), sums.max()]), unseen)
    return quantile(possible.min(), 0.025), quantile(possible.max(), 0.975)
