"""Our JAX env, alone or with its params, and gymnax's wrappers that change nothing of it."""

import sys
from dataclasses import replace
from typing import Any

import gymnasium as gym

from chlamydia_baselines.views.base_env_check import unreliable_rate
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.introspection import is_a, referenced_objects

_OURS = "chlamydia_env.gymnax.environment:ChlamydiaGymnax"
_WRAPPERS = "gymnax.wrappers.purerl"
_FIVE_VALUES = "gymnax.wrappers.compat:LegacyStepAPIWrapper"
_HARMLESS = (f"{_WRAPPERS}:LogWrapper", f"{_WRAPPERS}:FlattenObservationWrapper", _FIVE_VALUES)


def is_gymnax_env(env: Any) -> bool:
    """Return whether it is or holds an env of gymnax, whose wrappers have no common base."""
    first = env[0] if isinstance(env, tuple) and len(env) == 2 else env
    if "gymnax" not in sys.modules or isinstance(first, gym.Env | gym.vector.VectorEnv):
        return False
    held = referenced_objects(first) if hasattr(first, "default_params") else []
    kinds = "gymnax.environments.environment:Environment", f"{_WRAPPERS}:GymnaxWrapper"
    return any(is_a(one, *kinds) for one in (first, *held))


def read_gymnax_env(given: Any) -> EnvView:
    env, params = given if isinstance(given, tuple) else (given, None)
    while _is_untouched(env, *_HARMLESS):
        env = env._env
    if not _is_untouched(env, _OURS):
        raise ValueError(
            f"cannot know what this {type(env).__name__} does; pass the env from "
            "chlamydia_env.gymnax.make(), and do in the policy what wrappers do to its inputs "
            "and outputs; or pass its rollouts to regret_from_arrays"
        )
    from chlamydia_env.gymnax.environment import one_number

    params = env.default_params if params is None else params
    view = EnvView.plain(env.encoding_under(params))
    view = replace(view, unknown_process=unreliable_rate(view.model))
    return view.with_time_limit(int(one_number(params, "max_steps_in_episode")))


def _is_untouched(env: Any, *classes: str) -> bool:
    """Return whether it is of one of these very classes, with no method replaced."""
    kind = type(env)
    is_known = f"{kind.__module__}:{kind.__qualname__}" in classes
    return is_known and not any(callable(getattr(kind, name, None)) for name in vars(env))
