"""REINFORCE in plain torch: a `Learner` that `chlamydia compare` can run.

chlamydia compare --agents examples.reinforce:Reinforce --steps 500000 --seeds 2
"""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import chlamydia_env  # noqa: F401  (registers the ids)


class Reinforce:
    def __init__(
        self, env_keywords: dict[str, Any], seed: int, learning_rate: float = 0.01
    ) -> None:
        self.envs = gym.make_vec("Chlamydia-v0", 512, **env_keywords)
        self.envs.reset(seed=seed)  # torch, NumPy and random are seeded already
        inputs = self.envs.observation_space.shape[-1]
        self.network = torch.nn.Sequential(
            torch.nn.Linear(inputs, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1)
        )
        self.optimiser = torch.optim.Adam(self.network.parameters(), learning_rate)

    def mean_action(self, observations: np.ndarray) -> torch.Tensor:
        return 0.8 + 0.3 * self.network(torch.log1p(torch.as_tensor(observations)) / 4)

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        done = 0
        while done < steps:
            done += self.update(steps - done)
            report(done)

    def update(self, budget: int) -> int:
        """Play one episode in each env, take one gradient step, and return the env steps."""
        observations, _ = self.envs.reset()
        returns = torch.zeros(self.envs.num_envs)
        log_likelihood = torch.zeros(self.envs.num_envs)
        running = torch.ones(self.envs.num_envs, dtype=torch.bool)
        steps = 0
        while running.any() and steps < budget:
            policy = torch.distributions.Normal(self.mean_action(observations), 0.15)
            actions = policy.sample()
            observations, rewards, terminated, _, _ = self.envs.step(actions.numpy())
            log_likelihood = log_likelihood + policy.log_prob(actions)[:, 0].where(running, 0)
            returns = returns + torch.as_tensor(rewards).where(running, 0)
            steps += self.envs.num_envs  # those that have ended are stepped too
            running = running & ~torch.as_tensor(terminated)
        if running.any():  # the budget cut these episodes short
            return steps
        advantages = returns - returns.mean()
        loss = -(advantages * log_likelihood).mean()
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()
        return steps

    def predict(self, observations: np.ndarray, deterministic: bool = True) -> np.ndarray:
        with torch.no_grad():
            return self.mean_action(observations).numpy()

    def get_weights(self) -> dict[str, np.ndarray]:
        return {name: value.numpy() for name, value in self.network.state_dict().items()}

    def set_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        self.network.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
