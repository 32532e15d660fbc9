"""The kernels of the forward pass: one step for the mass of some states.

All states of a diagonal share one row: their mass on each number of divisions j.
"""

from typing import NamedTuple

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.numba_kernels import kernel
from .backup.action_mixture import Mixture, Rows
from .backup.beta_binomial import add_betas
from .backup.binomial import add_point_masses, largest
from .backup.gaussian_quadrature import QuadratureNodes, apply_gaussians, in_threads, nodes_for
from .backup.state_tables import BLOCK, slot, successor


class MassTables(NamedTuple):
    """Where all the mass is."""

    arrived: Floats  # a table of states, before the host has run its risk there
    returns: Floats  # by the EBs that the episode ended with
    lost: Floats  # one number: a bound on the mass that was dropped or misplaced
    cutoff: float


class Actions(NamedTuple):
    """A `Mixture` for the kernels. Its densities go beside it, as None where there are none.

    numba leaves out the code for an argument that is None, and so does not compile it.
    """

    p: Floats
    share: Floats
    quadratures: QuadratureNodes


def for_kernels(actions: Mixture, x: Ints) -> tuple[Actions, Floats | None, Floats | None]:
    """Return the last three arguments of the kernels that take a mixture."""
    gaussian, beta = (one if len(one) else None for one in actions.densities)
    return Actions(actions.p, actions.share, nodes_for(x, actions.gaussian)), gaussian, beta


@kernel
def collect(table: Floats, low: int, high: int) -> tuple[Ints, Ints]:
    """Return the states on the diagonals low ≤ n < high that have mass from below those.

    A state with x = 2j gets all its mass from j diagonals below.
    """
    size = (high - low) * (high // 2 + 1)
    x, y = np.empty(size, np.int64), np.empty(size, np.int64)
    count = 0
    for n in range(low, high):
        for j in range(n - low + 1, n // 2 + 1):
            if table[slot(2 * j, n - 2 * j)] > 0:
                x[count], y[count] = 2 * j, n - 2 * j
                count += 1
    return x[:count], y[:count]


@kernel
def survive(masses: MassTables, x: Ints, y: Ints, death: Floats) -> Floats:
    """Take the mass that has arrived in these states. Return what lives on, if it is enough."""
    arrived, returns, lost, cutoff = masses
    mass = np.empty(len(x))
    for i in range(len(x)):
        where = slot(x[i], y[i])
        returns[y[i]] += arrived[where] * death[i]
        mass[i] = arrived[where] * (1 - death[i])
        arrived[where] = 0.0
        if mass[i] < cutoff:
            lost[0] += mass[i]
            mass[i] = 0.0
    return mass


@kernel
def division_masses(
    states: tuple[Ints, Ints, Floats],
    start: int,
    cutoff: float,
    actions: Actions,
    gaussian: Floats | None,
    beta: Floats | None,
) -> tuple[Floats, float]:
    """Return each diagonal's mass on each number of divisions, and the mass that was lost.

    `states` holds each state's diagonal, x and mass. Their actions begin at the row `start`.
    """
    diagonal, x, mass = states
    by_divisions = np.zeros((largest(diagonal) + 1, largest(x) + 1))
    end = start + len(x)
    p, share = actions.p[start:end], actions.share[start:end]
    lost = add_point_masses(by_divisions, diagonal, x, mass, p, share, cutoff)
    if gaussian is not None:
        own, nodes = gaussian[start:end], actions.quadratures
        lost += apply_gaussians(by_divisions, diagonal, x, own, mass, cutoff, nodes, None)
    if beta is not None:
        lost += add_betas(by_divisions, diagonal, x, beta[start:end], mass)
    return by_divisions, lost


def push(masses: MassTables, x: Ints, y: Ints, mass: Floats, actions: Mixture) -> None:
    """Take one step from states within a block of diagonals, into the table."""
    low = int((x + y).min())

    def work(rows: Rows) -> tuple[Floats, float]:
        states = x[rows] + y[rows] - low, x[rows], mass[rows]
        return division_masses(states, 0, masses.cutoff, *for_kernels(actions.where(rows), x))

    for _, (by_divisions, lost) in in_threads(work, x, actions.is_costly):
        _deposit(masses, low, by_divisions, lost)


@kernel
def _deposit(masses: MassTables, low: int, by_divisions: Floats, lost: float) -> None:
    """Move the rows of the diagonals from `low` on to the states that they lead to."""
    arrived, returns = masses.arrived, masses.returns
    capacity = len(returns)
    masses.lost[0] += lost
    for diagonal in range(len(by_divisions)):
        n = low + diagonal
        for j in range(min(by_divisions.shape[1], n + 1)):
            if by_divisions[diagonal, j] > 0:
                rbs, ebs = successor(n, 0, j)
                if j == 0 or rbs + ebs >= capacity:
                    returns[ebs] += by_divisions[diagonal, j]
                else:
                    arrived[slot(rbs, ebs)] += by_divisions[diagonal, j]


@kernel
def push_in_order(
    masses: MassTables,
    x: Ints,
    y: Ints,
    death: Floats,
    actions: Actions,
    gaussian: Floats | None,
    beta: Floats | None,
) -> Floats:
    """Step from states in order of x + y, which may feed each other. Return each one's mass."""
    mass = np.zeros(len(x))
    start = 0
    for end in range(1, len(x) + 1):
        if end == len(x) or x[end] + y[end] != x[start] + y[start]:
            rbs, ebs = x[start:end], y[start:end]
            mass[start:end] = survive(masses, rbs, ebs, death[start:end])
            if mass[start:end].any():
                states = np.zeros(len(rbs), np.int64), rbs, mass[start:end]
                rows, lost = division_masses(states, start, masses.cutoff, actions, gaussian, beta)
                _deposit(masses, rbs[0] + ebs[0], rows, lost)
            start = end
    return mass


@kernel
def successors(
    masses: MassTables,
    x: Ints,
    y: Ints,
    mass: Floats,
    actions: Actions,
    gaussian: Floats | None,
    beta: Floats | None,
) -> tuple[Ints, Ints, Floats]:
    """Step from states in order of x + y. Return where the mass arrives, before any death."""
    arrived_x, arrived_y, arrived = [], [], []
    total = x + y
    start = 0
    width = 1 if gaussian is None else BLOCK  # Gaussians share work between diagonals
    for end in range(1, len(x) + 1):
        if end == len(x) or total[end] >= total[start] + width:
            states = total[start:end] - total[start], x[start:end], mass[start:end]
            by_divisions, lost = division_masses(
                states, start, masses.cutoff, actions, gaussian, beta
            )
            masses.lost[0] += lost
            for row in range(len(by_divisions)):
                n = total[start] + row
                masses.returns[n] += by_divisions[row, 0]
                for j in range(1, by_divisions.shape[1]):
                    if by_divisions[row, j] > 0:
                        rbs, ebs = successor(n, 0, j)
                        arrived_x.append(rbs)
                        arrived_y.append(ebs)
                        arrived.append(by_divisions[row, j])
            start = end
    return np.array(arrived_x), np.array(arrived_y), np.array(arrived)
