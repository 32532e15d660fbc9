"""Value functions: lookups by state, and the one-step backup that gives Q from V."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from chlamydia_baselines.backup.action_mixture import Mixture
from chlamydia_baselines.backup.binomial import point_mass_means
from chlamydia_baselines.backup.gaussian_quadrature import apply_gaussians, in_threads, nodes_for
from chlamydia_baselines.backup.state_tables import fill_next_values, successor_death_rates
from chlamydia_env.model.death import MAX_COUNT, DeathModel
from chlamydia_env.support.arrays import Floats, Ints

BLOCK = 32  # diagonals that are taken together
_NEGLIGIBLE = 1e-16


def _counts(name: str, given: ArrayLike) -> Ints:
    values = np.asarray(given)
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a whole number, got {given!r}")
    valid = (values >= 0) & (values <= MAX_COUNT) & (values == np.floor(values))
    if not valid.all():
        raise ValueError(f"{name} must be a whole number from 0, got {values[~valid].flat[0]}")
    return values.astype(np.int64)


def diagonals(x: Ints, y: Ints, generation: Ints) -> Iterator[tuple[int, int, Ints]]:
    """Each (x + y, generation) among the states, with its rows, from the end of episodes back."""
    total = x + y
    order = np.lexsort((-total, -generation))
    changes = (np.diff(total[order]) != 0) | (np.diff(generation[order]) != 0)
    for rows in np.split(order, np.flatnonzero(changes) + 1) if len(x) else ():
        yield int(total[rows[0]]), int(generation[rows[0]]), rows


def blocks(x: Ints, y: Ints, generation: Ints) -> Iterator[tuple[int, int, Ints]]:
    """Each block of diagonals among the states: its first diagonal, generation and rows."""
    for block, t, rows in diagonals((x + y) // BLOCK, 0 * y, generation):
        yield block * BLOCK, t, rows


def expectations(
    by_divisions: Floats,
    diagonal: Ints,
    x: Ints,
    actions: Mixture,
    importance: Floats | None = None,
) -> Floats:
    """The backup: for each state, the mean of g = by_divisions[diagonal[i]] under its actions.

    A state may have an error of about 1e-16 of g, divided by its `importance`.
    """
    means = point_mass_means(by_divisions, diagonal, x, actions.p, actions.share)
    if len(actions.gaussian):
        quadratures = nodes_for(x, actions.gaussian)
        weights = np.ones(len(x)) if importance is None else importance

        def work(rows: Ints) -> Floats:
            mass, sums = weights[rows], np.zeros(len(rows))
            apply_gaussians(
                by_divisions,
                diagonal[rows],
                x[rows],
                actions.gaussian[rows],
                mass,
                _NEGLIGIBLE,
                quadratures,
                sums,
            )
            return sums / mass

        for rows, part in in_threads(work, x):
            means[rows] += part
    return means


def next_values(
    model: DeathModel,
    n: int,
    generation: int,
    values: Floats,
    limit: int,
    payoff: Floats | None = None,
) -> Floats:
    """The sequence g of one diagonal, from a table of values that ends at x + y = limit."""
    g, payoff = np.empty(n + 1), np.arange(n + 1.0) if payoff is None else payoff
    fill_next_values(g, n, values, successor_death_rates(model, n, n, limit, generation), payoff)
    return g


class ValueFunction(ABC):
    """Expected final EBs from a state with a living host. Arguments broadcast as in NumPy.

    Where the episode is over (x = 0, or x + y ≥ capacity) the answer is y. `generation` matters
    only with an independent death time.
    """

    model: DeathModel

    @abstractmethod
    def _value(self, x: Ints, y: Ints, generation: Ints) -> Floats: ...

    @abstractmethod
    def _next_values(self, n: int, generation: int) -> Floats: ...

    def value(self, x: ArrayLike, y: ArrayLike, generation: ArrayLike = 0) -> Any:
        """V(x, y)."""
        live, states, result = self._prepare(x, y, generation)
        result[live] = self._value(*states)
        return result[()]

    def q(self, x: ArrayLike, y: ArrayLike, p: ArrayLike, generation: ArrayLike = 0) -> Any:
        """Q(x, y, p): the value of playing p once, and the policy from then on."""
        x, p = np.broadcast_arrays(x, np.asarray(p, np.float64))
        valid = (p >= 0) & (p <= 1)
        if not valid.all():
            raise ValueError(f"p must be in [0, 1], got {p[~valid].flat[0]}")
        live, states, result = self._prepare(x, y, generation)
        result[live] = self.backup(*states, Mixture.certain(np.broadcast_to(p, live.shape)[live]))
        return result[()]

    def backup(self, x: Ints, y: Ints, generation: Ints, actions: Mixture) -> Floats:
        """Q of a mixture of actions, for flat arrays of living states."""
        result = np.empty(len(x))
        for low, t, rows in blocks(x, y, generation):
            diagonal, by_divisions = x[rows] + y[rows] - low, np.empty((BLOCK, low + BLOCK))
            for n in (low + np.unique(diagonal)).tolist():
                by_divisions[n - low, : n + 1] = self._next_values(n, t)
            result[rows] = expectations(by_divisions, diagonal, x[rows], actions.where(rows))
        return result

    def _prepare(
        self, x: ArrayLike, y: ArrayLike, generation: ArrayLike
    ) -> tuple[NDArray[np.bool_], tuple[Ints, Ints, Ints], Floats]:
        """Which states are live, those states flat, and an array with the answer for the others."""
        timed = self.model.timed
        rbs, ebs, age = np.broadcast_arrays(
            _counts("x", x), _counts("y", y), _counts("generation", generation)
        )
        if not timed:
            age = np.zeros_like(age)
        live = (rbs > 0) & (age < self.model.horizon if timed else rbs + ebs < self.model.capacity)
        return np.asarray(live), (rbs[live], ebs[live], age[live]), np.array(ebs, np.float64)
