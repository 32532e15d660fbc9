"""Whether a user's estimates of the policy gradient are unbiased."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from chlamydia_baselines.checks import causes
from chlamydia_baselines.checks.gradient_estimates import may_have_mean, projection, reproduces
from chlamydia_baselines.checks.parameter_trees import flattened, map_leaves, unstacked
from chlamydia_baselines.checks.report import CheckReport
from chlamydia_baselines.checks.true_values import env_rewards
from chlamydia_baselines.evaluator.gradient import network_gradients, require_network, visit_weights
from chlamydia_baselines.exact.gradient_weights import Weights
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_env.support.argument_checks import positive_share
from chlamydia_env.support.arrays import Floats, to_numpy
from chlamydia_env.support.signals import interruptible

_LEAST_ESTIMATES = 20
_USUAL_DISCOUNTS = (1.0, 0.99, 0.95, 0.9)
_LEAST_PARAMETERS = 3  # with fewer, many bugs keep the direction
_NEARLY = 1.5  # a ratio of lengths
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
        env: As for `policy_gradient`, but the return is in its own rewards, after its wrappers.
        estimates: Twenty or more, each from episodes of its own. Each is a dict by the names of
            the parameters, a list in their order, or one flat array. A dict of stacks works too.
        gamma: The discount. The step at time t must count γ to the power of t times.
        deterministic: As for `policy_gradient`.
        parameters: For NumPy or JAX: an array, or dicts and lists of arrays, as each estimate is.

    Returns:
        A report, with `passed` and `causes`.

    Raises:
        ValueError: If the estimates do not fit the parameters, or are too few or too noisy to say
            anything; or if a wrapper changes dense rewards by more than a scale and a shift.

    Examples:
        >>> import numpy as np
        >>> from chlamydia_baselines import Gaussian
        >>> policy = lambda mean, seen: Gaussian(mean, 0.2)
        >>> check_gradient(policy, "threshold", [[-1.0]] * 20, parameters=np.array([0.6])).passed
        False
    """
    gamma = positive_share("gamma", gamma)
    exact = _ExactGradient(policy, parameters, env, deterministic)
    tree = exact.tree(gamma, gamma)
    right = flattened(tree, tree)
    rows = _as_rows(estimates, tree)
    if not rows.any():
        return CheckReport([causes.NO_GRADIENT], {"gradient": "all estimates are 0"})

    along = projection(rows, right)
    finding = f"along the gradient they are {along.factor:.3g} times it, "
    finding += f"and chance explains a difference of up to {along.margin:.2g}"
    scales = 1, 1 / exact.mean_steps()
    if not right.any() or any(may_have_mean(rows, scale * right) for scale in scales):
        if not along.is_clear:
            raise ValueError(
                "these estimates have no signal: they are too noisy to tell the gradient from 0; "
                "pass more episodes"
            )
        finding = f"no bias; {finding}; a bias beyond that would have been found, and "
        finding += f"one half as large would need about {4 * len(rows)} estimates like these"
        return CheckReport([], {"gradient": finding})
    if not along.is_clear and may_have_mean(rows, np.zeros_like(right)):
        return CheckReport([causes.NO_SIGNAL], {"gradient": finding})

    keeps_direction = may_have_mean(rows, along.factor * right)
    if not keeps_direction:
        finding += "; across the gradient they have a bias"
    fitting = [
        cause
        for cause, wrong in _with_usual_bugs(exact, gamma, right)
        if any(reproduces(rows, scale * wrong, scale * right) for scale in scales)
    ]
    if causes.SIGN in fitting:
        named = [causes.SIGN]
    elif not keeps_direction:
        named = causes.one_of([[cause] for cause in fitting])
    elif not fitting and _is_scaled(rows, right, along.factor, scales):
        scaled = causes.LENGTH.format(abs(along.factor))
        named = [scaled] if along.factor > 0 else [causes.SIGN, scaled]
    else:
        named = []  # a discount that only changes the length cannot be told from any other bug
    unknown = causes.UNKNOWN.format("estimates", finding)
    return CheckReport(named or [unknown], {"gradient": finding})


