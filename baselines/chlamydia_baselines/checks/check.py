"""From a user's arrays to a report on each of their estimates."""

from contextlib import suppress

import numpy as np

from chlamydia_baselines.checks import causes
from chlamydia_baselines.checks.bias import require_enough_rows
from chlamydia_baselines.checks.log_probs import check_log_probs
from chlamydia_baselines.checks.oracle import Oracle
from chlamydia_baselines.checks.report import CheckReport, Verdict
from chlamydia_baselines.checks.rollout import Rollout
from chlamydia_baselines.checks.targets import TargetCheck
from chlamydia_baselines.distributions.base import Distribution, to_ends
from chlamydia_baselines.distributions.discrete import Certain
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, Ints

_TARGETS = ("advantages", "value_targets", "q_targets")
_IMPOSSIBLE = -60.0  # a log-likelihood: over ten standard deviations out


def check_rows(
    oracle: Oracle, states: Ints, actions: np.ndarray, steps: int, given: dict[str, Floats]
) -> CheckReport:
    """Check the given columns, which hold so many steps of one env after another."""
    view, is_live = oracle.policy.view, states[0] > 0
    require_enough_rows(int(is_live.sum()))
    for name in given.keys() & {"terminated", "truncated"}:
        if not np.isin(np.nan_to_num(given[name]), (0, 1)).all():
            raise ValueError(f"{name} must be 0 or 1 in each row, as the env gave it")
    live_states, live_actions = states[:, is_live], actions[is_live]
    p = np.zeros(len(is_live))
    p[is_live] = view.probabilities(live_actions, len(live_actions))

    verdicts: dict[str, Verdict] = {}
    if given.keys() & {"advantages", "value_targets", "log_probs"}:
        drawn = oracle.distribution(live_states)
        _require_possible(drawn, view, live_states, p[is_live])
        if "log_probs" in given:
            log_probs = given["log_probs"][is_live]
            verdicts["log_probs"] = check_log_probs(
                log_probs, drawn, view, live_actions, p[is_live]
            )
    names = [name for name in _TARGETS if name in given]
    if names:
        _require_several_states(live_states)
        rollout = Rollout(states, p, steps, given.get("terminated"), given.get("truncated"))
        check = TargetCheck(oracle, rollout, given)
        for name in names:
            verdicts[name] = check.verdict(name, given[name])
    findings = {name: verdict.finding for name, verdict in verdicts.items()}
    return CheckReport(_causes(verdicts), findings)


def _causes(verdicts: dict[str, Verdict]) -> list[str]:
    """Return each named cause once, or if there is none, a sentence on each wrong quantity."""
    named = [cause for verdict in verdicts.values() for cause in verdict.causes]
    if named:
        return list(dict.fromkeys(named))
    return [
        causes.UNKNOWN.format(name, verdict.finding) + causes.PRECONDITIONS.get(name, "")
        for name, verdict in verdicts.items()
        if not verdict.is_right
    ]


def _require_several_states(states: Ints) -> None:
    if (states == states[:, :1]).all():
        raise ValueError(
            f"all rows are in one state, ({states[0, 0]}, {states[1, 0]}), so they cannot show "
            "whether targets are right; pass each step's own observation, from a policy that "
            "divides often enough to have episodes of several steps"
        )


def _require_possible(drawn: Distribution, view: EnvView, states: Ints, p: Floats) -> None:
    is_impossible = np.zeros(len(p), bool)
    if isinstance(drawn, Certain):
        is_impossible = np.abs(view.probabilities(drawn.actions, len(p)) - p) > 1e-3
    else:
        with suppress(ValueError):  # not every policy has a likelihood
            is_impossible = drawn.log_likelihood(view, to_ends(p, 1e-6), 1e-6) < _IMPOSSIBLE
    if is_impossible.any():
        row = is_impossible.argmax()
        raise ValueError(
            f"the policy could not have taken {is_impossible.sum()} of these actions, such as "
            f"p = {p[row]:.3g} at ({states[0, row]}, {states[1, row]}); pass the actions as the "
            "env took them, and give true_values this policy, with deterministic=False if it "
            "samples"
        )
