"""What a Stable-Baselines3 model's rewards stood for in training, as far as that is known."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from gymnasium.wrappers import NormalizeReward

from chlamydia_agents.runs.sb3_zip import TRAINING_REWARDS
from chlamydia_baselines.adapters.sb3 import OFF_POLICY, trained_on_normalised
from chlamydia_baselines.evaluator.policy_values import MAX_POPULATION
from chlamydia_baselines.views.env_reader import EnvLike, frozen
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.introspection import is_a

_SAME_UNIT = 0.01  # relative: a user may type a rounded one
_STATE_IT = "if you know it, pass reward_unit, the EBs that a reward of 1 stood for"


class UnknownRewards(Exception):
    """Its text says why."""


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
    model: Any, env: EnvLike, stated_unit: float | None, is_training: bool = False
) -> RewardScale:
    # Loading with an env, or setting one, forgets the last observation: it has not trained there.
    has_own_env = model.get_env() is not None and (
        model._last_obs is not None or not model.num_timesteps
    )
    source = model.get_env() if model.get_env() is not None else env
    normaliser = _normaliser_in(source)
    if stated_unit is not None:
        clip = _clip_at(stated_unit, source, normaliser)
        return RewardScale(stated_unit, _are_dense(source, env), False, clip=clip)
    if hasattr(model, TRAINING_REWARDS) and model._last_obs is None:  # it has not trained on since
        unit, kind = getattr(model, TRAINING_REWARDS)
        return RewardScale(unit, kind == "dense", False)
    has_statistics = normaliser and normaliser.norm_reward and normaliser.ret_rms.count >= 1
    has_scale = model.get_vec_normalize_env() is not None or has_statistics
    if not has_scale and _trained_with_normaliser(model, frozen(env)):
        raise UnknownRewards(
            "it trained inside a VecNormalize whose reward scale is not at hand; "
            f"pass that VecNormalize as the env, as it was in training, or {_STATE_IT}"
        )
    view, unit = _reward_unit(source)
    if normaliser is None:
        _check_against_buffer(model, unit)
    elif not is_training:
        _check_not_switched(model, normaliser)
    return RewardScale(unit, view.encoding.reward == "dense", not has_own_env, view)


def _normaliser_in(env: Any) -> Any:
    from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

    return unwrap_vec_normalize(env) if isinstance(env, VecEnv) else None


def _clip_at(unit: float, source: Any, normaliser: Any) -> float:
    """The largest reward in training, if this unit is that of an env which clips them."""
    with suppress(UnknownRewards):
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
        view.require_exact()
        table = view.rewards(np.arange(min(view.encoding.scale, MAX_POPULATION), dtype=float))
    except (TypeError, ValueError):
        raise UnknownRewards(
            f"the rewards of the env that it trained on cannot be inspected; {_STATE_IT}"
        ) from None
    proportional = table[1] * np.arange(len(table))
    clipped = np.minimum(proportional, max(table[-1], 2 * table[1]))
    if not (table[1] > 0 and np.allclose(table, clipped, rtol=1e-5, atol=0)):
        raise UnknownRewards(
            "a wrapper shifts, bends or clips the rewards, so that they are not in proportion to "
            "EBs; true_values gives the target in the env's own rewards"
        )
    return view, 1 / table[1]


def _are_dense(source: Any, fallback: EnvLike) -> bool:
    try:
        return frozen(source).encoding.reward == "dense"
    except (TypeError, ValueError):
        return frozen(fallback).encoding.reward == "dense"


def _trained_with_normaliser(model: Any, view: Any) -> bool:
    raw, seen = model._last_original_obs, model._last_obs
    if raw is None or not is_a(model, OFF_POLICY):
        return raw is not None
    # Without one, `raw` is from the step before `seen`: equal only if both are an episode's start.
    if np.array_equal(raw, seen):
        start = view.encoding.observe(1, 0, 0)
        return np.shape(raw)[1:] == start.shape and not (raw == start).all()
    return trained_on_normalised(model, view)


def _stored_rewards(model: Any) -> Floats:
    buffer = getattr(model, "replay_buffer" if is_a(model, OFF_POLICY) else "rollout_buffer")
    stored = buffer.rewards[: buffer.size()] if buffer is not None else np.zeros(0)
    return stored[stored != 0].astype(float)


def _check_against_buffer(model: Any, unit: float) -> None:
    """An env pays whole EBs, so the rewards in a model's buffer show a scale that has changed."""
    if _are_whole(_stored_rewards(model) * unit):
        return
    if model.get_env() is None or not any(model.get_env().env_is_wrapped(NormalizeReward)):
        raise UnknownRewards(
            f"the rewards in its buffer are not on the scale that its env has now; {_STATE_IT}"
        )
    if is_a(model, OFF_POLICY):
        raise UnknownRewards(
            "NormalizeReward gave each reward in its replay buffer the scale of that moment, so "
            "they have no common unit; VecNormalize scales them alike as they are drawn"
        )


def _check_not_switched(model: Any, normaliser: Any) -> None:
    stored = _stored_rewards(model)
    if not len(stored):
        agrees = normaliser.norm_reward or not model.num_timesteps
    elif is_a(model, OFF_POLICY):  # it stores raw rewards, and scales them as it draws them
        agrees = normaliser.norm_reward
    else:
        agrees = _are_whole(stored * _reward_unit(normaliser.venv)[1]) != normaliser.norm_reward
    if not agrees:
        raise UnknownRewards(
            f"VecNormalize's norm_reward is {normaliser.norm_reward}, and nothing shows that it "
            f"was so in training; {_STATE_IT}"
        )


def _are_whole(ebs: np.ndarray) -> bool:
    return np.allclose(ebs, ebs.round(), rtol=1e-5, atol=1e-5)
