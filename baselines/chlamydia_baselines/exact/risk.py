"""The optimum for an expected utility, and for the CVaR.

The return is the last y. So an expected utility is the usual recursion with u(y) in place of y, and
the state needs no budget. By Rockafellar and Uryasev's formula, the best CVaR at level α is

    the maximum over whole b of   b − (b − V_b)/α,   where V_b is the best E min(y, b).

V_b never falls as b grows, and V_b/b never rises. That bounds it between the b that are solved,
and the search goes on where the bound is highest, until no b can beat the best.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats
from .backup.action_mixture import Mixture
from .backup.rewards import Rewards
from .backward_induction import ROUNDING_ULPS, backward_induction
from .forward_pass import NEGLIGIBLE_EBS, ForwardPass
from .optimum import Optimum, Tabulated

_TIE = 1e-9  # a b that cannot gain more than this is not solved
_TIGHT = 1e-5  # of the CVaR: a larger error is worth a forward pass


class RiskOptimum(NamedTuple):
    """The best value of an objective, a bound on its error, and the policy that reaches it."""

    value: float
    error: float
    plan: Optimum
    target: int | None = None  # the b of a CVaR


def best_expectation(
    model: DeathModel,
    levels: int | None,
    utility: Floats,
    report: Callable[[int], None] = lambda low: None,
) -> RiskOptimum:
    """Return the best expected utility, where `utility[y]` is that of ending with y EBs."""
    # The solver's tolerance and rounding are made for values from 0 to the capacity.
    low = utility.min()
    unit = np.ptp(utility) / (len(utility) - 1)
    rewards = Rewards.final((utility - low) / (unit or 1))
    plan = Tabulated(model, levels, backward_induction(model, levels, report, rewards), rewards)
    rounding = ROUNDING_ULPS * np.finfo(float).eps * np.abs(utility).max()
    value = np.clip(low + unit * plan.optimal_return, low, utility.max())
    return RiskOptimum(float(value), float(unit * plan.error_bound + rounding), plan)


def best_cvar(
    model: DeathModel, levels: int | None, level: float, report: Callable[[int], None]
) -> RiskOptimum:
    """Return the best CVaR at a level. `report` is told how many b are settled."""
    b = np.arange(float(model.capacity))
    ceilings = b.copy()  # on each V_b, if the solver made no error
    proved_ceilings = b.copy()  # and with its errors
    is_open = b > 0
    target = model.capacity - 1
    best: RiskOptimum | None = None
    while is_open.any():
        capped = best_expectation(model, levels, np.minimum(b, target))
        cvar = target - (target - capped.value) / level
        if best is None or cvar > best.value:
            best = RiskOptimum(cvar, capped.error / level, capped.plan, target)
        growth = np.maximum(b / target, 1)
        ceilings = np.minimum(ceilings, capped.value * growth)
        proved_ceilings = np.minimum(proved_ceilings, (capped.value + capped.error) * growth)
        cvar_ceilings = b - (b - ceilings) / level
        is_open &= (cvar_ceilings > best.value + _TIE) & (b != target)
        report(len(b) - is_open.sum())
        target = int(np.where(is_open, cvar_ceilings, -np.inf).argmax())
    assert best is not None
    if best.error > _TIGHT * best.value:
        best = _by_forward_pass(best, level)
    highest = float((b - (b - proved_ceilings) / level).max())
    error = best.error + max(highest - best.value, 0)
    return best._replace(value=max(best.value, 0.0), error=error)


def _by_forward_pass(best: RiskOptimum, level: float) -> RiskOptimum:
    """Compute b − E (b − y)⁺ / α anew, from the policy's own distribution of returns.

    A low level magnifies the solver's absolute error. The chance of a shortfall below b, summed by
    the forward pass, has only a relative error, apart from the mass that is dropped.
    """
    plan, b = best.plan, best.target
    assert b is not None
    forward = ForwardPass(
        plan.model,
        lambda x, y, generation: Mixture.certain(plan.action(x, y)),
        negligible=max(NEGLIGIBLE_EBS * level, 1e-290),
    ).run()
    shortfall = float(forward.returns[:b] @ np.arange(b, 0, -1))
    rounding = ROUNDING_ULPS * float(np.finfo(float).eps) * plan.model.horizon * shortfall
    error = (forward.dropped * b + rounding) / level
    return RiskOptimum(b - shortfall / level, error, plan, b)
