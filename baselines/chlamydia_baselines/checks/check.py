"""From a user's arrays to a report on each of their estimates."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from chlamydia_baselines.checks import causes
from chlamydia_baselines.checks.log_probs import check_log_probs
from chlamydia_baselines.checks.report import CheckReport
from chlamydia_baselines.checks.rollout import LEAST_ROWS, Rollout
from chlamydia_baselines.checks.targets import Expected, TargetCheck
from chlamydia_baselines.distributions.base import Distribution, NoLikelihood, to_ends
from chlamydia_baselines.distributions.discrete import Certain
from chlamydia_baselines.errors import NotExact
from chlamydia_baselines.exact.backup.rewards import Rewards
from chlamydia_baselines.exact.policy_values import PolicyValues, ending_chances, population_limits
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_env.support.arrays import Floats, Ints

TARGETS = ("advantages", "value_targets", "q_targets")
_IMPOSSIBLE = -60.0  # a log-likelihood: over ten standard deviations out


def check_rows(
    truth: Any,
    checked: CheckedPolicy,
    states: Ints,
    actions: Any,
    steps: int,
    given: dict[str, Floats],
) -> CheckReport:
    """The rows are those of one env after another, each with so many steps."""
    view, is_live = checked.view, states[0] > 0
    if is_live.sum() < LEAST_ROWS:
        raise ValueError(
            f"{is_live.sum()} rows are too few to say anything; pass {LEAST_ROWS} or more"
        )
    for name in given.keys() & {"terminated", "truncated"}:
        if not np.isin(np.nan_to_num(given[name]), (0, 1)).all():
            raise ValueError(f"{name} must be 0 or 1 in each row, as the env gave it")
    (x, y, t), p = states, np.zeros(len(is_live))
    p[is_live] = view.probabilities(actions[is_live], int(is_live.sum()))
    drawn, findings, found = checked.distribution(*states[:, is_live]), {}, list[str]()
    if given.keys() & {"advantages", "value_targets", "log_probs"}:
        _require_possible(drawn, checked, states[:, is_live], p[is_live])
    if "log_probs" in given:
        own = given["log_probs"][is_live], drawn, view, actions[is_live], p[is_live]
        findings["log_probs"], found = check_log_probs(*own)
    has_wrong_log_probs = bool(found)
    if not given.keys() & {*TARGETS}:
        return CheckReport(found, findings)

    values, bonus = truth.value(x, y, t), np.zeros(len(x))
    rollout = Rollout(states, p, steps, values, truth.q(x, y, p, t), given.get("truncated", 0) != 0)
    if not rollout.is_ordered:
        if steps < len(x) and steps > 1:
            raise ValueError(
                "these rows are not in time order; pass (steps, envs, ...), or flat arrays"
            )
        rollout.dependence = _dependence(states, p, given.keys() & {*TARGETS} != {"q_targets"})
    if "advantages" in given:  # a masked row after a truncation looks like any other, but for its 0
        is_masked = (given["advantages"] == 0) & ~np.isclose(rollout.q, values)
        rollout.is_live &= ~is_masked | (2 * is_masked.sum() > is_live.sum())
    if truth.entropy:
        bonus[is_live] = truth.entropy * drawn.entropy(view.action_space, int(is_live.sum()))
    check = TargetCheck(rollout, _expected(truth, checked, states, p), given, bonus)
    critic = np.where(is_live, values, truth._after_the_end(y))
    for name in (name for name in TARGETS if name in given):
        findings[name], own_causes = check.verdict(name, given[name])
        is_masked = rollout.is_live | np.isnan(given[name]) | (given[name] == 0)
        is_masked |= np.isclose(given[name], critic, 1e-4) & (name == "value_targets")
        if not is_masked.all() and causes.NORMALISED not in own_causes:
            findings[name] += f"; {(~is_masked).sum()} rows after an episode's end have estimates"
            own_causes.append(causes.AUTORESET)
        found += own_causes
    # A wrong log π explains a wrong entropy term.
    explained = (causes.UNKNOWN[:12], *[causes.ENTROPY[:12]] * has_wrong_log_probs)
    named = [cause for cause in found if not cause.startswith(explained)]
    return CheckReport(list(dict.fromkeys(named or found)), findings)


def _require_possible(drawn: Distribution, checked: CheckedPolicy, states: Ints, p: Floats) -> None:
    view, is_impossible = checked.view, np.zeros(len(p), bool)
    if isinstance(drawn, Certain):
        is_impossible = np.abs(view.probabilities(drawn.actions, len(p)) - p) > 1e-3
    else:
        with suppress(NoLikelihood, NotExact):
            is_impossible = drawn.log_likelihood(view, to_ends(p, 1e-6), 1e-6) < _IMPOSSIBLE
    for row in np.flatnonzero(is_impossible)[:1]:
        raise ValueError(
            f"the policy could not have taken {is_impossible.sum()} of these actions, such as "
            f"p = {p[row]:.3g} at {(*states[:2, row].tolist(),)}; pass the actions as the env took "
            "them, and give true_values this policy, with deterministic=False if it samples"
        )


def _dependence(states: Ints, p: Floats, has_returns: bool) -> float:
    """A replay batch may hold a transition twice, and returns share the noise of their episode."""
    at_start = p[(states[0] == 1) & (p > 0) & (p < 1)]
    counts = np.unique(at_start, return_counts=True)[1]
    repeats = counts @ counts / counts.sum() if len(counts) > 100 else 2.0
    return repeats * (2 * len(p) / max((states[0] == 1).sum(), 1) if has_returns else 1)


def _expected(truth: Any, checked: CheckedPolicy, states: Ints, p: Floats) -> Expected:
    (x, y, t), view = states, checked.view
    ebs = np.arange(max(population_limits(view.model)), dtype=float)

    def one_step(rewards: Rewards, later: Callable[..., Floats] | None = None) -> Floats:
        values = PolicyValues(view.model, checked.choose, rewards)
        if later:
            values.store_all(later)
        return values.q(x, y, p, t)

    def entropy(x: Ints, y: Ints, generation: int) -> Floats:
        return checked.distribution(x, y, generation).entropy(view.action_space, len(x))

    next_entropy = cache(lambda: one_step(Rewards(0 * ebs, 0 * ebs, truth.gamma), entropy))
    return Expected(
        reward=one_step(truth._rewards_at(0)),
        ending=ending_chances(view.model, x, y, p, t),
        next_entropy=next_entropy if truth.entropy else None,
        gamma=truth.gamma,
        entropy=truth.entropy,
        start_value=float(truth.value(1, 0)),
    )
