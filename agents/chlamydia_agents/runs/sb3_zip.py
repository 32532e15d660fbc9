"""Stable-Baselines3's own archives: reading one, and writing a run as one."""

import copy
import io
import json
import sys
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from chlamydia_agents.runs.training_run import Run
from chlamydia_env.support import argument_checks
from chlamydia_env.support.files import PathLike, atomic_write
from chlamydia_env.support.optional_imports import require_extra

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

TRAINING_REWARDS = "chlamydia_rewards"  # an exported model's attribute: its unit, and its kind
# By the policy's package in the library. PPO loads that of A2C and TRPO too.
_LOADED_BY = {
    "common": "PPO",
    "ppo_recurrent": "RecurrentPPO",
    "ppo_mask": "MaskablePPO",
}


def load_sb3_zip(path: PathLike) -> "BaseAlgorithm":
    """Load a model that Stable-Baselines3 saved. This unpickles, so the file can run any code."""
    require_extra("agents")
    from chlamydia_agents.learners.sb3.algorithms import algorithm_class, class_of_policy

    try:
        with zipfile.ZipFile(path) as archive:
            parts = json.loads(archive.read("data"))["policy_class"]["__module__"].split(".")
        is_ours = parts[0] == "chlamydia_agents"
        module = loader_name(class_of_policy(".".join(parts))) if is_ours else parts[1]
    except (zipfile.BadZipFile, LookupError, ValueError):
        raise ValueError(
            f"{path} is not a Stable-Baselines3 model with a standard policy"
        ) from None
    return algorithm_class(_LOADED_BY.get(module, module)).load(Path(path), device="cpu")


def loader_name(algorithm: type) -> str:
    """Return the name of the library's own class that loads this algorithm's zip."""
    kinds = (kind for kind in algorithm.__mro__ if not kind.__module__.startswith("chlamydia_"))
    return next(kinds).__name__


def write_sb3_zip(model: Any, run: Run, path: PathLike) -> None:
    """Write a model as a zip that holds all that it uses of this package."""
    import cloudpickle
    from stable_baselines3.common.noise import NormalActionNoise

    if Path(path).exists():
        raise ValueError(f"{path} exists already; choose another name")
    plain = copy.copy(model)
    plain.num_timesteps = run.steps
    if model.action_noise is not None and run.spec.settings.noise:
        zeros = np.zeros(model.action_space.shape)
        plain.action_noise = NormalActionNoise(zeros, zeros + run.spec.settings.noise[1])
    envs = model.get_env()
    setattr(plain, TRAINING_REWARDS, [envs.reward_unit, envs.encoding.reward])
    names = {kind.__module__ for part in model.policy.modules() for kind in type(part).__mro__}
    own_code = [argument_checks, *(sys.modules[n] for n in names if n.startswith("chlamydia_"))]
    for module in own_code:
        cloudpickle.register_pickle_by_value(module)
    try:
        with atomic_write(path) as file:
            archive = io.BytesIO()
            plain.save(archive)
            file.write(archive.getvalue())
    finally:
        for module in own_code:
            cloudpickle.unregister_pickle_by_value(module)
