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
_CRITICS = ("predict_values", "critic", "q_net", "quantile_net")
_BATCH_SIZE = 2048  # its activations stay in the processor's cache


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
    """Return why the target of this model's critic is unknown, or None if it is known."""
    if not is_sb3_model(model):
        return "it is not a Stable-Baselines3 agent"
    method = replaced_method(model, ("train", "collect_rollouts", "_store_transition"), _OWN)
    if method:
        return f"{type(model).__name__} has its own {method}(), so its critic's target is unknown"
    if not any(hasattr(model.policy, name) for name in _CRITICS):
        return "it has no critic"
    if model.use_sde:
        return (
            "it explores with gSDE, whose noise lasts over steps, so its values are not of states"
        )
    if _has_lost_entropy_coefficient(model):
        return "its run was stored without its entropy coefficient, by release 0.2.0 or earlier"
    return None


def _has_lost_entropy_coefficient(model: Any) -> bool:
    if getattr(model, "log_ent_coef", None) is None:
        return False
    if hasattr(model, "chlamydia_has_ent_coef"):  # `SB3Learner.set_weights` sets it
        return not model.chlamydia_has_ent_coef
    # Only the earliest of our zips lack that mark.
    return hasattr(model, TRAINING_REWARDS) and model._last_obs is None


def target_of(model: Any, gamma: float) -> Target:
    """Return the values that the model's critic is trained towards."""
    if not 0 < gamma <= 1:
        raise UnknownTarget(f"its γ is {gamma:g}, which is outside (0, 1]")
    if has_state_values(model):
        target = Target("V of the sampling policy", model, deterministic=False)
    elif hasattr(model, "ent_coef"):
        entropy = _entropy_coefficient(model)
        name = "soft Q of the sampling policy" if entropy else "Q of the sampling policy"
        target = Target(name, model, deterministic=False, entropy=entropy)
    elif getattr(model, "target_policy_noise", 0) > 0 and model.target_noise_clip > 0:
        target = Target("Q of the smoothed policy", _SmoothedPolicy(model), deterministic=False)
    else:
        target = Target("Q of the greedy policy", model, deterministic=True)

    notes = []
    if gamma < 1:
        notes.append(f"γ = {gamma:g}")
    if target.entropy:
        notes.append(f"α = {target.entropy:.3g}")
    if getattr(model, "top_quantiles_to_drop_per_net", 0):
        notes.append("before truncation")
    if not has_state_values(model) and getattr(model, "n_steps", 1) > 1:
        notes.append("by one-step returns")
    if notes:
        return target._replace(name=f"{target.name} ({', '.join(notes)})")
    return target


def _entropy_coefficient(model: Any) -> float:
    if model.ent_coef_optimizer is not None and model.log_ent_coef is not None:
        return model.log_ent_coef.exp().item()
    return model.ent_coef_tensor.item()


@dataclass(frozen=True)
class _ClippedNoise(Gaussian):
    """A Gaussian whose noise is clipped to ± `limit`, before the action is clipped."""

    limit: float = 0.0

    def _p_map(self, view: EnvView) -> tuple[float, float, Floats]:
        offset, slope, low, high = self._action_map(view.action_space)
        mean = np.reshape(self.mean, (-1, 1)).astype(float)
        lowest = np.clip(mean - self.limit, low, high)
        highest = np.clip(mean + self.limit, low, high)
        return p_map(view, offset, slope, lowest, highest)


class _SmoothedPolicy(PolicyWrapper):
    """The actions that TD3's target is computed at. Its noise is on a scale of [−1, 1]."""

    def __init__(self, model: Any) -> None:
        self._actor = actor_for(model, model.action_space)
        scale = float(model.action_space.high[0] - model.action_space.low[0]) / 2
        self._std = scale * model.target_policy_noise
        self._limit = scale * model.target_noise_clip

    def predict(self, observations: Any) -> Any:
        return self._actor.act(observations)

    def action_distribution(self, observations: Any) -> Gaussian:
        return _ClippedNoise(self.predict(observations), self._std, limit=self._limit)

    def _inner_actor(self) -> Actor:
        return self._actor


def critic_values(model: Any, observations: Any, actions: np.ndarray | None) -> Floats:
    """Return the critic's Q of these actions, or its V if there are none, in its own units."""
    parts = []
    for start in range(0, batch_size(observations), _BATCH_SIZE):
        rows = slice(start, start + _BATCH_SIZE)
        own_actions = None if actions is None else actions[rows]
        parts.append(_values(model, take(observations, rows), own_actions))
    return np.concatenate(parts)


def check_trained_values(model: Any, observations: Any) -> None:
    """Refuse a policy whose `evaluate_actions`, which the update calls, gives other values."""
    import torch

    network = model.policy
    if not replaced_method(network, ("evaluate_actions", "predict_values"), _OWN):
        return
    seen, _ = network.obs_to_tensor(take(observations, slice(64)))
    with torch.no_grad():
        trained, *_ = network.evaluate_actions(seen, network._predict(seen, deterministic=True))
        predicted = network.predict_values(seen)
    if not torch.allclose(trained.ravel(), predicted.ravel(), rtol=1e-4, atol=1e-5):
        raise UnknownTarget(f"{type(network).__name__} trains other values than it predicts")


def first_quantiles(model: Any, observations: Any) -> Floats | None:
    """Return QR-DQN's quantiles of its greedy action in the first state, or None for others."""
    network = model.policy
    if not hasattr(network, "quantile_net"):
        return None
    import torch

    first, _ = network.obs_to_tensor(take(observations, slice(1)))
    with torch.no_grad():
        table = network.quantile_net(first)[0]  # by quantile and action
    greedy = table.mean(dim=0).argmax()
    return table[:, greedy].cpu().numpy().astype(np.float64)


def _values(model: Any, observations: Any, actions: np.ndarray | None) -> Floats:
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
        elif hasattr(network, "q_net"):
            estimate = network.q_net(tensor).max(dim=1).values
        else:
            estimate = network.quantile_net(tensor).mean(dim=1).max(dim=1).values
    return estimate.cpu().numpy().astype(np.float64).ravel()
