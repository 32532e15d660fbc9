"""What the critics of Stable-Baselines3 estimate, and what they say."""

from typing import Any

import numpy as np

from chlamydia_baselines.adapters.sb3 import MODEL
from chlamydia_baselines.adapters.sbx import SBXActor
from chlamydia_env.support.arrays import Floats, batch_size, take
from chlamydia_env.support.introspection import is_a, replaced_method

_OWN = ("stable_baselines3", "sb3_contrib")


def is_sb3_model(model: Any) -> bool:
    return is_a(model, MODEL) and not SBXActor.claims(model)


def why_no_target(model: Any) -> str | None:
    """Why the critic does not estimate a policy's expected EBs, if it does not."""
    if not is_sb3_model(model):
        return "it is not a Stable-Baselines3 agent"
    network = model.policy
    method = replaced_method(model, ("train", "collect_rollouts", "_store_transition"), _OWN)
    if method:
        return f"{type(model).__name__} has its own {method}(), so its critic's target is unknown"
    if not any(hasattr(network, n) for n in ("predict_values", "critic", "q_net", "quantile_net")):
        return "it has no critic"
    if model.use_sde:
        return (
            "it explores with gSDE, whose noise lasts over steps, so its values are not of states"
        )
    if model.gamma != 1:
        return f"its critic learns a discounted return (γ = {model.gamma:g}), not expected EBs"
    if hasattr(network, "critic"):
        if getattr(model, "ent_coef", 0) != 0:
            return "its critic learns the return plus an entropy bonus, not expected EBs"
        if getattr(model, "top_quantiles_to_drop_per_net", 0):
            return "its critic learns a truncated return, not expected EBs"
        if (
            min(getattr(model, "target_policy_noise", 0), getattr(model, "target_noise_clip", 0))
            > 0
        ):
            return "its critic learns the value of a smoothed policy (target_policy_noise > 0)"
    if not hasattr(network, "predict_values") and getattr(model, "n_steps", 1) > 1:
        return "its critic learns n-step returns, which mix in the exploring policy"
    return None


def critic_values(model: Any, observations: Any, actions: Any) -> Floats:
    """In batches whose activations stay in the processor's cache."""
    batches = [slice(i, i + 2048) for i in range(0, batch_size(observations), 2048)]
    return np.concatenate(
        [
            _values(model, take(observations, rows), None if actions is None else actions[rows])
            for rows in batches
        ]
    )


def first_quantiles(model: Any, observations: Any) -> Floats | None:
    """QR-DQN's, in the first of these states, for its greedy action. Other agents have none."""
    network = model.policy
    if not hasattr(network, "quantile_net"):
        return None
    import torch

    with torch.no_grad():
        table = network.quantile_net(network.obs_to_tensor(take(observations, slice(1)))[0])[0]
    return table[:, table.mean(dim=0).argmax()].cpu().numpy().astype(np.float64)


def _values(model: Any, observations: Any, actions: Any) -> Floats:
    import torch

    network = model.policy
    network.set_training_mode(False)
    tensor, _ = network.obs_to_tensor(observations)
    with torch.no_grad():
        if actions is None:
            estimate = network.predict_values(tensor)
        elif hasattr(network, "critic"):
            scaled = torch.as_tensor(network.scale_action(actions)).to(tensor)
            heads = network.critic(tensor, scaled)
            # Of twin critics, the first is the one that TD3's actor climbs.
            estimate = heads[0] if isinstance(heads, tuple) else heads.mean(dim=(1, 2))
        else:
            has_mean = hasattr(network, "q_net")
            table = network.q_net(tensor) if has_mean else network.quantile_net(tensor).mean(dim=1)
            estimate = table.max(dim=1).values
    return estimate.cpu().numpy().astype(np.float64).ravel()
