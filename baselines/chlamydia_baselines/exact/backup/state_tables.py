"""Tables over states, and the sequence g that all states of one diagonal share.

After the start x is even. A table holds the even states below some limit on x + y, diagonal by
diagonal. From any state with x + y = n, j divisions lead to the same place, (2j, n − j). So

    Q(x, n − x, p) = E g(Binomial(x, p)),   g(j) = d·(n − j) + (1 − d)·value(2j, n − j),

where d is the death rate of that place, and g(0) = n. `Rewards` has the forms for a utility,
for other rewards and for a discount.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from chlamydia_env.model import transition
from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.numba_kernels import inner_kernel, kernel
from .rewards import Rewards

BLOCK = 32  # diagonals that are taken together
MAX_CAPACITY = 20_000  # the solver's two tables then take 1.6 GB

# From any state on the diagonal n, j divisions lead to successor(n, 0, j) = (2j, n − j).
successor = inner_kernel(transition.successor)


def check_size(limit: int, what: str = "capacity") -> None:
    """Refuse a population whose tables would not fit in memory."""
    if limit > MAX_CAPACITY:
        raise ValueError(
            f"{what} {limit} is beyond the limit of {MAX_CAPACITY} for exact results; "
            "such an env can still be simulated"
        )


@inner_kernel
def slot(x: Any, y: Any) -> Any:
    """Return where an even state stands in a table. It takes numbers and arrays alike."""
    return (x + y + 1) * (x + y + 1) // 4 + x // 2


def new_table(limit: int) -> Floats:
    """Return a table of zeros for the even states with x + y below a limit."""
    check_size(limit, "a population of")
    return np.zeros(slot(0, limit))


def diagonal(table: Floats, n: int) -> Floats:
    """Return a view of the entries for x = 0, 2, 4, ... on the diagonal x + y = n."""
    return table[slot(0, n) : slot(0, n + 1)]


def table_of(function: Callable[[Ints, Ints], Floats], limit: int) -> Floats:
    """Return the table of a function of (x, y), which has an entry for each (0, y) too."""
    table = new_table(limit)
    for n in range(limit):
        x = np.arange(0, n + 1, 2)
        diagonal(table, n)[:] = function(x, n - x)
    return table


def diagonals(x: Ints, y: Ints, generation: Ints) -> Iterator[tuple[int, int, Ints]]:
    """Yield each x + y and generation among the states with its rows, from the last one back."""
    if not len(x):
        return
    total = x + y
    order = np.lexsort((-total, -generation))
    changes = (np.diff(total[order]) != 0) | (np.diff(generation[order]) != 0)
    for rows in np.split(order, np.flatnonzero(changes) + 1):
        yield int(total[rows[0]]), int(generation[rows[0]]), rows


def blocks(x: Ints, y: Ints, generation: Ints) -> Iterator[tuple[int, int, Ints]]:
    """Yield the first diagonal, the generation and the rows of each block among the states."""
    for block, t, rows in diagonals((x + y) // BLOCK, np.zeros_like(y), generation):
        yield block * BLOCK, t, rows


@inner_kernel
def successor_count(n: int, limit: int) -> int:
    """Return how many of j = 1, 2, ... lead from the diagonal n to a state below the limit."""
    return max(0, min(n, limit - 1 - n))


@kernel
def _successors(high: int, low: int, limit: int) -> tuple[Ints, Ints]:
    """Return the states below the limit that the diagonals high, ..., low lead to, in order."""
    count = 0
    for n in range(low, high + 1):
        count += successor_count(n, limit)
    x, y = np.empty(count, np.int64), np.empty(count, np.int64)
    i = 0
    for n in range(high, low - 1, -1):
        for j in range(1, successor_count(n, limit) + 1):
            x[i], y[i] = successor(n, 0, j)
            i += 1
    return x, y


def successor_death_rates(
    model: DeathModel, high: int, low: int, limit: int, generation: int
) -> Floats:
    """Return the death rates that `fill_g` needs for the diagonals high, high − 1, ..., low."""
    rates = model.rate(*_successors(high, low, limit), generation + 1)
    return np.require(rates, requirements=["C", "W"])  # any other layout would compile anew


@kernel
def fill_g(
    g: Floats,
    n: int,
    values: Floats,
    rates: Floats,
    at_end: Floats,
    going_on: Floats,
    on_arrival: Floats,
    gamma: float,
) -> None:
    """Write g(0..n). `rates` covers the successors that `values` holds; all others are fatal."""
    for j in range(n + 1):
        g[j] = at_end[np.uint64(successor(n, 0, j)[1])]
    for i in range(len(rates)):
        x, y = successor(n, 0, i + 1)
        alive = going_on[np.uint64(y)] + gamma * values[np.uint64(slot(x, y))]
        if len(on_arrival):
            alive += on_arrival[np.uint64(slot(x, y))]
        g[i + 1] += (1.0 - rates[i]) * (alive - g[i + 1])  # d·at_end + (1 − d)·alive


def g_of_diagonal(
    model: DeathModel, n: int, generation: int, values: Floats, limit: int, rewards: Rewards | None
) -> Floats:
    """Return the sequence g of one diagonal, from a table of values that ends at x + y = limit."""
    if rewards is None:
        rewards = Rewards.final(np.arange(n + 1.0))
    g = np.empty(n + 1)
    rates = successor_death_rates(model, n, n, limit, generation)
    fill_g(g, n, values, rates, *rewards.for_kernels())
    return g
