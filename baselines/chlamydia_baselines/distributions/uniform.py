"""Uniformly random actions, alone or as the ε of an ε-greedy policy."""

from dataclasses import dataclass, replace
from typing import Any, Self

import gymnasium as gym
import numpy as np
from scipy.special import entr

from chlamydia_baselines.distributions.base import Distribution, log, masses_at
from chlamydia_baselines.distributions.discrete import Categorical
from chlamydia_baselines.distributions.quadrature import (
    can_share_nodes,
    legendre,
    nodes_for_binomial,
    quadrature,
)
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.encoding import finite_actions
from chlamydia_env.support.arrays import Floats, Ints, to_numpy


@dataclass(frozen=True)
class Uniform(Distribution):
    """The action is uniformly random with probability epsilon, and otherwise the `greedy` one."""

    epsilon: float = 1.0
    greedy: Any = None

    def parameters(self, space: Any, count: int) -> Floats:
        greedy = np.zeros(count) if self.greedy is None else finite_actions(self.greedy)
        return np.column_stack([np.full(count, self.epsilon), greedy.reshape(count, -1)])

    def part(self, rows: slice, size: int) -> Self:
        return self if self.greedy is None else replace(self, greedy=self.greedy[rows])

    def sample(self, rng: np.random.Generator, space: Any, count: int) -> Any:
        if isinstance(space, gym.spaces.Discrete):
            actions = space.start + rng.integers(space.n, size=count)
        else:
            actions = rng.uniform(*_bounds(space), (count, 1)).astype(space.dtype)
        if self.greedy is not None:
            keep = rng.random(count) >= self.epsilon
            actions[keep] = np.reshape(self.greedy, actions.shape)[keep]
        return actions

    def mode(self, space: Any, count: int) -> Any:
        if self.greedy is None:
            raise ValueError("uniformly random actions have no mode; pass deterministic=False")
        return self.greedy

    def mixture(self, view: EnvView, x: Ints, fineness: float) -> Mixture:
        space: Any = view.action_space
        if view.is_discrete:
            even = np.full((len(x), space.n), 1 / space.n)
            random = Categorical(even).mixture(view, x, fineness)
        else:
            random = _continuous(view, x, fineness)
        if self.greedy is None:
            return random
        greedy = Mixture.certain(view.probabilities(self.greedy, len(x)))
        return Mixture.weighted([random, greedy], [self.epsilon, 1 - self.epsilon])

    def entropy(self, space: Any, count: int) -> Floats:
        if isinstance(space, gym.spaces.Discrete):
            random = self.epsilon / space.n
            return np.full(count, (space.n - 1) * entr(random) + entr(random + 1 - self.epsilon))
        if self.epsilon < 1:
            return super().entropy(space, count)
        return np.full(count, np.log(np.ptp(_bounds(space))))

    def log_likelihood(self, view: EnvView, p: Floats, edge: float) -> Floats:
        if view.is_discrete:
            return super().log_likelihood(view, p, edge)
        likelihood = np.zeros(len(p))
        if self.epsilon:
            below, above = _excess_range(view)
            unscaled = np.select([p == 0, p == 1], [max(below, edge), max(above, edge)], 1.0)
            likelihood += self.epsilon * unscaled / (1 + below + above)
        if self.epsilon < 1:
            greedy = Mixture.certain(view.probabilities(self.greedy, len(p)))
            likelihood += (1 - self.epsilon) * masses_at(view, p, greedy, edge)
        return log(likelihood)


def epsilon_greedy(epsilon: float, greedy: Any, space: Any, masks: Any = None) -> Distribution:
    """Return the ε-greedy distribution. With masks, the random action is one that they allow."""
    if masks is None:
        return Uniform(epsilon, greedy)
    chosen = np.reshape(greedy, (-1, 1)) == space.start + np.arange(space.n)
    allowed = to_numpy(masks).reshape(chosen.shape) != 0
    allowed = np.where(allowed.any(axis=1, keepdims=True), allowed, chosen)  # if none is allowed
    shares = allowed / allowed.sum(axis=1, keepdims=True)
    return Categorical(epsilon * shares + (1 - epsilon) * chosen)


def _excess_range(view: EnvView) -> tuple[float, float]:
    """Return how far the action space reaches below p = 0 and above p = 1."""
    ends = np.array(_bounds(view.action_space))
    offset, slope = view.action_line
    low, high = np.sort(offset + slope * ends)
    return max(-low, 0), max(high - 1, 0)


def _continuous(view: EnvView, x: Ints, fineness: float) -> Mixture:
    """Return the mixture over p of an action that is uniform on the whole action space."""
    below, above = _excess_range(view)
    total = 1 + below + above
    rows = len(x), 1
    if can_share_nodes(view, np.inf):  # a uniform density is a Gaussian that is infinitely wide
        gaussian = np.tile([0.5, np.inf, 1 / total], (*rows, 1))
        return Mixture(np.tile([0.0, 1.0], rows), np.tile([below, above], rows) / total, gaussian)
    nodes, weights = quadrature(nodes_for_binomial(x, legendre(16)[0][None]) + 4, fineness)
    share = np.tile([below, *weights, above], rows) / total
    return Mixture(np.tile([0, *nodes, 1], rows), share, is_estimate=True)


def _bounds(space: Any) -> tuple[float, float]:
    if not space.is_bounded():
        raise ValueError("uniformly random actions need a bounded action space")
    return float(space.low[0]), float(space.high[0])
