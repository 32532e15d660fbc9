"""The distributions of distrax and TensorFlow Probability, read as ours.

Only their exact types count, since their draws cannot be replayed to check a subclass.
"""

from typing import Any, cast

import numpy as np

from chlamydia_baselines.adapters.actor import one_number, unsupported
from chlamydia_baselines.distributions.base import Distribution
from chlamydia_baselines.distributions.beta import Beta
from chlamydia_baselines.distributions.continuous import UNBOUNDED, Continuous
from chlamydia_baselines.distributions.discrete import Categorical
from chlamydia_baselines.distributions.gaussian import Gaussian
from chlamydia_baselines.distributions.mixed import Mixed
from chlamydia_baselines.distributions.truncated_normal import TruncatedNormal

_LIBRARIES = ("distrax.", "tensorflow_probability.", "sbx.common.distributions")


def read_jax(own: Any) -> Distribution:
    """Return our distribution of the same type and parameters."""
    match _name(own):
        case (
            "Normal" | "MultivariateNormalDiag" | "MultivariateNormalTri" | "MultivariateNormalTriL"
        ):
            return Gaussian(own.mean(), own.stddev(), bounds=UNBOUNDED)
        case "ClippedNormal":
            bounds = one_number(own.minimum), one_number(own.maximum)
            return Gaussian(own._distribution.mean(), own._distribution.stddev(), bounds=bounds)
        case "Categorical" | "Softmax" | "Greedy" | "EpsilonGreedy":
            return Categorical(own.probs_parameter() if _is_tfp(own) else own.probs)
        case "Beta" if _is_tfp(own):
            return Beta(*np.broadcast_arrays(own.concentration1, own.concentration0))
        case "Beta":
            return Beta(*np.broadcast_arrays(own.alpha, own.beta))
        case "TruncatedNormal":
            loc, scale = np.broadcast_arrays(own.loc, own.scale)
            return TruncatedNormal(loc, scale, one_number(own.low), one_number(own.high))
        case "MixtureSameFamily":
            choice = cast(Categorical, read_jax(own.mixture_distribution))
            family = cast(Categorical | Continuous, read_jax(own.components_distribution))
            return Mixed.of_same_family(choice, family)
        case "Independent":
            return read_jax(own.distribution)
        case "Transformed" | "TransformedDistribution" | "TanhTransformedDistribution":
            return _transformed(read_jax(own.distribution), own.bijector)
    raise unsupported(own)


def _transformed(claim: Distribution, bijector: Any) -> Distribution:
    if not isinstance(claim, Continuous):
        raise unsupported(bijector)
    match _name(bijector):
        case "Block":
            return _transformed(claim, bijector.bijector)
        case "Chain":
            for part in reversed(bijector.bijectors):
                claim = _transformed(claim, part)
            return claim
        case "ScalarAffine" | "Shift" | "Scale" if getattr(bijector, "scale", 1) is not None:
            shift = one_number(getattr(bijector, "shift", 0))
            scale = one_number(getattr(bijector, "scale", 1))
            return claim.rescaled(shift, scale)
        case "Tanh":
            return claim.through_tanh()
        case "Sigmoid" if getattr(bijector, "low", None) is None:
            return claim.through_sigmoid()
    raise unsupported(bijector)


def _name(thing: Any) -> str | None:
    kind = type(thing)
    return kind.__name__.lstrip("_") if kind.__module__.startswith(_LIBRARIES) else None


def _is_tfp(distribution: Any) -> bool:
    return hasattr(distribution, "parameter_properties")
