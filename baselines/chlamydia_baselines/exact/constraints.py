"""The optimum of return − λ·cost, for any multiplier λ.

A cost depends on the next state alone, so this objective goes through the usual backup. Its optimum
L(λ) proves that no policy lies above the line return = L(λ) + λ·cost, and its policy gives a point
on that line. `cost_search` chooses the λ.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats, Ints
from .backup.action_mixture import Mixture
from .backup.rewards import Rewards
from .backup.state_tables import slot, table_of
from .backward_induction import ROUNDING_ULPS, backward_induction
from .forward_pass import ForwardPass, negligible_with_costs
from .least_cost import BestOfTheCheapest
from .optimum import Optimum, Tabulated

_COST_RANGE = (1e-100, 1e100)  # for the largest cost. Beyond it, a multiplier could overflow


class Point(NamedTuple):
    """The figures of the best deterministic policy for a multiplier. Inf means the least cost."""

    multiplier: float
    expected_return: float
    cost: float
    ceiling: float  # no policy has a larger return − multiplier·cost
    error: float  # the solver's part of the ceiling


class Plan(NamedTuple):
    """The best policy for a multiplier, with the `ceiling` and `error` of its `Point`."""

    policy: Optimum
    ceiling: float
    error: float


class Lagrangian:
    """The optima of return − λ·cost, for a death rate of (x, y)."""

    def __init__(
        self, model: DeathModel, levels: int | None, cost: Callable[[Ints, Ints], Floats]
    ) -> None:
        self._model = model
        self._levels = levels
        self._costs = table_of(cost, model.capacity)
        self._best_of_the_cheapest: Optimum | None = None
        low, high = _COST_RANGE
        if self.largest_cost and not low <= self.largest_cost <= high:
            raise ValueError(
                f"the largest cost of a step is {self.largest_cost:.3g} in size, and must be "
                f"between {low:g} and {high:g}; rescale the cost, and write a ban as a cost of 1 "
                "with a limit of 0"
            )

    @cached_property
    def largest_cost(self) -> float:
        """Return the largest size of a step's cost."""
        return float(np.abs(self._costs).max())

    @cached_property
    def finest_cost_step(self) -> float:
        """Return the least difference between two costs that a step can have, 0 included."""
        return float(np.diff(np.union1d(self._costs, [0])).min(initial=np.inf))

    @property
    def has_negative_costs(self) -> bool:
        return bool(self._costs.min() < 0)

    def plan(self, multiplier: float) -> Plan:
        """Solve for a multiplier. For inf, that is any policy with the least cost."""
        if multiplier == np.inf:
            return self._solve(0.0, self._costs)
        return self._solve(1.0, multiplier * self._costs)

    def policy(self, multiplier: float) -> Optimum:
        """Return the policy of a multiplier's `Point`."""
        if multiplier == np.inf and self._best_of_the_cheapest is not None:
            return self._best_of_the_cheapest
        return self.plan(multiplier).policy

    def best_of_the_cheapest(self, cheapest: Optimum, is_free: bool) -> Optimum:
        """Return the policy with the best return among those that are as cheap as this one.

        It `is_free` if it costs nothing and no cost is negative.
        """
        if is_free and not np.isin(self._costs, [0, self.largest_cost]).all():
            # All that matters is which states cost anything, and a large cost hides a small one.
            cheapest = self._solve(0.0, np.sign(self._costs)).policy
        return BestOfTheCheapest(cheapest, self._levels)

    def keep_as_cheapest(self, policy: Optimum) -> None:
        """Let this be the policy of the multiplier inf from now on."""
        self._best_of_the_cheapest = policy

    def forward(self, policy: Optimum, as_played: Callable[[Floats], Floats]) -> ForwardPass:
        """Return a forward pass that adds up the costs. `as_played` rounds p as an action does."""

        def choose(x: Ints, y: Ints, generation: int) -> Mixture:
            return Mixture.certain(as_played(policy._best(x, y, np.zeros_like(x))[0]))

        return ForwardPass(
            self._model,
            choose,
            negligible_with_costs(self.largest_cost),
            choose_ahead=choose,
            cost=lambda x, y: self._costs[slot(x, y)],
        )

    def _solve(self, per_eb: float, penalties: Floats) -> Plan:
        """Maximise `per_eb` times the return, minus the penalties of the states that are shown."""
        model = self._model
        ebs = np.arange(model.capacity)
        on_arrival = -penalties
        at_end = per_eb * ebs + on_arrival[slot(0, ebs)]
        on_arrival[slot(0, ebs)] = 0
        # The solver wants g in [0, capacity]. Any state can end its episode in one step.
        low = at_end.min() + on_arrival.min()
        high = at_end.max() + on_arrival.max() * model.horizon
        unit = (high - low) / ebs[-1] or 1.0
        on_arrival /= unit
        rewards = Rewards((at_end - low) / unit, np.zeros(len(ebs)), on_arrival=on_arrival)
        tables = backward_induction(model, self._levels, rewards=rewards)
        policy = Tabulated(model, self._levels, tables, rewards)
        rounding = ROUNDING_ULPS * np.finfo(float).eps * max(-low, high)
        error = float(unit * policy.error_bound + rounding)
        return Plan(policy, float(low + unit * policy.optimal_return + error), error)
