"""What a Stable-Baselines3 model's rewards stood for in training, as far as that is known."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from gymnasium.wrappers import NormalizeReward

from chlamydia_agents.diagnostics.sb3_buffers import Transitions, UnknownTarget
from chlamydia_agents.diagnostics.stored_rewards import are_within, is_readable, possible_ebs
from chlamydia_agents.runs.sb3_zip import TRAINING_REWARDS
from chlamydia_baselines.adapters.sb3 import OFF_POLICY, trained_on_normalised
from chlamydia_baselines.exact.policy_values import MAX_POPULATION
from chlamydia_baselines.views.env_reader import EnvLike, frozen
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats, same_rows
from chlamydia_env.support.introspection import is_a
from chlamydia_env.support.user_warnings import warn

_SAME_UNIT = 0.01  # relative: a user may type a rounded one
_STATE_IT = "if you know it, pass reward_unit, the EBs that a reward of 1 stood for"


class RewardScale(NamedTuple):
    unit: float  # the EBs that a reward of 1 stood for
    are_dense: bool
    are_assumed: bool  # those of the given env, since the model's own is gone
    paid_by: EnvView | None = None  # an env with those rewards, which may clip the largest
    clip: float = math.inf  # without such an env: the largest reward

    def in_ebs(self, most: int) -> Floats:
        """For each number of EBs that the env pays, what the model's reward stood for."""
        ebs = np.arange(most + 1.0)
        if self.paid_by is None:
            return ebs.clip(max=self.unit * self.clip)
        return self.unit * self.paid_by.rewards(ebs)


def training_rewards(
    model: Any,
    env: EnvLike,
    stored: Transitions | None,
    gamma: float,
    stated_unit: float | None,
    is_training: bool,
) -> RewardScale:
    """The scale that the env or the user gives, if the stored rewards bear it out."""
    source = model.get_env() if model.get_env() is not None else env
    normaliser, view = _normaliser_in(source), _view_if_any(source)
    scale = _claimed_scale(model, env, source, stated_unit, is_training)
    if stored is None:
        return scale
    is_off_policy, is_stated = is_a(model, OFF_POLICY), stated_unit is not None
    if not (stored.rewards.any() or is_stated or is_training):
        warn("its buffer holds no reward, so these figures assume that nothing scales the env's")
    if view and view.time_limit and not _bootstraps_after_a_limit(model):
        raise UnknownTarget(
            f"it trained under a time limit of {view.time_limit} steps, and does not go on from "
            "there with the discounted value"
        )
    bounds, ebs = possible_ebs(stored, model, view, scale.are_dense), scale.unit * stored.rewards
    largest = scale.in_ebs((view or frozen(env)).encoding.scale)[-1]
    bounds[0] *= gamma ** (stored.most_steps - 1)
    is_whole = is_stated or stored.most_steps > 1
    is_whole = is_whole or _are_whole(ebs[~np.isnan(bounds[0]) & (ebs < largest * (1 - 1e-5))])
    if is_whole and are_within(ebs, bounds, largest, _SAME_UNIT if is_stated else 1e-5):
        return scale
    wrapped = model.get_env() is not None and any(model.get_env().env_is_wrapped(NormalizeReward))
    if wrapped and is_off_policy and not is_stated:
        raise UnknownTarget(
            "NormalizeReward gave each reward in its replay buffer the scale of that moment, so "
            "they have no common unit; VecNormalize scales them alike as they are drawn"
        )
    is_scaled = normaliser is not None and (
        is_stated or (normaliser.norm_reward and not is_off_policy)
    )
    if (wrapped or is_scaled) and are_within(ebs, bounds, largest, math.inf):  # the scale has moved
        return scale
    raise UnknownTarget(
        "the rewards or the ends of episodes that its buffer hands to the update are not its "
        f"env's, at a scale of {scale.unit:.4g} EBs, so a buffer, a callback or a wrapper "
        "changes them" + ("" if is_stated else f"; {_STATE_IT}")
    )


def _bootstraps_after_a_limit(model: Any) -> bool:
    if is_a(model, OFF_POLICY):
        return model.replay_buffer.handle_timeout_termination
    return model.gamma == model.rollout_buffer.gamma


def _view_if_any(env: Any) -> EnvView | None:
    try:
        return frozen(env)
    except (TypeError, ValueError):
        return None


