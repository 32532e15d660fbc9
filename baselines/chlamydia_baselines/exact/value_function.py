"""What the optimum and a policy's own values share: V and Q for any arrays of states."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from chlamydia_env.model.death import MAX_COUNT, DeathModel
from chlamydia_env.support.arrays import Floats, Ints
from .backup.action_mixture import Mixture
from .backup.expectations import expectations
from .backup.rewards import Rewards
from .backup.state_tables import BLOCK, blocks


class ValueFunction(ABC):
    """The expected discounted sum of the rewards to come, given that the host is alive.

    It is 0 where the episode is over. Arguments broadcast as in NumPy, and `generation` matters
    only with an independent death time.

    The tables hold W = V + a·y, where a is what a dense reward pays for each EB (see `Rewards`).
    `value` and `q` take a·y off again, and the other methods do not.
    """

    model: DeathModel
    _rewards: Rewards | None = None  # None stands for the EBs at the end, without a discount

    @abstractmethod
    def _value(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        """Return W for flat arrays of living states."""

    @abstractmethod
    def _g_of_diagonal(self, n: int, generation: int) -> Floats:
        """Return g(0..n) for the diagonal x + y = n."""

    def value(self, x: ArrayLike, y: ArrayLike, generation: ArrayLike = 0) -> Any:
        """Return V for each state."""
        is_live, (rbs, ebs, ages) = self._living_states(x, y, generation)
        result = np.zeros(is_live.shape)
        result[is_live] = self._value(rbs, ebs, ages) - self._paid_per_eb * ebs
        return result[()]

    def q(self, x: ArrayLike, y: ArrayLike, p: ArrayLike, generation: ArrayLike = 0) -> Any:
        """Return the value of playing p once in each state, and the policy from then on."""
        x, p = np.broadcast_arrays(x, np.asarray(p, np.float64))
        is_valid = (p >= 0) & (p <= 1)
        if not is_valid.all():
            raise ValueError(f"p must be in [0, 1], got {p[~is_valid].flat[0]}")
        is_live, (rbs, ebs, ages) = self._living_states(x, y, generation)
        actions = Mixture.certain(np.broadcast_to(p, is_live.shape)[is_live])
        result = np.zeros(is_live.shape)
        result[is_live] = self.backup(rbs, ebs, ages, actions) - self._paid_per_eb * ebs
        return result[()]

    def backup(self, x: Ints, y: Ints, generation: Ints, actions: Mixture) -> Floats:
        """Return Q + a·y under a mixture of actions, for flat arrays of living states."""
        result = np.empty(len(x))
        for low, t, rows in blocks(x, y, generation):
            diagonal = x[rows] + y[rows] - low  # counted from the first one of the block
            g_rows = np.empty((BLOCK, low + BLOCK))
            for n in (low + np.unique(diagonal)).tolist():
                g_rows[n - low, : n + 1] = self._g_of_diagonal(n, t)
            result[rows] = expectations(g_rows, diagonal, x[rows], actions.where(rows))
        return result + self._excess_reward(x, actions)

    def with_dense_reward(self) -> Self:
        """Return the values of the dense reward, given undiscounted values of the terminal one.

        Both rewards add up to the EBs at the end, so they share their tables. The dense one has
        already paid for the y EBs that a state holds.
        """
        dense = copy.copy(self)
        dense._paid_per_eb = 1.0
        return dense

    @cached_property
    def _paid_per_eb(self) -> float:
        return 0.0 if self._rewards is None else self._rewards.paid_per_eb

    def _excess_reward(self, x: Ints, actions: Mixture) -> Floats | float:
        """Return the expected part of a dense reward that is not linear in the new EBs."""
        if self._rewards is None or self._rewards.excess is None:
            return 0.0
        return expectations(self._rewards.excess[None], np.zeros_like(x), x, actions.mirrored())

    def _living_states(
        self, x: ArrayLike, y: ArrayLike, generation: ArrayLike
    ) -> tuple[NDArray[np.bool_], tuple[Ints, Ints, Ints]]:
        """Return a mask of the states whose episode is not over, and those states, flat."""
        rbs, ebs, ages = np.broadcast_arrays(
            _counts("x", x), _counts("y", y), _counts("generation", generation)
        )
        if self.model.timed:
            is_live = (rbs > 0) & (ages < self.model.horizon)
        else:
            is_live = (rbs > 0) & (rbs + ebs < self.model.capacity)
            ages = np.zeros_like(ages)
        return np.asarray(is_live), (rbs[is_live], ebs[is_live], ages[is_live])


def _counts(name: str, given: ArrayLike) -> Ints:
    values = np.asarray(given)
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a whole number, got {given!r}")
    is_valid = (values >= 0) & (values <= MAX_COUNT) & (values == np.floor(values))
    if not is_valid.all():
        raise ValueError(f"{name} must be a whole number from 0, got {values[~is_valid].flat[0]}")
    return values.astype(np.int64)
