"""The best return under a limit on the expected cost, and the front of all such optima.

Each multiplier gives a policy's point, and a line above which no policy lies (see `constraints`).
Policies can be mixed, so the chord between two points can be reached. Both searches therefore solve
at the slope of a chord, until the line is close enough above it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chlamydia_env.support.arrays import Floats
from .backup.state_tables import new_table, slot
from .constraints import Lagrangian, Point
from .least_cost import BestOfTheCheapest
from .optimum import Optimum

_GAP = 1e-7  # of the unconstrained optimum: the search under a limit stops there
_LOOSE = 1e-3  # of a return: an optimum with a larger gap is refused
_ROUNDING = 1e-11  # of an expected cost
_RESOLUTION = 1e-4  # of the costs that matter: rounding must stay below this
_NO_COST = 1e-30  # of the largest cost of a step: a slope over less could overflow
_STEEP = 0.1  # of the tolerance: what a steep front may be off by, in its range of costs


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

    @property
    def is_loose(self) -> bool:
        return not self.ceiling - self.expected_return <= _LOOSE * self.ceiling


class MixedPolicy(NamedTuple):
    """Two policies, and a table of the chance of the costly one's action in each state."""

    cheap: Optimum
    costly: Optimum
    chances: Floats


class Front(NamedTuple):
    """Points by rising cost. No policy beats their chords by `gap` and by `cost_gap` at once."""

    points: list[Point]
    gap: float
    cost_gap: float


