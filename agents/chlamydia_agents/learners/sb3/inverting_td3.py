"""TD3 with inverting gradients (Hausknecht and Stone, 2016) in place of its actor's tanh.

An actor that a wrong critic has driven far into the tanh's flat ends gets no gradient there, and so
stays when the critic has come right. Here the action is clipped instead, and the gradient is scaled
by the room that is left in its direction. Beyond a bound that room is negative, so the actor
always comes back to where the critic can move it.
"""

from typing import Any, ClassVar

import torch
from stable_baselines3 import TD3
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.td3.policies import Actor, TD3Policy
from torch import Tensor, nn


class InvertingClip(nn.Module):
    """A clip to [−1, 1] that inverts gradients in training, and otherwise has the true ones."""

    def forward(self, outputs: Tensor) -> Tensor:
        actions = outputs.clamp(-1, 1)
        if not (self.training and outputs.requires_grad):
            return actions
        unclipped = outputs.detach()
        actions = actions.detach() + (outputs - unclipped)  # the gradient passes the clip
        # The gradient is a loss's, so where it is positive the action will fall.
        actions.register_hook(lambda loss: loss * (1 + torch.sign(loss) * unclipped) / 2)
        return actions


class InvertingPolicy(TD3Policy):
    def make_actor(self, features_extractor: Any = None) -> Actor:
        actor = super().make_actor(features_extractor)
        actor.mu[-1] = InvertingClip()
        return actor


class InvertingTD3(TD3):
    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": InvertingPolicy}
