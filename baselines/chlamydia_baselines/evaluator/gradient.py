"""The exact gradient of the expected return, for a deterministic torch policy.

∇ V(1, 0) = Σ P(visit s)·∂Q(s, p)/∂p·∇p(s),   at the policy's own p and Q.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.evaluator.forward_pass import NEGLIGIBLE_EBS
from chlamydia_baselines.evaluator.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.evaluator.policy_values import PolicyValues
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_env.support.argument_checks import real_number
from chlamydia_env.support.arrays import Floats, to_numpy, tolerance_of

_BATCH = 16384


@dataclass(frozen=True, eq=False)
class PolicyGradient:
    """The expected return of a deterministic policy, and its gradient."""

    expected_return: float
    gradients: dict[str, Any]
    """A tensor for each of `named_parameters()` that requires one."""


def policy_gradient(
    policy: Policy, env: EnvLike, *, negligible: float = NEGLIGIBLE_EBS
) -> PolicyGradient:
    """The expected return and its gradient, which is 0 where p is clipped to 0 or 1.

    The parameters' `.grad` is left alone.

    Args:
        policy: A torch module, or an agent of Stable-Baselines3 or TorchRL.
        env: As for `evaluate`.
        negligible: States that can add fewer EBs than this are left out; more is faster.
    """
    checked = CheckedPolicy(policy, env)
    view, network = checked.view, checked.actor.network()
    if network is None or checked.is_stochastic:
        raise TypeError(f"expected a torch module or a Stable-Baselines3 agent, got {policy!r}")
    if view.encoding.action_levels or view.is_discrete:
        raise ValueError("a policy over discrete actions has no gradient")
    import torch

    offset, slope = view.action_line
    parameters = {name: value for name, value in network.named_parameters() if value.requires_grad}
    gradients = {name: torch.zeros_like(value) for name, value in parameters.items()}
    values = PolicyValues(view.model, checked.choose)
    forward = checked.forward(real_number("negligible", negligible, 1e-30, 1e-3))
    with checked.checking():
        x, y, generation, mass, p, expected_return, _ = forward.visited()
    weights = mass * values.fill_with_slopes(x, y, generation, p) * slope * ((p > 0) & (p < 1))
    with checked.checking(), torch.enable_grad():
        for start in range(0, len(x), _BATCH):
            rows = slice(start, start + _BATCH)
            observations = view.observe(x[rows], y[rows], generation[rows])
            actions = checked.actor.differentiable(observations).reshape(-1)
            _check_same_policy((offset + slope * to_numpy(actions)).clip(0, 1), p[rows], actions)
            total = actions @ torch.as_tensor(weights[rows]).to(actions)
            parts = torch.autograd.grad(total, list(parameters.values()), materialize_grads=True)
            for name, part in zip(parameters, parts, strict=True):
                gradients[name] += part
    return PolicyGradient(expected_return, gradients)


def _check_same_policy(differentiated: Floats, scored: Floats, actions: Any) -> None:
    tolerance = max(1e-3, tolerance_of(actions))
    if differentiated.shape != scored.shape or np.abs(differentiated - scored).max() > tolerance:
        raise ValueError(
            "the policy's predict() and forward() give different actions, so the gradient of one "
            "is not that of the other; pass a module whose forward() gives the action"
        )
    if not actions.requires_grad:
        raise ValueError(
            "the actions have no gradient; the parameters must require one, "
            "and forward() must neither detach nor run under no_grad()"
        )
