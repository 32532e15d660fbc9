"""Other libraries' distributions, read as ours, and held against those libraries' own draws."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import gymnasium as gym
import numpy as np

from chlamydia_baselines.adapters.actor import OWN_DISTRIBUTION, call_policy
from chlamydia_baselines.distributions.base import Distribution
from chlamydia_baselines.distributions.discrete import Categorical
from chlamydia_baselines.distributions.gaussian import Gaussian
from chlamydia_env.support.argument_checks import Refusal
from chlamydia_env.support.arrays import to_numpy, tolerance_of
from chlamydia_env.support.introspection import is_a, replaced_method
from chlamydia_env.support.random_state import preserved_random_state, seed_global_generators

_TORCH = "torch.distributions:Distribution"
_TFP = "tensorflow_probability.substrates.jax.distributions"
_DISTRAX = "distrax:Distribution"
_SBX_TANH = "sbx.common.distributions:TanhTransformedDistribution"
_SEEDS = itertools.count()
UNBOUNDED = (-np.inf, np.inf)


def is_distribution(thing: Any) -> bool:
    return isinstance(thing, Distribution) or is_a(thing, _TORCH, f"{_TFP}:Distribution", _DISTRAX)


def read_distribution(thing: Any, space: gym.Space[Any]) -> Distribution:
    if isinstance(thing, Distribution):
        return thing
    if is_a(thing, _TORCH):
        if _is_torchs_own(thing):
            return read_torch(thing)
        return checked_against_draws(
            read_torch(thing), partial(call_policy, thing.sample), space, base_tensor(thing)
        )
    if is_a(thing, _DISTRAX):
        return read_distrax(thing)
    if is_a(thing, f"{_TFP}:Distribution"):
        return read_tfp(thing)
    raise Refusal(f"a {type(thing).__name__} is no distribution that we know; {OWN_DISTRIBUTION}")


def read_torch(distribution: Any) -> Distribution:
    """By its type and parameters. Only its draws show whether a subclass samples otherwise."""
    import torch.distributions as torch_kinds

    if isinstance(distribution, torch_kinds.Independent):
        return read_torch(distribution.base_dist)
    if isinstance(distribution, torch_kinds.Categorical | torch_kinds.OneHotCategorical):
        return Categorical(distribution.probs)
    if isinstance(distribution, torch_kinds.Normal | torch_kinds.MultivariateNormal):
        mean, std = to_numpy(distribution.mean), to_numpy(distribution.stddev)
        return Gaussian(mean, std, bounds=UNBOUNDED)
    if isinstance(distribution, torch_kinds.TransformedDistribution):
        return _transformed(read_torch(distribution.base_dist), distribution.transforms)
    raise _unsupported(distribution)


def _is_torchs_own(distribution: Any) -> bool:
    parts = [distribution]
    for part in parts:
        is_own = type(part).__module__.startswith("torch.distributions.")
        if not is_own or replaced_method(part, ("sample", "rsample", "_call"), ("torch",)):
            return False
        parts += [*vars(part).get("transforms", ()), *vars(part).get("parts", ())]
        parts += [part.base_dist] if "base_dist" in vars(part) else []
    return True


def _transformed(gaussian: Any, transforms: list[Any]) -> Gaussian:
    import torch.distributions as torch_kinds

    for transform in transforms:
        if not isinstance(gaussian, Gaussian):
            raise _unsupported(transform)
        if isinstance(transform, torch_kinds.ComposeTransform):
            gaussian = _transformed(gaussian, transform.parts)
        elif isinstance(transform, torch_kinds.AffineTransform):
            gaussian = rescaled(gaussian, _one_number(transform.loc), _one_number(transform.scale))
        elif isinstance(transform, torch_kinds.TanhTransform) and not gaussian.squashed:
            gaussian = squashed(gaussian)
        elif isinstance(transform, torch_kinds.SigmoidTransform) and not gaussian.squashed:
            gaussian = rescaled(squashed(rescaled(gaussian, 0, 0.5)), 0.5, 0.5)
        else:
            raise _unsupported(transform)
    return gaussian


def _one_number(values: Any) -> float:
    array = to_numpy(values).ravel()
    if (array != array[0]).any():
        raise Refusal(
            f"a range of actions that differs by state is not supported; {OWN_DISTRIBUTION}"
        )
    return float(array[0])


def squashed(gaussian: Gaussian) -> Gaussian:
    """tanh of a plain Gaussian."""
    return replace(gaussian, squashed=True, bounds=(-1.0, 1.0))


def clipped(gaussian: Gaussian, low: float, high: float) -> Gaussian:
    """A plain Gaussian, clipped."""
    return replace(gaussian, bounds=(low, high))


def rescaled(gaussian: Gaussian, offset: float, slope: float) -> Gaussian:
    """offset + slope·action, for a Gaussian that states its bounds."""
    low, high = sorted(offset + slope * end for end in gaussian.bounds or UNBOUNDED)
    mean, std = (np.asarray(part, float) for part in (gaussian.mean, gaussian.std))
    if gaussian.squashed:
        return replace(gaussian, mean=np.sign(slope) * mean, bounds=(low, high))
    return Gaussian(offset + slope * mean, abs(slope) * std, bounds=(low, high))


def base_tensor(distribution: Any) -> Any:
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return distribution.probs if hasattr(distribution, "probs") else distribution.mean


def checked_against_draws(
    claim: Distribution, draw: Callable[[], Any], space: gym.Space[Any], like: Any
) -> Distribution:
    """The claim, if a torch library's own `draw` is what it predicts from the same random numbers.

    `like` is a tensor with the dtype and device in which the library draws.
    """
    import torch

    seed = next(_SEEDS)  # a new one each time, so that a coin that is tossed once a call shows
    with preserved_random_state():
        seed_global_generators(seed)
        drawn = as_indices(to_numpy(draw()), space)
        torch.manual_seed(seed)
        if isinstance(claim, Gaussian):
            noise = to_numpy(torch.randn((len(drawn), 1), dtype=like.dtype, device=like.device))
            candidates = [
                claim.at(noise, space),
                claim.at(-noise, space),
            ]  # a negative scale mirrors
        elif isinstance(claim, Categorical):
            claim.parameters(space, len(drawn))
            candidates = [
                to_numpy(torch.multinomial(torch.as_tensor(claim.probabilities), 1, True))
            ]
        else:
            candidates = [claim.mode(space, len(drawn))]
    ends = (space.low[0], space.high[0]) if isinstance(space, gym.spaces.Box) else UNBOUNDED
    real, *foreseen = (np.clip(actions, *ends).ravel() for actions in (drawn, *candidates))
    tolerance = 1e-4 if isinstance(space, gym.spaces.Discrete) else tolerance_of(like)
    if not any(
        one.shape == real.shape and np.allclose(real, one, tolerance, tolerance) for one in foreseen
    ):
        raise Refusal(
            "the actions that the policy samples are not those of the distribution that it holds, "
            f"so something changes or adds to them; {OWN_DISTRIBUTION}"
        )
    return claim


def as_indices(actions: np.ndarray, space: gym.Space[Any]) -> np.ndarray:
    """One-hot actions as the numbers of their levels, and any others as they are."""
    if not (isinstance(space, gym.spaces.Discrete) and actions.shape[1:] == (space.n,)):
        return actions
    is_one_hot = np.isin(actions, (0, 1)).all() and (actions.sum(axis=1) == 1).all()
    return actions.argmax(axis=1) if is_one_hot else actions


def read_tfp(distribution: Any) -> Distribution:
    """TensorFlow Probability on JAX. Exact types only, since its draws cannot be replayed."""
    kind = type(distribution)
    name = kind.__name__ if kind.__module__.startswith("tensorflow_probability.") else ""
    if name in ("Normal", "MultivariateNormalDiag"):
        return Gaussian(distribution.mean(), distribution.stddev(), bounds=UNBOUNDED)
    if name == "Categorical":
        return Categorical(distribution.probs_parameter())
    if name == "Independent":
        return read_tfp(distribution.distribution)
    if f"{kind.__module__}:{kind.__name__}" == _SBX_TANH:
        inner = read_tfp(distribution.distribution)
        if isinstance(inner, Gaussian):
            return squashed(inner)
    raise _unsupported(distribution)


def read_distrax(distribution: Any) -> Distribution:
    """Exact types only, as for TensorFlow Probability."""
    name = _distrax_name(distribution)
    if name in ("Normal", "MultivariateNormalDiag"):
        return Gaussian(distribution.mean(), distribution.stddev(), bounds=UNBOUNDED)
    if name in ("Categorical", "Softmax", "Greedy", "EpsilonGreedy"):
        return Categorical(distribution.probs)
    if name == "Independent":
        return read_distrax(distribution.distribution)
    if name == "Transformed":
        return _through_distrax(read_distrax(distribution.distribution), distribution.bijector)
    raise _unsupported(distribution)


def _through_distrax(gaussian: Any, bijector: Any) -> Gaussian:
    name = _distrax_name(bijector) if isinstance(gaussian, Gaussian) else None
    if name == "Block":
        return _through_distrax(gaussian, bijector.bijector)
    if name == "Chain":
        return reduce(_through_distrax, reversed(bijector.bijectors), gaussian)
    if name == "ScalarAffine":
        return rescaled(gaussian, _one_number(bijector.shift), _one_number(bijector.scale))
    if name == "Tanh" and not gaussian.squashed:
        return squashed(gaussian)
    if name == "Sigmoid" and not gaussian.squashed:
        return rescaled(squashed(rescaled(gaussian, 0, 0.5)), 0.5, 0.5)
    raise _unsupported(bijector)


def _distrax_name(thing: Any) -> str | None:
    return type(thing).__name__ if type(thing).__module__.startswith("distrax.") else None


def _unsupported(thing: Any) -> Refusal:
    return Refusal(
        f"{type(thing).__name__} is not supported: only normal actions, clipped or squashed, and "
        "discrete ones are; to score its mean or mode, pass a function that returns that"
    )
