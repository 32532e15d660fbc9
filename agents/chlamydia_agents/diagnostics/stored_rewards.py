"""Holding the rewards that a critic's update gets against those that its env pays."""

from typing import Any, NamedTuple

import numpy as np

from chlamydia_agents.diagnostics.sb3_buffers import Transitions
from chlamydia_baselines.adapters.sb3 import OFF_POLICY
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_baselines.views.state_lookup import StateLookup
from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.introspection import is_a


class Bounds(NamedTuple):
    """The fewest and the most EBs that the env may have paid for each transition.

    Both are NaN where anything is possible. Where `high` is negative, nothing is.
    """

    low: Floats
    high: Floats

    def clipped(self, largest: float) -> "Bounds":
        return Bounds(self.low.clip(max=largest), self.high.clip(max=largest))

    def contain(self, ebs: Floats, tolerance: float) -> bool:
        """Return whether all these EBs lie within their bounds, up to a relative tolerance."""
        too_few = ebs < self.low * (1 - tolerance)
        too_many = ebs > self.high * (1 + tolerance)
        return not (too_few | too_many).any()

    def contain_signs(self, ebs: Floats) -> bool:
        """Return whether each of these EBs would lie within its bounds at some positive scale."""
        return Bounds(np.sign(self.low), np.sign(self.high)).contain(np.sign(ebs), 0)


def is_readable(view: EnvView) -> bool:
    """Return whether the view tells what its env pays.

    A time limit does no harm, since the library goes on from there with the critic's value.
    """
    harmless_obstacles = 1 if view.time_limit else 0
    return not view.unknown_process and len(view.obstacles) <= harmless_obstacles


def possible_ebs(stored: Transitions, model: Any, view: EnvView | None, is_dense: bool) -> Bounds:
    """Return what the env may have paid for each transition, as tightly as its states tell."""
    ended = stored.ended
    low, high = np.zeros(len(ended)), np.where(ended | is_dense, np.inf, 0)
    if view is not None and is_readable(view):
        lookup = StateLookup(view)
        (x, y, _), is_known = lookup.known_states(stored.observations)
        (next_x, next_y, _), is_next_known = lookup.known_states(stored.next_observations)
        if not is_known.any() and not _has_exploring_starts(model):
            # An episode starts with one RB, so its first step makes one EB and ends, or makes none.
            high[stored.is_first] = np.where(ended[stored.is_first], 1, 0)

        if stored.most_steps == 1:
            last = is_known & ended
            unpaid = np.zeros_like(y) if is_dense else y
            low[last] = unpaid[last]
            high[last] = unpaid[last] + x[last]

        going_on = is_known & is_next_known & ~ended
        low[going_on] = high[going_on] = (next_y - y)[going_on] if is_dense else 0

        is_misplaced = ended != (next_x == 0)
        if not _keeps_last_observations(model):
            is_misplaced &= ~ended
        high[is_next_known & is_misplaced] = -1
    if not is_a(model, OFF_POLICY) and (view is None or view.obstacles):
        low[ended] = high[ended] = np.nan  # at a time limit, a value is added to the reward
    return Bounds(low, high)


def _has_exploring_starts(model: Any) -> bool:
    envs = model.get_env()
    return envs is not None and bool(getattr(envs.unwrapped, "exploring_starts", 0))


def _keeps_last_observations(model: Any) -> bool:
    """Return whether its buffer has an episode's last observation, not the next one's first."""
    return is_a(model, OFF_POLICY) and not model.optimize_memory_usage
