"""Whether a user's estimates of the policy gradient are unbiased."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from chlamydia_baselines.checks import causes
from chlamydia_baselines.checks.report import CheckReport
from chlamydia_baselines.evaluator.gradient import gradient_weights, policy_gradient
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_env.support.argument_checks import known_keys
from chlamydia_env.support.arrays import Floats, to_numpy
from chlamydia_env.support.signals import interruptible

_LEAST_ESTIMATES, _FALSE_ALARM = 20, 2e-4
_STEP = 3e-3  # of a difference quotient, which must also serve in float32


@interruptible()
def check_gradient(
    policy: Any,
    env: EnvLike,
    estimates: Any,
    *,
    gamma: float = 1.0,
    deterministic: bool = False,
    parameters: Any = None,
) -> CheckReport:
    """Test independent estimates of the gradient of the return against the exact one.

    They may be means over episodes, or means over steps, which are smaller by an episode's length.

    Args:
        policy: As for `policy_gradient`. With `parameters`, a function of those and a batch.
        env: As for `policy_gradient`.
        estimates: Twenty or more, each from episodes of its own. Each is a dict by the names of
            the parameters, a list in their order, or one flat array. A dict of stacks works too.
        gamma: The discount. The step at time t must count γ to the power of t times.
        deterministic: As for `policy_gradient`.
        parameters: For NumPy or JAX: an array, or dicts and lists of arrays, as each estimate is.

    Returns:
        A report, with `passed` and `causes`.

    Raises:
        ValueError: If the estimates do not fit the parameters, or are too few to say anything.

    Examples:
        >>> import numpy as np
        >>> from chlamydia_baselines import Gaussian
        >>> policy = lambda mean, seen: Gaussian(mean, 0.2)
        >>> check_gradient(policy, "threshold", [[-1.0]] * 20, parameters=np.array([0.6])).passed
        False
    """
    view, options = view_of(env), dict[str, Any](deterministic=deterministic)

    def exact(discount: float) -> Any:
        if parameters is None:
            return policy_gradient(policy, view, gamma=discount, **options).gradients
        return _by_differences(policy, parameters, view, gamma=discount, **options)

    gradient = exact(gamma)
    if isinstance(estimates, Mapping):
        estimates = [
            _rebuilt(estimates, lambda stack, i=i: stack[i])
            for i in range(len(_leaves(estimates)[0]))
        ]
    estimates = list(estimates)
    if len(estimates) < _LEAST_ESTIMATES:
        raise ValueError(f"{len(estimates)} estimates are too few; pass {_LEAST_ESTIMATES} or more")
    right, rows = _flat(gradient, gradient), np.array([_flat(one, gradient) for one in estimates])
    if rows.shape[1] != len(right):
        raise ValueError(f"each estimate must be {len(right)} numbers, got {rows.shape[1]}")
    if not np.isfinite(rows).all():
        raise ValueError("the estimates hold NaN or infinity")
    if not rows.any():
        return CheckReport([causes.NO_GRADIENT], {"gradient": "all estimates are 0"})
    played = policy if parameters is None else partial(policy, parameters)
    with CheckedPolicy(played, view, deterministic).checking() as checked:
        steps = checked.forward().visited().mass.sum()

    factor, margin = _projection(rows, right)
    if margin > max(abs(factor), 1 / steps) or not right.any():
        raise ValueError(
            "these estimates are too noisy to tell the gradient from 0; pass more episodes"
        )
    finding = f"they are {factor:.3g} ± {margin:.2g} times the gradient, along it"
    if any(_fits(rows, right * scale) for scale in (1, 1 / steps)):
        return CheckReport(
            [], {"gradient": f"no bias; {finding}, and one beyond that would have been found"}
        )
    if factor < 0 and _fits(rows, right * factor):
        return CheckReport([causes.SIGN], {"gradient": finding})
    fitting = [causes.LENGTH.format(factor)] * _fits(rows, right * factor)
    for other in sorted({1.0, 0.99, 0.95, 0.9} - {gamma}):
        if any(_fits(rows, _flat(exact(other), gradient) * scale) for scale in (1, 1 / steps)):
            fitting.append(causes.DISCOUNT.format(other, gamma) + causes.STEP_WEIGHTS)
            break
    unknown = causes.UNKNOWN.format("estimates", "another direction than the gradient")
    cause = " Or else: ".join(fitting) or unknown + causes.STEP_WEIGHTS
    return CheckReport([cause], {"gradient": finding})


def _projection(rows: Floats, direction: Floats) -> tuple[float, float]:
    """The mean row in multiples of the direction, and how far chance may have moved that."""
    from scipy.stats import t  # slow to import

    lengths = rows @ direction / (float(direction @ direction) or 1)
    return lengths.mean(), t.isf(_FALSE_ALARM, len(rows) - 1) * lengths.std(ddof=1) / len(
        rows
    ) ** 0.5


def _fits(rows: Floats, right: Floats) -> bool:
    """Along the gradient, and for each half of the rows, along the other half's clearest error."""
    errors, slack = rows - right, 0.01 * np.linalg.norm(right)
    tests = [(errors, right)]
    for one, other in (errors[::2], errors[1::2]), (errors[1::2], errors[::2]):
        variance = one.var(axis=0)
        tests.append((other, one.mean(axis=0) / (variance + (variance.mean() / 100 or 1))))
    for own, direction in tests:
        mean, margin = _projection(own, direction / (np.linalg.norm(direction) or 1))
        if abs(mean) > margin + slack:
            return False
    return True


def _by_differences(policy: Any, parameters: Any, view: Any, **options: Any) -> Any:
    """The chain rule through any function: the exact weights times the slopes of its outputs."""
    found = gradient_weights(partial(policy, parameters), view, **options)

    def weighted(leaf: Any, index: int, step: float) -> float:
        moved = np.array(to_numpy(leaf), float)
        moved.flat[index] += step
        outputs = policy(
            _rebuilt(parameters, lambda own: moved if own is leaf else own), found.observations
        )
        parts = (
            (to_numpy(getattr(outputs, name, outputs)), w) for name, w in found.weights.items()
        )
        return sum((part.reshape(-1, w.shape[1]) * w).sum() for part, w in parts)

    def slopes(leaf: Any) -> Floats:
        rises = [weighted(leaf, i, _STEP) - weighted(leaf, i, -_STEP) for i in range(np.size(leaf))]
        return np.array(rises) / (2 * _STEP)

    return _rebuilt(parameters, slopes)


def _rebuilt(nest: Any, change: Any) -> Any:
    if isinstance(nest, Mapping):
        return {name: _rebuilt(part, change) for name, part in nest.items()}
    return (
        [_rebuilt(part, change) for part in nest]
        if isinstance(nest, list | tuple)
        else change(nest)
    )


def _leaves(nest: Any) -> list[Any]:
    found: list[Any] = []
    _rebuilt(nest, found.append)
    return found


def _flat(nest: Any, like: Any) -> Floats:
    """In the order of the other nest. A parameter that is lacking, or None, gets 0."""
    if isinstance(like, Mapping) and isinstance(nest, Mapping):
        known_keys("parameter", nest, like)
        return np.concatenate([_flat(nest.get(name), part) for name, part in like.items()])
    if (
        isinstance(like, Mapping | list)
        and isinstance(nest, list | tuple)
        and len(nest) == len(like)
    ):
        parts = like.values() if isinstance(like, Mapping) else like
        return np.concatenate([*map(_flat, nest, parts)])
    if nest is None:
        return 0 * _flat(like, like)
    return np.concatenate([to_numpy(leaf).ravel() for leaf in _leaves(nest)], dtype=float)