class CostSearch:
    """The two searches, which share the points that they have solved.

    `as_played` rounds p as the env's actions do, so that each point's cost is the real one.
    """

    def __init__(self, problem: Lagrangian, as_played: Callable[[Floats], Floats]) -> None:
        self.problem = problem
        self._as_played = as_played
        self._points: dict[float, Point] = {}  # by multiplier
        self._policies: dict[float, Optimum] = {}  # of a few of those, since their tables are large
        self._absolute_costs: dict[float, float] = {}  # the expected sum of |cost| of each

    def best_within(self, limit: float, report: Callable[[float], None]) -> Blend:
        """Return the best blend within a limit. `report` is told roughly what share is done."""
        costly = self._point(0.0)
        if costly.cost + self._rounding_of(costly) <= limit:
            return Blend(costly, costly, 0.0, 0.0, costly.ceiling)
        cheap = self._point(np.inf)
        self._require_resolved(cheap, costly)
        _require_feasible(cheap, limit)
        limit = max(limit, cheap.cost)
        if costly.cost <= limit or not _exceeds(costly.cost, cheap.cost):
            return Blend(costly, costly, 0.0, 0.0, costly.ceiling)

        wanted_gap = _GAP * costly.expected_return
        ceiling, multiplier = costly.ceiling, 0.0  # from the line that is lowest at the limit
        while self._has_slope(cheap, costly):
            new, gap = self._above_chord(cheap, costly)
            if new.ceiling + new.multiplier * limit < ceiling:
                ceiling = new.ceiling + new.multiplier * limit
                multiplier = new.multiplier
            if gap <= 2 * new.error + wanted_gap or not _is_between(cheap, new, costly):
                break
            report(min(np.log(gap * _GAP / wanted_gap) / np.log(_GAP), 1))
            if new.cost > limit:
                costly = new
            else:
                cheap = new
            self._keep_policies(cheap, costly)

        found = _blend_at(limit, cheap, costly, multiplier, ceiling)
        is_ban = limit == 0 and self._is_free(self._point(np.inf))
        if found.is_loose and (is_ban or cheap.multiplier == np.inf):
            improved = self._improved_cheapest()  # no finite multiplier removes the last risk
            if improved is not None and is_ban:
                found = self._best_without_cost(improved)
            elif improved is not None:
                found = _blend_at(limit, improved, costly, multiplier, ceiling)
        if found.is_loose:
            raise ValueError(
                f"the best return within a limit of {limit:g} is only known to lie between "
                f"{found.expected_return:.4g} and {found.ceiling:.4g} EBs: the limit is too near "
                "the least cost, or the costs span too many orders of magnitude; raise the limit, "
                "or write a ban as a cost of 1 with a limit of exactly 0"
            )
        return found

    def front(self, tolerance: float, report: Callable[[float], None]) -> Front:
        """Return the front, to within a share of the optimum. It is built from the cheap end."""
        cheapest, best = self._point(np.inf), self._point(0.0)
        self._require_resolved(cheapest, best)
        allowed_gap = tolerance * best.expected_return
        # A front can start almost vertically, where no solve could prove a gap in the return.
        allowed_cost_gap = _STEEP * tolerance * (best.cost - cheapest.cost)
        range_of_returns = best.expected_return - cheapest.expected_return
        largest_gap = best.ceiling - best.expected_return
        largest_cost_gap = 0.0
        done, pending = [cheapest], [best]
        while pending:
            self._keep_policies(cheapest)
            cheap, costly = done[-1], pending[-1]
            if not self._has_slope(cheap, costly):
                done[-1] = max(cheap, pending.pop(), key=lambda point: point.expected_return)
                continue
            gap = costly.expected_return - cheap.expected_return
            cost_gap = costly.cost - cheap.cost
            if cost_gap > allowed_cost_gap:
                new, gap = self._above_chord(cheap, costly)
                cost_gap = gap / new.multiplier if new.multiplier else np.inf
                is_too_far = gap > 2 * new.error + allowed_gap and cost_gap > allowed_cost_gap
                if is_too_far and _is_between(cheap, new, costly):
                    pending.append(new)
                    continue
            if gap <= allowed_gap or cost_gap > allowed_cost_gap:
                largest_gap = max(largest_gap, gap)
            else:
                largest_cost_gap = max(largest_cost_gap, cost_gap)
                if cheap.multiplier == np.inf:
                    done[-1] = self._improved_cheapest() or cheap
            pending.pop()
            if costly.expected_return > done[-1].expected_return:
                done.append(costly)
            report((costly.expected_return - cheapest.expected_return) / (range_of_returns or 1))
        return Front(done, largest_gap, largest_cost_gap)

    def mixed_policy(self, blend: Blend) -> MixedPolicy:
        """Return a policy without memory that has the return and the cost of a blend.

        Weighting the two policies' actions by their visits leaves the visits as they are when one
        policy is drawn for a whole episode.
        """
        cheap = self._policy(blend.cheap)
        if not blend.share:
            return MixedPolicy(cheap, cheap, new_table(cheap.model.capacity))
        costly = self._policy(blend.costly)
        of_costly = blend.share * self._visits(costly)
        of_both = (1 - blend.share) * self._visits(cheap) + of_costly
        return MixedPolicy(cheap, costly, of_costly / of_both.clip(np.finfo(float).tiny))

    def _point(self, multiplier: float) -> Point:
        if multiplier not in self._points:
            plan = self.problem.plan(multiplier)
            forward = self.problem.forward(plan.policy, self._as_played).run()
            assert forward.expected_cost is not None
            self._points[multiplier] = Point(
                multiplier, forward.expected_return, forward.expected_cost, plan.ceiling, plan.error
            )
            self._policies[multiplier] = plan.policy
            self._absolute_costs[multiplier] = forward.expected_absolute_cost
        return self._points[multiplier]

    def _policy(self, point: Point) -> Optimum:
        if point.multiplier in self._policies:
            return self._policies[point.multiplier]
        return self.problem.policy(point.multiplier)

    def _keep_policies(self, *points: Point) -> None:
        """Free the tables of all other points."""
        for multiplier in self._policies.keys() - {point.multiplier for point in points}:
            del self._policies[multiplier]

    def _above_chord(self, cheap: Point, costly: Point) -> tuple[Point, float]:
        """Return the point for a chord's slope, and how far a policy can lie above the chord."""
        slope = max(costly.expected_return - cheap.expected_return, 0) / (costly.cost - cheap.cost)
        new = self._point(slope)
        return new, new.ceiling - (cheap.expected_return - slope * cheap.cost)

    def _has_slope(self, cheap: Point, costly: Point) -> bool:
        return _exceeds(costly.cost - _NO_COST * self.problem.largest_cost, cheap.cost)

    def _improved_cheapest(self) -> Point | None:
        """Return the best point at the least cost, or None if rounding makes that one dearer."""
        cheapest = self._point(np.inf)
        if isinstance(self._policy(cheapest), BestOfTheCheapest):
            return cheapest
        policy = self.problem.best_of_the_cheapest(self._policy(cheapest), self._is_free(cheapest))
        forward = self.problem.forward(policy, self._as_played).run()
        assert forward.expected_cost is not None
        if _exceeds(forward.expected_cost, cheapest.cost):
            return None
        self.problem.keep_as_cheapest(policy)
        self._policies[np.inf] = policy
        self._points[np.inf] = cheapest._replace(
            expected_return=forward.expected_return, cost=forward.expected_cost
        )
        return self._points[np.inf]

    def _is_free(self, point: Point) -> bool:
        return point.cost == 0 and not self.problem.has_negative_costs

    def _best_without_cost(self, free: Point) -> Blend:
        """Return the blend for a ban, whose ceiling needs no multiplier.

        A policy costs nothing only if none of its actions can lead to a cost, and the improved
        cheapest policy is the best one among those actions.
        """
        policy = self._policy(free)
        return Blend(free, free, 0.0, np.inf, policy.optimal_return + policy.error_bound)

    def _rounding_of(self, point: Point) -> float:
        return _ROUNDING * self._absolute_costs[point.multiplier]

    def _require_resolved(self, cheapest: Point, best: Point) -> None:
        """Refuse costs in which what all policies pay drowns what tells them apart."""
        rounding = max(self._rounding_of(cheapest), self._rounding_of(best))
        if rounding <= _RESOLUTION * (best.cost - cheapest.cost):
            return
        if rounding <= _RESOLUTION * self.problem.finest_cost_step:  # so all really cost the same
            return
        raise ValueError(
            f"an episode's costs are about {rounding / _ROUNDING:.3g} in size, so rounding hides "
            "the differences between policies; take the part that every policy pays out of the "
            "cost, and out of any limit"
        )

    def _visits(self, policy: Optimum) -> Floats:
        """Return a table of the chance that a policy acts in each state."""
        table = new_table(policy.model.capacity)
        for batch in self.problem.forward(policy, self._as_played).batches():
            x, y, mass = batch.states
            table[slot(x, y)] = mass
        return table


def _exceeds(cost: float, other: float) -> bool:
    return cost - other > _ROUNDING * abs(other)


def _is_between(cheap: Point, new: Point, costly: Point) -> bool:
    """Return whether a point narrows a chord. Only such steps are taken, so each search ends."""
    if new.multiplier in (cheap.multiplier, costly.multiplier):
        return False
    on_chord = cheap.expected_return + new.multiplier * (new.cost - cheap.cost)
    return cheap.cost <= new.cost <= costly.cost and new.expected_return > on_chord


def _require_feasible(cheapest: Point, limit: float) -> None:
    if _exceeds(cheapest.cost, limit):
        outcome = "meets" if -cheapest.ceiling > limit else "was found that meets"
        raise ValueError(
            f"no policy {outcome} a limit of {limit}: the least expected cost is "
            f"{cheapest.cost:.12g}, to within {cheapest.error:.1g}"
        )


def _blend_at(
    limit: float, cheap: Point, costly: Point, multiplier: float, ceiling: float
) -> Blend:
    share = max((limit - cheap.cost) / (costly.cost - cheap.cost), 0.0)
    return Blend(cheap, costly, share, multiplier, ceiling)
