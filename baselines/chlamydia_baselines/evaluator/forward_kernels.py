"""The kernels of the forward pass: one step for the mass of some states.

All states of a diagonal share one row: their mass on each number of divisions j.
"""

from typing import NamedTuple

import numpy as np

from chlamydia_baselines.backup.binomial import add_point_masses
from chlamydia_baselines.backup.gaussian_quadrature import (
    QuadratureNodes,
    apply_gaussians,
    in_threads,
)
from chlamydia_baselines.backup.state_tables import slot, successor
from chlamydia_baselines.backup.value_function import BLOCK
from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.numba_kernels import kernel


class MassTables(NamedTuple):
    """Where all the mass is."""

    arrived: Floats  # a table of states, before the host has run its risk there
    returns: Floats  # by the EBs that the episode ended with
    lost: Floats  # one number: a bound on the mass that was dropped or misplaced
    cutoff: float


class Actions(NamedTuple):
    p: Floats
    share: Floats
    gaussian: Floats
    quadratures: QuadratureNodes


@kernel
def collect(table: Floats, low: int, high: int, settled: int) -> tuple[Ints, Ints]:
    """The states on the diagonals low ≤ n < high that have mass from diagonals below `settled`.

    A state with x = 2j gets all its mass from j diagonals below.
    """
    size = (high - low) * (high // 2 + 1)
    x, y, count = np.empty(size, np.int64), np.empty(size, np.int64), 0
    for n in range(low, high):
        for j in range(max(n - settled + 1, 1), n // 2 + 1):
            if table[slot(2 * j, n - 2 * j)] > 0:
                x[count], y[count] = 2 * j, n - 2 * j
                count += 1
    return x[:count], y[:count]


@kernel
def survive(masses: MassTables, x: Ints, y: Ints, death: Floats) -> Floats:
    """Take the mass that has arrived in these states. Returns what lives on, if it is enough."""
    arrived, returns, lost, cutoff = masses
    mass = np.empty(len(x))
    for i in range(len(x)):
        where = slot(x[i], y[i])
        returns[y[i]] += arrived[where] * death[i]
        mass[i], arrived[where] = arrived[where] * (1 - death[i]), 0.0
        if mass[i] < cutoff:
            lost[0] += mass[i]
            mass[i] = 0.0
    return mass


@kernel
def division_masses(
    x: Ints, diagonal: Ints, mass: Floats, actions: Actions, cutoff: float
) -> tuple[Floats, float]:
    """And the mass that was lost."""
    by_divisions = np.zeros((diagonal.max() + 1, x.max() + 1))
    lost = add_point_masses(by_divisions, diagonal, x, mass, actions.p, actions.share, cutoff)
    if len(actions.gaussian):
        lost += apply_gaussians(
            by_divisions,
            diagonal,
            x,
            actions.gaussian,
            mass,
            cutoff,
            actions.quadratures,
            np.empty(0),
        )
    return by_divisions, lost


@kernel
def _some(actions: Actions, start: int, end: int) -> Actions:
    p, share, gaussian, quadratures = actions
    return Actions(p[start:end], share[start:end], gaussian[start:end], quadratures)


def push(masses: MassTables, x: Ints, y: Ints, mass: Floats, actions: Actions) -> None:
    """One step for states within a block of diagonals, into the table."""
    low = int((x + y).min())
    if not len(actions.gaussian):
        _deposit(masses, low, *division_masses(x, x + y - low, mass, actions, masses.cutoff))
        return

    def work(rows: Ints) -> tuple[Floats, float]:
        own = Actions(
            actions.p[rows], actions.share[rows], actions.gaussian[rows], actions.quadratures
        )
        return division_masses(x[rows], x[rows] + y[rows] - low, mass[rows], own, masses.cutoff)

    for _, part in in_threads(work, x):
        _deposit(masses, low, *part)


@kernel
def _deposit(masses: MassTables, low: int, by_divisions: Floats, lost: float) -> None:
    arrived, returns, capacity = masses.arrived, masses.returns, len(masses.returns)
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
def push_in_order(masses: MassTables, x: Ints, y: Ints, death: Floats, actions: Actions) -> Floats:
    """For states in order of x + y whose mass may come from each other. Returns that mass."""
    mass, start = np.zeros(len(x)), 0
    for end in range(1, len(x) + 1):
        if end == len(x) or x[end] + y[end] != x[start] + y[start]:
            rbs, ebs = x[start:end], y[start:end]
            mass[start:end] = survive(masses, rbs, ebs, death[start:end])
            if mass[start:end].any():
                own = _some(actions, start, end)
                by_divisions, lost = division_masses(
                    rbs, 0 * rbs, mass[start:end], own, masses.cutoff
                )
                _deposit(masses, rbs[0] + ebs[0], by_divisions, lost)
            start = end
    return mass


@kernel
def successors(
    masses: MassTables, x: Ints, y: Ints, mass: Floats, actions: Actions
) -> tuple[Ints, Ints, Floats]:
    """One step for states in order of x + y, as a list of where the mass arrives, before death."""
    arrived_x, arrived_y, arrived = [0] * 0, [0] * 0, [0.0] * 0
    total, start = x + y, 0
    width = BLOCK if len(actions.gaussian) else 1  # only Gaussians gain from company
    for end in range(1, len(x) + 1):
        if end == len(x) or total[end] >= total[start] + width:
            diagonal, own = total[start:end] - total[start], _some(actions, start, end)
            by_divisions, lost = division_masses(
                x[start:end], diagonal, mass[start:end], own, masses.cutoff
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
