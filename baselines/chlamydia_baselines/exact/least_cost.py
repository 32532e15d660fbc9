"""The best return among the policies that have the least expected cost."""

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from .backup.action_mixture import Mixture
from .backup.expectations import expectations
from .backup.state_tables import diagonal, diagonals, g_of_diagonal, new_table, slot
from .backward_induction import rounding_allowance, state_tolerance
from .maximum.diagonal import solve_states
from .optimum import Optimum


class BestOfTheCheapest(Optimum):
    """`cheapest` maximises minus the cost. Where its actions tie, the return decides here.

    Any p inside (0, 1) can lead to each j, so all p tie only where all j do.
    """

    def __init__(self, cheapest: Optimum, levels: int | None) -> None:
        self.model = cheapest.model
        self._cheapest = cheapest
        self._levels = levels
        capacity = self.model.capacity
        self._values = new_table(capacity)
        self._actions = new_table(capacity)
        for n in reversed(range(2, capacity)):
            p, value = self._solved(n, np.arange(2, n + 1, 2))
            diagonal(self._actions, n)[1:] = p
            diagonal(self._values, n)[1:] = value
        self.error_bound = capacity * state_tolerance(capacity) + rounding_allowance(self.model)

    def _solved(self, n: int, x: Ints) -> tuple[Floats, Floats]:
        """Return the best p and its value, for these x on one diagonal."""
        zeros = np.zeros_like(x)
        g = self._g_of_diagonal(n, 0)
        g_of_saving = self._cheapest._g_of_diagonal(n, 0)
        p, best_saving = self._cheapest._best(x, n - x, zeros)
        value = expectations(g[None], zeros, x, Mixture.certain(p))

        should_divide = (g_of_saving[x] >= best_saving) & (g[x] > value)
        p[should_divide] = 1
        value[should_divide] = g[x[should_divide]]

        all_tie = np.minimum.accumulate(g_of_saving)[x] >= best_saving
        tolerance = state_tolerance(self.model.capacity)
        p[all_tie], value[all_tie] = solve_states(g, x[all_tie], self._levels, tolerance)
        return p, value

    def _g_of_diagonal(self, n: int, generation: int) -> Floats:
        return g_of_diagonal(self.model, n, 0, self._values, self.model.capacity, None)

    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        slots = slot(x, y)
        p, value = self._actions[slots], self._values[slots]
        odd = np.flatnonzero(x & 1)
        for n, _, among_odd in diagonals(x[odd], y[odd], generation[odd]):
            rows = odd[among_odd]
            p[rows], value[rows] = self._solved(n, x[rows])
        return p, value
