"""The wrappers of Gymnasium and Stable-Baselines3.

A wrapper is known by whose code its `step` and `reset` run. Any other code there may do anything.
"""

import importlib
from dataclasses import replace
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import gymnasium as gym
import numpy as np

from chlamydia_baselines.views.batched_transforms import (
    BatchMap,
    ItemByItem,
    RowsOfEnvs,
    flattened,
    in_dtype_of,
)
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_baselines.views.normalisers import statistics_of
from chlamydia_baselines.views.wrapper_stack import WrapperStack
from chlamydia_env.support.introspection import UNKNOWN, is_a, origin


def _from(package: str, classes: str) -> set[str]:
    return {f"{package}:{name}" for name in classes.split()}


STEPPING = ("step", "step_async", "step_wait", "reset")
_SB3 = "stable_baselines3"
_RECORDERS = (
    _from("gymnasium", "RecordVideo RenderCollection HumanRendering RecordEpisodeStatistics")
    | _from(_SB3, "Monitor VecMonitor VecCheckNan VecVideoRecorder")
    | _from("minari", "DataCollector")
    | _from("chlamydia_baselines", "_Single _Vector VecRecordRegret")
    | _from("chlamydia_env", "SixValueStep")
)
_PASS_THROUGH = _from(
    "gymnasium",
    "Wrapper VectorWrapper OrderEnforcing PassiveEnvChecker Autoreset DictInfoToList",
) | _from(_SB3, "VecEnv VecEnvWrapper")
_OBSERVATION_MAPS = _from(
    "gymnasium",
    "ObservationWrapper VectorObservationWrapper VectorizeTransformObservation "
    "NormalizeObservation",
)
_ACTION_MAPS = _from("gymnasium", "ActionWrapper VectorActionWrapper")
_REWARD_MAPS = _from("gymnasium", "RewardWrapper VectorRewardWrapper")
_CONVERSIONS = _from("gymnasium", "ArrayConversion NumpyToTorch")
_HISTORIES = _from("gymnasium", "FrameStackObservation TimeAwareObservation") | _from(
    _SB3, "VecFrameStack"
)


def is_recorder(wrapper: Any) -> bool:
    return bool(_sources(wrapper)) and _sources(wrapper) <= _RECORDERS


def _sources(wrapper: Any) -> set[str]:
    """Return the classes whose code its `step` and `reset` run, but for those that do nothing."""
    return set(filter(None, (origin(wrapper, method) for method in STEPPING))) - _PASS_THROUGH


def read_wrapper(wrapper: Any, inner: Any, view: EnvView, stack: WrapperStack) -> EnvView:
    """Return the view of a wrapper, given that of the env inside it."""
    sources = _sources(wrapper)
    name = f"the wrapper {type(wrapper).__name__}"
    view = replace(view, statistics=statistics_of(wrapper) or view.statistics)
    if sources <= _RECORDERS:
        if sources:
            stack.recorders.append((wrapper, inner))
        return view
    if sources == {"gymnasium:TimeLimit"}:
        return view.with_time_limit(wrapper._max_episode_steps)
    if sources == {"gymnasium:NormalizeReward"}:
        stack.learning_flags.append((wrapper, "update_running_mean"))
        scale = (wrapper.return_rms.var + wrapper.epsilon) ** -0.5
        return view.adding(reward_maps=partial(np.multiply, scale))
    if sources == {f"{_SB3}:VecNormalize"}:
        return _read_vec_normalize(wrapper, view, stack)
    if sources <= _OBSERVATION_MAPS:
        if _drops_the_frame(wrapper, inner):
            stack.unused_frames.append(inner)
        return _read_observation_wrapper(wrapper, view, stack)
    if sources <= _ACTION_MAPS:
        maps = _action_map(stack.copy_of(wrapper), view), *view.action_maps
        is_vector = isinstance(wrapper, gym.vector.VectorEnv)
        space = wrapper.single_action_space if is_vector else wrapper.action_space
        return replace(view, action_maps=maps, action_space=space)
    if sources <= _REWARD_MAPS:  # no score uses its map, but it is the user's code
        stack.reward_wrappers.append(wrapper)
        if hasattr(stack.base_envs[0], "reward_space"):
            view = replace(view, unknown_rewards="a wrapper maps a vector of them")
        return view.adding(reward_maps=_reward_map(stack.copy_of(wrapper), view))
    if sources == {f"{_SB3}:VecExtractDictObs"}:
        return view.adding(observation_maps=itemgetter(wrapper.key))
    if UNKNOWN in sources:
        return view.with_unknown_wrapper(name, "has had its step() or reset() replaced; undo that")
    if sources <= _CONVERSIONS:
        stack.mapping_wrappers.append(wrapper)
        return replace(view, to_arrays=_conversion(wrapper))
    return view.with_unknown_wrapper(
        name,
        "has its own step() or reset(), so what the policy sees or does may depend on the "
        "episode's past; write it as an ObservationWrapper, ActionWrapper or RewardWrapper, "
        "or, if it only watches, pass the env without it",
        only_shows_more=sources <= _HISTORIES,
    )


