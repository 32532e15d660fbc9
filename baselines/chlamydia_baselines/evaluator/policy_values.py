"""The backward pass for a given policy: its own V and Q."""

import numpy as np

from chlamydia_baselines.backup.action_mixture import Chooser, Mixture
from chlamydia_baselines.backup.state_tables import new_table, slots
from chlamydia_baselines.backup.value_function import (
    BLOCK,
    ValueFunction,
    blocks,
    expectations,
    next_values,
)
from chlamydia_baselines.evaluator.forward_pass import Visited
from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats, Ints

MAX_POPULATION = 8200  # the policy is asked about a quarter of its square: 17 million states
_LIGHT, _ROUGHLY = 1e-5, 1e-3  # so the least important value is still right to about 1e-7 of itself


class PolicyValues(ValueFunction):
    """Tables of a policy's values: one, or one for each generation if death depends on time."""

    def __init__(self, model: DeathModel, choose: Chooser) -> None:
        self.model, self._choose = model, choose
        self._limits = [model.capacity]
        if model.timed:  # from (1, 0), generation t holds at most 2^t bacteria
            self._limits = [2**t + 1 for t in range(model.horizon)] + [0]
        if max(self._limits) > MAX_POPULATION:
            raise ValueError(
                f"this env holds up to {max(self._limits) - 1} bacteria, and the limit for a "
                f"policy's own values is {MAX_POPULATION - 1}; evaluate() goes further"
            )
        self._tables = [new_table(limit) for limit in self._limits]

    def fill(self) -> None:
        """Ask the policy about every even state, from the end of episodes back."""
        for generation, limit in reversed(list(enumerate(self._limits))):
            for low in reversed(range(0, limit, BLOCK)):
                n, half = np.meshgrid(
                    np.arange(low, min(low + BLOCK, limit)), np.arange(1, (low + BLOCK) // 2 + 1)
                )
                x, y = 2 * half[2 * half <= n], (n - 2 * half)[2 * half <= n]
                if len(x):
                    self._fill_block(x, y, low, generation, self._choose(x, y, generation))
        x, y = np.array([[1], [0]])
        self._fill_block(x, y, 0, 0, self._choose(x, y, 0))

    def fill_visited(self, visited: Visited, least_mass: float) -> None:
        """Fill in only the states with this much mass, and the light ones only roughly.

        The others get a value of 0.
        """
        held = np.flatnonzero(visited.mass >= least_mass)
        x, y = visited.x[held], visited.y[held]
        importance = np.maximum(visited.mass[held], _LIGHT) * _ROUGHLY
        for low, t, rows in blocks(x, y, visited.generation[held]):
            known = visited.actions and visited.actions.where(held[rows])
            actions = known or self._choose(x[rows], y[rows], t)
            self._fill_block(x[rows], y[rows], low, t, actions, importance[rows])

    def fill_with_slopes(self, x: Ints, y: Ints, generation: Ints, p: Floats) -> Floats:
        """Fill in only these states, of a deterministic policy. Returns ∂Q/∂p in each state."""
        slopes = np.empty(len(x))
        for low, t, rows in blocks(x, y, generation):
            actions, diagonal = Mixture.certain(p[rows]), x[rows] + y[rows] - low
            by_divisions = self._fill_block(x[rows], y[rows], low, t, actions)
            slopes[rows] = x[rows] * expectations(
                np.diff(by_divisions), diagonal, x[rows] - 1, actions
            )
        return slopes

    def _fill_block(
        self,
        x: Ints,
        y: Ints,
        low: int,
        generation: int,
        actions: Mixture,
        importance: Floats | None = None,
    ) -> Floats:
        """Returns the g of each diagonal. Within a block, g needs only the states with small x."""
        table, diagonal, by_divisions = (
            self._tables[generation],
            x + y - low,
            np.zeros((BLOCK, low + BLOCK)),
        )

        def fill(rows: Ints) -> None:
            if len(rows):
                own = None if importance is None else importance[rows]
                values = expectations(
                    by_divisions, diagonal[rows], x[rows], actions.where(rows), own
                )
                table[slots(x[rows], y[rows])] = values

        is_small = x < (0 if self.model.timed else 2 * BLOCK)
        small = np.flatnonzero(is_small)
        for n in reversed((low + np.unique(diagonal)).tolist()):
            by_divisions[n - low, : n + 1] = self._next_values(n, generation)
            fill(small[diagonal[small] == n - low])
        if self.model.timed and generation == self.model.horizon - 1:
            table[slots(x, y)] = x + y - x * actions.mean  # death is certain: g is linear
        else:
            fill(np.flatnonzero(~is_small))
        return by_divisions

    def _next_values(self, n: int, generation: int) -> Floats:
        if n >= self._limits[generation]:
            raise ValueError(f"{n} bacteria cannot occur in generation {generation}")
        later = generation + 1 if self.model.timed else 0
        return next_values(self.model, n, generation, self._tables[later], self._limits[later])

    def _value(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        values = np.empty(len(x))
        for t in np.unique(generation).tolist():
            if (x + y)[generation == t].max() >= self._limits[t]:
                raise ValueError(f"{(x + y).max()} bacteria cannot occur in generation {t}")
            # The start has the slot of (0, 1), which nothing else reads.
            is_stored = (x % 2 == 0) | ((x + y == 1) & (t == 0))
            stored, odd = (np.flatnonzero((generation == t) & k) for k in (is_stored, ~is_stored))
            values[stored] = self._tables[t][slots(x[stored], y[stored])]
            if len(odd):
                actions = self._choose(x[odd], y[odd], t)
                values[odd] = self.backup(x[odd], y[odd], generation[odd], actions)
        return values
