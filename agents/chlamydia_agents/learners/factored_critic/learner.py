"""Q-learning from a replay buffer, with no actor. Of its env, it reads only spaces and steps."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from chlamydia_agents.learners.factored_critic.network import FactoredQ
from chlamydia_agents.learners.interface import StepNeeds
from chlamydia_agents.learners.memory_limit import check_memory
from chlamydia_env.support.argument_checks import positive_share, real_number, whole_number
from chlamydia_env.support.arrays import finite_rows

_GRID = torch.linspace(-1, 1, 33)[:, None]  # the actions that training compares
_FINE_GRID = torch.linspace(-1, 1, 129)[:, None]  # those that the final policy compares
_UPDATES_A_ROUND = 20  # they share one target network, so their targets are computed at once
_RANDOM_SHARE = 0.01  # of the steps: the first ones, which are played at random
_PLAYING_SHARE = 0.98  # of the rounds: the last few only learn
_COLDEST = 0.003  # the temperature at the end
_LARGEST_VALUE = 3  # the unit of the networks' values grows so that no return is larger
_RECENCY = 1.5  # a row's chance in a batch grows as its place in the buffer, to this power less 1
_CACHED_ROWS = 1024  # their activations stay in the processor's cache


class FactoredCritic:
    """The agent `factored-critic`.

    Args:
        envs: How many are stepped side by side.
        steps_an_update: Env steps for each gradient step. These come in whole rounds of twenty.
        batch_size: The rows of a gradient step.
        learning_rate: It falls to 0 along a cosine.
        tau: How far the target network moves in each round.
        gamma: The discount.
        temperature: Of the softmax that explores, at first, as a share of the state's value.
        action_noise: The std of the noise that half of all actions get, as a share of their range.
        layers: The widths of the network for the values.
        frequencies: Of that network's sines and cosines, in multiples of π.
        factored: If False, one network learns Q from all steps.
    """

    def __init__(
        self,
        env_keywords: dict[str, Any],
        seed: int,
        envs: int = 40,
        steps_an_update: int = 10,
        batch_size: int = 256,
        learning_rate: float = 4e-3,
        tau: float = 0.3,
        gamma: float = 1.0,
        temperature: float = 0.05,
        action_noise: float = 0.05,
        layers: Sequence[int] = (64, 64, 64),
        frequencies: Sequence[float] = (1, 2, 4, 8, 16),
        factored: bool = True,
    ) -> None:
        if not isinstance(factored, bool):
            raise TypeError(f"factored must be True or False, got {factored!r}")
        if np.ndim(layers) != 1:
            raise TypeError(f"layers must be a list of widths, got {layers!r}")
        envs = whole_number("envs", envs, 1)
        self._envs = gym.make_vec("Chlamydia-v0", envs, autoreset_mode="SameStep", **env_keywords)
        observation_space: Any = self._envs.single_observation_space
        self._does: Any = self._envs.single_action_space
        if not isinstance(self._does, gym.spaces.Box) or self._does.shape != (1,):
            raise ValueError(
                f"factored-critic needs one continuous action, got {self._does}; take ppo"
            )
        self._steps_an_update = whole_number("steps_an_update", steps_an_update, 1)
        self._batch_size = whole_number("batch_size", batch_size, 1)
        self._rate = real_number("learning_rate", learning_rate)
        self._noise = real_number("action_noise", action_noise)
        self._tau = positive_share("tau", tau)
        self._gamma = positive_share("gamma", gamma)
        self._hottest = real_number("temperature", temperature, _COLDEST)
        layers = [whole_number("each of layers", width, 1, 4096) for width in layers]
        check_memory({f"batch_size={batch_size:g}": 1000.0 * _UPDATES_A_ROUND * batch_size})
        self._online = FactoredQ(observation_space, layers, frequencies, factored)
        self._target = copy.deepcopy(self._online).requires_grad_(False)  # it is the final policy
        self._rng = np.random.default_rng(seed)
        self._seen, _ = self._envs.reset(seed=seed)
        self._returns = np.zeros(envs)  # of the episodes under way
        self._unit = 0.0  # the reward that a value of 1 stands for, once there has been any

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        size, width = self._seen.shape
        columns = [width, 1, 1, 1, width]  # as `_step` returns them
        check_memory({f"steps={steps:g}": 4.0 * steps * sum(columns)})
        buffer = torch.empty(steps + size, sum(columns))
        done = 0
        optimiser = torch.optim.Adam(self._online.parameters(), fused=True)
        rounds = math.ceil(steps / (self._steps_an_update * _UPDATES_A_ROUND))
        for finished in range(rounds):
            progress = finished / rounds
            temperature = self._hottest * (_COLDEST / self._hottest) ** progress
            share_due = min(_RANDOM_SHARE + (finished + 1) / rounds / _PLAYING_SHARE, 1)
            while done < steps * share_due:
                is_random = done < _RANDOM_SHARE * steps
                buffer[done : done + size] = self._step(math.inf if is_random else temperature)
                done += size
            optimiser.param_groups[0]["lr"] = self._rate * (1 + math.cos(math.pi * progress)) / 2
            places = self._rng.power(_RECENCY, _UPDATES_A_ROUND * self._batch_size)
            rows = buffer[(done * places).astype(np.int64).clip(0, done - 1)]
            self._fit(optimiser, *rows.split(columns, dim=1))
            report(done)

    def step_needs(self) -> StepNeeds:
        size = len(self._seen)
        steps = max(size, self._steps_an_update * _UPDATES_A_ROUND)
        return StepNeeds(size, 10 * steps, f"a round of updates takes {steps:,}")

    def _step(self, temperature: float) -> Tensor:
        """Step each env, and return rows of observation, action, reward, end, next observation."""
        rng = self._rng
        seen = self._seen
        q = self._online(torch.from_numpy(seen), _GRID).numpy()
        preferences = q / (temperature * abs(q.max(axis=1, keepdims=True)).clip(0.01))
        drawn = (preferences + rng.gumbel(size=q.shape)).argmax(axis=1)  # from their softmax
        actions = _GRID.numpy()[drawn]
        is_noisy = rng.random(actions.shape) < 0.5
        spread = np.where(is_noisy, 2 * self._noise, 0.0)
        actions = rng.normal(actions, spread).clip(-1, 1)
        self._seen, rewards, ended, _, _ = self._envs.step(self._in_space(actions))

        self._returns += rewards
        unit = max(self._unit, abs(self._returns).max() / _LARGEST_VALUE)
        if unit > self._unit > 0:
            self._online.rescale(self._unit / unit)
            self._target.rescale(self._unit / unit)
        self._unit = unit
        self._returns[ended] = 0
        return torch.from_numpy(np.column_stack([seen, actions, rewards, ended, self._seen]))

    def _fit(
        self,
        optimiser: torch.optim.Optimizer,
        seen: Tensor,
        actions: Tensor,
        rewards: Tensor,
        ended: Tensor,
        later: Tensor,
    ) -> None:
        """Take a round of gradient steps, and move the target network towards the result."""
        targets = rewards / (self._unit or 1)
        goes_on = ended[:, 0] == 0
        values = self._q(later[goes_on], _GRID).amax(dim=1, keepdim=True)
        targets[goes_on] += self._gamma * values
        for loss in self._online.losses(seen, actions, ended, targets, self._batch_size):
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        for slow, fast in zip(self._target.parameters(), self._online.parameters(), strict=True):
            slow.lerp_(fast.detach(), self._tau)

    def _q(self, observations: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([self._target(part, actions) for part in observations.split(_CACHED_ROWS)])

    def _in_space(self, actions: np.ndarray) -> np.ndarray:
        """Map actions from [−1, 1] to the env's action space."""
        low, high = self._does.low, self._does.high
        return (low + (high - low) * (actions + 1) / 2).astype(np.float32)

    def greedy(self, observations: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the best action for each observation, and its Q in the env's rewards."""
        seen = torch.tensor(finite_rows(observations, self._seen.shape[1]), dtype=torch.float32)
        q, best = self._q(seen, _FINE_GRID).max(dim=1)
        return self._in_space(_FINE_GRID[best].numpy()), self._unit * q.numpy()

    def predict(self, observations: Any, deterministic: bool = True) -> np.ndarray:
        return self.greedy(observations)[0]

    def get_weights(self) -> dict[str, np.ndarray]:
        weights = {name: tensor.numpy() for name, tensor in self._target.state_dict().items()}
        return weights | {"unit": np.array(self._unit)}

    def set_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        self._unit = weights["unit"].item()
        for network in self._online, self._target:
            network.load_state_dict({n: torch.tensor(weights[n]) for n in network.state_dict()})
