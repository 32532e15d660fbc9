"""Q(s, a) = c·U + (1 − c)·T, for an action in [−1, 1].

c is the chance that the episode goes on. U is the mean target of the steps that go on, and T of
those that end. Whether a step ends is most of its target's noise. Only c sees that noise, and it is
small and smooth, so U and T can have sharp features without fitting the noise.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import gymnasium as gym
import torch
from torch import Tensor, nn

from chlamydia_agents.learners.sb3.fourier_features import ScaledFourierFeatures

_RISKS, _CHANCE_WIDTH = 3, 32
_BUMPS = 11


def _mlp(*widths: int) -> nn.Sequential:
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


class ChanceOfGoingOn(nn.Module):
    """A product of sigmoids of lines in the action. One can be a cliff, while others are flat."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.lines = _mlp(inputs, _CHANCE_WIDTH, _CHANCE_WIDTH, 2 * _RISKS)

    def forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        """log c, for actions of a shape that broadcasts to (state, action)."""
        offsets, slopes = (2 * self.lines(observations))[..., None].chunk(2, dim=1)
        logits = torch.addcmul(offsets + 3, slopes, actions[:, None])  # most steps go on
        return nn.functional.logsigmoid(logits).sum(dim=1)

    def loss(self, observations: Tensor, actions: Tensor, ended: Tensor) -> Tensor:
        going_on = self(observations, actions)
        return -torch.lerp(going_on, (1e-6 - going_on.expm1()).log(), ended).mean()


def basis(actions: Tensor) -> Tensor:
    """For a column of actions: a constant, the action, and Gaussian bumps."""
    distances = (actions - torch.linspace(-1, 1, _BUMPS)) * (_BUMPS - 1) / 1.6
    return torch.cat([torch.ones_like(actions), actions, (-(distances**2) / 2).exp()], dim=1)


class FactoredQ(nn.Module):
    """If it is not `factored`, U learns from all steps, and is Q."""

    def __init__(
        self,
        space: gym.spaces.Box,
        layers: Sequence[int],
        frequencies: Sequence[float],
        factored: bool,
    ) -> None:
        super().__init__()
        self.features, self._inputs = ScaledFourierFeatures(space, 1, frequencies), space.shape[0]
        self.heads = _mlp(self.features.features_dim, *layers, 2 * (2 + _BUMPS))
        self.chance = ChanceOfGoingOn(self._inputs) if factored else None
        self.rescale(0.1)

    @torch.no_grad()
    def rescale(self, factor: float) -> None:
        for parameter in self.heads[-1].parameters():
            parameter.mul_(factor)

    @torch.no_grad()
    def forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        """Q by state and action, for a column of actions."""
        features, curves = self.features(observations), basis(actions).T
        going_on, ending = self.heads(features).chunk(2, dim=1)
        if self.chance is None:
            return going_on @ curves
        chance = self.chance(features[:, : self._inputs], actions.T).exp()
        return torch.lerp(ending @ curves, going_on @ curves, chance)

    def losses(
        self, observations: Tensor, actions: Tensor, ended: Tensor, targets: Tensor, size: int
    ) -> Iterator[Tensor]:
        """For one batch of this size after another. All but the observations are columns."""
        features, curves = self.features(observations), basis(actions)
        is_of_t = ended * (self.chance is not None)
        curves = torch.cat([curves * (1 - is_of_t), curves * is_of_t], dim=1)
        for start in range(0, len(targets), size):
            rows = slice(start, start + size)
            predicted = (self.heads(features[rows]) * curves[rows]).sum(dim=1, keepdim=True)
            loss = nn.functional.mse_loss(predicted, targets[rows])
            if self.chance is not None:
                loss += self.chance.loss(features[rows, : self._inputs], actions[rows], ended[rows])
            yield loss
