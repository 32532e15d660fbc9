"""Choosing the reader for a distribution that a user's policy returns."""

import math
from typing import Any

import gymnasium as gym

from chlamydia_baselines.adapters.actor import OWN_DISTRIBUTION
from chlamydia_baselines.adapters.jax_distributions import read_jax
from chlamydia_baselines.adapters.torch_distributions import read_and_check
from chlamydia_baselines.distributions.base import Distribution
from chlamydia_baselines.distributions.discrete import Certain
from chlamydia_baselines.errors import NotExact
from chlamydia_env.support.introspection import is_a

_TORCH = "torch.distributions:Distribution"
_JAX = ("tensorflow_probability.substrates.jax.distributions:Distribution", "distrax:Distribution")


def is_distribution(thing: Any) -> bool:
    return isinstance(thing, Distribution) or is_a(thing, _TORCH, *_JAX)


def is_for_cells(thing: Any, space: gym.Space[Any]) -> bool:
    """Return whether it is a torch distribution over several entries, which only torch can draw."""
    return math.prod(space.shape or ()) > 1 and is_a(thing, _TORCH)


def read_distribution(thing: Any, space: gym.Space[Any]) -> Distribution:
    is_wide = isinstance(space, gym.spaces.Box) and math.prod(space.shape) > 1
    if is_wide and not isinstance(thing, Certain):
        raise NotExact("for an action with several entries, pass a function that draws it itself")
    if isinstance(thing, Distribution):
        return thing
    if is_a(thing, _TORCH):
        return read_and_check(thing, space)
    if is_a(thing, *_JAX):
        return read_jax(thing)
    raise NotExact(f"a {type(thing).__name__} is no distribution that we know; {OWN_DISTRIBUTION}")
