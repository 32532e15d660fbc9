"""What the critics of Stable-Baselines3 are trained towards, and what they say."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from chlamydia_agents.diagnostics.sb3_buffers import UnknownTarget
from chlamydia_agents.runs.sb3_zip import TRAINING_REWARDS
from chlamydia_baselines.adapters.actor import Actor, PolicyWrapper
from chlamydia_baselines.adapters.dispatch import actor_for
from chlamydia_baselines.adapters.sb3 import MODEL
from chlamydia_baselines.adapters.sbx import SBXActor
from chlamydia_baselines.adapters.torch_inputs import as_tensor
from chlamydia_baselines.distributions.continuous import p_map
from chlamydia_baselines.distributions.gaussian import Gaussian
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, batch_size, take
from chlamydia_env.support.introspection import is_a, replaced_method

_OWN = ("stable_baselines3", "sb3_contrib", "chlamydia_agents")


class Target(NamedTuple):
    """The fixed point of a critic's update, with the policy held as it is."""

    name: str
    policy: Any
    deterministic: bool
    entropy: float = 0.0  # in the units of its rewards


def is_sb3_model(model: Any) -> bool:
    return is_a(model, MODEL) and not SBXActor.claims(model)


def has_state_values(model: Any) -> bool:
    return hasattr(model.policy, "predict_values")


def why_no_target(model: Any) -> str | None:
    if not is_sb3_model(model):
        return "it is not a Stable-Baselines3 agent"
    method = replaced_method(model, ("train", "collect_rollouts", "_store_transition"), _OWN)
    if method:
        return f"{type(model).__name__} has its own {method}(), so its critic's target is unknown"
    if not any(
        hasattr(model.policy, n) for n in ("predict_values", "critic", "q_net", "quantile_net")
    ):
        return "it has no critic"
    if model.use_sde:
        return (
            "it explores with gSDE, whose noise lasts over steps, so its values are not of states"
        )
    is_exported = hasattr(model, TRAINING_REWARDS) and model._last_obs is None
    is_stored = getattr(model, "chlamydia_has_ent_coef", not is_exported)
    if getattr(model, "log_ent_coef", None) is not None and not is_stored:
        return "its run was stored without its entropy coefficient, by release 0.2.0 or earlier"
    return None


def target_of(model: Any, gamma: float) -> Target:
    if not 0 < gamma <= 1:
        raise UnknownTarget(f"its γ is {gamma:g}, which is outside (0, 1]")
    notes = [f"γ = {gamma:g}"] if gamma < 1 else []
    smoothing = [getattr(model, name, 0) for name in ("target_policy_noise", "target_noise_clip")]
    if has_state_values(model):
        target = Target("V of the sampling policy", model, False)
    elif hasattr(model, "ent_coef"):
        is_learned = model.ent_coef_optimizer is not None and model.log_ent_coef is not None
        entropy = (model.log_ent_coef.exp() if is_learned else model.ent_coef_tensor).item()
        target = Target(
            f"{'soft ' if entropy else ''}Q of the sampling policy", model, False, entropy
        )
        notes += [f"α = {entropy:.3g}"] if entropy else []
    elif min(smoothing) > 0:
        target = Target("Q of the smoothed policy", _SmoothedPolicy(model), False)
    else:
        target = Target("Q of the greedy policy", model, True)
    if getattr(model, "top_quantiles_to_drop_per_net", 0):
        notes.append("before truncation")
    if not has_state_values(model) and getattr(model, "n_steps", 1) > 1:
        notes.append("by one-step returns")
    return target._replace(name=f"{target.name} ({', '.join(notes)})") if notes else target


@dataclass(frozen=True)
class _ClippedNoise(Gaussian):
    """The noise itself is clipped, before the action is."""

    limit: float = 0.0

    def _p_map(self, view: EnvView) -> tuple[float, float, Floats]:
        offset, slope, low, high = self._action_map(view.action_space)
        mean = np.reshape(self.mean, (-1, 1)).astype(float)
        ends = (np.clip(mean + change, low, high) for change in (-self.limit, self.limit))
        return p_map(view, offset, slope, *ends)


class _SmoothedPolicy(PolicyWrapper):
    """The actions that TD3's target is computed at. Its noise is on a scale of [−1, 1]."""

    def __init__(self, model: Any) -> None:
        self._actor = actor_for(model, model.action_space)
        scale = float(model.action_space.high[0] - model.action_space.low[0]) / 2
        self._std, self._limit = scale * model.target_policy_noise, scale * model.target_noise_clip

    def predict(self, observations: Any) -> Any:
        return self._actor.act(observations)

    def action_distribution(self, observations: Any) -> Gaussian:
        return _ClippedNoise(self.predict(observations), self._std, limit=self._limit)

    def _inner_actor(self) -> Actor:
        return self._actor


def critic_values(model: Any, observations: Any, actions: Any) -> Floats:
    """In batches whose activations stay in the processor's cache."""
    batches = [slice(i, i + 2048) for i in range(0, batch_size(observations), 2048)]
    return np.concatenate(
        [
            _values(model, take(observations, rows), None if actions is None else actions[rows])
            for rows in batches
        ]
    )


def check_trained_values(model: Any, observations: Any) -> None:
    """The update of an on-policy agent gets its values by another method than anybody else."""
    import torch

    network = model.policy
    if replaced_method(network, ("evaluate_actions", "predict_values"), _OWN):
        seen, _ = network.obs_to_tensor(take(observations, slice(64)))
        with torch.no_grad():
            trained = network.evaluate_actions(seen, network._predict(seen, True))[0].ravel()
            if not torch.allclose(trained, network.predict_values(seen).ravel(), 1e-4, 1e-5):
                raise UnknownTarget(
                    f"{type(network).__name__} trains other values than it predicts"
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
            scaled = as_tensor(network.scale_action(actions), network)
            heads = network.critic(tensor, scaled)
            # Of twin critics, the first is the one that TD3's actor climbs.
            estimate = heads[0] if isinstance(heads, tuple) else heads.mean(dim=(1, 2))
        else:
            has_mean = hasattr(network, "q_net")
            table = network.q_net(tensor) if has_mean else network.quantile_net(tensor).mean(dim=1)
            estimate = table.max(dim=1).values
    return estimate.cpu().numpy().astype(np.float64).ravel()
