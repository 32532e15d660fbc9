"""The optimum for an expected utility, and for the CVaR.

The return is the last y. So an expected utility is the usual recursion with u(y) in place of y, and
the state needs no budget. By Rockafellar and Uryasev's formula, the best CVaR at level α is

    the maximum over whole b of   b − (b − V_b)/α,   where V_b is the best E min(y, b).

V_b never falls as b grows, and V_b/b never rises. That bounds it between the b that are solved,
and the search goes on where the bound is highest, until no b can beat the best.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.backup.rewards import Rewards
from chlamydia_baselines.backup.state_tables import check_size
from chlamydia_baselines.policies.state_policy import StatePolicy
from chlamydia_baselines.solver.backward_induction import backward_induction, solve_groups
from chlamydia_baselines.solver.progress import solver_progress
from chlamydia_baselines.solver.solution import Solution, _Tabulated
from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.argument_checks import positive_share
from chlamydia_env.support.arrays import Floats, Ints, to_numpy
from chlamydia_env.support.numba_kernels import announcing_compilation
from chlamydia_env.support.progress import progress_bar
from chlamydia_env.support.signals import interruptible
from chlamydia_env.support.user_warnings import warn

_TIE = 1e-9  # a b that cannot gain more than this is not solved
_LOOSE = 1e-3  # an error bound above this share of the optimum brings a warning


class _Best(NamedTuple):
    value: float
    error: float
    plan: Solution
    target: int | None = None


class RiskSolution(StatePolicy):
    """The policy from `solve_risk`.

    Attributes:
        optimum: The best CVaR, or expected utility, of an episode from (1, 0).
        error_bound: On `optimum`, and on how far this policy falls short of it.
        target: For a CVaR, the b of its formula: the policy maximises E min(y, b). Else None.
    """

    uses_model = True

    def __init__(self, best: _Best) -> None:
        super().__init__(best.plan._view)
        self._plan, self.target = best.plan, best.target
        self.optimum, self.error_bound = best.value, best.error

    def action(self, x: ArrayLike, y: ArrayLike) -> Any:
        """The optimal p, and 0 where the episode is over."""
        return self._plan.action(x, y)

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
    if view.model.timed:
        raise ValueError(
            "an optimum for risk needs a death rate of (x, y): with an independent death "
            "time, the closed form holds for the mean alone. A policy's own CVaR is still there "
            "in Python, as evaluate(policy, env).cvar(level)"
        )
    check_size(view.model.capacity)
    if level is not None:
        best = _best_cvar(view, level, progress)
        if best.error > _LOOSE * best.value:
            _warn_of("the level is so low", best.error)
        return RiskSolution(best)
    payoff = _tabulated(utility, view.model.capacity)
    with solver_progress(view.model.capacity, progress) as report:
        best = _best_expectation(view, payoff, report)
    steps = np.diff(np.unique(payoff))  # a scale for an optimum near 0
    if len(steps) and best.error > _LOOSE * max(abs(best.value), steps.min()):
        _warn_of("the utility's range is so wide", best.error)
    return RiskSolution(best)


def _warn_of(cause: str, error: float) -> None:
    warn(f"{cause} that the optimum's error bound is {error:.2g}")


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


def _best_expectation(
    view: EnvView, payoff: Floats, report: Callable[[int], None] = lambda low: None
) -> _Best:
    """The search's tolerance and rounding are made for values from 0 to the capacity."""
    low, unit = payoff.min(), np.ptp(payoff) / (len(payoff) - 1)
    scaled = (payoff - low) / (unit or 1)
    tables = backward_induction(
        view.model, view.encoding.action_levels or 0, report, Rewards.final(scaled)
    )
    plan = _Tabulated(view, tables, scaled)
    rounding = 4 * np.finfo(float).eps * np.abs(payoff).max()
    error = unit * plan.error_bound + rounding
    value = np.clip(low + unit * plan.optimal_return, low, payoff.max())
    return _Best(float(value), float(error), plan)


def _best_cvar(view: EnvView, level: float, progress: bool | None) -> _Best:
    b = np.arange(float(view.model.capacity))  # also each y

    def cvar_from(capped_mean: Any, cap: Any = b) -> Any:
        return cap - (cap - capped_mean) / level

    ceilings, is_open = np.array([b, b]), b > 0  # of V_b: without the errors, and with them
    trial, best = len(b) - 1, None
    with (
        announcing_compilation(None if progress is False else solve_groups, "the solver"),
        progress_bar("solving", len(b), progress) as bar,
    ):
        while is_open.any():
            found = _best_expectation(view, np.minimum(b, trial))
            if best is None or cvar_from(found.value, trial) > best.value:
                best = _Best(cvar_from(found.value, trial), found.error / level, found.plan, trial)
            heights = np.array([[found.value], [found.value + found.error]])
            ceilings = np.minimum(ceilings, heights * np.maximum(b / trial, 1))
            promise = cvar_from(ceilings[0])
            is_open &= (promise > best.value + _TIE) & (b != trial)
            bar(len(b) - is_open.sum())
            trial = int(np.where(is_open, promise, -np.inf).argmax())
    assert best is not None
    error = best.error + max(float(cvar_from(ceilings[1]).max()) - best.value, 0)
    return best._replace(value=max(best.value, 0.0), error=error)
