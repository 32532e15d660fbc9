"""A choice among several distributions, as in a mixture of Gaussians."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import gymnasium as gym
import numpy as np
from scipy.special import logsumexp

from chlamydia_baselines.distributions.base import Distribution, log
from chlamydia_baselines.distributions.continuous import UNBOUNDED, Continuous
from chlamydia_baselines.distributions.discrete import Categorical
from chlamydia_baselines.distributions.quadrature import legendre
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, Ints, to_numpy

_LEAST_SPAN = 1e-9  # of a component, as a share of its distance from 0
_LEAST_LOG = -700.0  # whose exponential is still above 0 in float64
_NODES_A_PIECE = 12
_ANY_ACTION = gym.spaces.Box(*UNBOUNDED, (1,))


@dataclass(frozen=True)
class Mixed(Continuous):
    """Component k is drawn from with probability weights[state, k]."""

    weights: Any
    components: Sequence[Any]  # continuous, or else certain actions with several entries

    @classmethod
    def of_same_family(cls, choice: Categorical, family: Categorical | Continuous) -> Distribution:
        """Return the mixture of a family that has parameters for each state and component."""
        weights = to_numpy(choice.probabilities)
        count = weights.shape[-1]
        if isinstance(family, Categorical):
            table = to_numpy(family.probabilities)
            return Categorical((weights[..., None] * table).sum(axis=-2))

        def component(k: int) -> Continuous:
            return family.with_arrays(lambda _, values: to_numpy(values).reshape(-1, count)[:, k])

        shares = to_numpy(choice.part(slice(None), len(weights)).probabilities)
        return cls(shares.reshape(-1, count), [component(k) for k in range(count)])

    def parameters(self, space: Any, count: int) -> Floats:
        parts = (component.parameters(space, count) for component in self.components)
        return np.hstack([self._weights(count), *parts])

    def part(self, rows: slice, size: int) -> Self:
        mixed = self._with_each(lambda component: component.part(rows, size))
        return replace(mixed, weights=self._weights(size)[rows], _own=self._own_part(rows, size))

    def rescaled(self, offset: float, slope: float) -> Self:
        return self._with_each(lambda component: component.rescaled(offset, slope))

    def clipped(self, low: float, high: float) -> Self:
        return self._with_each(lambda component: component.clipped(low, high))

    def through_tanh(self) -> Self:
        return self._with_each(lambda component: component.through_tanh())

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        chosen = rng.multinomial(1, self._weights(count)).argmax(axis=1)
        draws = np.array([component.sample(rng, space, count) for component in self.components])
        return draws[chosen, np.arange(count)]

    def mode(self, space: Any, count: int) -> Any:
        if any(getattr(component, "squashed", False) for component in self.components):
            raise ValueError(
                "a squashed mixture has no one deterministic action; pass deterministic=False, "
                "or a function that returns the action"
            )
        means = np.hstack([component.mode(_ANY_ACTION, count) for component in self.components])
        return (self._weights(count) * means).sum(axis=1, keepdims=True).clip(space.low, space.high)

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        parts = [component.mixture(view, x, fineness) for component in self.components]
        return Mixture.weighted(parts, list(self._weights(len(x)).T[:, :, None]))

    def log_likelihood(self, view: EnvView, p: Floats, edge: float) -> Floats:
        parts = [component.log_likelihood(view, p, edge) for component in self.components]
        return logsumexp(log(self._weights(len(p))).T + parts, axis=0)

    def _entropy(self, count: int) -> Floats:
        """Return the components' mean entropy, plus what a draw tells of its component."""
        weights = self._weights(count).T
        entropy = (weights * [one.entropy(_ANY_ACTION, count) for one in self.components]).sum(0)
        points, densities = zip(
            *(one.smooth_density(count) for one in self.components), strict=True
        )
        if any((np.ptp(own, axis=1) <= _LEAST_SPAN * abs(own).max(axis=1)).any() for own in points):
            raise ValueError("a component is too narrow for float64 to give a mixture's entropy")
        edges = np.sort(np.hstack(points), axis=1).T[:, :, None]
        nodes, node_weights = legendre(_NODES_A_PIECE)
        for low, high in pairwise(edges):
            logs = np.array([density(low + (high - low) * nodes) for density in densities])
            logs = logs.clip(_LEAST_LOG)
            weighted = weights[:, :, None] * np.exp(logs)
            information = (weighted * (logs - np.log(weighted.sum(axis=0)))).sum(axis=0)
            entropy += (high - low)[:, 0] * (information @ node_weights)
        return entropy

    def _weights(self, count: int) -> Floats:
        table = np.broadcast_to(self.weights, (count, len(self.components)))
        return Categorical(table).parameters(gym.spaces.Discrete(len(self.components)), count)

    def _with_each(self, change: Callable[[Continuous], Continuous]) -> Self:
        return replace(self, components=[change(component) for component in self.components])
