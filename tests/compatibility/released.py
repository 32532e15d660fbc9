"""What is measured on a release when it is frozen, and again on today's code by the tests.

This imports only public names, so that it runs on any release.
"""

import dataclasses
import importlib
import inspect

import gymnasium as gym
import numpy as np
import typer

from chlamydia_agents import ChlamydiaVecEnv
from chlamydia_env import ENV_IDS, make_env

PACKAGES = ("chlamydia_env", "chlamydia_baselines", "chlamydia_agents")
TINY = {"alpha": 3, "beta": 1, "c0": 0.01, "capacity": 24}
TINY_OPTIONS = " ".join(f"--{key} {value}" for key, value in TINY.items())
HARDER_IDS = {"memory": "ChlamydiaMemory-v0", "tissue": "ChlamydiaTissue-v0"}
ENCODINGS = {
    "default": {},
    "for networks": {"observation": "scaled", "action": "symmetric", "reward": "dense"},
    "levels": {"action_levels": 11},
}


def _action(keywords, step, shape):
    """Mostly dividing, so that counts grow large enough for both binomial samplers."""
    p = np.resize(np.roll([1.0, 0.9, 1.0, 0.8, 0.9], -step), shape)
    if "action_levels" in keywords:
        return np.rint(10 * p).astype(int)
    return np.float32((p - 0.5) / 0.6 if "action" in keywords else p)


def continue_episodes(env, keywords, steps=30):
    """(x, y, generation, reward) after each step of a single env."""
    rows = []
    for step in range(steps):
        _, reward, terminated, _, _ = env.step(_action(keywords, step, env.action_space.shape))
        rows.append(np.hstack([*env.unwrapped.state, reward]))
        if terminated:
            env.reset()
    return rows


def continue_vector(envs, keywords, steps=20):
    """Observations, rewards and ends after each step of a vector env of either kind."""
    shape = envs.num_envs, envs.action_space.shape[-1]
    results = [envs.step(_action(keywords, step, shape))[:3] for step in range(steps)]
    return np.array([np.column_stack(parts) for parts in results], float)


def play_on(env, steps):
    play = continue_episodes if isinstance(env, gym.Env) else continue_vector
    return np.array(play(env, {}, steps)).tolist()


def draws(policy, env):
    """A random policy's next actions in the first state."""
    return [policy.predict(env.reset()[0])[0].item() for _ in range(8)]


def seeded_episodes():
    episodes = {}
    for scenario, env_id in (ENV_IDS | HARDER_IDS).items():
        for name, keywords in ENCODINGS.items():
            env = gym.make(env_id, **keywords)
            env.reset(seed=7)
            episodes[f"{scenario}, {name}, single"] = np.array(continue_episodes(env, keywords))
        for mode, seed in ("NextStep", 7), ("SameStep", [1, 2, 3]):
            envs = gym.make_vec(env_id, 3, autoreset_mode=mode)
            envs.reset(seed=seed)
            episodes[f"{scenario}, {mode}"] = continue_vector(envs, {})
        keywords = ENCODINGS["for networks"]
        envs = ChlamydiaVecEnv(scenario, 3, reward_unit=4, exploring_starts=0.5, **keywords)
        envs.seed(7)
        envs.reset()
        episodes[f"{scenario}, SB3"] = continue_vector(envs, keywords)
    return episodes


def _parameters(function):
    """[name, kind, default], where a default that is no plain value is only said to exist."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | tuple | None) else "optional"

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith(PACKAGES)


def describe(thing):
    """The parameters of a function, or of a class and its public methods; and its attributes."""
    if not callable(thing):
        return {}
    description = {"": _parameters(thing)}
    if inspect.isclass(thing):
        if dataclasses.is_dataclass(thing):
            description |= {f.name: [] for f in dataclasses.fields(thing) if f.name[0] != "_"}
        for owner in filter(is_ours, reversed(thing.__mro__)):
            for name in vars(owner):
                if not name.startswith("_"):
                    member = getattr(thing, name)
                    description[name] = _parameters(member) if callable(member) else []
    return description


def public_names():
    """Each name in an `__all__`, with the module that defines it and its description."""
    names = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            thing = getattr(package, name)
            names[f"{package.__name__}.{name}"] = {
                "module": getattr(thing, "__module__", package.__name__),
                "members": describe(thing),
            }
    return names


def flags(app):
    """For each subcommand, its arguments in order and its options, with their defaults."""
    return {
        name: {
            spelling: str(parameter.default)
            for parameter in command.params
            for spelling in parameter.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def tiny_env(**keywords):
    return make_env(**TINY, **keywords)
