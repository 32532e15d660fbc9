"""All the steps so far, dealt out to the twins, with repeats of a state and action merged."""

from typing import NamedTuple

import numpy as np

from chlamydia_agents.learners.fitted_q.network import LEVELS, TWINS
from chlamydia_env.support.arrays import Floats, Ints

END = 0  # the next state of a step that ends its episode; a state is one number here


class Transitions(NamedTuple):
    """One step of each env."""

    state: Ints
    action: Ints
    reward: Floats
    next_state: Ints


class ReplayBuffer:
    """Steps, with one row for all that have the same `twin`, `state` and `action`.

    `count` has the number of steps in each row. `next_state` has each state that was arrived in,
    in order, and `arrivals` says how often.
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
        """Return each row's sum of targets and of their squares, for values of `next_state`."""
        targets = self._reward + np.where(self.next_state == END, 0, values)[self._landing]
        sums = np.bincount(self._row, targets).astype(float)
        squares = np.bincount(self._row, targets**2).astype(float)
        return sums, squares

    def rows_of(self, twin: int) -> Ints:
        """Return a twin's rows to draw from, each repeated by the square root of its count.

        Rare states are then fitted too.
        """
        rows = np.flatnonzero(self.twin == twin)
        return np.repeat(rows, np.sqrt(self.count[rows]).round().astype(np.int64))
