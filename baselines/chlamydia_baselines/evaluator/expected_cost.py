"""A policy's expected cost, also where a state is rare and its cost enormous."""

import numpy as np

from chlamydia_baselines.exact.forward_pass import ForwardPass, negligible_with_costs
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_env.model.costs import Cost, costs_of

# Both are shares of the expected cost, or of 1 if that is larger.
_WANTED_ERROR = 1e-7
_LARGEST_ERROR = 1e-4
_ROUNDING = 1e-14  # of the expected sum of the costs' sizes
_MOST_STATES = 100_000_000  # which is all of them, unless the death time is independent
_BATCH = 100_000


def expected_cost(forward: ForwardPass, checked: CheckedPolicy) -> float | None:
    """Return the expected cost of a finished pass, or of a finer one if that dropped too much."""
    cost = checked.view.encoding.cost
    if forward.expected_cost is None or not callable(cost):  # a named cost is 0 or 1
        return forward.expected_cost
    largest = _largest_cost(cost, len(forward.returns)) if forward.dropped else 0.0
    if _relative_error(forward, largest) > _WANTED_ERROR:
        forward = checked.forward(negligible_with_costs(largest)).run()
    if _relative_error(forward, largest) > _LARGEST_ERROR:
        raise ValueError(
            "this env's costs are so large that rounding, or states too rare to follow, could "
            "decide the expected cost; use costs of more equal sizes, and let a ban cost 1"
        )
    return forward.expected_cost


def _relative_error(forward: ForwardPass, largest: float) -> float:
    assert forward.expected_cost is not None
    error = forward.dropped * largest + _ROUNDING * forward.expected_absolute_cost
    return error / max(abs(forward.expected_cost), 1)


def _largest_cost(cost: Cost, limit: int) -> float:
    """Return the largest size of a cost with x + y below a limit, for evenly spaced y."""
    count = min(limit, 4 * _MOST_STATES // limit)
    ebs = np.linspace(0, limit - 1, count).round().astype(np.int64)
    lengths = (limit - ebs + 1) // 2  # how many even x go with each y
    largest = 0.0
    for rows in np.array_split(np.arange(count), min(lengths.sum() // _BATCH + 1, count)):
        x = np.concatenate([np.arange(0, limit - y, 2) for y in ebs[rows]])
        costs = costs_of(cost, x, np.repeat(ebs[rows], lengths[rows]))
        largest = max(largest, float(np.abs(costs).max()))
    return largest
