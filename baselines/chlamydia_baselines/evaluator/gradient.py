"""The exact gradient of the expected discounted return from (1, 0).

    ∇ V(1, 0) = Σ over states of discounted visits · ∇ E Q(state, p),   with Q held fixed.

The sum's weights, one for each number that the policy gives in each state, need no torch. A
backward pass through the network does the rest.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.adapters.torch_inputs import keeping_graphs
from chlamydia_baselines.backup.action_mixture import Mixture
from chlamydia_baselines.backup.rewards import Rewards
from chlamydia_baselines.backup.value_function import integrals, slopes
from chlamydia_baselines.evaluator.forward_pass import NEGLIGIBLE_EBS, Visited
from chlamydia_baselines.evaluator.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.evaluator.policy_values import (
    PolicyValues,
    population_limits,
    visited_blocks,
)
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_env.support.argument_checks import positive_share, real_number
from chlamydia_env.support.arrays import Floats, concatenated, take, to_numpy, tolerance_of
from chlamydia_env.support.introspection import is_a
from chlamydia_env.support.progress import progress_if_slow
from chlamydia_env.support.signals import interruptible

_BATCH = 16384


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
    import torch

    parameters = {name: value for name, value in network.named_parameters() if value.requires_grad}
    gradients = {name: torch.zeros_like(value) for name, value in parameters.items()}
    value, visited, weights = _weights(checked, gamma, negligible, progress)
    with checked.checking(), keeping_graphs():
        for start in range(0, len(visited.x), _BATCH):
            rows = slice(start, start + _BATCH)
            outputs = _differentiable_outputs(checked, take(visited[:5], rows))
            total: Any = 0
            for name, output in outputs.items():
                total += (output * torch.as_tensor(weights[name][rows]).to(output)).sum()
            parts = torch.autograd.grad(total, list(parameters.values()), materialize_grads=True)
            for name, part in zip(parameters, parts, strict=True):
                gradients[name] += part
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
    derivatives = _by_distribution if checked.is_stochastic else _by_action
    forward = checked.forward(real_number("negligible", negligible, 1e-30, 1e-3), gamma=gamma)
    parts, order = [], []
    with checked.checking(), progress_if_slow("gradient", progress) as report:
        visited = forward.visited()
        for *block, rows in visited_blocks(visited, 0):
            parts.append(derivatives(checked, values, visited.p[rows], *block))
            order.append(rows)
            report(0.5 + 0.5 * sum(map(len, order)) / len(visited.x))
    by_state = take(concatenated(parts), np.concatenate(order).argsort())
    weights = {name: visited.mass[:, None] * part for name, part in by_state.items()}
    return float(values.value(1, 0)), visited, weights


def _by_action(checked: CheckedPolicy, values: PolicyValues, p: Floats, *block: Any) -> Any:
    (x, y, low, generation, _), actions = block, Mixture.certain(p)
    by_divisions = values.fill_block(x, y, low, generation, actions)
    by_p = slopes(by_divisions, x + y - low, x, actions.p)[:, 0]
    return {"action": np.where((p > 0) & (p < 1), by_p * checked.view.action_line[1], 0)[:, None]}


def _by_distribution(checked: CheckedPolicy, values: PolicyValues, p: Floats, *block: Any) -> Any:
    x, y, low, generation, importance = block
    drawn = checked.distribution(x, y, generation)
    actions = drawn.mixture(checked.view, x, 1.0)
    by_divisions = values.fill_block(x, y, low, generation, actions, 0.0, importance, True)
    of_q = integrals(by_divisions, x + y - low, x, actions, importance, every_point=True)
    values.store(x, y, generation, of_q.mean(actions))
    derivatives = drawn.derivatives(checked.view, x, actions, of_q)
    return dict(zip(drawn.PER_STATE, derivatives, strict=True))


def _differentiable_outputs(checked: CheckedPolicy, visited: Any) -> dict[str, Any]:
    x, y, generation, _, p = visited
    if checked.is_stochastic:
        drawn = checked.distribution(x, y, generation)
        outputs = {name: getattr(drawn, name) for name in drawn.PER_STATE}
    else:
        outputs = {"action": checked.actor.differentiable(checked.view.observe(x, y, generation))}
        _check_same_policy(checked, outputs["action"], p)
    outputs = {n: t for n, t in outputs.items() if is_a(t, "torch:Tensor") and t.requires_grad}
    if not outputs:
        raise ValueError(
            "the policy's output has no gradient; the parameters must require one, "
            "and forward() must neither detach nor run under no_grad()"
        )
    return {name: t if name == "probabilities" else t.reshape(-1, 1) for name, t in outputs.items()}


def _check_same_policy(checked: CheckedPolicy, actions: Any, scored: Floats) -> None:
    offset, slope = checked.view.action_line
    p = (offset + slope * to_numpy(actions).ravel()).clip(0, 1)
    if p.shape != scored.shape or np.abs(p - scored).max() > max(1e-3, tolerance_of(actions)):
        raise ValueError(
            "the policy's predict() and forward() give different actions, so the gradient of one "
            "is not that of the other; pass a module whose forward() gives the action"
        )
