"""Placeholders for what probe steps cannot keep up to date: frames, and recorders' records.

Whatever is made from these would look constant in a probe, and be scored wrongly. So they raise.
"""

from typing import Any, NoReturn

import gymnasium as gym

# What a recorder holds only because it is a wrapper.
_NOT_RECORDS = {
    *("env", "venv", "num_envs", "render_mode", "metadata", "_metadata", "_cached_spec"),
    *("_saved_kwargs", "class_attributes", "reset_infos", "_seeds", "_options", "closed"),
    *("autoreset_mode", "spec", "copy"),
    *("_observation_space", "_action_space", "_single_observation_space", "_single_action_space"),
}
_USES = (
    "len iter getitem contains call bool int float index array neg abs round format lt le gt ge "
    "eq ne add radd sub rsub mul rmul truediv rtruediv floordiv rfloordiv mod rmod pow rpow"
)


class HiddenRead(BaseException):
    """Its text says what was read. It is no `Exception`, so that no fallback can swallow it."""


class HiddenRecord:
    """Raises `HiddenRead` on any use."""

    def __init__(self, description: str) -> None:
        self._description = description

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise HiddenRead(self._description)

    __getattr__ = _refuse


for _use in _USES.split():
    setattr(HiddenRecord, f"__{_use}__", HiddenRecord._refuse)


class HiddenRenderer:
    def render(self) -> NoReturn:
        raise HiddenRead("calls render(), whose frames show the episode's past")

    def show_model(self, model: Any) -> None:
        """Do nothing, since there is nothing to draw."""


def records_of(recorder: Any) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(recorder).items()
        if name not in _NOT_RECORDS and not isinstance(value, gym.Space)
    }


def reading_of(recorder: Any, name: str) -> str:
    return f"reads {type(recorder).__name__}'s {name}, which changes as episodes are played"
