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

from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats
from .backup.rewards import Rewards
from .backward_induction import backward_induction
from .optimum import Optimum, Tabulated

_TIE = 1e-9  # a b that cannot gain more than this is not solved


class Best(NamedTuple):
    value: float
    error: float
    plan: Optimum
    target: int | None = None


def best_expectation(
    model: DeathModel,
    levels: int | None,
    utility: Floats,
    report: Callable[[int], None] = lambda low: None,
) -> Best:
    """The search's tolerance and rounding are made for values from 0 to the capacity."""
    low, unit = utility.min(), np.ptp(utility) / (len(utility) - 1)
    scaled = (utility - low) / (unit or 1)
    tables = backward_induction(model, levels or 0, report, Rewards.final(scaled))
    plan = Tabulated(model, levels, tables, utility=scaled)
    rounding = 4 * np.finfo(float).eps * np.abs(utility).max()
    error = unit * plan.error_bound + rounding
    value = np.clip(low + unit * plan.optimal_return, low, utility.max())
    return Best(float(value), float(error), plan)


def best_cvar(
    model: DeathModel, levels: int | None, level: float, report: Callable[[int], None]
) -> Best:
    """`report` is told how many b are settled."""
    b = np.arange(float(model.capacity))  # also each y

    def cvar_from(capped_mean: Any, cap: Any = b) -> Any:
        return cap - (cap - capped_mean) / level

    ceilings, is_open = np.array([b, b]), b > 0  # of V_b: without the errors, and with them
    trial, best = len(b) - 1, None
    while is_open.any():
        found = best_expectation(model, levels, np.minimum(b, trial))
        if best is None or cvar_from(found.value, trial) > best.value:
            best = Best(cvar_from(found.value, trial), found.error / level, found.plan, trial)
        heights = np.array([[found.value], [found.value + found.error]])
        ceilings = np.minimum(ceilings, heights * np.maximum(b / trial, 1))
        promise = cvar_from(ceilings[0])
        is_open &= (promise > best.value + _TIE) & (b != trial)
        report(len(b) - is_open.sum())
        trial = int(np.where(is_open, promise, -np.inf).argmax())
    assert best is not None
    error = best.error + max(float(cvar_from(ceilings[1]).max()) - best.value, 0)
    return best._replace(value=max(best.value, 0.0), error=error)