class _ExactGradient:
    """The gradient of a policy's return, through torch or by differences of its outputs."""

    def __init__(self, policy: Any, parameters: Any, env: EnvLike, deterministic: bool) -> None:
        self._policy, self._parameters = policy, parameters
        played = policy if parameters is None else partial(policy, parameters)
        self._checked = CheckedPolicy(played, env, deterministic)
        if parameters is None:
            require_network(self._checked, deterministic)

    def tree(self, gamma: float, visits_gamma: float) -> Any:
        """Return the gradient in which the step at time t has the weight `visits_gamma`ᵗ."""
        checked = self._checked
        rewards = env_rewards(checked.view, gamma)
        if rewards.excess is not None and not np.allclose(
            rewards.at_end + rewards.excess, rewards.at_end, rtol=1e-5
        ):
            raise ValueError(
                "a reward wrapper of this env clips or bends the dense reward, which has no exact "
                "gradient here; collect without that wrapper, or with reward='terminal'"
            )
        _, visits, weights = visit_weights(checked, rewards, visits_gamma)
        if self._parameters is None:
            return network_gradients(checked, visits, weights)
        observations = checked.view.observe(*visits.states)
        return map_leaves(partial(self._slopes, observations, weights), self._parameters)

    def mean_steps(self) -> float:
        """Return the expected length of an episode."""
        with self._checked.checking():
            return self._checked.forward().record().visits.probability.sum()

    def _slopes(self, observations: Any, weights: Weights, leaf: Any) -> Floats:
        """Return the slope of the weighted sum of the policy's outputs by each number of a leaf."""

        def weighted_sum(index: int, step: float) -> float:
            moved = np.array(to_numpy(leaf), float)
            moved.flat[index] += step
            parameters = map_leaves(lambda own: moved if own is leaf else own, self._parameters)
            outputs, total = self._policy(parameters, observations), 0.0
            for name, own_weights in weights.items():
                output = to_numpy(getattr(outputs, name, outputs))
                total += (output.reshape(-1, own_weights.shape[1]) * own_weights).sum()
            return total

        rises = [weighted_sum(i, _STEP) - weighted_sum(i, -_STEP) for i in range(np.size(leaf))]
        return np.array(rises) / (2 * _STEP)


def _is_scaled(rows: Floats, right: Floats, factor: float, scales: tuple[float, ...]) -> bool:
    """Return whether a fitted length reproduces the rows, and that says something.

    It says nothing if there are few parameters, nor if the length is nearly right, since most
    bugs shorten a gradient a little.
    """
    is_nearly_right = any(1 / _NEARLY < abs(factor) / scale < _NEARLY for scale in scales)
    return (
        len(right) >= _LEAST_PARAMETERS
        and not is_nearly_right
        and reproduces(rows, factor * right, right)
    )


def _with_usual_bugs(
    exact: _ExactGradient, gamma: float, right: Floats
) -> list[tuple[str, Floats]]:
    """Return each usual cause, with the gradient that code with this bug estimates."""

    def gradient(discount: float, visits_gamma: float) -> Floats:
        tree = exact.tree(discount, visits_gamma)
        return flattened(tree, tree)

    bugs = [(causes.SIGN, -right)]
    if gamma < 1:
        bugs.append((causes.STEP_WEIGHTS, gradient(gamma, 1.0)))
    for other in _USUAL_DISCOUNTS:
        if other != gamma:
            cause = causes.DISCOUNT.format(gamma=other, true_gamma=gamma)
            bugs.append((cause, gradient(other, other)))
    return bugs


def _as_rows(estimates: Any, like: Any) -> Floats:
    """Return the estimates with a row for each, in the order of the exact gradient."""
    trees = unstacked(estimates) if isinstance(estimates, Mapping) else list(estimates)
    if len(trees) < _LEAST_ESTIMATES:
        raise ValueError(f"{len(trees)} estimates are too few; pass {_LEAST_ESTIMATES} or more")
    rows, size = [flattened(tree, like) for tree in trees], len(flattened(like, like))
    for row in rows:
        if len(row) != size:
            raise ValueError(f"each estimate must be {size} numbers, got {len(row)}")
    if not np.isfinite(rows).all():
        raise ValueError("the estimates hold NaN or infinity")
    return np.array(rows)
