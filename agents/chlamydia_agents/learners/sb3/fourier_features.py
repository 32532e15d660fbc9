"""A fixed first layer for the networks, so that they can learn sharp functions of the counts."""

from collections.abc import Sequence

import gymnasium as gym
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor


class FourierFeatures(BaseFeaturesExtractor):
    """Each input times `gain`, and its sine and cosine at π times each of the `frequencies`."""

    _angular: torch.Tensor

    def __init__(
        self, space: gym.spaces.Box, gain: float = 1.0, frequencies: Sequence[float] = ()
    ) -> None:
        super().__init__(space, space.shape[0] * (1 + 2 * len(frequencies)))
        self._gain = gain
        angular = torch.pi * torch.tensor(frequencies, dtype=torch.float32)
        self.register_buffer("_angular", angular, persistent=False)  # it follows the device

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        angles = (observations[:, :, None] * self._angular).flatten(1)
        return torch.cat([self._gain * observations, angles.sin(), angles.cos()], dim=1)
