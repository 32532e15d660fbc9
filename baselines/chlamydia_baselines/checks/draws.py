"""A rollout made complete, by drawing from the env and the policy what its rows do not show.

A row does not show its next observation at a time limit, at the end of a rollout or in a replay
batch, and it never shows the next action of a Q target.
"""

from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from chlamydia_baselines.checks.oracle import Oracle, distinct
from chlamydia_baselines.checks.outcomes import Outcomes
from chlamydia_baselines.checks.rollout import Flags, Rollout
from chlamydia_baselines.distributions.discrete import Categorical
from chlamydia_baselines.distributions.gaussian import Gaussian
from chlamydia_env.model.transition import START
from chlamydia_env.support.arrays import Floats, Ints

_ATTEMPTS = 40
_START = np.array(START)[:, None]


class SoftValues(NamedTuple):
    """The terms of what some states are worth: critic + weight · (surprise + tanh_correction)."""

    critic: Floats  # without the state's own entropy bonus
    surprise: Floats  # −log π before any tanh, or the whole entropy if no action is sampled
    tanh_correction: Floats


class Draw:
    """One way in which the steps of a rollout may have gone, given all that its rows show.

    Attributes:
        is_possible: The rows for which a step was found that agrees with their reward and flag.
        before: The index of each row's previous row, or without an order one that could be it.
        after: The same for its next row.
    """

    def __init__(self, oracle: Oracle, rollout: Rollout, outcomes: Outcomes, seed: int) -> None:
        self._oracle, self._rollout = oracle, rollout
        self._rng = np.random.default_rng(seed)
        self._next_states, self.is_possible = self._draw_steps(outcomes)
        self.rewards = np.where(rollout.is_live, outcomes.rewards, 0)
        unknown = np.isnan(self.rewards)
        self.rewards[unknown] = oracle.paid(
            rollout.states[:, unknown], self._next_states[:, unknown]
        )
        self.terminated = np.where(
            outcomes.has_flags, rollout.terminated, rollout.is_live & (self._next_states[0] == 0)
        )
        self.truncated = rollout.truncated
        self.before, self.after = self._neighbours()
        self.soft_values = cache(self._soft_values)

    def _draw_steps(self, outcomes: Outcomes) -> tuple[Ints, Flags]:
        rollout, oracle = self._rollout, self._oracle
        next_states = np.where(rollout.goes_on, np.roll(rollout.states, -1, axis=1), _START)
        is_open = rollout.is_live & ~rollout.goes_on
        if not oracle.entropy_weight:  # then nothing depends on the EBs at the end but the reward
            is_settled = rollout.terminated & outcomes.has_flags & ~np.isnan(outcomes.rewards)
            next_states[0, is_settled] = 0
            is_open &= ~is_settled
        rows = np.flatnonzero(is_open)
        for _ in range(_ATTEMPTS):
            if not len(rows):
                break
            states, rewards = rollout.states[:, rows], outcomes.rewards[rows]
            drawn = oracle.step(states, rollout.p[rows], rewards, self._rng)
            next_states[:, rows] = drawn
            ends_alike = ~outcomes.has_flags[rows] | (rollout.terminated[rows] == (drawn[0] == 0))
            pays_alike = np.isnan(rewards) | np.isclose(oracle.paid(states, drawn), rewards, 5e-4)
            rows = rows[~(ends_alike & pays_alike)]
        is_possible = rollout.is_live.copy()
        is_possible[rows] = False
        return next_states, is_possible

    def _neighbours(self) -> tuple[Ints, Ints]:
        rollout = self._rollout
        rows = np.arange(len(rollout.p))
        if rollout.is_ordered:
            return np.roll(rows, 1), np.roll(rows, -1)
        has_ended = self.terminated | self.truncated | ~rollout.is_live
        following = np.where(has_ended, _START, self._next_states)
        own, following = np.split(distinct(np.hstack([rollout.states, following]))[1], 2)
        return self._any_row(own, among=following), self._any_row(following, among=own)

    def _any_row(self, wanted: Ints, among: Ints) -> Ints:
        """Draw for each wanted number a row that has it, or one with a near number if none has."""
        order = np.argsort(among)
        counts = np.bincount(among, minlength=wanted.max() + 1)
        firsts = np.cumsum(counts) - counts
        picks = firsts[wanted] + (self._rng.random(len(wanted)) * counts[wanted]).astype(int)
        return order[picks.clip(max=len(order) - 1)]

    def _soft_values(self, sampled: bool, after_reset: bool) -> SoftValues:
        """Return what each row's next state is worth, or where an episode ends, the start."""
        if not after_reset:
            states, rows = self._next_states, np.arange(len(self.rewards))
            terms = np.empty((3, len(rows)))
        else:
            rows = np.flatnonzero(self.terminated | self.truncated)
            states = np.tile(_START, len(rows))
            terms = np.array(self.soft_values(sampled, False))
        is_final = states[0] == 0
        terms[:, rows[~is_final]] = self._terms(states[:, ~is_final], sampled)
        terms[:, rows[is_final]] = self._final_terms(states[:, is_final], sampled)
        return SoftValues(*terms)

    def _terms(self, states: Ints, sampled: bool) -> Floats:
        oracle, count = self._oracle, states.shape[1]
        if count and sampled:
            p, surprise, correction = self._sample(states)
            return np.array([oracle.critic(states, p), surprise, correction])
        entropy = entropies(oracle, states)
        critic = oracle.critic(states) - oracle.entropy_weight * entropy
        return np.array([critic, entropy, np.zeros(count)])

    def _final_terms(self, states: Ints, sampled: bool) -> Floats:
        terms = np.zeros((3, states.shape[1]))
        terms[0] = self._oracle.final_value
        if self._oracle.entropy_weight and states.size and not self._oracle.policy.view.is_stepped:
            # A policy need not answer where no episode acts.
            with suppress(ValueError), np.errstate(all="ignore"):
                if sampled:
                    terms[1:] = self._sample(states)[1:]
                else:
                    terms[1] = entropies(self._oracle, states)
        return terms

    def _sample(self, states: Ints) -> tuple[Floats, Floats, Floats]:
        """Draw an action in each state, and return its p and the two terms of −log π."""
        view, count = self._oracle.policy.view, states.shape[1]
        drawn, correction = self._oracle.distribution(states), np.zeros(count)
        if isinstance(drawn, Gaussian):
            z = self._rng.standard_normal((count, 1))
            actions = drawn.at(z, view.action_space)
            surprise, correction = drawn.surprise_at(z)
        else:
            actions = drawn.sample(self._rng, view.action_space, count)
            if isinstance(drawn, Categorical) and view.is_discrete:
                surprise = -drawn.log_likelihood(view, view.probabilities(actions, count), 0.0)
            else:
                surprise = entropies(self._oracle, states)
        return view.probabilities(actions, count), surprise, correction


def entropies(oracle: Oracle, states: Ints) -> Floats:
    """Return the policy's entropy in each state, or 0 if the values have no bonus for it."""
    if not (oracle.entropy_weight and states.size):
        return np.zeros(states.shape[1])
    own, index = distinct(states)
    return oracle.distribution(own).entropy(oracle.policy.view.action_space, own.shape[1])[index]
