"""The algorithms of Stable-Baselines3 and sb3-contrib, and their keywords from plain JSON."""

import inspect
import re
from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from numbers import Real
from typing import Any

import sb3_contrib
import stable_baselines3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from chlamydia_agents.learners.preset_tables import built_in_class, registered
from chlamydia_env.support.argument_checks import known_keys, one_of, suggestion

_ALGORITHMS = {
    name: value
    for library in (stable_baselines3, sb3_contrib)
    for name, value in vars(library).items()
    if inspect.isclass(value) and issubclass(value, BaseAlgorithm)
} | {
    name: built_in_class(own["sb3_class"])
    for name, own in registered().items()
    if "sb3_class" in own
}
_SET_BY_US = {"self", "policy", "env", "seed", "device", "tensorboard_log", "_init_setup_model"}
_SCHEDULED = ("learning_rate", "clip_range", "clip_range_vf")
_ACTIVATIONS = ("Tanh", "ReLU", "LeakyReLU", "ELU", "GELU", "SiLU", "Mish")


def policy_name(algorithm: Any) -> str:
    return next(name for name in algorithm.policy_aliases if name.startswith("Mlp"))


def class_of_policy(module: str) -> Any:
    """Our own algorithm whose policy is defined in this module."""
    policies = {
        own.policy_aliases[policy_name(own)].__module__: own for own in _ALGORITHMS.values()
    }
    return policies[module]


def algorithm_class(name: str, also_known: Collection[str] = ()) -> Any:
    spelling = {known.lower(): known for known in _ALGORITHMS}.get(re.sub("[-_]", "", name.lower()))
    if spelling is None:
        raise ValueError(f"unknown agent {name!r}; {suggestion(name, [*also_known, *_ALGORITHMS])}")
    if spelling == "MaskablePPO":
        raise ValueError(
            "cannot train MaskablePPO: this env has no action masks; use PPO with action_levels"
        )
    return _ALGORITHMS[spelling]


def parameter_names(kind: type) -> list[str]:
    """With those that it passes on to its base class."""
    own = inspect.signature(kind).parameters.values()
    names = [one.name for one in own if one.kind is not one.VAR_KEYWORD]
    if len(names) < len(own):
        names += [name for name in parameter_names(kind.__mro__[1]) if name not in names]
    return names


def check_hyperparameter_names(algorithm: Any, names: Collection[str]) -> None:
    if "tensorboard_log" in names:
        raise ValueError(
            "to log to TensorBoard, pass --tensorboard FOLDER, or tensorboard= in Python"
        )
    accepted = [name for name in parameter_names(algorithm) if name not in _SET_BY_US]
    known_keys(f"{algorithm.__name__} hyperparameter", names, [*accepted, "frame_stack"])


def algorithm_keywords(algorithm: Any, hyperparameters: Mapping[str, Any]) -> dict[str, Any]:
    """JSON settings as the algorithm takes them."""
    keywords = dict(hyperparameters)
    if "gamma" in parameter_names(algorithm):
        keywords.setdefault("gamma", 1.0)  # the objective is undiscounted
    for name, value in hyperparameters.items():
        if name not in _SCHEDULED and isinstance(value, float) and value > 1 and value % 1 == 0:
            keywords[name] = int(value)  # a size that was typed as 1e5
    for name in _SCHEDULED:
        if isinstance(keywords.get(name), list):
            if len(keywords[name]) != 2:
                raise ValueError(f"{name} must be a number or [start, end], got {keywords[name]}")
            start, end = keywords[name]
            keywords[name] = LinearSchedule(start, end, end_fraction=1.0)
    if isinstance(keywords.get("train_freq"), list):
        keywords["train_freq"] = tuple(keywords["train_freq"])
    network = dict(keywords.get("policy_kwargs") or {})
    policy_class = algorithm.policy_aliases[policy_name(algorithm)]
    known_keys("key in policy_kwargs", network, parameter_names(policy_class))
    if "activation_fn" in network:
        name = one_of("activation_fn", network["activation_fn"], _ACTIVATIONS)
        network["activation_fn"] = getattr(torch.nn, name)
    return keywords | {"policy_kwargs": network}


def memory_needs(
    algorithm: Any, keywords: Mapping[str, Any], envs: int, observation_size: int
) -> Iterator[tuple[str, float]]:
    """For `check_memory`. What is no number is left for the algorithm to reject."""
    yield f"num_envs={envs:g}", 2000.0 * envs  # SB3 keeps a dict and other objects for each
    row, network = 4 * observation_size, keywords["policy_kwargs"]
    sizes = {"buffer_size": row, "batch_size": 8 * row, "n_quantiles": 16, "n_critics": 1000}
    if issubclass(algorithm, OnPolicyAlgorithm):  # its batches are no larger than a rollout
        sizes = {"n_steps": envs * (row + 28)}
    for name, value in (network | dict(keywords)).items():
        if name in sizes and isinstance(value, Real):
            yield f"{name}={value:g}", sizes[name] * float(value)
    layers = network.get("net_arch")
    for widths in layers.values() if isinstance(layers, dict) else [layers]:
        if isinstance(widths, list) and all(isinstance(width, Real) for width in widths):
            weights = sum(a * b for a, b in pairwise([observation_size, *widths]))
            yield f"net_arch={widths}", 16.0 * weights  # with their gradients, and Adam's moments


def torch_device(name: str, must_exist: bool = True) -> str:
    """SB3 would fall back to the CPU in silence."""
    if name == "auto":
        return name
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(
            f"unknown device {name!r}; choose cpu, cuda, cuda:N, mps or auto"
        ) from None
    try:
        if must_exist:
            torch.zeros(1, device=device).item()
    except Exception as error:  # each backend has its own way to be absent
        cause = str(error).partition("\n")[0][:200]
        raise ValueError(f"the device {name} is not available here: {cause}") from None
    return name
