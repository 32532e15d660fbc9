"""Twin networks for Q(state, p), side by side in one batch, and a search over all of p.

Q is the sigmoid of the output, as a share of the capacity. A cliff in Q is then a steep line,
which a network can follow, and the cross-entropy still has its minimum at the mean.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from chlamydia_env.stored_names import loading_renamed

LEVELS = 64  # p = action / LEVELS
GRID = torch.arange(0, LEVELS + 1, 8)
TWINS = 2
_WIDTH = 64
_INPUTS = 5  # of a scaled observation
_GAIN = 2.0  # by which the inputs are multiplied
_FREQUENCIES = math.pi * torch.tensor([2.0, 4.0, 8.0])


class _TwinLinear(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        bound = inputs**-0.5
        self.weight = nn.Parameter(torch.empty(TWINS, inputs, outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(TWINS, 1, outputs).uniform_(-bound, bound))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, inputs, self.weight)


class TwinQ(nn.Module):
    """Both networks. `fourier_weight` is the weight of the inputs' sines and cosines."""

    __setstate__ = loading_renamed(_detail="_fourier_weight")

    def __init__(self, fourier_weight: float) -> None:
        super().__init__()
        self._fourier_weight = fourier_weight
        self.offset = _TwinLinear(_INPUTS * (1 + 2 * len(_FREQUENCIES)), _WIDTH)
        self.slope = _TwinLinear(_INPUTS, _WIDTH)
        hidden = _TwinLinear(_WIDTH, _WIDTH)
        last = _TwinLinear(_WIDTH, 1)
        self.rest = nn.Sequential(nn.SiLU(inplace=True), hidden, nn.SiLU(inplace=True), last)

    def logits_in(self, observations: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a function from actions to the logits of Q in these states.

        The actions' shape must broadcast to (twin, state, action).
        The first layer is linear in p, with an offset and a slope that are made once a state.
        """
        seen = observations.expand(TWINS, -1, -1)
        angles = (seen[..., None] * _FREQUENCIES).flatten(2)
        fourier = self._fourier_weight * torch.cat([angles.sin(), angles.cos()], dim=2)
        offset = self.offset(torch.cat([_GAIN * seen, fourier], dim=2))[:, :, None]
        slope = self.slope(_GAIN * (seen + 1))[:, :, None]

        def logits(actions: Tensor) -> Tensor:
            first = torch.addcmul(offset, slope, (2 * actions / LEVELS - 1)[..., None])
            return self.rest(first.flatten(1, 2)).view(first.shape[:3])

        return logits

    @torch.no_grad()
    def candidates(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the actions of the grid and then the best one, and the twins' mean Q for each."""
        logits = self.logits_in(observations)
        actions, q = _search(lambda actions: logits(actions).sigmoid().mean(0, keepdim=True))
        return actions[0], q[0]

    @torch.no_grad()
    def values(self, observations: Tensor) -> Tensor:
        """Return V. Each twin judges the other's best action, since a noisy maximum is too high."""
        logits = self.logits_in(observations)
        candidates, _ = _search(logits)
        best = candidates[..., -1:]
        return logits(best.flip(0)).sigmoid().mean(0)[:, 0]

    @torch.no_grad()
    def table(self, observations: Tensor) -> Tensor:
        """Return Q by state, twin and action."""
        return self.logits_in(observations)(torch.arange(LEVELS + 1)).sigmoid().transpose(0, 1)


def _search(q: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """Return the grid's actions and then the best one, which halving refines, and their Q."""
    on_grid = q(GRID)
    grid = GRID.expand_as(on_grid)
    height, index = on_grid.max(2, keepdim=True)
    best = grid.gather(2, index)
    for distance in 4, 2, 1:
        near = (best + torch.tensor([-distance, distance])).clamp(0, LEVELS)
        height, index = torch.cat([height, q(near)], dim=2).max(2, keepdim=True)
        best = torch.cat([best, near], dim=2).gather(2, index)
    return torch.cat([grid, best], dim=2), torch.cat([on_grid, height], dim=2)
