"""The exact policy gradient: as weights for any framework, and through a torch network."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.adapters.torch_inputs import weighted_gradients
from chlamydia_baselines.exact.backup.rewards import Rewards
from chlamydia_baselines.exact.forward_pass import NEGLIGIBLE_EBS, Visited
from chlamydia_baselines.exact.gradient_weights import state_weights
from chlamydia_baselines.exact.policy_values import PolicyValues, population_limits
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_env.support.argument_checks import positive_share, real_number
from chlamydia_env.support.arrays import Floats, Ints, take, to_numpy, tolerance_of
from chlamydia_env.support.progress import progress_if_slow
from chlamydia_env.support.signals import interruptible

_BATCH = 16384
_NEAR_AN_END, _MATTERS = 1e-9, 1e-6


@dataclass(frozen=True, eq=False)
class PolicyGradient:
    """A policy's expected return, and its gradient."""

    expected_return: float
    """In EBs from (1, 0), discounted."""
    gradients: dict[str, Any]
    """A tensor for each of `named_parameters()` that requires one."""


class GradientWeights(NamedTuple):
    """The derivatives of the expected return by what the policy gives in each visited state."""

    expected_return: float
    observations: Any
    weights: dict[str, Floats]
    """By `action`; by `mean` and `std`; by `probabilities`; or by Beta's `alpha` and `beta`."""


@interruptible()
def policy_gradient(
    policy: Policy,
    env: EnvLike,
    *,
    gamma: float = 1.0,
    deterministic: bool = True,
    negligible: float = NEGLIGIBLE_EBS,
    progress: bool | None = None,
) -> PolicyGradient:
    """The expected return and its exact gradient. The parameters' `.grad` is left alone.

    Args:
        policy: A torch module, or an agent of Stable-Baselines3 or TorchRL.
        env: As for `evaluate`. The return is in EBs, whatever a wrapper does to rewards.
        gamma: The discount, in (0, 1]. Below 1 it matters whether rewards are terminal or dense.
        deterministic: If True, it is the deterministic policy gradient, which is 0 where p is
            clipped. If False, it is that of the Gaussian, categorical or Beta that is sampled.
        negligible: States that can add fewer EBs than this are left out; more is faster.
        progress: A long call shows its progress on standard error, unless this is False.

    Returns:
        `expected_return`, and `gradients` by the names of the parameters.

    Raises:
        TypeError: If there is no torch module behind the policy. See `gradient_weights`.
        ValueError: As `evaluate`, or if the policy's output has no gradient.

    Examples:
        >>> import torch
        >>> network = torch.nn.Linear(2, 1)
        >>> sorted(policy_gradient(network, "threshold").gradients)
        ['bias', 'weight']
    """
    checked = CheckedPolicy(policy, env, deterministic)
    network = checked.actor.network()
    if network is None or (deterministic and checked.is_stochastic):
        raise TypeError(
            f"expected a torch module or a Stable-Baselines3 agent, got {policy!r}; "
            "for any other policy, use gradient_weights"
        )
    value, visited, weights = _weights(checked, gamma, negligible, progress)
    batches = (slice(start, start + _BATCH) for start in range(0, len(visited.x), _BATCH))
    terms = ((_outputs(checked, take(visited[:5], rows)), take(weights, rows)) for rows in batches)
    with checked.checking():
        gradients = weighted_gradients(network, terms)
    return PolicyGradient(value, gradients)


@interruptible()
def gradient_weights(
    policy: Policy,
    env: EnvLike,
    *,
    gamma: float = 1.0,
    deterministic: bool = True,
    negligible: float = NEGLIGIBLE_EBS,
    progress: bool | None = None,
) -> GradientWeights:
    """For the exact gradient in any framework: differentiate the sum of weights times outputs.

    Args:
        policy: As for `evaluate`.
        env: As for `policy_gradient`.
        gamma: As for `policy_gradient`.
        deterministic: As for `policy_gradient`.
        negligible: As for `policy_gradient`.
        progress: As for `policy_gradient`.

    Returns:
        `expected_return`, `observations`, and `weights` with a row for each observation.

    Raises:
        ValueError: As `evaluate`, or if the policy's distribution has no gradient here.
    """
    checked = CheckedPolicy(policy, env, deterministic)
    value, visited, weights = _weights(checked, gamma, negligible, progress)
    return GradientWeights(value, checked.view.observe(*visited[:3]), weights)


def _weights(
    checked: CheckedPolicy, gamma: float, negligible: float, progress: bool | None
) -> tuple[float, Visited, dict[str, Floats]]:
    view, gamma = checked.view, positive_share("gamma", gamma)
    if not checked.is_stochastic and (view.encoding.action_levels or view.is_discrete):
        raise ValueError(
            "a deterministic policy over discrete actions has no gradient; pass deterministic=False"
        )
    most = max(population_limits(view.model)) - 1
    rewards = Rewards.in_ebs(most, view.encoding.reward == "dense", gamma)
    values = PolicyValues(view.model, checked.choose, rewards)
    forward = checked.forward(real_number("negligible", negligible, 1e-30, 1e-3), gamma=gamma)
    choose = partial(_with_derivatives, checked) if checked.is_stochastic else None

    def weigh() -> dict[str, Floats]:
        weights = state_weights(values, visited, choose, lambda share: report((1 + share) / 2))
        if choose:
            return weights
        is_unclipped = ((visited.p > 0) & (visited.p < 1))[:, None]
        return {"action": np.where(is_unclipped, weights["p"] * view.action_line[1], 0)}

    with checked.checking(), progress_if_slow("gradient", progress) as report:
        visited = forward.visited()
        weights = weigh()
        # So near an end, a change of p leads to states that were dropped, and have no value yet.
        near_an_end = take(weights, np.minimum(visited.p, 1 - visited.p) < _NEAR_AN_END)
        if any((np.abs(part) > _MATTERS).any() for part in near_an_end.values()):
            values.fill()
            weights = weigh()
    return float(values.value(1, 0)), visited, weights


def _with_derivatives(checked: CheckedPolicy, x: Ints, y: Ints, generation: int) -> Any:
    drawn = checked.distribution(x, y, generation)
    actions = drawn.mixture(checked.view, x, 1.0)
    derivatives = partial(drawn.derivatives, checked.view, x, actions)
    return actions, lambda of_q: dict(zip(drawn.PER_STATE, derivatives(of_q), strict=True))


def _outputs(checked: CheckedPolicy, visited: Any) -> dict[str, Any]:
    x, y, generation, _, p = visited
    if checked.is_stochastic:
        drawn = checked.distribution(x, y, generation)
        outputs = {name: getattr(drawn, name) for name in drawn.PER_STATE}
    else:
        outputs = {"action": checked.actor.differentiable(checked.view.observe(x, y, generation))}
        _check_same_policy(checked, outputs["action"], p)
    return outputs


def _check_same_policy(checked: CheckedPolicy, actions: Any, scored: Floats) -> None:
    offset, slope = checked.view.action_line
    p = (offset + slope * to_numpy(actions).ravel()).clip(0, 1)
    if p.shape != scored.shape or np.abs(p - scored).max() > max(1e-3, tolerance_of(actions)):
        raise ValueError(
            "the policy's predict() and forward() give different actions, so the gradient of one "
            "is not that of the other; pass a module whose forward() gives the action"
        )
