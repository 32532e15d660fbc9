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

_RISKS = 3  # the sigmoids whose product is c
_CHANCE_WIDTH = 32
_FIRST_LOGIT = 3  # of each of them, since most steps go on
_BUMPS = 11
_BASIS_SIZE = 2 + _BUMPS


def _mlp(*widths: int) -> nn.Sequential:
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


class ChanceOfGoingOn(nn.Module):
    """A product of sigmoids of lines in the action. One can be a cliff, while others are flat."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.lines = _mlp(inputs, _CHANCE_WIDTH, _CHANCE_WIDTH, 2 * _RISKS)

    def forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        """Return log c, for actions of a shape that broadcasts to (state, action)."""
        offsets, slopes = (2 * self.lines(observations))[..., None].chunk(2, dim=1)
        logits = torch.addcmul(offsets + _FIRST_LOGIT, slopes, actions[:, None])
        return nn.functional.logsigmoid(logits).sum(dim=1)

    def loss(self, observations: Tensor, actions: Tensor, ended: Tensor) -> Tensor:
        """Return the cross-entropy of c against whether these steps went on."""
        log_going_on = self(observations, actions)
        log_ending = (1e-6 - log_going_on.expm1()).log()
        return -torch.lerp(log_going_on, log_ending, ended).mean()


def basis(actions: Tensor) -> Tensor:
    """Return a constant, the action and Gaussian bumps, for each of a column of actions."""
    distances = (actions - torch.linspace(-1, 1, _BUMPS)) * (_BUMPS - 1) / 1.6
    return torch.cat([torch.ones_like(actions), actions, (-(distances**2) / 2).exp()], dim=1)


class FactoredQ(nn.Module):
    """The networks for c, U and T. If it is not `factored`, U learns from all steps, and is Q."""

    def __init__(
        self,
        space: gym.spaces.Box,
        layers: Sequence[int],
        frequencies: Sequence[float],
        factored: bool,
    ) -> None:
        super().__init__()
        self.features = ScaledFourierFeatures(space, 1, frequencies)
        self._inputs = space.shape[0]  # the first features are the scaled inputs, and c sees those
        self.heads = _mlp(self.features.features_dim, *layers, 2 * _BASIS_SIZE)
        self.chance = ChanceOfGoingOn(self._inputs) if factored else None
        self.rescale(0.1)

    @torch.no_grad()
    def rescale(self, factor: float) -> None:
        for parameter in self.heads[-1].parameters():
            parameter.mul_(factor)

    @torch.no_grad()
    def forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        """Return Q by state and action, for a column of actions."""
        features = self.features(observations)
        curves = basis(actions).T
        going_on, ending = self.heads(features).chunk(2, dim=1)
        if self.chance is None:
            return going_on @ curves
        chance = self.chance(features[:, : self._inputs], actions.T).exp()
        return torch.lerp(ending @ curves, going_on @ curves, chance)

    def losses(
        self, observations: Tensor, actions: Tensor, ended: Tensor, targets: Tensor, size: int
    ) -> Iterator[Tensor]:
        """Yield the loss of each batch of this size. All but the observations are columns."""
        features = self.features(observations)
        curves = basis(actions)
        # Each step trains either U or T, and the other head's curves are 0 for it.
        trains_t = torch.zeros_like(ended) if self.chance is None else ended
        curves = torch.cat([curves * (1 - trains_t), curves * trains_t], dim=1)
        for start in range(0, len(targets), size):
            rows = slice(start, start + size)
            predicted = (self.heads(features[rows]) * curves[rows]).sum(dim=1, keepdim=True)
            loss = nn.functional.mse_loss(predicted, targets[rows])
            if self.chance is not None:
                loss += self.chance.loss(features[rows, : self._inputs], actions[rows], ended[rows])
            yield loss
