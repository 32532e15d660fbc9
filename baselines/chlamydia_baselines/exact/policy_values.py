"""The backward pass for a given policy: its own V and Q."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats, Ints
from .backup.action_mixture import Chooser, Mixture
from .backup.expectations import expectations
from .backup.rewards import Rewards
from .backup.state_tables import BLOCK, blocks, g_of_diagonal, new_table, slot
from .forward_pass import Visited
from .value_function import ValueFunction

MAX_POPULATION = 8200  # the policy is asked about a quarter of its square: 17 million states
_LIGHT, _ROUGHLY = 1e-5, 1e-3  # so the least important value is still right to about 1e-7 of itself

# A policy with a bonus in each state: from x, y and the generation.
RewardedChooser = Callable[[Ints, Ints, int], tuple[Mixture, Floats]]


class PolicyValues(ValueFunction):
    """Tables of a policy's values: one, or one for each generation if death depends on time."""

    _choose_with_bonus: RewardedChooser | None = None

    def __init__(
        self,
        model: DeathModel,
        choose: Chooser,
        rewards: Rewards | None = None,
        choose_with_bonus: RewardedChooser | None = None,
    ) -> None:
        self.model, self._choose = model, choose
        self._rewards, self._choose_with_bonus = rewards, choose_with_bonus
        self._limits = population_limits(model)
        self._tables = [new_table(limit) for limit in self._limits]

    def fill(self, progress: Callable[[float], None] = lambda share: None) -> None:
        """Ask the policy about every even state, from the end of episodes back."""
        for x, y, low, generation in self._even_blocks():
            self.fill_block(x, y, low, generation, *self._actions(x, y, generation))
            if self._limits[generation] == max(self._limits):
                progress(1 - (low / max(self._limits)) ** 2)
        x, y = np.array([[1], [0]])
        self.fill_block(x, y, 0, 0, *self._actions(x, y, 0))

    def store_all(self, values: Callable[[Ints, Ints, int], Floats]) -> None:
        """Take these values as they are, so that Q is their mean after one step."""
        for x, y, _, generation in self._even_blocks():
            self.store(x, y, generation, values(x, y, generation))

    def _even_blocks(self) -> Iterator[tuple[Ints, Ints, int, int]]:
        """From the end back: the states of a block, its first diagonal, and the generation."""
        for generation, limit in reversed(list(enumerate(self._limits))):
            for low in reversed(range(0, limit, BLOCK)):
                totals = np.arange(low, min(low + BLOCK, limit))
                n, x = np.meshgrid(totals, np.arange(2, low + BLOCK + 1, 2))
                if (x <= n).any():
                    yield x[x <= n], (n - x)[x <= n], low, generation

    def fill_visited(self, visited: Visited, least_mass: float) -> None:
        """Fill in only the states with this much mass, and the light ones only roughly.

        The others get a value of 0.
        """
        for x, y, low, t, importance, rows in visited_blocks(visited, least_mass):
            if visited.actions is None or self._choose_with_bonus:
                self.fill_block(x, y, low, t, *self._actions(x, y, t), importance)
            else:
                self.fill_block(x, y, low, t, visited.actions.where(rows), 0.0, importance)

    def fill_block(
        self,
        x: Ints,
        y: Ints,
        low: int,
        generation: int,
        actions: Mixture,
        bonus: Floats | float = 0.0,
        importance: Floats | None = None,
        only_small: bool = False,
    ) -> Floats:
        """Store V = E Q + bonus for these states, and return the g of each diagonal.

        A lower `importance` allows more error. Within a block, g needs only the states with small
        x, and with `only_small` the caller stores the others.
        """
        table, diagonal = self._tables[generation], x + y - low
        g_rows = np.zeros((BLOCK, low + BLOCK))
        bonus = np.broadcast_to(bonus + self._excess_reward(x, actions), len(x))

        def fill(rows: Ints) -> None:
            if len(rows):
                own = None if importance is None else importance[rows]
                q = expectations(g_rows, diagonal[rows], x[rows], actions.where(rows), own)
                self.store(x[rows], y[rows], generation, q + bonus[rows])

        is_small = x < (0 if self.model.timed else 2 * BLOCK)
        small = np.flatnonzero(is_small)
        for n in reversed((low + np.unique(diagonal)).tolist()):
            g_rows[n - low, : n + 1] = self._g_of_diagonal(n, generation)
            fill(small[diagonal[small] == n - low])
        is_last = self.model.timed and generation == self.model.horizon - 1
        if is_last and (self._rewards is None or self._rewards.is_linear):  # so g is linear too
            start, slope = g_rows[diagonal, 0], np.diff(g_rows[diagonal, :2])[:, 0]
            table[slot(x, y)] = start + slope * x * actions.mean + bonus
        elif not only_small:
            fill(np.flatnonzero(~is_small))
        return g_rows

    def store(self, x: Ints, y: Ints, generation: int, values: Floats) -> None:
        self._tables[generation][slot(x, y)] = values

    def _actions(self, x: Ints, y: Ints, generation: int) -> tuple[Mixture, Floats | float]:
        if self._choose_with_bonus is None:
            return self._choose(x, y, generation), 0.0
        return self._choose_with_bonus(x, y, generation)

    def _g_of_diagonal(self, n: int, generation: int) -> Floats:
        if n >= self._limits[generation]:
            raise ValueError(f"{n} bacteria cannot occur in generation {generation}")
        later = generation + 1 if self.model.timed else 0
        table, limit = self._tables[later], self._limits[later]
        return g_of_diagonal(self.model, n, generation, table, limit, self._rewards)

    def _value(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        values = np.empty(len(x))
        for t in np.unique(generation).tolist():
            if (x + y)[generation == t].max() >= self._limits[t]:
                raise ValueError(f"{(x + y).max()} bacteria cannot occur in generation {t}")
            # The start has the slot of (0, 1), which nothing else reads.
            is_stored = (x % 2 == 0) | ((x + y == 1) & (t == 0))
            stored, odd = (np.flatnonzero((generation == t) & k) for k in (is_stored, ~is_stored))
            values[stored] = self._tables[t][slot(x[stored], y[stored])]
            if len(odd):
                actions, bonus = self._actions(x[odd], y[odd], t)
                values[odd] = self.backup(x[odd], y[odd], generation[odd], actions) + bonus
        return values


def population_limits(model: DeathModel) -> list[int]:
    """For each table, the least x + y that it does not hold."""
    limits = [model.capacity]
    if model.timed:  # from (1, 0), generation t holds at most 2^t bacteria
        limits = [2**t + 1 for t in range(model.horizon)] + [0]
    if max(limits) > MAX_POPULATION:
        raise ValueError(
            f"this env holds up to {max(limits) - 1} bacteria, and the limit for a "
            f"policy's own values is {MAX_POPULATION - 1}; evaluate() goes further"
        )
    return limits


def visited_blocks(
    visited: Visited, least_mass: float
) -> Iterator[tuple[Ints, Ints, int, int, Floats, Ints]]:
    """From the end back: x, y, the first diagonal, the generation, the importance and the rows."""
    held = np.flatnonzero(visited.mass >= least_mass)
    for low, t, rows in blocks(visited.x[held], visited.y[held], visited.generation[held]):
        own = held[rows]
        importance = np.maximum(visited.mass[own], _LIGHT) * _ROUGHLY
        yield visited.x[own], visited.y[own], low, t, importance, own


def ending_chances(model: DeathModel, x: Ints, y: Ints, p: Floats, generation: Ints) -> Floats:
    """That these steps end their episodes."""
    ones = np.ones(max(population_limits(model)))
    nobody: Any = None  # at γ = 0, no later action matters
    return PolicyValues(model, nobody, Rewards(ones, 0 * ones, gamma=0)).q(x, y, p, generation)
