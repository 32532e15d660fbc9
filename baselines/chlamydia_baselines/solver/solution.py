"""The optimal policy and its values."""

from abc import abstractmethod
from collections.abc import Hashable
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.backup.action_mixture import Mixture
from chlamydia_baselines.backup.rewards import Rewards
from chlamydia_baselines.backup.state_tables import check_size, slot
from chlamydia_baselines.backup.value_function import ValueFunction, diagonals, next_values
from chlamydia_baselines.policies.state_policy import StatePolicy
from chlamydia_baselines.solver import storage
from chlamydia_baselines.solver.backward_induction import (
    Tables,
    backward_induction,
    solve_states,
    state_tolerance,
)
from chlamydia_baselines.solver.progress import solver_progress
from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.death import BUILT_IN_MODELS, CustomDeath, DeathModel
from chlamydia_env.model.transition import successor
from chlamydia_env.support.argument_checks import positive_share
from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.files import PathLike
from chlamydia_env.support.notebook_tables import html_table
from chlamydia_env.support.signals import interruptible

_LARGEST_KEPT = 4000
_large_optima: dict[Hashable, tuple[float, float]] = {}
_CLOSED_FORM_ERROR = 2 * float(np.finfo(float).eps)  # relative: a value is rounded three times


class Solution(ValueFunction, StatePolicy):
    """The optimal policy of an env, from `solve` or `Solution.load`.

    With `action_levels` it is the optimum among those levels. Ties go to p = 0, then to p = 1.
    """

    gamma: float = 1.0
    """The discount that it was solved for."""

    error_bound: float
    """On the value of every state that the env can be in."""

    def __init__(self, view: EnvView, gamma: float = 1.0) -> None:
        super().__init__(view)
        self.model, self.gamma = view.model, gamma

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

    def save(self, path: PathLike) -> None:
        """Write the solution to one file, atomically.

        Args:
            path: The file's whole name. No suffix is added.
        """
        storage.save(path, self.encoding, self.gamma, getattr(self, "_tables", None))

    @staticmethod
    def load(path: PathLike, env: EnvLike | None = None) -> "Solution":
        """Read a solution that `save` wrote.

        Args:
            path: The file.
            env: If it is given, the solution must be that env's, and takes its encoding.

        Returns:
            The solution.

        Raises:
            ValueError: If the file is damaged, or is for another env.
        """
        view = None if env is None else view_of(env)
        if view is not None:
            view.require_known_process()
        encoding, gamma, tables = storage.load(path, view.encoding if view else None)
        view = view or EnvView.plain(encoding)
        return (
            _closed_form(view, gamma) if tables is None else _Tabulated(view, tables, gamma=gamma)
        )

    @abstractmethod
    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        """The optimal p and its value, for flat arrays of living states."""

    def _probability(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        return self.action(x, y, generation)

    def _value(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        return self._best(x, y, generation)[1]

    def _repr_html_(self) -> str:
        rows = [("optimal return", f"{self.optimal_return:.6f}")]
        rows += [("discount", f"{self.gamma:g}")] if self.gamma < 1 else []
        return html_table(
            "The optimum, in EBs", [*rows, ("error bound", f"{self.error_bound:.1e}")]
        )

    def __repr__(self) -> str:
        return f"Solution(optimal_return={self.optimal_return}, error_bound={self.error_bound:.1e})"


class _Tabulated(Solution):
    """Theorem 2. Odd x occur only at the start of an episode, and are solved when asked for."""

    _payoff: Floats | None = None  # those that earlier releases pickled have none

    def __init__(
        self, view: EnvView, tables: Tables, payoff: Floats | None = None, gamma: float = 1.0
    ) -> None:
        super().__init__(view, gamma)
        self._rewards = _discounted(view, gamma)
        self._tables, self._payoff, self.error_bound = tables, payoff, tables.error_bound

    def _next_values(self, n: int, generation: int) -> Floats:
        rewards = self._rewards if self._payoff is None else Rewards.final(self._payoff)
        return next_values(
            self.model, n, generation, self._tables.values, self.model.capacity, rewards
        )

    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        where = slot(x, y)
        p, value = self._tables.actions[where], self._tables.values[where]
        odd = np.flatnonzero(x & 1)
        levels, tolerance = self.encoding.action_levels or 0, state_tolerance(self.model.capacity)
        for n, t, rows in diagonals(x[odd], y[odd], generation[odd]):
            counts, repeats = np.unique(x[odd[rows]], return_inverse=True)
            answers = solve_states(self._next_values(n, t), counts, levels, tolerance)
            p[odd[rows]], value[odd[rows]] = answers[:, repeats]
        return p, value


class _ClosedForm(Solution):
    """Theorem 1, from any state: V* = y + x·max over k of 2^k·P(T > t + k | T > t)."""

    def __init__(self, view: EnvView, gamma: float = 1.0) -> None:
        super().__init__(view, gamma)
        model: Any = self.model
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

    def _next_values(self, n: int, generation: int) -> Floats:
        return n + np.arange(n + 1) * (self._dividing[generation] - 1)

    def backup(self, x: Ints, y: Ints, generation: Ints, actions: Mixture) -> Floats:
        return y + x + x * actions.mean * (self._dividing[generation] - 1)  # g is linear


class _DiscountedClosedForm(Solution):
    """The value is convex in (x, y), so all or nothing is still best, as in Theorem 1.

    It is the largest of a·x + b·y over the number of further doublings, each with its own a and b.
    """

    def __init__(self, view: EnvView, gamma: float) -> None:
        super().__init__(view, gamma)
        horizon, is_dense = self.model.horizon, view.encoding.reward == "dense"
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

    def _next_values(self, n: int, generation: int) -> Floats:
        x, y = successor(n, 0, np.arange(n + 1))
        going_on = self.gamma * self._best(x, y, np.full(n + 1, generation + 1))[1]
        if self.encoding.reward == "dense":
            going_on += (1 - self.gamma) * y
        death = np.where(x > 0, self.model.rate_at(1, 0, generation + 1), 1)
        return death * y + (1 - death) * going_on

    def backup(self, x: Ints, y: Ints, generation: Ints, actions: Mixture) -> Floats:
        check_size(int((x + y).max(initial=0)), "for a discounted Q, a population of")
        return super().backup(x, y, generation, actions)


def _closed_form(view: EnvView, gamma: float) -> Solution:
    return _ClosedForm(view) if gamma == 1 else _DiscountedClosedForm(view, gamma)


def _discounted(view: EnvView, gamma: float) -> Rewards | None:
    if gamma == 1:
        return None
    return Rewards.in_ebs(view.model.capacity - 1, view.encoding.reward == "dense", gamma)


@interruptible()
def solve(env: EnvLike, *, gamma: float = 1.0, progress: bool | None = None) -> Solution:
    """The optimal policy and its values.

    Args:
        env: An env, wrapped or not; an id, a scenario's name or an instance.
        gamma: A discount in (0, 1]. Below 1, values are discounted sums of the rewards to come, in
            EBs, and so they depend on whether the env's reward is terminal or dense.
        progress: A long solve shows its time left on standard error: as a bar in a terminal, and
            otherwise as lines. True always shows the bar, and False nothing.

    Returns:
        A policy, with `optimal_return`, `value`, `q` and `action`.

    Raises:
        ValueError: If the env's process is unknown, or its capacity is above 20,000.

    Examples:
        >>> solution = solve("balanced")
        >>> round(solution.optimal_return, 3), round(float(solution.action(256, 0)), 3)
        (323.959, 0.959)
    """
    gamma, view = positive_share("gamma", gamma), view_of(env)
    view.require_known_process()
    if view.model.timed:
        return _closed_form(view, gamma)
    check_size(view.model.capacity)
    levels = view.encoding.action_levels or 0
    with solver_progress(view.model.capacity, progress) as report:
        tables = backward_induction(view.model, levels, report, _discounted(view, gamma))
    solution = _Tabulated(view, tables, gamma=gamma)
    if gamma == 1 and view.model.capacity > _LARGEST_KEPT:
        optimum = solution.optimal_return, solution.error_at_start
        _large_optima[_key(view.model, view.encoding.action_levels)] = optimum
    return solution


def _key(model: DeathModel, levels: int | None) -> Hashable:
    """A user's death rate may change between calls, so it is known by its values."""
    if isinstance(model, CustomDeath):
        return storage.model_identity(model)["sha256"], levels
    return (model, levels) if type(model) in BUILT_IN_MODELS else None


def reference_optimum(model: DeathModel, levels: int | None = None) -> tuple[float, float]:
    """V*(1, 0) and a bound on its error. Of a large host, only these two are remembered."""
    key = _key(model, levels) if model.capacity > _LARGEST_KEPT else None
    if key and key in _large_optima:
        return _large_optima[key]
    solution = reference_solution(model, levels)
    return solution.optimal_return, solution.error_at_start


def _solve_model(model: DeathModel, levels: int | None, reward: str, gamma: float) -> Solution:
    return solve(EnvView.plain(Encoding(model, reward=reward, action_levels=levels)), gamma=gamma)


_recent_solution = lru_cache(maxsize=8)(_solve_model)


def reference_solution(
    model: DeathModel, levels: int | None = None, reward: str = "terminal", gamma: float = 1.0
) -> Solution:
    """The solution to score against, kept for the next call where that is safe and cheap."""
    arguments = model, levels, reward if gamma < 1 else "terminal", gamma
    # A user's function may change between calls, and a large table should not linger.
    if type(model) not in BUILT_IN_MODELS or (not model.timed and model.capacity > _LARGEST_KEPT):
        return _solve_model(*arguments)
    return _recent_solution(*arguments)
