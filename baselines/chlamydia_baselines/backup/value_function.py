"""Value functions: lookups by state, and the one-step backup that gives Q from V."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from chlamydia_baselines.backup.action_mixture import Mixture
from chlamydia_baselines.backup.beta_binomial import beta_means
from chlamydia_baselines.backup.binomial import point_values
from chlamydia_baselines.backup.gaussian_quadrature import apply_gaussians, in_threads, nodes_for
from chlamydia_baselines.backup.rewards import Rewards
from chlamydia_baselines.backup.state_tables import fill_next_values, successor_death_rates
from chlamydia_env.model.death import MAX_COUNT, DeathModel
from chlamydia_env.support.arrays import Floats, Ints, concatenated, take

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


class Integrals(NamedTuple):
    """Of Q under each part of a mixture, with the parts' weights, and what derivatives need."""

    points: Floats  # [state, point]: Q itself, without the point's share
    gaussians: Floats  # [state, density, k]: of Q·zᵏ for k up to 2, with z in standard deviations
    betas: Floats  # [state, density, k]: of Q, and its derivatives by α and by β
    slopes: Any = None  # from some rows, and some p for each, to dQ/dp there

    def mean(self, actions: Mixture) -> Floats:
        of_densities = self.gaussians[:, :, 0].sum(axis=1) + self.betas[:, :, 0].sum(axis=1)
        return np.einsum("ik,ik->i", actions.share, self.points) + of_densities


def integrals(
    by_divisions: Floats,
    diagonal: Ints,
    x: Ints,
    actions: Mixture,
    importance: Floats | None,
    every_point: bool = False,
) -> Integrals:
    """A state may have an error of about 1e-16 of g, divided by its `importance`."""
    weights = np.ones(len(x)) if importance is None else importance
    quadratures, cutoff = nodes_for(x, actions.gaussian), -1.0 if every_point else _NEGLIGIBLE / 100

    def work(rows: Ints) -> tuple[Floats, Floats, Floats]:
        own, mass = actions.where(rows), weights[rows]
        states = by_divisions, diagonal[rows], x[rows]
        gaussians, betas = (np.zeros((len(mass), one.shape[1], 3)) for one in own.densities)
        if len(own.gaussian):
            apply_gaussians(*states, own.gaussian, mass, _NEGLIGIBLE, quadratures, gaussians)
        if len(own.beta):
            beta_means(*states, own.beta, betas)
        points = point_values(*states, own.p, own.share, mass, cutoff)
        return points, gaussians / mass[:, None, None], betas

    rows, parts = zip(*in_threads(work, x, actions.is_costly), strict=True)
    points, gaussians, betas = (
        parts[0] if len(parts) == 1 else take(concatenated(parts), np.concatenate(rows).argsort())
    )
    return Integrals(
        points, gaussians, betas, lambda rows, p: slopes(by_divisions, diagonal[rows], x[rows], p)
    )


def slopes(by_divisions: Floats, diagonal: Ints, x: Ints, p: Floats) -> Floats:
    """dQ/dp = x·E Δg(Binomial(x − 1, p)), for each state and each of its p."""
    rises, every = np.diff(by_divisions), np.ones(p.shape)
    return x[:, None] * point_values(rises, diagonal, x - 1, p, every, np.ones(len(x)), 0.0)


def expectations(
    by_divisions: Floats,
    diagonal: Ints,
    x: Ints,
    actions: Mixture,
    importance: Floats | None = None,
) -> Floats:
    """The backup: for each state, the mean of g = by_divisions[diagonal[i]] under its actions."""
    if actions.is_costly:
        return integrals(by_divisions, diagonal, x, actions, importance).mean(actions)
    points = point_values(by_divisions, diagonal, x, actions.p, actions.share, np.ones(len(x)), 0.0)
    return (points * actions.share).sum(axis=1)


def next_values(
    model: DeathModel, n: int, generation: int, values: Floats, limit: int, rewards: Rewards | None
) -> Floats:
    """The sequence g of one diagonal, from a table of values that ends at x + y = limit."""
    g, rewards = np.empty(n + 1), rewards or Rewards.final(np.arange(n + 1.0))
    rates = successor_death_rates(model, n, n, limit, generation)
    fill_next_values(g, n, values, rates, rewards.at_end, rewards.going_on, rewards.gamma)
    return g


class ValueFunction(ABC):
    """Values of states with a living host. Arguments broadcast as in NumPy.

    They are the expected EBs at the end, which is y where the episode is over (x = 0, or
    x + y ≥ capacity). Discounted values are the sum of the rewards to come, which is 0 there.
    `generation` matters only with an independent death time.
    """

    model: DeathModel
    _rewards: Rewards | None = None  # if values are sums of rewards to come

    @abstractmethod
    def _value(self, x: Ints, y: Ints, generation: Ints) -> Floats: ...

    @abstractmethod
    def _next_values(self, n: int, generation: int) -> Floats: ...

    def value(self, x: ArrayLike, y: ArrayLike, generation: ArrayLike = 0) -> Any:
        """V, the value of a state.

        Args:
            x: The number of RBs. Arrays broadcast as in NumPy.
            y: The number of EBs.
            generation: It matters only with an independent death time.

        Returns:
            The value of each state, in EBs.

        Raises:
            ValueError: If a count is not a whole number from 0.
        """
        live, states, result = self._prepare(x, y, generation)
        result[live] = self._without_paid(self._value(*states), states[1])
        return result[()]

    def q(self, x: ArrayLike, y: ArrayLike, p: ArrayLike, generation: ArrayLike = 0) -> Any:
        """Q, the value of playing p once and the policy from then on.

        Args:
            x: The number of RBs. Arrays broadcast as in NumPy.
            y: The number of EBs.
            p: The probability of dividing.
            generation: It matters only with an independent death time.

        Returns:
            The value of each state and p, in EBs.

        Raises:
            ValueError: If a count is not a whole number from 0, or p is not in [0, 1].
        """
        x, p = np.broadcast_arrays(x, np.asarray(p, np.float64))
        valid = (p >= 0) & (p <= 1)
        if not valid.all():
            raise ValueError(f"p must be in [0, 1], got {p[~valid].flat[0]}")
        live, states, result = self._prepare(x, y, generation)
        actions = Mixture.certain(np.broadcast_to(p, live.shape)[live])
        result[live] = self._without_paid(self.backup(*states, actions), states[1])
        return result[()]

    def backup(self, x: Ints, y: Ints, generation: Ints, actions: Mixture) -> Floats:
        """Q of a mixture of actions, as the tables hold it, for flat arrays of living states."""
        result = np.empty(len(x))
        for low, t, rows in blocks(x, y, generation):
            diagonal, by_divisions = x[rows] + y[rows] - low, np.empty((BLOCK, low + BLOCK))
            for n in (low + np.unique(diagonal)).tolist():
                by_divisions[n - low, : n + 1] = self._next_values(n, t)
            result[rows] = expectations(by_divisions, diagonal, x[rows], actions.where(rows))
        return result + self._excess_reward(x, actions)

    def _excess_reward(self, x: Ints, actions: Mixture) -> Floats | float:
        if self._rewards is None or self._rewards.excess is None:
            return 0.0
        return expectations(self._rewards.excess[None], 0 * x, x, actions.mirrored())

    def _without_paid(self, values: Floats, y: Ints) -> Floats:
        return values if self._rewards is None else values - self._rewards.paid_per_eb * y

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
        ended = np.array(ebs, np.float64) if self._rewards is None else np.zeros(ebs.shape)
        return np.asarray(live), (rbs[live], ebs[live], age[live]), ended
