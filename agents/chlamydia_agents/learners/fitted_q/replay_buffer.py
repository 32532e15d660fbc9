"""All the steps so far, dealt out to the twins, with repeats of a state and action merged."""

from typing import NamedTuple

import numpy as np

from chlamydia_agents.learners.fitted_q.network import LEVELS, TWINS
from chlamydia_env.support.arrays import Floats, Ints

END = 0  # a state is one number here


class Transitions(NamedTuple):
    """One step of each env."""

    state: Ints
    action: Ints
    reward: Floats
    next_state: Ints


class ReplayBuffer:
    """`twin`, `state`, `action` and `count` have a row for each distinct trio of the first three.

    `next_state` has each state that was arrived in, in order, and `arrivals` how often.
    """

    def __init__(self, parts: list[Transitions]) -> None:
        steps = Transitions(*map(np.concatenate, zip(*parts, strict=True)))
        keys = (steps.state * (LEVELS + 1) + steps.action) * TWINS
        keys += np.arange(len(keys)) % TWINS
        distinct, self._row, self.count = np.unique(keys, return_inverse=True, return_counts=True)
        pairs, self.twin = divmod(distinct, TWINS)
        self.state, self.action = divmod(pairs, LEVELS + 1)
        self.next_state, self._landing, self.arrivals = np.unique(
            steps.next_state, return_inverse=True, return_counts=True
        )
        self._reward = steps.reward

    def targets(self, values: Floats) -> tuple[Floats, Floats]:
        """Each row's sum of reward + value, and of its square, from the values of `next_state`."""
        targets = self._reward + np.where(self.next_state == END, 0, values)[self._landing]
        sums, squares = (np.bincount(self._row, targets**n).astype(float) for n in (1, 2))
        return sums, squares

    def rows_of(self, twin: int) -> Ints:
        """To draw from: each row by the root of its count, so that rare states are fitted too."""
        weights = np.sqrt(self.count).round().astype(np.int64) * (self.twin == twin)
        return np.repeat(np.arange(len(weights)), weights)
