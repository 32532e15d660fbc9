"""Learning on the Chlamydia envs: training, tuning, experiments and their report.

Names load on first use, so that the command starts quickly and works without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from chlamydia_env.support.moved_names import released_names
from chlamydia_env.support.optional_imports import require_extra

if TYPE_CHECKING:
    from chlamydia_agents.datasets import record_dataset
    from chlamydia_agents.diagnostics.critic import critic_error
    from chlamydia_agents.experiments.comparison import compare
    from chlamydia_agents.experiments.experiment import Experiment
    from chlamydia_agents.experiments.results import Results
    from chlamydia_agents.learners.interface import Learner
    from chlamydia_agents.learners.sb3.categorical_policy import CategoricalPolicy
    from chlamydia_agents.learners.sb3.categorical_ppo import CategoricalPPO
    from chlamydia_agents.learners.sb3.vec_env import ChlamydiaVecEnv
    from chlamydia_agents.report.page import write_report
    from chlamydia_agents.runs.agent import Agent, load
    from chlamydia_agents.runs.pretrained import pretrained
    from chlamydia_agents.suite.benchmark import benchmark
    from chlamydia_agents.suite.suite import Suite
    from chlamydia_agents.training.sb3_callback import RegretCallback
    from chlamydia_agents.training.single_run import train
    from chlamydia_agents.tuning.search import tune

__all__ = [
    "Agent",
    "CategoricalPPO",
    "CategoricalPolicy",
    "ChlamydiaVecEnv",
    "Experiment",
    "Learner",
    "RegretCallback",
    "Results",
    "Suite",
    "benchmark",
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
    "Agent": "runs.agent",
    "CategoricalPPO": "learners.sb3.categorical_ppo",
    "CategoricalPolicy": "learners.sb3.categorical_policy",
    "ChlamydiaVecEnv": "learners.sb3.vec_env",
    "Experiment": "experiments.experiment",
    "Learner": "learners.interface",
    "RegretCallback": "training.sb3_callback",
    "Results": "experiments.results",
    "Suite": "suite.suite",
    "benchmark": "suite.benchmark",
    "compare": "experiments.comparison",
    "critic_error": "diagnostics.critic",
    "load": "runs.agent",
    "pretrained": "runs.pretrained",
    "record_dataset": "datasets",
    "train": "training.single_run",
    "tune": "tuning.search",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        return released_names(__name__)(name)
    if "sb3" in _MODULES[name]:
        require_extra("agents")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
