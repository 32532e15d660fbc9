"""The wrappers of Gymnasium and Stable-Baselines3.

A wrapper is known by whose code its `step` and `reset` run. Any other code there may do anything.
"""

import importlib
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
    return set(filter(None, (origin(wrapper, method) for method in STEPPING))) - _PASS_THROUGH


def read_wrapper(wrapper: Any, inner: Any, view: EnvView, stack: WrapperStack) -> None:
    """Add one wrapper to the view of the env inside it."""
    sources = _sources(wrapper)
    name = f"the wrapper {type(wrapper).__name__}"
    if not sources:
        return
    if sources <= _RECORDERS:
        stack.recorders.append((wrapper, inner))
    elif sources == {"gymnasium:TimeLimit"}:
        view.note_time_limit(wrapper._max_episode_steps)
    elif sources == {"gymnasium:NormalizeReward"}:
        stack.learning_flags.append((wrapper, "update_running_mean"))
        view.reward_maps += (
            partial(np.multiply, (wrapper.return_rms.var + wrapper.epsilon) ** -0.5),
        )
    elif sources == {f"{_SB3}:VecNormalize"}:
        _read_vec_normalize(wrapper, view, stack)
    elif sources <= _OBSERVATION_MAPS:
        view.observation_maps += _observation_maps(wrapper, view, stack)
        if _drops_the_frame(wrapper, inner):
            stack.unused_frames.append(inner)
    elif sources <= _ACTION_MAPS:
        view.action_maps[:0] = _action_maps(stack.copy_of(wrapper), view)
        is_vector = isinstance(wrapper, gym.vector.VectorEnv)
        view.action_space = wrapper.single_action_space if is_vector else wrapper.action_space
    elif sources <= _REWARD_MAPS:  # no score uses its map, but it is the user's code
        view.reward_maps += (_reward_map(stack.copy_of(wrapper), view),)
        stack.reward_wrappers.append(wrapper)
    elif sources == {f"{_SB3}:VecExtractDictObs"}:
        view.observation_maps.append(itemgetter(wrapper.key))
    elif UNKNOWN in sources:
        view.note_unknown_wrapper(name, "has had its step() or reset() replaced; undo that")
    elif sources <= _CONVERSIONS:
        stack.mapping_wrappers.append(wrapper)
        view.to_arrays = _conversion(wrapper)
    else:
        view.note_unknown_wrapper(
            name,
            "has its own step() or reset(), so what the policy sees or does may depend on the "
            "episode's past; write it as an ObservationWrapper, ActionWrapper or RewardWrapper, "
            "or, if it only watches, pass the env without it",
            only_shows_more=sources <= _HISTORIES,
        )


def _drops_the_frame(wrapper: Any, inner: Any) -> bool:
    kinds = gym.wrappers.FilterObservation, gym.wrappers.AddRenderObservation
    if (type(wrapper), type(inner)) != kinds:
        return False
    return all(space is inner.env.observation_space for space in wrapper.observation_space.values())


def _read_vec_normalize(wrapper: Any, view: EnvView, stack: WrapperStack) -> None:
    stack.learning_flags.append((wrapper, "training"))
    if origin(wrapper, "normalize_reward") != f"{_SB3}:VecNormalize":
        view.reward_maps += (RowsOfEnvs(stack.copy_of(wrapper).normalize_reward, wrapper.num_envs),)
        stack.reward_wrappers.append(wrapper)
    elif wrapper.norm_reward:
        scale = (wrapper.ret_rms.var + wrapper.epsilon) ** -0.5
        clip = methodcaller("clip", -wrapper.clip_reward, wrapper.clip_reward)
        view.reward_maps += (partial(np.multiply, scale), clip)
    if origin(wrapper, "normalize_obs") != f"{_SB3}:VecNormalize":
        normalise: BatchMap = RowsOfEnvs(stack.copy_of(wrapper).normalize_obs, wrapper.num_envs)
    elif wrapper.norm_obs:
        normalise = stack.copy_of(wrapper).normalize_obs
    else:
        return
    view.observation_maps.append(normalise)
    if wrapper.norm_obs and wrapper.training and not stack.frozen:
        _note_still_learning(wrapper, "training", view, stack)


def _note_still_learning(wrapper: Any, flag: str, view: EnvView, stack: WrapperStack) -> None:
    stack.is_learning = True
    is_in_a_member = stack.has_many_members and isinstance(wrapper, gym.Env)
    arguments = "envs, member=0" if is_in_a_member else "env"
    view.obstacles.append(
        f"{type(wrapper).__name__} is still learning its statistics; pass "
        f"chlamydia_baselines.frozen({arguments}) to use them as they are now, "
        f"or set its {flag} = False"
    )


def _observation_maps(wrapper: Any, view: EnvView, stack: WrapperStack) -> list[BatchMap]:
    copied, is_vector = stack.copy_of(wrapper), isinstance(wrapper, gym.vector.VectorEnv)
    method = "observations" if is_vector else "observation"
    transform, source = getattr(copied, method), origin(wrapper, method)
    normalisers = gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation
    if isinstance(wrapper, normalisers):
        stack.learning_flags.append((wrapper, "update_running_mean"))
        copied.update_running_mean = False
        if wrapper.update_running_mean and not stack.frozen:
            _note_still_learning(wrapper, "update_running_mean", view, stack)

    if source == "gymnasium:NormalizeObservation":
        return [transform]
    if source == "gymnasium:VectorizeTransformObservation":
        return [
            ItemByItem(copied.wrapper.func),
            partial(in_dtype_of, copied.single_observation_space),
        ]
    if is_vector:
        return [RowsOfEnvs(transform, wrapper.num_envs, view.to_arrays)]
    if type(wrapper) is gym.wrappers.FlattenObservation and not view.observation_maps:
        return [flattened]
    return [ItemByItem(transform, view.to_arrays)]


def _action_maps(copied: Any, view: EnvView) -> list[BatchMap]:
    if origin(copied, "actions") == "gymnasium:VectorizeTransformAction":
        return [ItemByItem(copied.wrapper.func)]
    if is_a(copied, "gymnasium.vector:VectorEnv"):
        return [RowsOfEnvs(copied.actions, copied.num_envs, view.to_arrays)]
    return [ItemByItem(copied.action, view.to_arrays)]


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
