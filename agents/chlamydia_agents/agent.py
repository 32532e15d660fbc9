"""Trained agents: from a run folder, shipped with the package, or in a foreign SB3 archive."""

import json
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from chlamydia_agents.learners import Learner, build_learner, isolated
from chlamydia_agents.runs import WEIGHTS, Run, read_run
from chlamydia_baselines.distributions import Distribution
from chlamydia_baselines.policies import StatePolicy, actor, distribution_of
from chlamydia_baselines.storage import model_identity
from chlamydia_baselines.view import view_of
from chlamydia_env import make_env
from chlamydia_env.death import Floats, Ints
from chlamydia_env.files import PathLike, read_arrays
from chlamydia_env.imports import require_extra
from chlamydia_env.scenarios import SCENARIOS, resolve_scenario

SHIPPED = Path(__file__).with_name("weights")


class Agent:
    """A trained agent. It speaks the encoding it was trained with, as `make_env()` does."""

    def __init__(self, run: Run, learner: Learner) -> None:
        self.run, self.learner = run, learner
        self.encoding = view_of(self.make_env()).encoding

    @property
    def model(self) -> Any:
        """The Stable-Baselines3 object, if there is one."""
        return getattr(self.learner, "model", None)

    def make_env(self, **keywords: Any) -> gym.Env[Any, Any]:
        return make_env(**self.run.spec.env_keywords() | keywords)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """The action for one observation or a batch."""
        actions = actor(self.learner, deterministic)(np.atleast_2d(observation))
        actions = np.reshape(actions, -1 if self.encoding.action_levels else (-1, 1))
        return (actions[0] if np.ndim(observation) == 1 else actions), None

    def action_distribution(self, observations: Any) -> Distribution:
        return distribution_of(self.learner)(observations)

    def __repr__(self) -> str:
        spec = self.run.spec
        return f"Agent({spec.agent} on {spec.scenario}, seed {spec.seed}, {self.run.score:.2%})"


def load(folder: PathLike) -> Agent:
    """The agent in a run folder. Nothing is unpickled.

    A run of a user's algorithm or death rate imports that `module:name` from this machine.
    """
    run = read_run(folder)
    require_extra("agents")
    weights = read_arrays(Path(folder, WEIGHTS))
    with isolated(run.spec.seed):
        learner = build_learner(run.spec.settings, run.spec.env_keywords(), run.spec.seed)
    try:
        learner.set_weights(weights)
    except (KeyError, RuntimeError) as error:
        raise ValueError(f"the weights in {folder} do not fit its settings: {error}") from None
    agent = Agent(run, learner)
    if model_identity(agent.encoding.model) != run.spec.model:
        raise ValueError(f"the death rate of the run in {folder} has changed since it was trained")
    return agent


class Pretrained(StatePolicy):
    """A shipped agent's deterministic policy, from the default env's observations to p."""

    def __init__(self, agent: Agent, scenario: str) -> None:
        super().__init__(view_of(scenario))
        self.agent = agent

    def _probability(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        encoding = self.agent.encoding
        actions, _ = self.agent.predict(encoding.observe(x, y, generation))
        return encoding.probabilities(actions, len(x))


def pretrained(id_or_scenario: str) -> Pretrained:
    """The median-seed agent of the best algorithm in the published benchmark."""
    scenario = resolve_scenario(id_or_scenario)
    if not isinstance(scenario, str):
        raise ValueError(f"agents are shipped only for {', '.join(SCENARIOS)}")
    return Pretrained(load(SHIPPED / scenario), scenario)


def load_sb3_zip(path: PathLike) -> Any:
    """A model saved by Stable-Baselines3. This unpickles, so the file can run any code."""
    require_extra("agents")
    from chlamydia_agents.sb3_learner import algorithm_class

    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"].split(".")[1]
    except (zipfile.BadZipFile, LookupError, ValueError):
        raise ValueError(
            f"{path} is not a Stable-Baselines3 model with a standard policy"
        ) from None
    # PPO, A2C and TRPO share the policy in `common`, and any of them can load it.
    name = {"common": "PPO", "ppo_recurrent": "RecurrentPPO", "ppo_mask": "MaskablePPO"}
    return algorithm_class(name.get(module, module)).load(path, device="cpu")
