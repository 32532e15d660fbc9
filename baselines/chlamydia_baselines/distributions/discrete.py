"""Distributions over finitely many actions, which are summed exactly."""

from dataclasses import dataclass, replace
from typing import Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import entr

from chlamydia_baselines.distributions.base import Arrays, Distribution, Sampler
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.exact.backup.expectations import Integrals
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.encoding import finite_actions
from chlamydia_env.support.arrays import Floats, Ints, to_numpy, tolerance_of


@dataclass(frozen=True)
class Categorical(Distribution):
    """What a policy returns if it samples discrete actions.

    Args:
        probabilities: At row i and column a, the chance of action a in state i.
    """

    probabilities: ArrayLike

    PER_STATE = ("probabilities",)

    def parameters(self, space: Any, count: int) -> Floats:
        if not isinstance(space, gym.spaces.Discrete):
            raise ValueError("a Categorical policy needs an env with action_levels, and one cell")
        table = finite_actions(to_numpy(self.probabilities))
        if table.shape != (count, space.n):
            raise ValueError(
                f"expected probabilities of shape ({count}, {space.n}), got {table.shape}"
            )
        totals = table.sum(axis=1, keepdims=True)
        if (table < 0).any() or np.abs(totals - 1).max() > tolerance_of(self.probabilities):
            raise ValueError("action probabilities must be at least 0 and sum to 1 in each state")
        return table / totals

    def part(self, rows: slice, size: int) -> Self:
        table = to_numpy(self.probabilities)[rows]
        if tolerance_of(self.probabilities) > tolerance_of(table):  # its precision would be lost
            table = table / table.sum(axis=-1, keepdims=True)
        return replace(self, probabilities=table)

    def possible_actions(self, space: Any, count: int) -> NDArray[np.bool_]:
        return self.parameters(space, count) > 0

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        chosen = rng.multinomial(1, self.parameters(space, count)).argmax(axis=1)
        return space.start + chosen

    def sampler(self, space: Any, count: int) -> Sampler:
        table = self.parameters(space, count)
        return lambda rng, row: space.start + rng.multinomial(1, table[row]).argmax()

    def mode(self, space: Any, count: int) -> Any:
        return self.parameters(space, count).argmax(axis=1) + space.start

    def entropy(self, space: Any, count: int) -> Floats:
        return entr(self.parameters(space, count)).sum(axis=1)

    def derivatives(self, view: EnvView, x: Ints, mixture: Mixture, of_q: Integrals) -> Arrays:
        return (of_q.points - of_q.mean(mixture)[:, None],)

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        space: Any = view.action_space
        share = self.parameters(space, len(x))
        p = view.probabilities(space.start + np.arange(space.n), space.n)
        return Mixture(np.tile(p, (len(x), 1)), share)


@dataclass(frozen=True)
class Levels(Categorical):
    """Continuous actions, of which only a few are ever drawn: the same ones in all states."""

    actions: Floats

    def _indices(self) -> gym.spaces.Discrete:
        return gym.spaces.Discrete(len(self.actions))

    def parameters(self, space: Any, count: int) -> Floats:
        return super().parameters(self._indices(), count)

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        return self.actions[super().sample(rng, self._indices(), count), None]

    def sampler(self, space: Any, count: int) -> Sampler:
        index = super().sampler(self._indices(), count)
        return lambda rng, row: self.actions[index(rng, row)]

    def mode(self, space: Any, count: int) -> Any:
        return self.actions[super().mode(self._indices(), count), None]

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        p = view.probabilities(self.actions[:, None], len(self.actions))
        return Mixture(np.tile(p, (len(x), 1)), self.parameters(view.action_space, len(x)))


@dataclass(frozen=True)
class Certain(Distribution):
    """One sure action in each state, as a deterministic policy has."""

    actions: Any

    def parameters(self, space: Any, count: int) -> Floats:
        return finite_actions(self.actions).reshape(count, -1)

    def part(self, rows: slice, size: int) -> Self:
        return replace(self, actions=self.actions[rows])

    def sampler(self, space: Any, count: int) -> Sampler:
        return lambda rng, row: self.actions[row]

    def possible_actions(self, space: Any, count: int) -> NDArray[np.bool_]:
        return self.parameters(space, count) == space.start + np.arange(space.n)

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        return self.actions

    def mode(self, space: Any, count: int) -> Any:
        return self.actions

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        return Mixture.certain(view.probabilities(self.actions, len(x)))


@dataclass(frozen=True)
class EitherOf(Distribution):
    """One of two actions, which differ from state to state."""

    first: Any
    second: Any
    chance_of_second: Floats

    def parameters(self, space: Any, count: int) -> Floats:
        return np.column_stack([self.first, self.second, self.chance_of_second])

    def part(self, rows: slice, size: int) -> Self:
        return type(self)(self.first[rows], self.second[rows], self.chance_of_second[rows])

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        is_second = rng.random(count) < self.chance_of_second
        return np.where(is_second, self.second.T, self.first.T).T

    def mode(self, space: Any, count: int) -> Any:
        return self.first

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        p = np.column_stack([view.probabilities(one, len(x)) for one in (self.first, self.second)])
        return Mixture(p, np.column_stack([1 - self.chance_of_second, self.chance_of_second]))
