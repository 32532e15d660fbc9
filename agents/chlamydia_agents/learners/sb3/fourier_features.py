"""A fixed first layer for the networks, so that they can learn sharp functions of the counts."""

from collections.abc import Sequence

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from chlamydia_env.support.argument_checks import real_number


class FourierFeatures(BaseFeaturesExtractor):
    """Each input times `gain`, and its sine and cosine at π times each of the `frequencies`."""

    _angular: torch.Tensor

    def __init__(
        self, space: gym.spaces.Box, gain: float = 1.0, frequencies: Sequence[float] = ()
    ) -> None:
        if np.ndim(frequencies) != 1:
            raise TypeError(f"frequencies must be a list of numbers, got {frequencies!r}")
        frequencies = [
            real_number("each frequency", each, -np.inf) for each in np.asarray(frequencies)
        ]
        super().__init__(space, space.shape[0] * (1 + 2 * len(frequencies)))
        self._gain = real_number("gain", gain, -np.inf)
        angular = torch.pi * torch.tensor(frequencies, dtype=torch.float32)
        self.register_buffer("_angular", angular, persistent=False)  # it follows the device

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        angles = (observations[:, :, None] * self._angular).flatten(1)
        return torch.cat([self._gain * observations, angles.sin(), angles.cos()], dim=1)

    def feature_frequencies(self) -> torch.Tensor:
        """Return each feature's frequency in multiples of π. The inputs and slow waves have 1."""
        inputs = self.features_dim // (1 + 2 * len(self._angular))
        waves = (self._angular.abs() / torch.pi).clamp(min=1).repeat(2 * inputs)
        return torch.cat([waves.new_ones(inputs), waves])


class ScaledFourierFeatures(FourierFeatures):
    """Fourier features of the inputs, after each bounded one is mapped to [−1, 1]."""

    _centre: torch.Tensor
    _half_width: torch.Tensor

    def __init__(
        self,
        space: gym.spaces.Box,
        gain: float = 1.0,
        frequencies: Sequence[float] = (1, 2, 4, 8, 16),
    ) -> None:
        if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1:
            raise ValueError(f"the observation must be a flat Box, got {space}")
        super().__init__(space, gain, frequencies)
        low = torch.tensor(space.low, dtype=torch.float32)
        high = torch.tensor(space.high, dtype=torch.float32)
        is_bounded = (high - low).isfinite() & (high > low)
        centre = torch.where(is_bounded, (high + low) / 2, 0)
        half_width = torch.where(is_bounded, (high - low) / 2, 1)
        self.register_buffer("_centre", centre, persistent=False)
        self.register_buffer("_half_width", half_width, persistent=False)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return super().forward((observations - self._centre) / self._half_width)
