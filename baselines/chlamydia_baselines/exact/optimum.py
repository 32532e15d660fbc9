"""V* and the best p in any state: from the tables of Theorem 2, or by Theorem 1."""

from abc import abstractmethod
from collections.abc import Callable
from fractions import Fraction
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_env.model.death import DeathModel
from chlamydia_env.model.transition import successor
from chlamydia_env.support.arrays import Floats, Ints
from .backup.action_mixture import Mixture
from .backup.rewards import Rewards
from .backup.state_tables import check_size, diagonals, g_of_diagonal, slot
from .backward_induction import Tables, backward_induction, solve_states, state_tolerance
from .value_function import ValueFunction

_CLOSED_FORM_ERROR = 2 * float(np.finfo(float).eps)  # relative: a value is rounded three times


def find_optimum(
    model: DeathModel,
    levels: int | None = None,
    gamma: float = 1.0,
    is_dense: bool = False,
    report: Callable[[int], None] = lambda low: None,
    tables: Tables | None = None,
) -> "Optimum":
    """Over all p, or over so many evenly spaced `levels`. `tables` are those of an earlier call."""
    if model.timed:
        return ClosedForm(model) if gamma == 1 else DiscountedClosedForm(model, gamma, is_dense)
    check_size(model.capacity)
    rewards = None if gamma == 1 else Rewards.in_ebs(model.capacity - 1, is_dense, gamma)
    tables = tables or backward_induction(model, levels or 0, report, rewards)
    return Tabulated(model, levels, tables, rewards)


