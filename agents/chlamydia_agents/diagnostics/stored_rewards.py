"""Holding the rewards that a critic's update gets against those that its env pays."""

import math
from typing import Any

import numpy as np

from chlamydia_agents.diagnostics.sb3_buffers import Transitions
from chlamydia_baselines.adapters.sb3 import OFF_POLICY
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_baselines.views.state_lookup import StateLookup
from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.introspection import is_a


def is_readable(view: EnvView) -> bool:
    """A time limit does no harm, since the library goes on from there with the critic's value."""
    return not view.unknown_process and len(view.obstacles) <= bool(view.time_limit)


def possible_ebs(stored: Transitions, model: Any, view: EnvView | None, is_dense: bool) -> Floats:
    """The fewest and the most EBs that the env may have paid for each transition."""
    ended, envs = stored.ended, model.get_env()
    bounds = np.array([0.0 * ended, np.where(ended | is_dense, np.inf, 0)])
    if view is not None and is_readable(view):
        lookup = StateLookup(view)
        (x, y, _), is_known = lookup.known_states(stored.observations)
        (next_x, next_y, _), is_next_known = lookup.known_states(stored.next_observations)
        if not (is_known.any() or getattr(envs and envs.unwrapped, "exploring_starts", None)):
            bounds[1, stored.is_first] = ended[stored.is_first]  # one RB converts, or none
        last = is_known & ended & (stored.most_steps == 1)
        bounds[:, last] = (np.array([y, x + y]) - y * is_dense)[:, last]
        going_on = is_known & is_next_known & ~ended
        bounds[:, going_on] = ((next_y - y) * is_dense)[going_on]
        has_ends = not getattr(model, "optimize_memory_usage", True)  # among its observations
        is_misplaced = (ended != (next_x == 0)) & (has_ends | ~ended)
        bounds[1, is_next_known & is_misplaced] = -1  # so that no reward fits
    if not is_a(model, OFF_POLICY) and (view is None or view.obstacles):
        bounds[:, ended] = np.nan  # at a time limit, a value is added to the reward
    return bounds


def are_within(ebs: Floats, bounds: Floats, largest: float, tolerance: float) -> bool:
    """With an infinite tolerance, only their signs count. Those above `largest` are clipped."""
    low, high = bounds.clip(max=largest)
    if tolerance == math.inf:
        ebs, low, high, tolerance = np.sign(ebs), np.sign(low), np.sign(high), 0.0
    return not ((ebs < low * (1 - tolerance)) | (ebs > high * (1 + tolerance))).any()
