"""Choosing the `Actor` for whatever a user passes as a policy."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol

import gymnasium as gym

from chlamydia_baselines.adapters.actor import Actor, unwrapped
from chlamydia_baselines.adapters.d3rlpy import D3rlpyActor
from chlamydia_baselines.adapters.sb3 import SB3Actor
from chlamydia_baselines.adapters.sbx import SBXActor
from chlamydia_baselines.adapters.tianshou import TianshouActor
from chlamydia_baselines.adapters.torchrl import TorchRLActor
from chlamydia_baselines.adapters.user_policies import FunctionActor, ObjectActor
from chlamydia_env.support.introspection import is_a


class Predicts(Protocol):
    """Gives the actions for a batch, alone or as Stable-Baselines3's (actions, None)."""

    def predict(self, observations: Any, /) -> Any: ...


class Samples(Protocol):
    """Gives a `Gaussian`, a `Categorical` or a torch distribution for a batch of observations."""

    def action_distribution(self, observations: Any, /) -> Any: ...


Policy = Predicts | Samples | Callable[[Any], Any]

# SBX comes first, since its classes are also Stable-Baselines3's.
_LIBRARIES = (SBXActor, SB3Actor, TorchRLActor, TianshouActor, D3rlpyActor)


def actor_for(policy: Policy, space: gym.Space[Any]) -> Actor:
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        policy = policy.__self__  # type: ignore[assignment]
    if not inspect.isclass(policy):
        real = unwrapped(policy)
        library = next((library for library in _LIBRARIES if library.claims(real)), None)
        if library and not hasattr(type(real), "action_distribution"):  # the user's word counts
            return library(real, space)
        if is_a(policy, "tianshou.utils.net.common:ActionReprNet"):
            raise ValueError(
                "this is the bare actor of a Tianshou policy, which clips and rescales its actions "
                "afterwards; pass the policy, or a function that calls the actor"
            )
        if hasattr(policy, "predict") or hasattr(policy, "action_distribution"):
            return ObjectActor(policy, space)
        if callable(policy):
            return FunctionActor(policy, space)
    raise TypeError(
        f"cannot use {policy!r} as a policy; pass a function from a batch of observations to "
        "actions, such as lambda batch: np.array([agent.act(one) for one in batch])"
    )
