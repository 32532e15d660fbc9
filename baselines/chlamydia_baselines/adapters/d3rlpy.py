"""d3rlpy: an algorithm, with its scalers of observations and actions."""

from typing import Any

import gymnasium as gym
import numpy as np

from chlamydia_baselines.adapters.actor import RECURRENT, Actor, call_policy, checked_actions
from chlamydia_baselines.adapters.fit import check_action_space, check_observation_shape
from chlamydia_baselines.adapters.torch_distributions import checked_against_draws, read_torch
from chlamydia_baselines.adapters.torch_inputs import as_tensor, like_weights, without_graph
from chlamydia_baselines.distributions.base import Distribution
from chlamydia_baselines.distributions.continuous import UNBOUNDED
from chlamydia_baselines.distributions.discrete import Certain
from chlamydia_baselines.distributions.gaussian import Gaussian
from chlamydia_baselines.errors import NotExact
from chlamydia_baselines.views.interface import Interface
from chlamydia_env.support.introspection import is_a, origin

_TRANSFORMERS = ("d3rlpy.algos:TransformerAlgoBase", "d3rlpy.algos:StatefulTransformerWrapper")
_CLIPPING = ("d3rlpy:AWACImpl", "d3rlpy:CRRImpl", "d3rlpy:IQLImpl")


class D3rlpyActor(Actor):
    """Asks the algorithm what its `predict` and `sample_action` do."""

    def __init__(self, policy: Any, space: gym.Space[Any]) -> None:
        super().__init__(policy, space)
        if is_a(policy, *_TRANSFORMERS):
            raise NotExact(RECURRENT)
        if is_a(policy, "d3rlpy.algos:RandomPolicy", "d3rlpy.algos:DiscreteRandomPolicy"):
            raise ValueError(
                "to score random actions, pass chlamydia_baselines.NoisyPolicy(None, env)"
            )
        if policy.impl is None:
            raise ValueError(
                "this algorithm has no networks yet; call fit() or build_with_env() first"
            )

    @staticmethod
    def claims(policy: Any) -> bool:
        return is_a(policy, "d3rlpy.algos:QLearningAlgoBase", *_TRANSFORMERS)

    def check_fit(self, env: Interface) -> None:
        shape = self.policy.observation_shape
        if all(isinstance(size, int) for size in shape):
            check_observation_shape(shape, env)
        is_discrete = self.policy.get_action_type().name == "DISCRETE"
        if is_discrete or isinstance(env.action_space, gym.spaces.Discrete):
            own: gym.Space[Any] = gym.spaces.Discrete(self.policy.action_size)
            check_action_space(own if is_discrete else gym.spaces.Box(-1, 1, (1,)), env)

    def network(self) -> Any:
        import torch

        return torch.nn.ModuleDict(self.policy.impl.modules.get_torch_modules())

    def act(self, observations: Any, **extras: Any) -> np.ndarray:
        return checked_actions(call_policy(self.policy.predict, observations), observations)

    def distribution(self, observations: Any, **extras: Any) -> Distribution:
        sampler = origin(self.policy.impl, "inner_sample_action")
        if sampler in ("d3rlpy:SACImpl", "d3rlpy:DiscreteSACImpl", *_CLIPPING):
            claim = self._held(observations, sampler)
        else:
            claim = Certain(self.act(observations))
        like = like_weights(self.network())
        return checked_against_draws(
            claim, lambda: call_policy(self.policy.sample_action, observations), self.space, like
        )

    def _held(self, observations: Any, sampler: str | None) -> Distribution:
        """Return the distribution that the policy's network holds, in the env's actions."""
        modules = self.policy.impl.modules
        scaler = self.policy.observation_scaler
        modules.set_eval()
        with without_graph():
            tensor = as_tensor(observations, modules.policy)
            output = modules.policy(scaler.transform(tensor) if scaler else tensor)
        if sampler == "d3rlpy:DiscreteSACImpl":
            return read_torch(output)
        mean = output.squashed_mu if sampler in _CLIPPING else output.mu
        plain = Gaussian(mean, output.logstd.exp(), bounds=UNBOUNDED)
        gaussian = plain.clipped(-1.0, 1.0) if sampler in _CLIPPING else plain.through_tanh()
        if self.policy.action_scaler is None:
            return gaussian
        ends = self.policy.action_scaler.reverse_transform_numpy(np.array([[-1.0], [1.0]]))
        low, high = ends.ravel().tolist()
        return gaussian.rescaled((high + low) / 2, (high - low) / 2).standing_for(gaussian)
