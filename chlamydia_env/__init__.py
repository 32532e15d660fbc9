"""Chlamydia in a host cell, as Gymnasium envs. Importing this package registers their ids."""

import importlib
from types import ModuleType

import gymnasium as gym

from chlamydia_env import stored_names  # noqa: F401 (importing it lets old pickles open)
from chlamydia_env.env import ChlamydiaEnv, make_env
from chlamydia_env.model.instances import generate_instance
from chlamydia_env.model.scenarios import ALL_IDS, ENV_IDS, own_keywords
from chlamydia_env.six_values import SixValueStep
from chlamydia_env.vector import ChlamydiaVectorEnv

__all__ = [
    "ENV_IDS",
    "ChlamydiaEnv",
    "ChlamydiaVectorEnv",
    "SixValueStep",
    "generate_instance",
    "make_env",
]


def __getattr__(name: str) -> ModuleType:
    """Import `chlamydia_env.gymnax` when it is first named, since it loads JAX."""
    if name == "gymnax":
        return importlib.import_module("chlamydia_env.gymnax")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


for _name, _env_id in ALL_IDS.items():
    gym.register(
        _env_id,
        entry_point="chlamydia_env:ChlamydiaEnv",
        vector_entry_point="chlamydia_env:ChlamydiaVectorEnv",
        kwargs={"scenario": _name} | own_keywords(_name),
    )
# It knows its own Pareto front, and so stands beside the solver, which is loaded on `make`.
gym.register(
    "MOChlamydia-v0", entry_point="chlamydia_baselines:MultiObjectiveEnv", disable_env_checker=True
)
