"""Vector envs whose members live in other processes: we read copies of those members."""

import io
import re
import sys
from typing import Any

import cloudpickle
import gymnasium as gym

from chlamydia_baselines.errors import NotExact
from chlamydia_baselines.views.known_wrappers import is_recorder
from chlamydia_baselines.views.layers import SB3_VEC_ENV, each_member
from chlamydia_baselines.views.recorder_placeholders import records_of
from chlamydia_env.support.introspection import is_a

_CLASS_ID = re.compile("[0-9a-f]{32}")


def local_copy(envs: Any) -> Any:
    """Return a vector env of the same library in this process, with copies of these members."""
    is_sb3 = is_a(envs, SB3_VEC_ENV)
    if envs.closed or (envs.waiting if is_sb3 else envs._state.value != "default"):
        raise _refusal(envs, "it is closed, or in the middle of a step")
    pickles = each_member(envs, _pickled)
    for one in pickles:
        if isinstance(one, str):
            raise _refusal(envs, f"its envs cannot be copied ({one})")
    makers = [lambda one=one: cloudpickle.loads(one) for one in pickles]
    if is_sb3:
        return sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers)
    return gym.vector.SyncVectorEnv(makers)


def _refusal(envs: Any, reason: str) -> NotExact:
    return NotExact(
        f"cannot look inside this {type(envs).__name__}, since {reason}; "
        "pass a single env, made as its own are"
    )


def _pickled(env: gym.Env[Any, Any]) -> bytes | str:
    """Return the env's pickle, or else the error as text, since raising it would end a worker."""
    try:
        file = io.BytesIO()
        _EnvPickler(file, env).dump(env)
        return file.getvalue()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


class _EnvPickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, env: Any) -> None:
        super().__init__(file)
        self._left_out = set()
        while isinstance(env, gym.Wrapper):
            if is_recorder(env):
                self._left_out |= {id(value) for value in records_of(env).values()}
            env = env.env

    def reducer_override(self, thing: Any) -> Any:
        if id(thing) in self._left_out:  # such as a monitor's open file, which no probe uses
            return type(None), ()
        reduced = super().reducer_override(thing)
        if isinstance(thing, type) and isinstance(reduced, tuple):
            # With its id, a class would be loaded over the user's own, and replace its methods.
            make, arguments, *rest = reduced
            is_id = [isinstance(one, str) and _CLASS_ID.fullmatch(one) for one in arguments]
            arguments = tuple(None if i else one for i, one in zip(is_id, arguments, strict=True))
            return make, arguments, *rest
        return reduced
