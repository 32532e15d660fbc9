"""What a step costs: a function of the state that it shows, which is (0, y) at the end."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from chlamydia_env.support.argument_checks import one_of
from chlamydia_env.support.arrays import Floats, Ints, to_numpy

Cost = str | Callable[[Any, Any], Any]

# They use operators alone, so that JAX can trace them.
NAMED_COSTS: dict[str, Callable[[Any, Any], Any]] = {
    "no-ebs": lambda x, y: (x == 0) & (y == 0),
    "time": lambda x, y: 0 * x + 1,
}


def check_cost(cost: Cost) -> None:
    if isinstance(cost, str):
        one_of("cost", cost, NAMED_COSTS)
    elif not callable(cost):
        raise TypeError(f"cost must be a name or a function of (x, y), got {cost!r}")


def costs_of(cost: Cost, x: Ints, y: Ints) -> Floats:
    """Return the cost of each state, after checking that it is a finite number."""
    function = NAMED_COSTS[cost] if isinstance(cost, str) else cost
    try:
        with np.errstate(all="ignore"):
            answer = to_numpy(function(x.copy(), y.copy()))
        if answer.dtype.kind not in "fiub" or answer.shape not in ((), x.shape):
            raise TypeError(f"it returned {answer.dtype} of shape {answer.shape}")
    except Exception as error:
        raise ValueError(
            "the cost must take arrays x and y, and return a number for each state; "
            f"{type(error).__name__}: {error}"
        ) from error
    costs = np.broadcast_to(answer, x.shape).astype(float)
    is_finite = np.isfinite(costs)
    if not is_finite.all():
        i = is_finite.argmin()
        raise ValueError(f"the cost of ({x[i]}, {y[i]}) must be finite, got {costs[i]}")
    return costs


def step_costs(cost: Cost, earlier_x: Ints, x: Ints, y: Ints) -> Floats:
    """Return each host's cost in a step. One that had ended before it costs nothing."""
    rows = earlier_x.nonzero()[0]
    costs = np.zeros(len(x))
    if len(rows):
        costs[rows] = costs_of(cost, x[rows], y[rows])
    return costs


def repeatable_costs_of(cost: Cost, x: Ints, y: Ints) -> Floats:
    """Return the cost of each state, after checking that a function gives it a second time too."""
    costs = costs_of(cost, x, y)
    if callable(cost) and len(x):
        # Ask in reverse, and beside two further states.
        other_x = np.append(x[::-1], [0, 0])
        other_y = np.append(y[::-1], [0, 1])
        again = costs_of(cost, other_x, other_y)[: len(x)][::-1]
        is_same = np.isclose(costs, again, rtol=1e-6, atol=1e-12)
        if not is_same.all():
            i = is_same.argmin()
            raise ValueError(
                f"the cost gave two answers for ({x[i]}, {y[i]}); it must not be random, keep "
                "state, or depend on the other states in its arrays"
            )
    return costs


def require_cost(cost: Cost | None) -> Cost:
    if cost is None:
        raise ValueError("this env has no cost; make it with cost='no-ebs', 'time' or a function")
    return cost


def exact_cost(cost: Cost | None) -> Callable[[Ints, Ints], Floats]:
    """Return an env's cost as the function that the exact passes take."""
    return partial(repeatable_costs_of, require_cost(cost))
