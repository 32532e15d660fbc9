"""The policy with the best CVaR, or the best expected utility."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.exact.backup.state_tables import check_size
from chlamydia_baselines.exact.backward_induction import solve_groups
from chlamydia_baselines.exact.risk import best_cvar, best_expectation
from chlamydia_baselines.policies.state_policy import StatePolicy
from chlamydia_baselines.solver.progress import solver_progress
from chlamydia_baselines.solver.solution import Solution
from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_env.support.argument_checks import positive_share
from chlamydia_env.support.arrays import Floats, Ints, to_numpy
from chlamydia_env.support.numba_kernels import announcing_compilation
from chlamydia_env.support.progress import progress_bar
from chlamydia_env.support.signals import interruptible
from chlamydia_env.support.user_warnings import warn

_LOOSE = 1e-3  # an error bound above this share of the optimum brings a warning


class RiskSolution(StatePolicy):
    """The policy from `solve_risk`.

    Attributes:
        optimum: The best CVaR, or expected utility, of an episode from (1, 0).
        error_bound: On `optimum`, and on how far this policy falls short of it.
        target: For a CVaR, the b of its formula: the policy maximises E min(y, b). Else None.
    """

    uses_model = True

    def __init__(self, best: Any) -> None:
        super().__init__(best.plan._view)
        self._plan, self.target = best.plan, best.target
        self.optimum, self.error_bound = best.value, best.error

    def action(self, x: ArrayLike, y: ArrayLike) -> Any:
        """The optimal p, and 0 where the episode is over."""
        return self._plan.action(x, y)

    def shortfall(self, score: Any, level: float) -> dict[str, float]:
        """How far a policy's CVaR at this solution's level falls short of it, ready for JSON."""
        own, bound = score.cvar(level), self.error_bound + score.error_bound / level
        gap = self.optimum - own
        return {
            "cvar_level": level,
            "optimal_cvar": self.optimum,
            "cvar": own,
            "cvar_shortfall": 0.0 if -bound <= gap < 0 else gap,
            "cvar_error_bound": bound,
        }

    def _probability(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        return self.action(x, y)

    def __repr__(self) -> str:
        return f"RiskSolution(optimum={self.optimum}, error_bound={self.error_bound:.1e})"


@interruptible()
def solve_risk(
    env: EnvLike,
    *,
    cvar: float | None = None,
    utility: Callable[[Any], Any] | None = None,
    progress: bool | None = None,
) -> RiskSolution:
    """The policy with the best CVaR, or with the best expected utility, of the EBs at the end.

    Args:
        env: As for `solve`, but not with an independent death time.
        cvar: A level in (0, 1]. The CVaR is the mean of that share of the episodes, the worst.
        utility: Any function of the EBs that is finite from 0 to the capacity − 1.
        progress: Whether to show a bar. By default there is one in a terminal.

    Returns:
        A policy, with its `optimum` and an `error_bound`.

    Raises:
        ValueError: Unless exactly one of `cvar` and `utility` is given; or if the death time is
            independent, or the utility is not finite.

    Examples:
        >>> best = solve_risk("threshold", utility=lambda y: y >= 256)  # eight doublings are safe
        >>> round(best.optimum, 6)
        1.0
    """
    if (cvar is None) == (utility is None):
        raise TypeError("solve_risk takes either cvar=level or utility=function")
    level = None if cvar is None else positive_share("the CVaR level", cvar)
    view = view_of(env)
    view.require_known_process()
    view.require_one_seen_host("an optimum for risk")
    if view.model.timed:
        raise ValueError(
            "an optimum for risk needs a death rate of (x, y): with an independent death "
            "time, the closed form holds for the mean alone. A policy's own CVaR is still there "
            "in Python, as evaluate(policy, env).cvar(level)"
        )
    check_size(view.model.capacity)
    model, levels = view.model, view.encoding.action_levels
    if level is not None:
        with (
            announcing_compilation(None if progress is False else solve_groups, "the solver"),
            progress_bar("solving", model.capacity, progress) as report,
        ):
            best = best_cvar(model, levels, level, report)
        cause, scale = "the level is so low", best.value
    else:
        payoff = _tabulated(utility, model.capacity)
        with solver_progress(model, progress) as bar:
            best = best_expectation(model, levels, payoff, bar)
        least_step = min(np.diff(np.unique(payoff)), default=np.inf)  # for an optimum near 0
        cause, scale = "the utility's range is so wide", max(abs(best.value), least_step)
    if best.error > _LOOSE * scale:
        warn(f"{cause} that the optimum's error bound is {best.error:.2g}")
    return RiskSolution(best._replace(plan=Solution(view, optimum=best.plan)))


def _tabulated(utility: Any, capacity: int) -> Floats:
    if not callable(utility):
        raise TypeError(f"utility must be a function of the EBs, got {utility!r}")
    payoff = np.empty(capacity)
    # One at a time, which suits functions of numbers and of arrays, and cannot mix the rows.
    for y in np.arange(float(capacity)):
        try:
            with np.errstate(all="ignore"):
                answer = to_numpy(utility(y))
            if answer.size != 1 or answer.dtype.kind not in "fiub":
                raise TypeError(f"it returned {answer!r}")
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ValueError(
                f"the utility of {y:g} EBs must be a finite number; {cause}"
            ) from error
        if not abs(answer.item()) < 1e300:
            raise ValueError(f"the utility of {y:g} EBs must be finite, got {answer.item()}")
        payoff[int(y)] = answer.item()
    return payoff
