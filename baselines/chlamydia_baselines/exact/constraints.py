"""The best return under a limit on the expected cost, and the front of all such optima.

A cost depends on the next state alone, so return − λ·cost goes through the usual backup. Its
optimum L(λ) proves that no policy lies above the line return = L(λ) + λ·cost, and its policy gives
a point on that line. Policies can be mixed, so the chord between two points can be reached. Both
searches therefore solve at the slope of a chord, until the line is close enough above it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats, Ints
from .backup.action_mixture import Mixture
from .backup.rewards import Rewards
from .backup.state_tables import new_table, slot, table_of
from .backward_induction import backward_induction
from .forward_pass import ForwardPass
from .least_cost import BestOfTheCheapest
from .optimum import Optimum, Tabulated

_GAP = 1e-7  # of the unconstrained optimum: the search under a limit stops there
_ROUNDING = 1e-11  # of an expected cost
_NO_COST = 1e-30  # of the largest cost of a step: a slope over less could overflow
_STEEP = 0.1  # of the tolerance: what a steep front may be off by, in its range of costs
LOOSE = 1e-3  # of a return: a gap above this is not good enough


class Point(NamedTuple):
    """The best deterministic policy for a multiplier. One of inf stands for the least cost."""

    multiplier: float
    expected_return: float
    cost: float
    ceiling: float  # no policy has a larger return − multiplier·cost
    error: float


class Blend(NamedTuple):
    """Play `costly` in this share of the episodes, and `cheap` in the others."""

    cheap: Point
    costly: Point
    share: float
    multiplier: float
    ceiling: float  # no policy within the limit has a larger return

    @property
    def expected_return(self) -> float:
        gain = self.costly.expected_return - self.cheap.expected_return
        return self.cheap.expected_return + self.share * gain

    @property
    def cost(self) -> float:
        return self.cheap.cost + self.share * (self.costly.cost - self.cheap.cost)


class Front(NamedTuple):
    """Points by rising cost. No policy beats their chords by `gap` and by `cost_gap` at once."""

    points: list[Point]
    gap: float
    cost_gap: float


class Lagrangian:
    """The optima of return − λ·cost, for a death rate of (x, y)."""

    def __init__(
        self, model: DeathModel, levels: int | None, cost: Callable[[Ints, Ints], Floats]
    ) -> None:
        self._model, self._levels, self._costs = model, levels, table_of(cost, model.capacity)
        self._no_cost = _NO_COST * np.abs(self._costs).max()
        self._best_of_the_cheapest: Optimum | None = None

    def plan(self, multiplier: float) -> tuple[Optimum, float, float]:
        """The best policy, its value, and a bound on the error of that."""
        model, ebs = self._model, np.arange(self._model.capacity)
        per_eb, per_cost = (0.0, 1.0) if multiplier == np.inf else (1.0, multiplier)
        on_arrival = -per_cost * self._costs
        at_end = per_eb * ebs + on_arrival[slot(0, ebs)]
        on_arrival[slot(0, ebs)] = 0
        # The solver wants g in [0, capacity]. Any state can end its episode in one step.
        low = at_end.min() + on_arrival.min()
        high = at_end.max() + on_arrival.max() * model.horizon
        unit = (high - low) / ebs[-1] or 1.0
        rewards = Rewards((at_end - low) / unit, np.zeros(len(ebs)), on_arrival=on_arrival / unit)
        tables = backward_induction(model, self._levels or 0, rewards=rewards)
        plan = Tabulated(model, self._levels, tables, rewards)
        rounding = 4 * np.finfo(float).eps * max(-low, high)
        chosen = (multiplier == np.inf and self._best_of_the_cheapest) or plan
        return chosen, low + unit * plan.optimal_return, unit * plan.error_bound + rounding

    def forward(self, plan: Optimum) -> ForwardPass:
        return ForwardPass(
            self._model,
            lambda x, y, generation: Mixture.certain(plan._best(x, y, 0 * x)[0]),
            ask_ahead=True,
            cost=lambda x, y: self._costs[slot(x, y)],
        )

    def point(self, multiplier: float) -> Point:
        plan, value, error = self.plan(multiplier)
        forward = self.forward(plan).run()
        assert forward.expected_cost is not None
        reached = forward.expected_return, forward.expected_cost
        return Point(multiplier, *reached, float(value + error), float(error))

    def best_within(self, limit: float, report: Callable[[float], None]) -> Blend:
        """`report` is told about what share of the search is done."""
        costly = self.point(0.0)
        if not self._exceeds(costly.cost, limit):
            return Blend(costly, costly, 0.0, 0.0, costly.ceiling)
        cheap, wanted = self.point(np.inf), _GAP * costly.expected_return
        if self._exceeds(cheap.cost, limit):
            outcome = "meets" if -cheap.ceiling > limit else "was found that meets"
            raise ValueError(
                f"no policy {outcome} a limit of {limit}: the least expected cost is "
                f"{cheap.cost:.12g}, to within {cheap.error:.1g}"
            )
        limit, ceiling, multiplier = max(limit, cheap.cost), costly.ceiling, 0.0
        while self._exceeds(costly.cost, cheap.cost):
            new, excess = self._above_chord(cheap, costly)
            if new.ceiling + new.multiplier * limit < ceiling:
                ceiling, multiplier = new.ceiling + new.multiplier * limit, new.multiplier
            if excess <= 2 * new.error + wanted:
                break
            report(min(np.log(excess * _GAP / wanted) / np.log(_GAP), 1))
            cheap, costly = (cheap, new) if self._exceeds(new.cost, limit) else (new, costly)

        def blend(cheap: Point, multiplier: float) -> Blend:
            share = np.clip((limit - cheap.cost) / (costly.cost - cheap.cost), 0, 1)
            return Blend(cheap, costly, float(share), multiplier, ceiling)

        found = blend(cheap, multiplier)
        if cheap.multiplier == np.inf and ceiling - found.expected_return > LOOSE * ceiling:
            better = self._improved(cheap)  # no finite multiplier removes the last risk
            if better is not cheap:
                return blend(better, multiplier if limit > better.cost else np.inf)
        return found

    def front(self, tolerance: float, report: Callable[[float], None]) -> Front:
        done, pending = [self.point(np.inf)], [self.point(0.0)]
        least, most = done[0].expected_return, pending[0].expected_return
        gap, cost_gap = pending[0].ceiling - most, 0.0
        # A front can start almost vertically, where no solve could prove a gap in the return.
        slack = _STEEP * tolerance * (pending[0].cost - done[0].cost)
        while pending:
            cheap, costly = done[-1], pending[-1]
            if not self._exceeds(costly.cost, cheap.cost):
                done[-1] = max(cheap, pending.pop(), key=lambda point: point.expected_return)
                continue
            excess, aside = costly.expected_return - cheap.expected_return, costly.cost - cheap.cost
            if aside > slack:
                new, excess = self._above_chord(cheap, costly)
                aside = excess / new.multiplier if new.multiplier else np.inf
                if excess > 2 * new.error + tolerance * most and aside > slack:
                    pending.append(new)
                    continue
            if excess <= tolerance * most or aside > slack:
                gap = max(gap, excess)
            else:
                cost_gap = max(cost_gap, aside)
                done[-1] = self._improved(cheap) if cheap.multiplier == np.inf else cheap
            if pending.pop().expected_return > done[-1].expected_return:
                done.append(costly)
            report((costly.expected_return - least) / (most - least or 1))
        return Front(done, gap, cost_gap)

    def _improved(self, cheapest: Point) -> Point:
        """The best return at the least cost, which takes longer to find than any one there."""
        self._best_of_the_cheapest = BestOfTheCheapest(self.plan(np.inf)[0], self._levels)
        better = self.point(np.inf)
        if not self._exceeds(better.cost, cheapest.cost):
            return better
        self._best_of_the_cheapest = None
        return cheapest

    def _exceeds(self, cost: float, other: float) -> bool:
        return cost - other > _ROUNDING * abs(other) + self._no_cost

    def _above_chord(self, cheap: Point, costly: Point) -> tuple[Point, float]:
        """The point for the chord's slope, and how far a policy can lie above the chord."""
        slope = max(costly.expected_return - cheap.expected_return, 0) / (costly.cost - cheap.cost)
        new = self.point(slope)
        return new, new.ceiling - (cheap.expected_return - slope * cheap.cost)

    def markov_policy(self, blend: Blend) -> tuple[Optimum, Optimum, Floats]:
        """Both plans, and a table of the chance of the costly one's action in each state.

        Weighting their actions by their visits leaves the visits, and so the return and the cost,
        as they are when one plan is drawn for a whole episode.
        """
        cheap = self.plan(blend.cheap.multiplier)[0]
        if not blend.share:
            return cheap, cheap, new_table(self._model.capacity)
        costly = self.plan(blend.costly.multiplier)[0]
        of_costly = blend.share * self._visits(costly)
        of_both = (1 - blend.share) * self._visits(cheap) + of_costly
        return cheap, costly, of_costly / of_both.clip(np.finfo(float).tiny)

    def _visits(self, plan: Optimum) -> Floats:
        table = new_table(self._model.capacity)
        for (x, y, mass), *_ in self.forward(plan).batches():
            table[slot(x, y)] = mass
        return table
