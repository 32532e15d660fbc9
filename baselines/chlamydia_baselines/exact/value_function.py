"""What the optimum and a policy's own values share: V and Q for any arrays of states."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from chlamydia_env.model.death import MAX_COUNT, DeathModel
from chlamydia_env.support.arrays import Floats, Ints
from .backup.action_mixture import Mixture
from .backup.expectations import expectations
from .backup.rewards import Rewards
from .backup.state_tables import BLOCK, blocks


def _counts(name: str, given: ArrayLike) -> Ints:
    values = np.asarray(given)
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a whole number, got {given!r}")
    valid = (values >= 0) & (values <= MAX_COUNT) & (values == np.floor(values))
    if not valid.all():
        raise ValueError(f"{name} must be a whole number from 0, got {values[~valid].flat[0]}")
    return values.astype(np.int64)


class ValueFunction(ABC):
    """Values of states with a living host. Arguments broadcast as in NumPy.

    They are the expected EBs at the end, which is y where the episode is over (x = 0, or
    x + y ≥ capacity). Discounted values are the sum of the rewards to come, which is 0 there.
    `generation` matters only with an independent death time.
    """

    model: DeathModel
    _rewards: Rewards | None = None  # if values are sums of rewards to come

    @abstractmethod
    def _value(self, x: Ints, y: Ints, generation: Ints) -> Floats: ...

    @abstractmethod
    def _g_of_diagonal(self, n: int, generation: int) -> Floats:
        """g(0..n) of the diagonal x + y = n."""

    def value(self, x: ArrayLike, y: ArrayLike, generation: ArrayLike = 0) -> Any:
        """V, the value of a state.

        Args:
            x: The number of RBs. Arrays broadcast as in NumPy.
            y: The number of EBs.
            generation: It matters only with an independent death time.

        Returns:
            The value of each state, in EBs.

        Raises:
            ValueError: If a count is not a whole number from 0.
        """
        live, states, result = self._prepare(x, y, generation)
        result[live] = self._without_paid(self._value(*states), states[1])
        return result[()]

    def q(self, x: ArrayLike, y: ArrayLike, p: ArrayLike, generation: ArrayLike = 0) -> Any:
        """Q, the value of playing p once and the policy from then on.

        Args:
            x: The number of RBs. Arrays broadcast as in NumPy.
            y: The number of EBs.
            p: The probability of dividing.
            generation: It matters only with an independent death time.

        Returns:
            The value of each state and p, in EBs.

        Raises:
            ValueError: If a count is not a whole number from 0, or p is not in [0, 1].
        """
        x, p = np.broadcast_arrays(x, np.asarray(p, np.float64))
        valid = (p >= 0) & (p <= 1)
        if not valid.all():
            raise ValueError(f"p must be in [0, 1], got {p[~valid].flat[0]}")
        live, states, result = self._prepare(x, y, generation)
        actions = Mixture.certain(np.broadcast_to(p, live.shape)[live])
        result[live] = self._without_paid(self.backup(*states, actions), states[1])
        return result[()]

    def backup(self, x: Ints, y: Ints, generation: Ints, actions: Mixture) -> Floats:
        """Q of a mixture of actions, as the tables hold it, for flat arrays of living states."""
        result = np.empty(len(x))
        for low, t, rows in blocks(x, y, generation):
            # Rows count from the first diagonal of the block.
            diagonal, g_rows = x[rows] + y[rows] - low, np.empty((BLOCK, low + BLOCK))
            for n in (low + np.unique(diagonal)).tolist():
                g_rows[n - low, : n + 1] = self._g_of_diagonal(n, t)
            result[rows] = expectations(g_rows, diagonal, x[rows], actions.where(rows))
        return result + self._excess_reward(x, actions)

    def _excess_reward(self, x: Ints, actions: Mixture) -> Floats | float:
        if self._rewards is None or self._rewards.excess is None:
            return 0.0
        return expectations(self._rewards.excess[None], 0 * x, x, actions.mirrored())

    def _without_paid(self, values: Floats, y: Ints) -> Floats:
        return values if self._rewards is None else values - self._rewards.paid_per_eb * y

    def _prepare(
        self, x: ArrayLike, y: ArrayLike, generation: ArrayLike
    ) -> tuple[NDArray[np.bool_], tuple[Ints, Ints, Ints], Floats]:
        """Which states are live, those states flat, and an array with the answer for the others."""
        timed = self.model.timed
        rbs, ebs, age = np.broadcast_arrays(
            _counts("x", x), _counts("y", y), _counts("generation", generation)
        )
        if not timed:
            age = np.zeros_like(age)
        live = (rbs > 0) & (age < self.model.horizon if timed else rbs + ebs < self.model.capacity)
        ended = np.array(ebs, np.float64) if self._rewards is None else np.zeros(ebs.shape)
        return np.asarray(live), (rbs[live], ebs[live], age[live]), ended