def _drops_the_frame(wrapper: Any, inner: Any) -> bool:
    """Return whether the wrapper filters out the rendered frame that the one inside it adds."""
    kinds = gym.wrappers.FilterObservation, gym.wrappers.AddRenderObservation
    if (type(wrapper), type(inner)) != kinds:
        return False
    return all(space is inner.env.observation_space for space in wrapper.observation_space.values())


def _read_vec_normalize(wrapper: Any, view: EnvView, stack: WrapperStack) -> EnvView:
    stack.learning_flags.append((wrapper, "training"))
    if origin(wrapper, "normalize_reward") != f"{_SB3}:VecNormalize":
        own = RowsOfEnvs(stack.copy_of(wrapper).normalize_reward, wrapper.num_envs)
        view = view.adding(reward_maps=own)
        stack.reward_wrappers.append(wrapper)
    elif wrapper.norm_reward:
        scale = (wrapper.ret_rms.var + wrapper.epsilon) ** -0.5
        clip = methodcaller("clip", -wrapper.clip_reward, wrapper.clip_reward)
        view = view.adding(reward_maps=partial(np.multiply, scale)).adding(reward_maps=clip)
    if origin(wrapper, "normalize_obs") != f"{_SB3}:VecNormalize":
        own = RowsOfEnvs(stack.copy_of(wrapper).normalize_obs, wrapper.num_envs)
        view = view.adding(observation_maps=own)
    elif wrapper.norm_obs:
        view = view.adding(observation_maps=stack.copy_of(wrapper).normalize_obs)
    return _if_still_learning(wrapper, "training", view, stack) if wrapper.norm_obs else view


def _if_still_learning(wrapper: Any, flag: str, view: EnvView, stack: WrapperStack) -> EnvView:
    if stack.frozen or not getattr(wrapper, flag):
        return view
    stack.is_learning = True
    is_in_a_member = stack.has_many_members and isinstance(wrapper, gym.Env)
    arguments = "envs, member=0" if is_in_a_member else "env"
    return view.adding(
        obstacles=f"{type(wrapper).__name__} is still learning its statistics; pass "
        f"chlamydia_baselines.frozen({arguments}) to use them as they are now, "
        f"or set its {flag} = False"
    )


def _read_observation_wrapper(wrapper: Any, view: EnvView, stack: WrapperStack) -> EnvView:
    copied = stack.copy_of(wrapper)
    is_vector = isinstance(wrapper, gym.vector.VectorEnv)
    method = "observations" if is_vector else "observation"
    transform = getattr(copied, method)
    source = origin(wrapper, method)
    normalisers = gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation
    if isinstance(wrapper, normalisers):
        stack.learning_flags.append((wrapper, "update_running_mean"))
        copied.update_running_mean = False
        view = _if_still_learning(wrapper, "update_running_mean", view, stack)

    if source == "gymnasium:VectorizeTransformObservation":
        view = view.adding(observation_maps=ItemByItem(copied.wrapper.func))
        transform = partial(in_dtype_of, copied.single_observation_space)
    elif type(wrapper) is gym.wrappers.FlattenObservation and not view.observation_maps:
        transform = flattened
    elif source != "gymnasium:NormalizeObservation":  # which takes any batch as it is
        if is_vector:
            transform = RowsOfEnvs(transform, wrapper.num_envs, view.to_arrays)
        else:
            transform = ItemByItem(transform, view.to_arrays)
    return view.adding(observation_maps=transform)


def _action_map(copied: Any, view: EnvView) -> BatchMap:
    if origin(copied, "actions") == "gymnasium:VectorizeTransformAction":
        return ItemByItem(copied.wrapper.func)
    if is_a(copied, "gymnasium.vector:VectorEnv"):
        return RowsOfEnvs(copied.actions, copied.num_envs, view.to_arrays)
    return ItemByItem(copied.action, view.to_arrays)


def _reward_map(copied: Any, view: EnvView) -> BatchMap:
    if isinstance(copied, gym.vector.VectorEnv):
        return RowsOfEnvs(copied.rewards, copied.num_envs, view.to_arrays)  # type: ignore[attr-defined]
    return ItemByItem(copied.reward)


def _conversion(wrapper: Any) -> BatchMap | None:
    if is_a(wrapper, "gymnasium.wrappers.array_conversion:ArrayConversion") or is_a(
        wrapper, "gymnasium.wrappers.vector.array_conversion:ArrayConversion"
    ):
        library, device = wrapper._target_xp.__name__, wrapper._target_device
    else:  # Gymnasium 1.0 and 1.1
        library, device = "torch", wrapper.device
    library = library.removeprefix("array_api_compat.")
    return None if library == "numpy" else partial(_as_array, library, device)


def _as_array(library: str, device: Any, array: Any) -> Any:
    return importlib.import_module(library).asarray(array, device=device)
