"""The optimal policy and its values."""

from abc import abstractmethod
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.backup.action_mixture import Mixture
from chlamydia_baselines.backup.state_tables import check_size, slots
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
from chlamydia_env.model.death import BUILT_IN_MODELS, DeathModel
from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.files import PathLike

_LARGEST_KEPT = 4000
_CLOSED_FORM_ERROR = 2 * float(np.finfo(float).eps)  # relative: a value is rounded three times


class Solution(ValueFunction, StatePolicy):
    """The optimal policy of an env, from `solve` or `Solution.load`.

    With `action_levels` it is the optimum among those levels. Ties go to p = 0, then to p = 1.
    """

    error_bound: float
    """On the value of every state that the env can be in."""

    def __init__(self, view: EnvView) -> None:
        super().__init__(view)
        self.model = view.model

    @property
    def optimal_return(self) -> float:
        """V*(1, 0)."""
        return float(self.value(1, 0))

    @property
    def error_at_start(self) -> float:
        """A bound on the error of `optimal_return`, which can be tighter than `error_bound`."""
        return self.error_bound

    def action(self, x: ArrayLike, y: ArrayLike, generation: ArrayLike = 0) -> Any:
        """The optimal p, and 0 where the episode is over."""
        live, states, _ = self._prepare(x, y, generation)
        result = np.zeros(live.shape)
        result[live] = self._best(*states)[0]
        return result[()]

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, at exactly this path."""
        storage.save(path, self.encoding, getattr(self, "_tables", None))

    @staticmethod
    def load(path: PathLike, env: EnvLike | None = None) -> "Solution":
        """Read a saved solution. With `env`, check that it is that env's, and use its encoding."""
        view = None if env is None else view_of(env)
        if view is not None:
            view.require_known_process()
        encoding, tables = storage.load(path, view.encoding if view else None)
        view = view or EnvView.plain(encoding)
        return _ClosedForm(view) if tables is None else _Tabulated(view, tables)

    @abstractmethod
    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        """The optimal p and its value, for flat arrays of living states."""

    def _probability(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        return self.action(x, y, generation)

    def _value(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        return self._best(x, y, generation)[1]

    def __repr__(self) -> str:
        return f"Solution(optimal_return={self.optimal_return}, error_bound={self.error_bound:.1e})"


class _Tabulated(Solution):
    """Theorem 2. Odd x occur only at the start of an episode, and are solved when asked for."""

    _payoff: Floats | None = None  # those that earlier releases pickled have none

    def __init__(self, view: EnvView, tables: Tables, payoff: Floats | None = None) -> None:
        super().__init__(view)
        self._tables, self._payoff, self.error_bound = tables, payoff, tables.error_bound

    def _next_values(self, n: int, generation: int) -> Floats:
        return next_values(
            self.model, n, generation, self._tables.values, self.model.capacity, self._payoff
        )

    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        where = slots(x, y)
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

    def __init__(self, view: EnvView) -> None:
        super().__init__(view)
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


def solve(env: EnvLike, *, progress: bool | None = None) -> Solution:
    """The optimal policy of an env (wrapped or not), an id, a scenario name or an instance.

    A long solve shows its time left on standard error: as a bar in a terminal, and otherwise as
    lines. `progress=True` always shows the bar, and `progress=False` nothing.
    """
    view = view_of(env)
    view.require_known_process()
    if view.model.timed:
        return _ClosedForm(view)
    check_size(view.model.capacity)
    with solver_progress(view.model.capacity, progress) as report:
        tables = backward_induction(view.model, view.encoding.action_levels or 0, report)
    return _Tabulated(view, tables)


def _solve_model(model: DeathModel, levels: int | None) -> Solution:
    return solve(EnvView.plain(Encoding(model, action_levels=levels)))


_recent_solution = lru_cache(maxsize=8)(_solve_model)


def reference_solution(model: DeathModel, levels: int | None = None) -> Solution:
    """The solution to score against, kept for the next call where that is safe and cheap."""
    # A user's function may change between calls, and a large table should not linger.
    if type(model) not in BUILT_IN_MODELS or (not model.timed and model.capacity > _LARGEST_KEPT):
        return _solve_model(model, levels)
    return _recent_solution(model, levels)
