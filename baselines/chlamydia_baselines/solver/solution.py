"""The optimal policy of an env, and its values."""

from typing import Any

from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.exact.optimum import Optimum, Tabulated, find_optimum
from chlamydia_baselines.policies.state_policy import StatePolicy
from chlamydia_baselines.solver import storage
from chlamydia_baselines.solver.progress import solver_progress
from chlamydia_baselines.solver.reference_optima import remember
from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.argument_checks import positive_share
from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.files import PathLike
from chlamydia_env.support.moved_names import released_names
from chlamydia_env.support.notebook_tables import html_table
from chlamydia_env.support.signals import interruptible


class Solution(Optimum, StatePolicy):
    """The optimal policy of an env, from `solve` or `Solution.load`.

    With `action_levels` it is the optimum among those levels. Ties go to p = 0, then to p = 1.
    With several cells, `optimal_return` and the error bounds are for all, and the rest for one.
    """

    def __init__(self, view: EnvView, gamma: float = 1.0, optimum: Optimum | None = None) -> None:
        super().__init__(view)
        self._optimum = own = optimum or _optimum_of(view, gamma)
        self.model, self.gamma = view.model, gamma
        self.error_bound, self._rewards = self.encoding.cells * own.error_bound, own._rewards

    @property
    def optimal_return(self) -> float:
        """V*(1, 0), times the number of cells."""
        return self.encoding.cells * self._optimum.optimal_return

    @property
    def error_at_start(self) -> float:
        """A bound on the error of `optimal_return`, which can be tighter than `error_bound`."""
        return self.encoding.cells * self._optimum.error_at_start

    def save(self, path: PathLike) -> None:
        """Write the solution to one file, atomically.

        Args:
            path: The file's whole name. No suffix is added.
        """
        storage.save(path, self.encoding, self.gamma, getattr(self._optimum, "tables", None))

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
        return Solution(view, gamma, _optimum_of(view, gamma, tables=tables))

    def backup(self, x: Ints, y: Ints, generation: Ints, actions: Mixture) -> Floats:
        """Q of a mixture of actions, for flat arrays of living states."""
        return self._optimum.backup(x, y, generation, actions)

    def _best(self, x: Ints, y: Ints, generation: Ints) -> tuple[Floats, Floats]:
        return self._optimum._best(x, y, generation)

    def _g_of_diagonal(self, n: int, generation: int) -> Floats:
        return self._optimum._g_of_diagonal(n, generation)

    def _probability(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        return self.action(x, y, generation)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_optimum" in state:
            return
        tables, utility = state.get("_tables"), state.get("_payoff")  # as 0.3.0 pickled them
        self._optimum = _optimum_of(self._view, self.gamma, tables=tables)
        if tables and utility is not None:
            levels = self.encoding.action_levels
            self._optimum = Tabulated(self.model, levels, tables, utility=utility)

    def _repr_html_(self) -> str:
        rows = [("optimal return", f"{self.optimal_return:.6f}")]
        rows += [("discount", f"{self.gamma:g}")] if self.gamma < 1 else []
        return html_table(
            "The optimum, in EBs", [*rows, ("error bound", f"{self.error_bound:.1e}")]
        )

    def __repr__(self) -> str:
        return f"Solution(optimal_return={self.optimal_return}, error_bound={self.error_bound:.1e})"


def _optimum_of(view: EnvView, gamma: float, **more: Any) -> Optimum:
    levels, is_dense = view.encoding.action_levels, view.encoding.reward == "dense"
    return find_optimum(view.model, levels, gamma, is_dense, **more)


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
    with solver_progress(view.model, progress) as report:
        optimum = _optimum_of(view, gamma, report=report)
    remember(optimum, view.encoding.action_levels)
    return Solution(view, gamma, optimum)


__getattr__ = released_names(__name__)