def _claimed_scale(
    model: Any, env: EnvLike, source: Any, stated_unit: float | None, is_training: bool
) -> RewardScale:
    # Loading with an env, or setting one, forgets the last observation: it has not trained there.
    has_own_env = model.get_env() is not None and (
        model._last_obs is not None or not model.num_timesteps
    )
    normaliser = _normaliser_in(source)
    if stated_unit is not None:
        clip = _clip_at(stated_unit, source, normaliser)
        are_dense = (_view_if_any(source) or frozen(env)).encoding.reward == "dense"
        return RewardScale(stated_unit, are_dense, False, clip=clip)
    if hasattr(model, TRAINING_REWARDS) and model._last_obs is None:  # it has not trained on since
        unit, kind = getattr(model, TRAINING_REWARDS)
        return RewardScale(unit, kind == "dense", False)
    has_statistics = normaliser and normaliser.norm_reward and normaliser.ret_rms.count >= 1
    has_scale = model.get_vec_normalize_env() is not None or has_statistics
    if not has_scale and _trained_with_normaliser(model, frozen(env)):
        raise UnknownTarget(
            "it trained inside a VecNormalize whose reward scale is not at hand; "
            f"pass that VecNormalize as the env, as it was in training, or {_STATE_IT}"
        )
    view, unit = _reward_unit(source)
    if normaliser is not None and not is_training:
        _check_not_switched(model, normaliser)
    return RewardScale(unit, view.encoding.reward == "dense", not has_own_env, view)


def _normaliser_in(env: Any) -> Any:
    from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

    return unwrap_vec_normalize(env) if isinstance(env, VecEnv) else None


def _clip_at(unit: float, source: Any, normaliser: Any) -> float:
    """The largest reward in training, if this unit is that of an env which clips them."""
    with suppress(UnknownTarget):
        view, measured = _reward_unit(source)
        largest = float(view.rewards(np.array([view.encoding.scale], float))[0])
        if math.isclose(unit, measured, rel_tol=_SAME_UNIT):
            return largest if largest * measured < view.encoding.scale - 0.5 else math.inf
        if normaliser is not None and not normaliser.norm_reward:  # switched off since
            deviation = math.sqrt(normaliser.ret_rms.var + normaliser.epsilon)
            if math.isclose(unit, measured * deviation, rel_tol=_SAME_UNIT):
                return normaliser.clip_reward
    return math.inf


def _reward_unit(env: EnvLike) -> tuple[EnvView, float]:
    """Rewards must be in proportion to EBs, but for a clip of the largest."""
    try:
        view = frozen(env)
        if not is_readable(view):
            raise ValueError(view.unknown_process or view.obstacles[-1])
        table = view.rewards(np.arange(min(view.encoding.scale, MAX_POPULATION), dtype=float))
    except (TypeError, ValueError) as cause:
        raise UnknownTarget(
            "the rewards of the env that it trained on cannot be inspected: "
            f"{str(cause).partition(';')[0]}; {_STATE_IT}"
        ) from None
    proportional = table[1] * np.arange(len(table))
    clipped = np.minimum(proportional, max(table[-1], 2 * table[1]))
    if not (table[1] > 0 and np.allclose(table, clipped, rtol=1e-5, atol=0)):
        raise UnknownTarget(
            "a wrapper shifts, bends or clips the rewards, so that they are not in proportion to "
            "EBs; true_values gives the target in the env's own rewards"
        )
    return view, 1 / table[1]


def _trained_with_normaliser(model: Any, view: Any) -> bool:
    raw, seen = model._last_original_obs, model._last_obs
    if raw is None or not is_a(model, OFF_POLICY):
        return raw is not None
    # Without one, `raw` is from the step before `seen`: equal only if both are an episode's start.
    if seen is not None and same_rows(raw, seen).all():
        start = view.encoding.observe(1, 0, 0)
        return np.shape(raw)[1:] == start.shape and not (raw == start).all()
    return trained_on_normalised(model, view)


def _stored_rewards(model: Any) -> Floats:
    buffer = getattr(model, "replay_buffer" if is_a(model, OFF_POLICY) else "rollout_buffer")
    stored = buffer.rewards[: buffer.size()] if buffer is not None else np.zeros(0)
    return stored[stored != 0].astype(float)


def _check_not_switched(model: Any, normaliser: Any) -> None:
    stored = _stored_rewards(model)
    if not len(stored):
        agrees = normaliser.norm_reward or not model.num_timesteps
    elif is_a(model, OFF_POLICY):  # it stores raw rewards, and scales them as it draws them
        agrees = normaliser.norm_reward
    else:
        agrees = _are_whole(stored * _reward_unit(normaliser.venv)[1]) != normaliser.norm_reward
    if not agrees:
        raise UnknownTarget(
            f"VecNormalize's norm_reward is {normaliser.norm_reward}, and nothing shows that it "
            f"was so in training; {_STATE_IT}"
        )


def _are_whole(ebs: np.ndarray) -> bool:
    return np.allclose(ebs, ebs.round(), rtol=1e-5, atol=1e-5)
