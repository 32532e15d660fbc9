"""Choosing the reader for a distribution that a user's policy returns."""

from typing import Any

import gymnasium as gym

from chlamydia_baselines.adapters.actor import OWN_DISTRIBUTION
from chlamydia_baselines.adapters.jax_distributions import read_jax
from chlamydia_baselines.adapters.torch_distributions import read_and_check
from chlamydia_baselines.distributions.base import Distribution
from chlamydia_env.support.argument_checks import Refusal
from chlamydia_env.support.introspection import is_a

_TORCH = "torch.distributions:Distribution"
_JAX = ("tensorflow_probability.substrates.jax.distributions:Distribution", "distrax:Distribution")


def is_distribution(thing: Any) -> bool:
    return isinstance(thing, Distribution) or is_a(thing, _TORCH, *_JAX)


def read_distribution(thing: Any, space: gym.Space[Any]) -> Distribution:
    if isinstance(thing, Distribution):
        return thing
    if is_a(thing, _TORCH):
        return read_and_check(thing, space)
    if is_a(thing, *_JAX):
        return read_jax(thing)
    raise Refusal(f"a {type(thing).__name__} is no distribution that we know; {OWN_DISTRIBUTION}")