class Optimum(ValueFunction):
    """The best policy and its values. Ties go to p = 0, then to p = 1."""

    gamma: float = 1.0
    """The discount that it was solved for."""

    error_bound: float
    """On the value of every state that the env can be in."""

    @property
    def optimal_return(self) -> float:
        """V*(1, 0)."""
        return float(self.value(1, 0))

    @property
    def error_at_start(self) -> float:
        """A bound on the error of `optimal_return`, which can be tighter than `error_bound`."""
        return self.error_bound

    def action(self, x: ArrayLike, y: ArrayLike, generation: ArrayLike = 0) -> Any:
        """The optimal p in a state.

        Args:
            x: The number of RBs. Arrays broadcast as in NumPy.
            y: The number of EBs.
            generation: It matters only with an independent death time.

        Returns:
            The p of each state, which is 0 where the episode is over.

        Raises:
            ValueError: If a count is not a whole number from 0.
        """
        live, states, _ = self._prepare(x, y, generation)
        result = np.zeros(live.shape)
        result[live] = self._best(*states)[0]
        return result[()]

    @abstractmethod
    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        """The optimal p and its value, for flat arrays of living states."""

    def _value(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        return self._best(x, y, generation)[1]


class Tabulated(Optimum):
    """Theorem 2. Odd x occur only at the start of an episode, and are solved when asked for."""

    def __init__(
        self,
        model: DeathModel,
        levels: int | None,
        tables: Tables,
        rewards: Rewards | None = None,
        utility: Floats | None = None,
    ) -> None:
        self.model, self.tables, self.error_bound = model, tables, tables.error_bound
        self._levels, self._rewards = levels or 0, rewards
        self._paid = rewards if utility is None else Rewards.final(utility)
        self.gamma = rewards.gamma if rewards else 1.0

    def _g_of_diagonal(self, n: int, generation: int) -> Floats:
        values, limit = self.tables.values, self.model.capacity
        return g_of_diagonal(self.model, n, generation, values, limit, self._paid)

    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        where = slot(x, y)
        p, value = self.tables.actions[where], self.tables.values[where]
        odd = np.flatnonzero(x & 1)
        tolerance = state_tolerance(self.model.capacity)
        for n, t, rows in diagonals(x[odd], y[odd], generation[odd]):
            counts, repeats = np.unique(x[odd[rows]], return_inverse=True)
            answers = solve_states(self._g_of_diagonal(n, t), counts, self._levels, tolerance)
            p[odd[rows]], value[odd[rows]] = answers[:, repeats]
        return p, value


class ClosedForm(Optimum):
    """Theorem 1, where the time of death T ignores the bacteria: double, then convert all.

    From any state in generation t, V* = y + x·max over k of 2^k·P(T > t + k | T > t).
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        # In fractions, so that each entry is rounded once however long the chain is.
        alive = [*accumulate(map(Fraction, reversed(model.death_time_pmf)))][::-1]  # P(T > t)
        dividing = [Fraction(0)] * model.horizon  # what one RB yields if it divides in generation t
        for t in reversed(range(model.horizon - 1)):
            dividing[t] = 2 * alive[t + 1] / alive[t] * max(Fraction(1), dividing[t + 1])
        self._dividing = np.array(dividing, float)
        self._rounding = 8 * model.horizon * float(np.finfo(float).eps)  # a tie, as the pmf rounds
        limits = [model.population_limit(t) for t in range(model.horizon)]
        self.error_bound = _CLOSED_FORM_ERROR * float((self._dividing.clip(1.0) * limits).max())

    @property
    def error_at_start(self) -> float:
        return _CLOSED_FORM_ERROR * self.optimal_return

    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        dividing = self._dividing[generation]
        value: Floats = dividing.clip(1.0) * x + y
        return (dividing > 1 + self._rounding).astype(float), value

    def _g_of_diagonal(self, n: int, generation: int) -> Floats:
        return n + np.arange(n + 1) * (self._dividing[generation] - 1)

    def backup(self, x: Ints, y: Ints, generation: Ints, actions: Mixture) -> Floats:
        return y + x + x * actions.mean * (self._dividing[generation] - 1)  # g is linear


class DiscountedClosedForm(Optimum):
    """The value is convex in (x, y), so all or nothing is still best, as in Theorem 1.

    It is the largest of a·x + b·y over the number of further doublings, each with its own a and b.
    """

    def __init__(self, model: DeathModel, gamma: float, is_dense: bool) -> None:
        self.model, self.gamma, self._is_dense, horizon = model, gamma, is_dense, model.horizon
        self._rewards = Rewards(np.zeros(0), np.zeros(0), gamma, paid_per_eb=float(is_dense))
        self._plans = [np.ones((1, 2))] * (horizon + 1)  # by generation: a row of a and b for each
        for t in reversed(range(horizon - 1)):
            death = self.model.rate_at(1, 0, t + 1)
            doubling = gamma * (1 - death) * self._plans[t + 1] * [2, 1] + [0, death]
            doubling[:, 1] = 1 if is_dense else doubling[:, 1]
            self._plans[t] = np.vstack([[1, 1], doubling])
        self._rounding = 8 * horizon * float(np.finfo(float).eps)
        largest = (self._plans[t].max() * self.model.population_limit(t) for t in range(horizon))
        self.error_bound = self._rounding * max(largest)

    @property
    def error_at_start(self) -> float:
        return self._rounding * self.optimal_return

    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        value = np.empty(len(x))
        for t in np.unique(generation):
            rows = generation == t
            value[rows] = (self._plans[t] @ [x[rows], y[rows]]).max(axis=0)
        return (value > (x + y) * (1 + self._rounding)).astype(float), value

    def _g_of_diagonal(self, n: int, generation: int) -> Floats:
        x, y = successor(n, 0, np.arange(n + 1))
        going_on = self.gamma * self._best(x, y, np.full(n + 1, generation + 1))[1]
        if self._is_dense:
            going_on += (1 - self.gamma) * y
        death = np.where(x > 0, self.model.rate_at(1, 0, generation + 1), 1)
        return death * y + (1 - death) * going_on

    def backup(self, x: Ints, y: Ints, generation: Ints, actions: Mixture) -> Floats:
        check_size(int((x + y).max(initial=0)), "for a discounted Q, a population of")
        return super().backup(x, y, generation, actions)
