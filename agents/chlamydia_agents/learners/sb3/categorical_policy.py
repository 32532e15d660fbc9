"""A Stable-Baselines3 policy that samples one of several levels of a continuous action.

A Gaussian policy climbs the first peak of Q that it finds. A categorical one can keep several peaks
in play, but plain logits learn slowly, since each level needs its own samples. So the logits here
are a smooth function of the action, and a sample at one level also teaches its neighbours.
"""

from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common.distributions import CategoricalDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from chlamydia_agents.learners.sb3.fourier_features import FourierFeatures, ScaledFourierFeatures
from chlamydia_env.support.argument_checks import real_number, whole_number


class SmoothLogits(nn.Module):
    """A weighted sum of Gaussian bumps over the action, a slope, and one logit for each end."""

    basis: Tensor

    def __init__(self, inputs: int, levels: int, bumps: int) -> None:
        super().__init__()
        place = torch.linspace(0, 1, levels)
        centres = torch.linspace(0, 1, bumps)[:, None]
        curves = torch.exp(-0.5 * ((place - centres) * (bumps - 1)) ** 2)
        slope = 2 * place - 1
        ends = torch.eye(levels)[[0, -1]]
        basis = torch.vstack([curves, slope, ends])
        self.register_buffer("basis", basis, persistent=False)
        self.weights = nn.Linear(inputs, len(basis))

    def forward(self, latent: Tensor) -> Tensor:
        return self.weights(latent) @ self.basis


class LevelDistribution(CategoricalDistribution):
    """A distribution over evenly spaced actions in a Box, which are its `levels`."""

    def __init__(self, space: gym.spaces.Box, levels: int, bumps: int, radius: float) -> None:
        super().__init__(levels)
        self.levels = torch.linspace(space.low.item(), space.high.item(), levels)
        self._bumps = bumps
        self._radius = radius

    def proba_distribution_net(self, latent_dim: int) -> nn.Module:
        if not self._bumps:
            return nn.Linear(latent_dim, self.action_dim)
        return SmoothLogits(latent_dim, self.action_dim, self._bumps)

    def proba_distribution(self, action_logits: Tensor) -> "LevelDistribution":
        self.distribution = torch.distributions.Categorical(logits=action_logits)
        self.levels = self.levels.to(action_logits.device)
        return self

    def log_prob(self, actions: Tensor) -> Tensor:
        nearest_level = (actions.reshape(-1, 1) - self.levels).abs().argmin(dim=1)
        return super().log_prob(nearest_level)

    def sample(self) -> Tensor:
        return self.levels[super().sample(), None]

    def mode(self) -> Tensor:
        """Return the mean of the levels near the likeliest, which can lie between levels."""
        index = torch.arange(self.action_dim, device=self.levels.device)
        distance = (index - super().mode()[:, None]).abs() / (self.action_dim - 1)
        weights = torch.where(distance <= self._radius, self.distribution.probs, 0)
        return (weights @ self.levels / weights.sum(dim=1))[:, None]


class ScaledValue(nn.Module):
    """A value head whose weights stay near 1 while the returns grow (van Hasselt et al., 2016)."""

    scale: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.linear = nn.Linear(inputs, 1)
        for parameter in self.linear.parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("scale", torch.ones(()))

    def forward(self, latent: Tensor) -> Tensor:
        return self.scale * self.linear(latent)

    @torch.no_grad()
    def rescale(self, scale: float) -> None:
        """Change the scale, and the weights with it, so that the values stay as they are."""
        for parameter in self.linear.parameters():
            parameter.mul_(self.scale / scale)
        self.scale.fill_(scale)


class NormalisedSiLU(nn.Module):
    """Layer normalisation, and then SiLU."""

    def forward(self, inputs: Tensor) -> Tensor:
        return nn.functional.silu(nn.functional.layer_norm(inputs, inputs.shape[-1:]))


class CategoricalPolicy(ActorCriticPolicy):
    """An actor and a critic for `CategoricalPPO`, or for Stable-Baselines3's own PPO and A2C.

    By default its networks see each input, and its sines and cosines at 1, 2, 4, 8 and 16 times π.
    `features_extractor_kwargs={"frequencies": []}` leaves those out.

    Args:
        observation_space: A flat Box.
        action_space: A bounded Box with one number.
        lr_schedule: As for Stable-Baselines3's `ActorCriticPolicy`.
        levels: The number of evenly spaced actions that it samples from.
        bumps: The number of Gaussian bumps that make up the logits. With 0, each level has its own.
        radius: The deterministic action is the mean of the levels that lie within this share of
            the action range from the likeliest level.
        smoothness: In the first hidden layer, the weights of each sine and cosine start divided by
            its frequency to this power. The networks then grow sharp only where they need to.
        **keywords: Those of `ActorCriticPolicy`.

    Raises:
        ValueError: If the action is not one bounded number.
    """

    value_net: ScaledValue  # type: ignore[assignment]

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        lr_schedule: Schedule,
        *,
        levels: int = 21,
        bumps: int = 9,
        radius: float = 0.16,
        smoothness: float = 2.0,
        **keywords: Any,
    ) -> None:
        is_box = isinstance(action_space, gym.spaces.Box)
        if not (is_box and action_space.shape == (1,) and action_space.is_bounded()):  # type: ignore[attr-defined]
            raise ValueError(
                f"CategoricalPolicy needs one bounded continuous action, got {action_space}; "
                "leave out cells, and action_levels, since it has levels of its own"
            )
        if keywords.get("use_sde"):
            raise ValueError("CategoricalPolicy samples levels, so it cannot explore with gSDE")
        if bumps == 1:
            raise ValueError("bumps must be at least 2, or 0 for a logit for each level")
        self._options: dict[str, Any] = {
            "levels": whole_number("levels", levels, 2, 1001),
            "bumps": whole_number("bumps", bumps, 0, 1001),
            "radius": real_number("radius", radius, 0, 1),
        }
        self._smoothness = real_number("smoothness", smoothness, 0)
        defaults: dict[str, Any] = {
            "activation_fn": NormalisedSiLU,
            "features_extractor_class": ScaledFourierFeatures,
        }
        super().__init__(observation_space, action_space, lr_schedule, **defaults | keywords)

    def _build(self, lr_schedule: Schedule) -> None:
        self.action_dist = LevelDistribution(self.action_space, **self._options)  # type: ignore[arg-type]
        super()._build(lr_schedule)
        self.value_net = ScaledValue(self.mlp_extractor.latent_dim_vf)
        self._damp_high_frequencies()
        rate: Any = {"lr": lr_schedule(1)}
        self.optimizer = self.optimizer_class(self.parameters(), **rate, **self.optimizer_kwargs)

    @torch.no_grad()
    def _damp_high_frequencies(self) -> None:
        if isinstance(self.features_extractor, FourierFeatures):
            damping = self.features_extractor.feature_frequencies() ** self._smoothness
            for network in self.mlp_extractor.policy_net, self.mlp_extractor.value_net:
                first_weights = next(network.parameters(), None)
                if first_weights is not None:  # a network may have no hidden layer
                    first_weights.div_(damping.to(first_weights.device))

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = self._options | {"smoothness": self._smoothness}
        return super()._get_constructor_parameters() | own
