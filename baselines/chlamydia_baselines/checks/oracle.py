"""All that is known of a policy on its env, for arrays of states with the rows x, y, generation."""

from dataclasses import dataclass

import numpy as np

from chlamydia_baselines.distributions.base import Distribution
from chlamydia_baselines.exact.backup.rewards import Rewards
from chlamydia_baselines.exact.backup.state_tables import slot
from chlamydia_baselines.exact.policy_values import PolicyValues, ending_chances
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_env.model.transition import successor
from chlamydia_env.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Oracle:
    """A policy's true values and its env's law. A state with x = 0 is the last of an episode."""

    policy: CheckedPolicy
    values: PolicyValues
    rewards: Rewards  # at γ = 0, where a step is worth its reward alone
    gamma: float
    entropy_weight: float
    final_value: float  # what the critic answers where an episode is over

    def critic(self, states: Ints, p: Floats | None = None) -> Floats:
        """Return V, or Q for these p, as `truth.critic` does."""
        x, y, generation = states
        if p is None:
            values = self.values.value(x, y, generation)
        else:
            values = self.values.q(x, y, p, generation)
        return np.where(x > 0, values, self.final_value)

    def distribution(self, states: Ints) -> Distribution:
        """Return the policy's distribution in each state."""
        x, y, generation = states
        return self.policy.distribution(x, y, generation)

    def mean_rewards(self, states: Ints, p: Floats) -> Floats:
        """Return the expected reward of each step."""
        x, y, generation = states
        one_step = PolicyValues(self.policy.model, self.policy.choose, self.rewards)
        return one_step.q(x, y, p, generation)

    def ending_chances(self, states: Ints, p: Floats) -> Floats:
        """Return the chance that each step ends its episode."""
        x, y, generation = states
        return ending_chances(self.policy.model, x, y, p, generation)

    def step(self, states: Ints, p: Floats, paid: Floats, rng: np.random.Generator) -> Ints:
        """Draw each next state, with x = 0 if the episode ends.

        Under the dense reward, a `paid` that is not NaN says how many RBs converted.
        """
        model, rewards = self.policy.model, self.rewards
        divided = rng.binomial(states[0], p)
        if rewards.paid_per_eb and rewards.excess is None:
            converted = np.rint((paid - rewards.at_end[0]) / rewards.paid_per_eb).clip(0, states[0])
            divided = np.where(np.isnan(paid), divided, states[0] - converted).astype(int)
        x, y = successor(states[0], states[1], divided)
        generation = states[2] + 1 if model.timed else states[2]
        at_risk = np.flatnonzero(x)
        rates = model.rate(x[at_risk], y[at_risk], generation[at_risk])
        x[at_risk[rng.random(len(at_risk)) < rates]] = 0
        return np.array([x, y, generation])

    def paid(self, states: Ints, next_states: Ints) -> Floats:
        """Return the reward of each step from a state to its next state."""
        rewards, y = self.rewards, states[1]
        next_x, next_y, _ = next_states
        going_on = rewards.going_on[next_y]
        if rewards.on_arrival is not None:
            going_on = going_on + rewards.on_arrival[slot(next_x, next_y)]
        paid = np.where(next_x > 0, going_on, rewards.at_end[next_y]) - rewards.paid_per_eb * y
        return paid if rewards.excess is None else paid + rewards.excess[next_y - y]


def distinct(states: Ints) -> tuple[Ints, Ints]:
    """Return the distinct states, and the index of each given column among them."""
    keys = np.ravel_multi_index(tuple(states), states.max(axis=1) + 1)
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return states[:, first], index
