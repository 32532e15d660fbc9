"""Learning on the Chlamydia envs: training, tuning, experiments and their report.

Names load on first use, so that the command starts quickly and works without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from chlamydia_env.imports import require_extra

if TYPE_CHECKING:
    from chlamydia_agents.agent import Agent, load, pretrained
    from chlamydia_agents.comparison import compare
    from chlamydia_agents.critic import critic_error
    from chlamydia_agents.datasets import record_dataset
    from chlamydia_agents.experiments import Experiment
    from chlamydia_agents.learners import Learner
    from chlamydia_agents.report import write_report
    from chlamydia_agents.results import Results
    from chlamydia_agents.training import train
    from chlamydia_agents.tuning import tune
    from chlamydia_agents.vec_env import ChlamydiaVecEnv

__all__ = [
    "Agent",
    "ChlamydiaVecEnv",
    "Experiment",
    "Learner",
    "Results",
    "compare",
    "critic_error",
    "load",
    "pretrained",
    "record_dataset",
    "train",
    "tune",
    "write_report",
]

_MODULES = {
    "Agent": "agent",
    "ChlamydiaVecEnv": "vec_env",
    "Experiment": "experiments",
    "Learner": "learners",
    "Results": "results",
    "compare": "comparison",
    "critic_error": "critic",
    "load": "agent",
    "pretrained": "agent",
    "record_dataset": "datasets",
    "train": "training",
    "tune": "tuning",
    "write_report": "report",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "ChlamydiaVecEnv":
        require_extra("agents")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
