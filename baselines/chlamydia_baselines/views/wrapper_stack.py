"""The objects that a user's env is made of, and copies of them that we are free to disturb."""

import copy
import weakref
from contextlib import suppress
from dataclasses import dataclass, field
from types import MemberDescriptorType
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from chlamydia_env.base_env import BaseEnv
from chlamydia_env.encoding import Encoding
from chlamydia_env.rendering.renderer import Renderer
from chlamydia_env.support.introspection import referenced_objects

_NEVER_CHANGED = (gym.Space, EnvSpec, Encoding, Renderer)


@dataclass
class WrapperStack:
    """What was asked of a reading, and what it has met so far. Lists are innermost first."""

    frozen: bool = False  # take normalisers as they are now, even if they still learn
    member: int | None = None  # the one env of a vector env that is meant
    layers: list[Any] = field(default_factory=list)
    base_envs: list[BaseEnv] = field(default_factory=list)
    mapping_wrappers: list[Any] = field(default_factory=list)  # wrappers that map what passes them
    reward_wrappers: list[Any] = field(default_factory=list)  # those of them that map rewards
    unused_frames: list[Any] = field(default_factory=list)  # they add a frame that is dropped again
    recorders: list[tuple[Any, Any]] = field(default_factory=list)  # each with the env inside it
    learning_flags: list[tuple[Any, str]] = field(default_factory=list)
    is_learning: bool = False  # a normaliser of observations still is, and was not frozen
    has_many_members: bool = False

    def copied_state(self, layer: Any, stand_in: Any = None) -> dict[str, Any]:
        """Return copies of a layer's attributes, which still refer to the other real layers."""
        memo = {id(other): other for other in self.layers}
        memo |= {id(base_env.encoding): base_env.encoding for base_env in self.base_envs}
        memo |= {id(one): one for base_env in self.base_envs for one in base_env.step_listeners}
        # A copy of a bare object() would no longer be the marker that the wrapper compares with.
        held = referenced_objects(layer, skipping=self.layers)
        memo |= {id(marker): marker for marker in held if type(marker) is object}
        memo[id(layer)] = layer if stand_in is None else stand_in
        state = dict(vars(layer))
        for name, value in state.items():
            if not isinstance(value, _NEVER_CHANGED):
                try:
                    state[name] = copy.deepcopy(value, memo)
                except Exception:  # an open file or a lock: it has to be shared
                    continue
        return state

    def copy_of(self, wrapper: Any) -> Any:
        """Return a copy of a wrapper to call maps on, so that the user's own learns nothing."""
        self.mapping_wrappers.append(wrapper)
        copied = object.__new__(type(wrapper))
        vars(copied).update(self.copied_state(wrapper, copied))
        for base in type(wrapper).__mro__:
            for slot in vars(base).values():
                if type(slot) is MemberDescriptorType:
                    with suppress(AttributeError):  # it is empty
                        slot.__set__(copied, slot.__get__(wrapper))
        if hasattr(type(wrapper), "__del__"):
            # That may close what the two share, so the copy must live as long as the wrapper.
            weakref.finalize(wrapper, id, copied)
        return copied
