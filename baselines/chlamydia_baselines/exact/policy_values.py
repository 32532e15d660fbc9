"""The backward pass for a given policy: its own V and Q."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats, Ints
from .backup.action_mixture import Chooser, Mixture
from .backup.expectations import expectations
from .backup.rewards import Rewards
from .backup.state_tables import BLOCK, blocks, g_of_diagonal, new_table, slot
from .forward_pass import Recording
from .value_function import ValueFunction
from .visits import Visits

MAX_POPULATION = 8200  # the policy is asked about a quarter of its square: 17 million states
# A visited state's importance is a share of its mass, but never so low that its value would be off
# by more than about 1e-7 of itself.
_IMPORTANCE_PER_MASS = 1e-3
_LIGHTEST_MASS = 1e-5

# A policy with a bonus in each state: from x, y and the generation.
RewardedChooser = Callable[[Ints, Ints, int], tuple[Mixture, Floats]]


class Block(NamedTuple):
    """States of one generation, on the BLOCK diagonals from `low` on."""

    x: Ints
    y: Ints
    low: int
    generation: int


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
        self.model = model
        self._choose = choose
        self._rewards = rewards
        self._choose_with_bonus = choose_with_bonus
        self._limits = population_limits(model)
        self._tables = [new_table(limit) for limit in self._limits]

    def fill(self, progress: Callable[[float], None] = lambda share: None) -> None:
        """Ask the policy about every even state, from the end of episodes back."""
        largest = max(self._limits)
        for block in self._even_blocks():
            self._ask_and_fill(block)
            if self._limits[block.generation] == largest:
                progress(1 - (block.low / largest) ** 2)
        self._ask_and_fill(Block(x=np.array([1]), y=np.array([0]), low=0, generation=0))

    def _even_blocks(self) -> Iterator[Block]:
        """Yield all even states, from the end of episodes back."""
        for generation, limit in reversed(list(enumerate(self._limits))):
            for low in reversed(range(0, limit, BLOCK)):
                totals = np.arange(low, min(low + BLOCK, limit))
                n, x = np.meshgrid(totals, np.arange(2, low + BLOCK + 1, 2))
                exists = x <= n
                if exists.any():
                    yield Block(x[exists], (n - x)[exists], low, generation)

    def fill_visited(self, recording: Recording, least_mass: float) -> None:
        """Fill in only the states with this much mass, and the light ones only roughly.

        The others get a value of 0.
        """
        for block, importance, rows in visited_blocks(recording.visits, least_mass):
            if recording.actions is None or self._choose_with_bonus:
                self._ask_and_fill(block, importance)
            else:
                self.fill_block(block, recording.actions.where(rows), importance=importance)

    def fill_block(
        self,
        block: Block,
        actions: Mixture,
        bonus: Floats | float = 0.0,
        importance: Floats | None = None,
        only_small: bool = False,
    ) -> Floats:
        """Store V = E Q + bonus for the states of a block, and return the g of each diagonal.

        A lower `importance` allows more error. Within a block, g needs only the states with small
        x, and with `only_small` the caller stores the others.
        """
        x, y, low, generation = block
        diagonal = x + y - low
        g_rows = np.zeros((BLOCK, low + BLOCK))
        bonus = np.broadcast_to(bonus + self._excess_reward(x, actions), len(x))

        def fill(rows: Ints) -> None:
            if len(rows):
                own = None if importance is None else importance[rows]
                q = expectations(g_rows, diagonal[rows], x[rows], actions.where(rows), own)
                self.store(x[rows], y[rows], generation, q + bonus[rows])

        # With a table for each generation, g reads only the next one, so no state must go first.
        is_small = x < (0 if self.model.timed else 2 * BLOCK)
        small = np.flatnonzero(is_small)
        for n in reversed((low + np.unique(diagonal)).tolist()):
            g_rows[n - low, : n + 1] = self._g_of_diagonal(n, generation)
            fill(small[diagonal[small] == n - low])
        is_last = self.model.timed and generation == self.model.horizon - 1
        if is_last and (self._rewards is None or self._rewards.is_linear):  # so g is linear too
            start = g_rows[diagonal, 0]
            slope = g_rows[diagonal, 1] - start
            self.store(x, y, generation, start + slope * x * actions.mean + bonus)
        elif not only_small:
            fill(np.flatnonzero(~is_small))
        return g_rows

    def store(self, x: Ints, y: Ints, generation: int, values: Floats) -> None:
        self._tables[generation][slot(x, y)] = values

    def _ask_and_fill(self, block: Block, importance: Floats | None = None) -> None:
        actions, bonus = self._actions(block.x, block.y, block.generation)
        self.fill_block(block, actions, bonus, importance)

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
            is_now = generation == t
            most = (x + y)[is_now].max()
            if most >= self._limits[t]:
                raise ValueError(f"{most} bacteria cannot occur in generation {t}")
            # The start has the slot of (0, 1), which nothing else reads.
            is_stored = (x % 2 == 0) | ((x + y == 1) & (t == 0))
            stored = np.flatnonzero(is_now & is_stored)
            odd = np.flatnonzero(is_now & ~is_stored)
            values[stored] = self._tables[t][slot(x[stored], y[stored])]
            if len(odd):
                actions, bonus = self._actions(x[odd], y[odd], t)
                values[odd] = self.backup(x[odd], y[odd], generation[odd], actions) + bonus
        return values


def population_limits(model: DeathModel) -> list[int]:
    """Return, for each table, the least x + y that it does not hold."""
    limits = [model.capacity]
    if model.timed:  # from (1, 0), generation t holds at most 2^t bacteria
        limits = [2**t + 1 for t in range(model.horizon)] + [0]
    if max(limits) > MAX_POPULATION:
        raise ValueError(
            f"this env holds up to {max(limits) - 1} bacteria, and the limit for a "
            f"policy's own values is {MAX_POPULATION - 1}; evaluate() goes further"
        )
    return limits


def visited_blocks(visits: Visits, least_mass: float) -> Iterator[tuple[Block, Floats, Ints]]:
    """Yield each block of the heavy enough states, from the end back, with importances and rows."""
    held = np.flatnonzero(visits.probability >= least_mass)
    for low, t, among_held in blocks(visits.x[held], visits.y[held], visits.generation[held]):
        rows = held[among_held]
        importance = np.maximum(visits.probability[rows], _LIGHTEST_MASS) * _IMPORTANCE_PER_MASS
        yield Block(visits.x[rows], visits.y[rows], low, t), importance, rows


def ending_chances(model: DeathModel, x: Ints, y: Ints, p: Floats, generation: Ints) -> Floats:
    """Return the chance that each step ends its episode."""

    def convert_all(x: Ints, y: Ints, generation: int) -> Mixture:
        return Mixture.certain(np.zeros(len(x)))

    # It is Q for a reward of 1 at the end and γ = 0, at which the policy does not matter.
    size = max(population_limits(model))
    rewards = Rewards(at_end=np.ones(size), going_on=np.zeros(size), gamma=0)
    return PolicyValues(model, convert_all, rewards).q(x, y, p, generation)
