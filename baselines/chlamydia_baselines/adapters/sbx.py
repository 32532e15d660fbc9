"""SBX: Stable-Baselines3's interface, on JAX."""

from collections.abc import Callable
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np

from chlamydia_baselines.adapters.actor import Actor, call_padded
from chlamydia_baselines.adapters.jax_distributions import read_jax
from chlamydia_baselines.adapters.sb3 import MODEL, SB3Actor
from chlamydia_baselines.distributions.base import Distribution
from chlamydia_baselines.distributions.discrete import Certain
from chlamydia_baselines.distributions.gaussian import Gaussian
from chlamydia_env.support.introspection import is_a


class SBXActor(SB3Actor):
    libraries = ("stable_baselines3", "sbx", "torch")  # its policies leave torch's forward() unused

    def __init__(self, policy: Any, space: gym.Space[Any]) -> None:
        super().__init__(policy, space)
        self.predicts_with_shared_noise = self._is_as_released  # it draws from a key of its own

    @staticmethod
    def claims(policy: Any) -> bool:
        network = policy.policy if is_a(policy, MODEL) else policy
        return is_a(network, "sbx.common.policies:BaseJaxPolicy")

    def network(self) -> Any:
        return None

    def differentiable(self, observations: Any) -> Any:
        return Actor.differentiable(self, observations)

    def act(self, observations: Any, **extras: Any) -> np.ndarray:
        act = super().act
        return call_padded(lambda both: act(both[0], **both[1]), (observations, extras))

    def _sampled(self, observations: Any, extras: dict[str, Any]) -> Distribution:
        self._require_as_released()
        if is_a(self._network, "sbx.td3.policies:TD3Policy", "sbx.dqn.policies:DQNPolicy"):
            return Certain(self.act(observations))
        return call_padded(self._held, observations)

    def _held(self, observations: Any) -> Distribution:
        network = self._network
        has_batch_norm = is_a(network, "sbx.crossq.policies:CrossQPolicy")
        held = _compiled(has_batch_norm)(network.actor_state, network.prepare_obs(observations)[0])
        claim = read_jax(held)
        if isinstance(claim, Gaussian):  # predict() clips or stretches it to the action space
            return Gaussian(claim.mean, claim.std, claim.squashed)
        return claim


@cache
def _compiled(has_batch_norm: bool) -> Callable[..., Any]:
    import jax

    def distribution(state: Any, observations: Any) -> Any:
        if not has_batch_norm:
            return state.apply_fn(state.params, observations)
        variables = {"params": state.params, "batch_stats": state.batch_stats}
        return state.apply_fn(variables, observations, train=False)

    return jax.jit(distribution)
