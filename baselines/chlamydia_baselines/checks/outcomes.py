"""The rewards and flags that a user passed, as far as they are the env's own."""

from typing import NamedTuple

import numpy as np

from chlamydia_baselines.checks.bias import LEAST_ROWS, Bias, BiasTest
from chlamydia_baselines.checks.oracle import Oracle
from chlamydia_baselines.checks.rollout import Flags, Rollout
from chlamydia_env.support.arrays import Floats


class Outcomes(NamedTuple):
    """What can be relied on of how each step turned out."""

    rewards: Floats  # the env's own, or NaN
    has_flags: Flags  # the rows whose `terminated` holds
    mean_rewards: Floats
    ending_chances: Floats
    surplus_of_ends: bool  # more steps are flagged as terminated than the env can have ended
    doubts: list[str]  # why some of what was passed is not used


def read_outcomes(
    oracle: Oracle, rollout: Rollout, bias_of: BiasTest, given_rewards: Floats | None
) -> Outcomes:
    """Hold the rewards and flags against the env's law, since they may be stored wrongly."""
    mean_rewards = oracle.mean_rewards(rollout.states, rollout.p)
    chances = oracle.ending_chances(rollout.states, rollout.p)
    doubts = []

    rewards = None
    if given_rewards is not None and _are_enough(given_rewards, rollout):
        rewards = _env_rewards(oracle, rollout, bias_of, given_rewards, mean_rewards)
        if rewards is not given_rewards:
            bias = bias_of(given_rewards - mean_rewards).clearest
            doubts.append(f"the rewards are not the env's own, and have {bias}")

    has_flags, has_surplus = rollout.has_flags, False
    surprises = np.where(has_flags, rollout.terminated - chances, np.nan)
    if _are_enough(surprises, rollout):
        ends = bias_of(surprises, size=1)
        if ends.is_found:
            doubts.append(f"terminated is not the env's own, and has {ends.clearest}")
            has_surplus = _is_surplus(ends) and (given_rewards is None or rewards is not None)
            if has_surplus and not _is_a_time_limit(rollout, surprises, bias_of):
                doubts.append("that happens if rows are chosen by how their episodes ended")
                has_surplus = False
            if not has_surplus:
                has_flags = np.zeros_like(has_flags)
    if rewards is None:
        rewards = np.full(len(chances), np.nan)
    return Outcomes(rewards, has_flags, mean_rewards, chances, has_surplus, doubts)


def _are_enough(column: Floats, rollout: Rollout) -> bool:
    return (rollout.is_live & ~np.isnan(column)).sum() >= LEAST_ROWS


def _is_surplus(ends: Bias) -> bool:
    return ends.overall.value > ends.overall.limit()


def _is_a_time_limit(rollout: Rollout, surprises: Floats, bias_of: BiasTest) -> bool:
    """Return whether truncations among the terminations would give this surplus of ends.

    In time order, they all come in one step of their episodes, where nothing else goes on.
    """
    if (rollout.truncated & ~rollout.terminated).any():
        return False
    if not rollout.is_ordered:
        return True
    first_rows = rollout.episodes.searchsorted(rollout.episodes)
    places = np.arange(len(first_rows)) - first_rows
    is_counted = (rollout.states[0, first_rows] == 1) & ~np.isnan(surprises)
    limit = np.bincount(places[is_counted], surprises[is_counted], minlength=1).argmax()
    at_the_limit = is_counted & (places == limit)
    if not rollout.terminated[at_the_limit].all():
        return False
    elsewhere = np.where(is_counted & ~at_the_limit, surprises, np.nan)
    return not (_are_enough(elsewhere, rollout) and _is_surplus(bias_of(elsewhere, size=1)))


def _env_rewards(
    oracle: Oracle, rollout: Rollout, bias_of: BiasTest, given: Floats, means: Floats
) -> Floats | None:
    """Return the env's rewards, if the given ones are those, or those shifted or scaled."""
    if not bias_of(given - means).is_found:
        return given
    guesses = [_unscaled(oracle, given, means, rollout.is_live & ~np.isnan(given))]
    if rollout.is_ordered:
        guesses += [rollout.shifted(given, -1), rollout.shifted(given, 1)]
    for guess in guesses:
        if _are_enough(guess, rollout) and not bias_of(guess - means).is_found:
            return guess
    return None


def _unscaled(oracle: Oracle, given: Floats, means: Floats, rows: Flags) -> Floats:
    """Return the rewards divided by a factor that makes each one of the env's, or else NaN.

    The means give the factor roughly, and the smallest reward then gives it exactly.
    """
    possible = np.unique(oracle.rewards.at_end)
    distinct = np.unique(given[rows & (given != 0)])
    with np.errstate(all="ignore"):
        if 0 < len(distinct) <= len(possible):
            roughly = given[rows].sum() / means[rows].sum()
            smallest = distinct[np.abs(distinct).argmin()]
            factor = smallest / possible[np.abs(possible - smallest / roughly).argmin()]
            if np.isclose(distinct[:, None] / factor, possible, rtol=1e-5).any(axis=1).all():
                return given / factor
    return np.full(len(given), np.nan)
