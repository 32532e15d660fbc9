"""The best policy under a limit on the expected cost, and the Pareto front of return and cost."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.distributions.base import Distribution
from chlamydia_baselines.distributions.discrete import EitherOf
from chlamydia_baselines.exact.backup.state_tables import slot
from chlamydia_baselines.exact.backward_induction import solve_groups
from chlamydia_baselines.exact.constraints import LOOSE, Blend, Front, Lagrangian
from chlamydia_baselines.policies.state_policy import StatePolicy
from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.model.costs import exact_cost
from chlamydia_env.support.argument_checks import real_number, whole_number
from chlamydia_env.support.arrays import Floats, Ints, to_numpy
from chlamydia_env.support.numba_kernels import announcing_compilation
from chlamydia_env.support.progress import progress_if_slow
from chlamydia_env.support.signals import interruptible
from chlamydia_env.support.user_warnings import warn

MAX_CAPACITY = 8200  # each of the dozen tables of a search then takes 134 MB
_FIGURES = ("optimum", "expected_cost", "multiplier", "error_bound")
_NEARLY_ALL = 0.999
_SOLVER_ERROR = 1e-5  # in EBs: about what any front is unsure by


class ConstrainedSolution(StatePolicy):
    """The policy from `solve_constrained`. It reaches its figures with `deterministic=False`.

    It draws between the actions of two deterministic policies. With `deterministic=True` it plays
    the one that stays within the limit, and warns if that loses over 0.1% of the optimum.

    Attributes:
        optimum: The best expected return within the limit, in EBs.
        expected_cost: That of this policy.
        multiplier: The EBs that one more unit of the limit is worth. It is 0 if the limit is slack,
            can be inf at the least possible cost, and is NaN if the search could not find it.
        error_bound: No policy within the limit beats `optimum` by more than this.
    """

    uses_model = True

    def __init__(self, view: EnvView, problem: Lagrangian, blend: Blend) -> None:
        super().__init__(view)
        self._cheap, self._costly, self._chances = problem.markov_policy(blend)
        self.optimum, self.expected_cost = blend.expected_return, blend.cost
        self.multiplier, self.error_bound = blend.multiplier, max(blend.ceiling - self.optimum, 0.0)
        self._deterministic_return = blend.cheap.expected_return
        self.seed(0)

    def seed(self, seed: int) -> None:
        """Restart the generator that `predict` draws from."""
        self._rng = np.random.default_rng(seed)

    def action_distribution(self, observations: Any) -> Distribution:
        """What `predict` draws from, for a batch."""
        first = super().predict(observations)[0]
        x, y, _ = self.encoding.states(to_numpy(observations))
        chances = self._chances[slot(x, y) * (x + y < self.encoding.model.capacity)]
        return EitherOf(first, self._view.actions(self._costly.action(x, y)), chances)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, None]:
        """The action for one observation or a batch. It samples by default."""
        if deterministic:
            if self._deterministic_return < _NEARLY_ALL * self.optimum:
                warn(
                    f"this policy has to randomise to reach {self.optimum:.4g} EBs, and without "
                    f"that it gets {self._deterministic_return:.4g}; pass deterministic=False"
                )
            return super().predict(observation)
        seen = to_numpy(observation)
        batch = np.atleast_2d(seen)
        actions = self.action_distribution(batch).sample(self._rng, None, len(batch))
        return (actions[0] if seen.ndim == 1 else actions), None

    def _probability(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        return self._cheap.action(x, y)

    def summary(self) -> dict[str, float | None]:
        """The figures, ready for JSON: a multiplier that is not finite becomes None."""
        figures = {name: float(getattr(self, name)) for name in _FIGURES}
        return {name: value if math.isfinite(value) else None for name, value in figures.items()}

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={getattr(self, name):.8g}" for name in _FIGURES)
        return f"ConstrainedSolution({listed})"


class ParetoFront:
    """From `pareto_front`: points by rising cost and return, with straight lines between them.

    Each point is a deterministic policy's. A place between two takes a policy that randomises.

    Attributes:
        returns: The expected return of each point, in EBs.
        costs: The expected cost of each point.
        error_bound: No policy's return lies above the lines by more than this, in EBs.
        cost_error_bound: Where they are steep, a policy may instead lie so far to their left.
    """

    def __init__(self, view: EnvView, problem: Lagrangian, front: Front) -> None:
        self._view, self._problem = view.without_env(), problem
        self._points, self.error_bound, self.cost_error_bound = front
        self.returns = np.array([point.expected_return for point in self._points])
        self.costs = np.array([point.cost for point in self._points])

    def policy(self, i: int) -> ConstrainedSolution:
        """The policy of point i, which is solved again for this."""
        point = self._points[whole_number("i", i, -len(self.costs), len(self.costs) - 1)]
        ceiling = point.ceiling + point.multiplier * point.cost
        if point.multiplier == math.inf:
            beside = np.interp(point.cost + self.cost_error_bound, self.costs, self.returns)
            ceiling = float(beside) + self.error_bound
        blend = Blend(point, point, 0.0, point.multiplier, ceiling)
        return ConstrainedSolution(self._view, self._problem, blend)

    def hypervolume(self, reference: tuple[float, float]) -> float:
        """The area under the front that beats a reference point, given as (return, cost)."""
        least_return, most_cost = (real_number("reference", one, -1e300) for one in reference)
        start = float(np.interp(least_return, self.returns, self.costs))
        if most_cost <= start or least_return >= self.returns[-1]:
            return 0.0
        costs = np.unique([start, most_cost, *self.costs.clip(start, most_cost)])
        heights = np.interp(costs, self.costs, self.returns) - least_return
        return float(np.diff(costs) @ (heights[1:] + heights[:-1]) / 2)

    def summary(self) -> dict[str, Any]:
        """The points and their bounds, ready for JSON."""
        names = "returns", "costs", "error_bound", "cost_error_bound"
        return {name: np.asarray(getattr(self, name)).tolist() for name in names}

    def __repr__(self) -> str:
        bounds = f"error_bound={self.error_bound:.1e}, cost_error_bound={self.cost_error_bound:.1e}"
        return f"ParetoFront({len(self.costs)} points, {bounds})"


@interruptible()
def solve_constrained(
    env: EnvLike, limit: float, *, progress: bool | None = None
) -> ConstrainedSolution:
    """The best of all policies whose expected sum of costs is within a limit.

    Args:
        env: An env with a `cost`, but not with an independent death time.
        limit: On the expected sum of an episode's costs, without a discount.
        progress: A long call shows its progress on standard error, unless this is False.

    Returns:
        A policy, with its `optimum`, `expected_cost`, `multiplier` and `error_bound`.

    Raises:
        ValueError: If no policy meets the limit, the env has no cost, the cost is not finite or
            gives two answers, the death time is independent, or the capacity is above 8200.

    Examples:
        >>> from chlamydia_env import make_env
        >>> env = make_env(c0=0.0045, capacity=100, cost="time")
        >>> round(solve_constrained(env, limit=5).optimum, 4)
        18.9396
    """
    limit, view = real_number("limit", limit, -1e300), view_of(env)
    with _solving(view, progress) as (problem, report):
        best = ConstrainedSolution(view, problem, problem.best_within(limit, report))
    if best.error_bound > LOOSE * (best.optimum + best.error_bound):
        best.multiplier = best.multiplier or math.nan  # only the line of λ = 0 was proved
        warn(
            f"this policy meets the limit, but a better one may make {best.error_bound:.2g} EBs "
            "more: the limit is near the least cost, or the costs span too many orders of magnitude"
        )
    return best


@interruptible()
def pareto_front(
    env: EnvLike, *, tolerance: float = 1e-3, progress: bool | None = None
) -> ParetoFront:
    """The best expected return at each expected cost, over all policies, which may randomise.

    Args:
        env: As for `solve_constrained`.
        tolerance: How far the true front may lie above this one, as a share of the optimum.
            Where it is steep, it may instead be cheaper, by a tenth of that share of its costs.
        progress: A long call shows its progress on standard error, unless this is False.

    Returns:
        `returns`, `costs`, `policy(i)`, `hypervolume(reference)` and an `error_bound`.

    Raises:
        ValueError: As `solve_constrained`.

    Examples:
        >>> from chlamydia_env import make_env
        >>> front = pareto_front(make_env("threshold", capacity=20, cost="time"))
        >>> front.returns[:2].round(6).tolist(), front.costs[:2].round(6).tolist()
        ([1.0, 16.0], [1.0, 5.0])
    """
    tolerance, view = real_number("tolerance", tolerance, 1e-7, 1), view_of(env)
    with _solving(view, progress) as (problem, report):
        front = ParetoFront(view, problem, problem.front(tolerance, report))
    if front.error_bound > tolerance * front.returns[-1] + _SOLVER_ERROR:
        warn(f"the front is so steep that it is proved only to within {front.error_bound:.2g} EBs")
    return front


@contextmanager
def _solving(
    view: EnvView, progress: bool | None
) -> Iterator[tuple[Lagrangian, Callable[[float], None]]]:
    view.require_known_process()
    view.require_one_seen_host("an optimum under a cost")
    model, cost = view.model, exact_cost(view.encoding.cost)
    if model.timed:
        raise ValueError(
            "an optimum under a cost needs a death rate of (x, y): with an independent death time, "
            "the closed form holds for the return alone. evaluate() still gives a policy's cost"
        )
    if model.capacity > MAX_CAPACITY:
        raise ValueError(
            f"with a cost, the capacity is at most {MAX_CAPACITY}; got {model.capacity}"
        )
    problem = Lagrangian(model, view.encoding.action_levels, cost)
    with (
        announcing_compilation(None if progress is False else solve_groups, "the solver"),
        progress_if_slow("solving", progress) as report,
    ):
        yield problem, report
