"""The best return among the policies that have the least expected cost."""

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from .backup.action_mixture import Mixture
from .backup.expectations import expectations
from .backup.state_tables import diagonal, diagonals, g_of_diagonal, new_table, slot
from .backward_induction import solve_states, state_tolerance
from .optimum import Optimum


class BestOfTheCheapest(Optimum):
    """`cheapest` maximises minus the cost. Where its actions tie, the return decides here.

    Any p inside (0, 1) can lead to each j, so all p tie only where all j do.
    """

    def __init__(self, cheapest: Optimum, levels: int | None) -> None:
        self.model, self._cheapest, self._levels = cheapest.model, cheapest, levels or 0
        self._values, self._actions = new_table(self.model.capacity), new_table(self.model.capacity)
        for n in reversed(range(2, self.model.capacity)):
            answers = self._solved(n, np.arange(2, n + 1, 2))
            diagonal(self._actions, n)[1:], diagonal(self._values, n)[1:] = answers

    def _solved(self, n: int, x: Ints) -> Floats:
        """The best p and its value, for these x on one diagonal."""
        g, of_cost = self._g_of_diagonal(n, 0), self._cheapest._g_of_diagonal(n, 0)
        p, least = self._cheapest._best(x, n - x, 0 * x)
        best = np.array([p, expectations(g[None], 0 * x, x, Mixture.certain(p))])
        all_divide = (of_cost[x] >= least) & (g[x] > best[1])
        best[0, all_divide], best[1, all_divide] = 1, g[x[all_divide]]
        all_tie = np.minimum.accumulate(of_cost)[x] >= least
        tolerance = state_tolerance(self.model.capacity)
        best[:, all_tie] = solve_states(g, x[all_tie], self._levels, tolerance)
        return best

    def _g_of_diagonal(self, n: int, generation: int) -> Floats:
        return g_of_diagonal(self.model, n, 0, self._values, self.model.capacity, None)

    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        p, value, odd = self._actions[slot(x, y)], self._values[slot(x, y)], np.flatnonzero(x & 1)
        for n, _, rows in diagonals(x[odd], y[odd], generation[odd]):
            p[odd[rows]], value[odd[rows]] = self._solved(n, x[odd[rows]])
        return p, value
