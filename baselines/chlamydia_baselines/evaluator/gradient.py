"""The exact policy gradient: as weights for any framework, and through a torch network."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.adapters.torch_inputs import weighted_gradients
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.exact.backup.expectations import Integrals
from chlamydia_baselines.exact.backup.rewards import Rewards
from chlamydia_baselines.exact.forward_pass import NEGLIGIBLE_EBS
from chlamydia_baselines.exact.gradient_weights import Weights, state_weights
from chlamydia_baselines.exact.policy_values import PolicyValues, population_limits
from chlamydia_baselines.exact.visits import Visits
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_env.support.argument_checks import positive_share, real_number
from chlamydia_env.support.arrays import Floats, Ints, take, to_numpy, tolerance_of
from chlamydia_env.support.progress import progress_if_slow
from chlamydia_env.support.signals import interruptible

_BATCH = 16384
_NEAR_AN_END = 1e-9  # a p this close to 0 or 1 leads to states that the forward pass drops
_WEIGHT_THAT_MATTERS = 1e-6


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
    """Compute the expected return and its exact gradient. The parameters' `.grad` is left alone.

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
    require_network(checked, deterministic)
    value, visits, weights = _weights_in_ebs(checked, gamma, negligible, progress)
    return PolicyGradient(value, network_gradients(checked, visits, weights))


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
    """Compute the weights that give the exact gradient in any framework.

    That gradient is the one of the sum of these weights times the policy's outputs.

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
    value, visits, weights = _weights_in_ebs(checked, gamma, negligible, progress)
    observations = checked.view.observe(*visits.states)
    return GradientWeights(value, observations, weights)


def require_network(checked: CheckedPolicy, deterministic: bool) -> None:
    """Refuse a policy whose outputs are not those of a torch module that we can see."""
    if checked.actor.network() is None or (deterministic and checked.is_stochastic):
        raise TypeError(
            f"expected a torch module or a Stable-Baselines3 agent, got {checked.actor.policy!r}; "
            "for any other policy, use gradient_weights"
        )


def visit_weights(
    checked: CheckedPolicy,
    rewards: Rewards,
    visits_gamma: float,
    negligible: float = NEGLIGIBLE_EBS,
    progress: bool | None = None,
) -> tuple[float, Visits, Weights]:
    """Return V(1, 0), the visited states, and the weight of each output of the policy there.

    The weights give the gradient of V(1, 0) if `visits_gamma` is the rewards' own discount, and if
    the rewards have no `excess`.
    """
    view = checked.view
    if not checked.is_stochastic and (view.encoding.action_levels or view.is_discrete):
        raise ValueError(
            "a deterministic policy over discrete actions has no gradient; pass deterministic=False"
        )
    values = PolicyValues(view.model, checked.choose, rewards)
    with checked.checking(), progress_if_slow("gradient", progress) as report:
        visits = checked.forward(negligible, gamma=visits_gamma).record().visits
        weights = _weights_of_outputs(checked, values, visits, report)
        # So near an end, a change of p leads to states that were dropped, and have no value yet.
        near_an_end = take(weights, np.minimum(visits.p, 1 - visits.p) < _NEAR_AN_END)
        if any((np.abs(part) > _WEIGHT_THAT_MATTERS).any() for part in near_an_end.values()):
            values.fill()
            weights = _weights_of_outputs(checked, values, visits, report)
    return float(values.value(1, 0)), visits, weights


def network_gradients(checked: CheckedPolicy, visits: Visits, weights: Weights) -> dict[str, Any]:
    """Return the gradient of the weighted sum of a torch policy's outputs, by parameter."""

    def batches() -> Iterator[tuple[dict[str, Any], Weights]]:
        for start in range(0, len(visits.x), _BATCH):
            rows = slice(start, start + _BATCH)
            yield _outputs(checked, visits, rows), take(weights, rows)

    with checked.checking():
        return weighted_gradients(checked.actor.network(), batches())


def _weights_in_ebs(
    checked: CheckedPolicy, gamma: float, negligible: float, progress: bool | None
) -> tuple[float, Visits, Weights]:
    gamma = positive_share("gamma", gamma)
    negligible = real_number("negligible", negligible, 1e-30, 1e-3)
    most_ebs = max(population_limits(checked.model)) - 1
    rewards = Rewards.in_ebs(most_ebs, checked.view.encoding.reward == "dense", gamma)
    return visit_weights(checked, rewards, gamma, negligible, progress)


def _weights_of_outputs(
    checked: CheckedPolicy, values: PolicyValues, visits: Visits, report: Callable[[float], None]
) -> Weights:
    def second_half(share: float) -> None:
        report((1 + share) / 2)

    if checked.is_stochastic:
        return state_weights(values, visits, partial(_with_derivatives, checked), second_half)
    by_p = state_weights(values, visits, None, second_half)["p"]
    _, slope = checked.view.action_line
    is_unclipped = (visits.p > 0) & (visits.p < 1)
    return {"action": np.where(is_unclipped[:, None], by_p * slope, 0)}


def _with_derivatives(
    checked: CheckedPolicy, x: Ints, y: Ints, generation: int
) -> tuple[Mixture, Callable[[Integrals], Weights]]:
    """Ask a stochastic policy, as a `DifferentiableChooser`."""
    drawn = checked.distribution(x, y, generation)
    actions = drawn.mixture(checked.view, x, 1.0)

    def derivatives(of_q: Integrals) -> Weights:
        columns = drawn.derivatives(checked.view, x, actions, of_q)
        return dict(zip(drawn.PER_STATE, columns, strict=True))

    return actions, derivatives


def _outputs(checked: CheckedPolicy, visits: Visits, rows: slice) -> dict[str, Any]:
    """Return the policy's outputs in some of the visited states, as tensors with their graph."""
    states = visits.x[rows], visits.y[rows], visits.generation[rows]
    if checked.is_stochastic:
        drawn = checked.distribution(*states)
        return {name: getattr(drawn, name) for name in drawn.PER_STATE}
    actions = checked.actor.differentiable(checked.view.observe(*states))
    _check_same_policy(checked, actions, visits.p[rows])
    return {"action": actions}


def _check_same_policy(checked: CheckedPolicy, actions: Any, scored: Floats) -> None:
    offset, slope = checked.view.action_line
    p = (offset + slope * to_numpy(actions).ravel()).clip(0, 1)
    if p.shape != scored.shape or np.abs(p - scored).max() > max(1e-3, tolerance_of(actions)):
        raise ValueError(
            "the policy's predict() and forward() give different actions, so the gradient of one "
            "is not that of the other; pass a module whose forward() gives the action"
        )
