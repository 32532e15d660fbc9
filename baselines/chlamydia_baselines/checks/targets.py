"""Checking targets for Q(s, a), and naming the cause of a bias by trying the usual bugs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from chlamydia_baselines.checks import causes
from chlamydia_baselines.checks.rollout import Rollout, fitted
from chlamydia_env.support.arrays import Floats


@dataclass(frozen=True)
class Expected:
    """What the model says of each row."""

    reward: Floats
    ending: Floats  # the chance of termination
    next_entropy: Callable[[], Floats] | None  # its discounted mean, with 0 after the end
    gamma: float
    entropy: float
    start_value: float


class TargetCheck:
    def __init__(
        self, rollout: Rollout, expected: Expected, given: dict[str, Floats], own_entropy: Floats
    ) -> None:
        self._rows, self._expected, self._bonus = rollout, expected, own_entropy
        self._advantages = rollout.q + own_entropy - rollout.values
        self._is_given = "rewards" in given and "terminated" in given
        nothing = np.zeros(len(rollout.q))
        self._rewards = given.get("rewards", nothing) * rollout.is_live
        flags = np.array([given.get(name, nothing) != 0 for name in ("terminated", "truncated")])
        self._has_flags, self._rounding = rollout.is_live, 1e-4
        if rollout.is_ordered:  # some loops store a flag with the step after it
            ends = rollout.is_live & ~rollout.goes_on
            shift = max(0, -1, 1, key=lambda by: (np.roll(flags.any(axis=0), by) == ends).sum())
            if shift:  # one row of each env is then left without its flags
                self._has_flags = rollout.is_live & ~np.roll(rollout.is_last_step, max(shift, 0))
            flags = np.roll(flags, shift, axis=1) & self._has_flags
            flags[1] |= ends & ~rollout.is_last_step
        self._ended, self._cut = flags[0] & rollout.is_live, flags[1] & ~flags[0] & rollout.is_live

        # The next value of each row: the real one, or else its mean if the episode goes on.
        self._mean_next = (rollout.q - expected.reward) / (1 - expected.ending).clip(1e-9)
        known = np.where(
            rollout.goes_on, expected.gamma * np.roll(rollout.values, -1), self._mean_next
        )
        self._next = known * ~self._ended * rollout.is_live
        self._rewards_fit = rollout.bias(self._rewards - expected.reward).excess < 1
        self._ends_fit = (
            rollout.bias((self._ended - expected.ending) * self._has_flags, size=1).excess < 1
        )
        self._off_policy = rollout.bias(self._advantages, of_actions=False)

    @cached_property
    def _noise(self) -> Floats:
        """Columns with a mean of 0. A right target's error is nearly a weighted sum of them."""
        rows = self._rows
        if not (self._is_given and self._rewards_fit and self._ends_fit):
            return np.zeros((len(rows.q), 1))
        surprise = (self._rewards + self._next - rows.q) * self._has_flags
        return rows.lagged(surprise, surprise + self._advantages * (self._off_policy.excess < 1))

    def verdict(self, name: str, estimates: Floats) -> tuple[str, list[str]]:
        """A finding and its causes, for `advantages`, `value_targets` or `q_targets`."""
        rows, is_of_q = self._rows, name == "q_targets"
        targets = estimates + rows.values * (name == "advantages") - self._bonus * (not is_of_q)
        errors = np.where(rows.is_live, targets - rows.q, np.nan)
        # Half precision leaves the last 13 bits of a float32 empty, as whole numbers do.
        known = np.nan_to_num(estimates).astype(np.float32)
        is_half = (known % 1).any() and not (known.view(np.uint32) % 2**13).any()
        self._rounding = 1e-2 if is_half else 1e-4
        # A state's own bonus may be its entropy or −log π, which differ by the action.
        is_plain = is_of_q or not self._expected.entropy
        bias = rows.bias(errors - self._noise @ fitted(self._noise, errors), is_plain)
        is_right = bias.excess < 1 and not (is_plain and self._runs_past_the_end(targets))
        if name == "value_targets" and not is_right:  # it may be a mean over the actions
            spread = np.nanstd(estimates - rows.values)
            is_right = bool(1e-4 * rows.size < spread < np.nanstd(errors))
            is_right = is_right and rows.bias(estimates - rows.values).excess < 1
        if is_right:
            return self._what_was_tested(bias.detectable), []
        words = bias.words if bias.excess > 1 else "a next value after termination"
        if (
            name == "advantages"
            and abs(np.nanmean(estimates)) + abs(np.nanstd(estimates) - 1) < 0.1
        ):
            return words, [causes.NORMALISED]
        # If every step pays alike, as time does, a next value at the end can pass for a scale.
        goes_on = rows.goes_on & ~np.isnan(errors)
        is_dense = self._runs_past_the_end(targets) and self._rewards[goes_on].any()
        if is_dense and _share(self._equal(self._without_ends(targets), 0 * errors), goes_on) > 0.9:
            return words, [causes.BOOTSTRAPPED]
        found = self._fitting_weight(errors) if bias.excess > 1 else []
        if self._is_given and not found:
            found = self._at_the_ends(targets, is_plain)
        if not (found or is_of_q) and self._off_policy.excess > 1:
            found = [causes.OFF_POLICY.format(self._off_policy.words)]
        more = "" if self._is_given else "; with rewards and terminated, more can be tried"
        unknown = causes.UNKNOWN.format(name, words + more) + causes.CRITIC
        return words, found or [unknown + causes.GREEDY * is_of_q]

    def _what_was_tested(self, detectable: float) -> str:
        words = f"no bias; one of {detectable:.2g} in all rows would have been found"
        if self._is_given and not self._noise.any():
            words += "; the rewards or flags are not the env's own, and were not used"
        if self._expected.entropy and abs(self._bonus[self._rows.is_live].mean()) < detectable:
            words += "; the entropy term is too small to be tested, so raise its weight"
        return words

    def _runs_past_the_end(self, targets: Floats) -> bool:
        """What leaks in from the next episode has no bias here, but would with a real critic."""
        stops, ended = self._equal(targets, self._rewards), self._ended & ~np.isnan(targets)
        return bool(self._noise.any()) and _share(stops, ended) < 0.5

    def _fitting_weight(self, errors: Floats) -> list[str]:
        """A wrong weight on one term of each step's target, if that leaves no bias."""
        rows, own, noise = self._rows, self._expected, self._noise
        # Each term as it came, which fits more closely, and as its mean, which needs no flags.
        terms = [("discount", rows.q - own.reward), ("scale", own.reward)]
        terms += [("discount", self._next), ("scale", self._rewards)] * bool(noise.any())
        terms += [("entropy", own.next_entropy())] if own.next_entropy else []
        fits = []
        for name, term in terms:
            lagged = rows.lagged(term)[:, : noise.shape[1]]
            later = fitted(np.hstack([noise, lagged]), errors)[1 : noise.shape[1]]
            columns = np.column_stack([noise, lagged @ [1, *later]])
            weights = fitted(columns, errors)
            if name != "discount" or own.gamma * (1 + weights[-1]) < 1.005:
                fits.append((rows.bias(errors - columns @ weights).excess, name, weights[-1]))
        excess, name, change = min(fits)
        if excess > 1:
            return []
        if name == "scale":
            return [causes.SCALED.format(1 + change)]
        if name == "discount":
            return [causes.DISCOUNT.format(min(own.gamma * (1 + change), 1), own.gamma)]
        weight = own.entropy + change
        for times, words in (0, "is missing"), (-1, "has the wrong sign"):
            if abs(weight - times * own.entropy) < 0.3 * own.entropy:
                return [causes.ENTROPY.format(words)]
        return [causes.ENTROPY.format(f"has a weight of about {weight:.2g}, not {own.entropy:g}")]

    def _at_the_ends(self, targets: Floats, of_actions: bool) -> list[str]:
        """There a right target is known exactly: it is the reward, and nowhere else."""
        rows, rewards, own = self._rows, self._rewards, self._expected
        is_known = rows.is_live & ~np.isnan(targets)
        ended = self._ended & is_known
        cut = self._cut & is_known
        stops = self._equal(targets, rewards)
        if not self._rewards_fit:
            factor = rewards.sum() / own.reward[rows.is_live].sum()
            if abs(factor) > 1e-9 and rows.bias(rewards / factor - own.reward).excess < 1:
                return [causes.SCALED.format(factor)]
            return [causes.REWARD] if abs(factor - 1) < 0.1 else []
        found = []
        if _share(stops, ended) < 0.5:
            factor = targets[ended].sum() / (rewards[ended].sum() or 1)
            is_a_reward = np.isin(targets.round(3), rewards.round(3))
            if factor and _share(self._equal(targets, factor * rewards), ended) > 0.9:
                return [causes.SCALED.format(factor)]
            if _share(is_a_reward, ended) > 0.9:
                return [causes.REWARD]
            has_more = is_known & ~ended & ~cut & ~self._equal(self._next, 0 * rewards)
            stops_elsewhere = (stops & has_more).sum() > ended.sum() / 5
            never_stops = _share(stops, ended & ~rows.is_last_step) < 0.02
            if not (
                stops_elsewhere or (never_stops and self._comes_from_the_ends(targets, of_actions))
            ):
                return []
            found.append(causes.MASK if stops_elsewhere else causes.BOOTSTRAPPED)
        elif not self._ends_fit:
            surplus = ended.sum() / own.ending[is_known].sum() - 1
            found.append(causes.TRUNCATION if surplus > 0.02 else causes.MASK)
        if cut.sum() >= 20:
            rest = (targets - rewards)[cut]
            noise = 4 * rest.std() / np.sqrt(len(rest)) + abs(own.start_value) / 1000
            if _share(stops, cut) > 0.5:
                found.append(causes.TRUNCATION)
            elif (
                abs(rest.mean() - own.gamma * own.start_value)
                < noise
                < abs(rest.mean() - self._mean_next[cut].mean())
            ):
                found += [causes.RESET_OBSERVATION] * (not found)
        return found

    def _comes_from_the_ends(self, targets: Floats, of_actions: bool) -> bool:
        rows = self._rows
        whole = rows.bias(np.where(rows.is_live, targets - rows.q, np.nan), of_actions)
        left = rows.bias(self._without_ends(targets), of_actions)
        return left.excess < 1 or left.amount < whole.amount / 50

    def _without_ends(self, targets: Floats) -> Floats:
        """The errors, less the noise and each last step's surplus, handed back as that noise is."""
        rows = self._rows
        surplus = np.nan_to_num(targets - self._rewards) * self._ended
        rest = np.where(rows.is_live, targets - rows.q, np.nan) - surplus
        columns = np.hstack([self._noise, rows.lagged(surplus)[:, 1:]])
        return rest - columns @ fitted(columns, rest)

    def _equal(self, first: Floats, second: Floats) -> Any:
        return np.abs(first - second) < self._rounding * self._rows.size


def _share(condition: Any, rows: Any) -> float:
    return condition[rows].mean() if rows.any() else 1.0
